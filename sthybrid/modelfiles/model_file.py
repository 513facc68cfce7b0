"""A model file once it has been read and checked. Nothing here imports JAX."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import BOTH_RIVALS, RIVALS, check_sampling, check_span
from sthybrid.formulas.arrays import ShapeError
from sthybrid.formulas.formula import Formula
from sthybrid.formulas.scope import Scope
from sthybrid.modelfiles.entries import NAMED, Entry, evaluate, read_entry, read_formula
from sthybrid.modelfiles.keys import CALLS
from sthybrid.modelfiles.needs import check_trigger
from sthybrid.modelfiles.overrides import locate, split_index
from sthybrid.modelfiles.places import Key, Places, refusal

if TYPE_CHECKING:
    from sthybrid.tables.table import Table


@dataclass(frozen=True)
class FileMode:
    """The formulas of a `Mode`."""

    flow: Mapping[str, Formula]
    invariant: Formula | None


@dataclass(frozen=True)
class FileEdge:
    """The formulas of an `Edge`."""

    source: str | tuple[str, ...]
    target: str | None
    name: str
    guard: Formula | None
    crossing: Formula | None
    direction: str
    zeno: bool
    reset: Mapping[str, Formula]
    schedule: Mapping[str, tuple[Formula, ...]]  # those of at, every, first and after that it has
    wait: Formula | None  # in their place, an after that reads the state or the time, or draws
    stop: bool
    label: str


@dataclass(frozen=True)
class FileLoop:
    """The formulas of a `SampledLoop`."""

    plant: Mapping[str, Formula]
    control: Mapping[str, Formula]
    when: Formula | None
    after: Formula | None

    @property
    def rule(self) -> str | None:
        """Which of the two it has."""
        if self.when:
            return "when"
        return "after" if self.after else None


@dataclass(frozen=True)
class ModelFile:
    """What a file says, with `overrides` applied. `text` is the file itself, without them."""

    kind: str
    name: str
    description: str
    text: str = field(repr=False)
    places: Places = field(repr=False)
    entries: Mapping[Key, Entry] = field(repr=False)
    objective: Formula | None = field(default=None, repr=False)
    equalities: tuple[Formula, ...] = field(default=(), repr=False)
    inequalities: tuple[Formula, ...] = field(default=(), repr=False)
    modes: Mapping[str, FileMode] = field(default_factory=dict, repr=False)
    edges: tuple[FileEdge, ...] = field(default=(), repr=False)
    loop: FileLoop | None = field(default=None, repr=False)
    claims: Mapping[str, Formula] = field(default_factory=dict, repr=False)
    tables: Mapping[str, "Table"] = field(default_factory=dict, repr=False)
    definitions: Mapping[str, Formula] = field(default_factory=dict, repr=False)
    overrides: tuple[str, ...] = ()
    values: Mapping[Key, Any] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", evaluate(self.kind, self.entries))
        if RIVALS.keys() <= self.settings.keys():
            raise refusal(self.entries["sampling", "max_error"].place, BOTH_RIVALS)
        mode = self.settings.get("mode")
        if mode is not None and mode not in self.modes:
            place = self.entries["run", "mode"].place
            raise refusal(place, f"Unknown mode {mode!r}. {suggestion(mode, self.modes)}")
        for name, (low, high) in self.region.items():
            if isinstance(high - low, float) and low > high:  # the problem itself checks arrays
                place = self.entries["region", name, 0].place
                raise refusal(place, f"The lower end comes first: write [{high:g}, {low:g}].")

    @property
    def parameters(self) -> dict[str, Any]:
        return self._table("parameters")

    @property
    def state(self) -> dict[str, Any]:
        return self._table("state")

    @property
    def settings(self) -> dict[str, Any]:
        """What [run] and [sampling] set, without the defaults."""
        return self._table("run") | self._table("sampling")

    @property
    def bounds(self) -> dict[str, float]:
        return self._table("bounds")

    @property
    def region(self) -> dict[str, tuple[float, float]]:
        return {name: (self.values["region", name, 0], high) for name, high in self._table("region").items()}

    def names(self, table: str) -> list[str]:
        """One for each number of "parameters" or "state", such as g, x[0] or A[0,1]."""
        return [
            f"{name}[{','.join(map(str, at))}]" if at else name
            for name in self._table(table)
            for at in itertools.product(*map(range, self.entries[table, name].value.shape))
        ]

    def _table(self, table: str) -> dict[str, Any]:
        return {str(key[1]): value for key, value in self.values.items() if key[0] == table}

    def with_overrides(self, assignments: Iterable[str], *, runnable: bool = True) -> Self:
        """The file after `--set NAME=VALUE` for each assignment. Whatever is a formula of NAME follows.

        With `runnable`, a result that still lacks something for a run is refused.
        """
        assignments = tuple(assignments)
        entries = dict(self.entries)
        scope = Scope(self.parameters, self.state, self.tables, self.definitions, calls=CALLS[self.kind])
        scope.shapes = {str(key[1]): entry.value.shape for key, entry in entries.items() if key[0] in NAMED}
        assigned: dict[Key, Entry] = {}
        for assignment in assignments:
            assigned |= self._assigned(assignment, scope, entries | assigned)
        for name, rival in RIVALS.items():
            if ("sampling", name) in assigned:
                entries.pop(("sampling", rival), None)
        changed = replace(self, entries=entries | assigned, overrides=self.overrides + assignments)
        if runnable:
            changed.check_runnable()
        return changed

    def _assigned(self, assignment: str, scope: Scope, old: Mapping[Key, Entry]) -> dict[Key, Entry]:
        name, equals, value = (part.strip() for part in assignment.partition("="))
        place = f"--set {name}"
        if not (name and equals and value):
            raise refusal(f"--set {assignment}", "Write NAME=VALUE, with no space around the =.")
        if len(value) > 1 and value[0] == value[-1] in "\"'":  # Windows passes single quotes on
            value = value[1:-1]
        name, index = split_index(name)
        try:
            key = locate(name, self.kind, scope.parameters, scope.state)
            whole = scope.shapes[key[1]] if key[0] in NAMED else ()
            shape = index.shape(whole) if index else ()
        except (ModelError, ShapeError) as error:
            raise refusal(place, str(error)) from None
        if index is None:
            return {key: read_entry(self.kind, key, value, place, scope)}
        new = read_formula(value, place, scope, "start" if key[0] == "state" else "parameter", shape=shape)
        steps = old[key].value.then(index, new, shape=old[key].value.shape).steps
        return {key: Entry(Formula(f"{old[key].text} with {assignment}", steps), place)}

    def check_runnable(self) -> None:
        """Refuse a file that lacks what a run needs. Reading does not, since a caller may yet supply it."""
        if "t_end" not in self.settings:
            raise refusal(self.places("run"), "t_end is not set. Give it in [run], or as --set t_end=10.")
        try:
            check_span(self.settings)
        except ModelError as error:
            raise refusal(self.entries["run", "t_end"].place, str(error)) from None
        try:
            if self.loop:
                check_sampling(self.settings, self.loop.rule)
        except ModelError as error:
            raise refusal(self.places("sampling"), str(error)) from None
        if self.kind == "tracking":
            check_trigger(self.settings, self.bounds, bool(self.region), self.places)
