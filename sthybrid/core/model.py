"""What both kinds of model share: a start, parameters and settings, all of which a run may replace."""

import copy
import functools
import warnings
from collections.abc import Callable, Hashable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from sthybrid.base import settings as rules
from sthybrid.base.errors import ModelError, PrecisionWarning
from sthybrid.core.derived import NAMED, Derivations, Derived
from sthybrid.core.display import Displayed
from sthybrid.numerics.layout import Layout
from sthybrid.numerics.precision import float64

T = TypeVar("T")
_SINGLE_TIMES = (
    "t_eval is a float32 array, good to 7 digits only. A time may then fall just before a jump, or beyond "
    "t_end. Build it in double precision."
)


class Origin(Protocol):
    """The file that a model came from."""

    @property
    def text(self) -> str:
        """The file as it was read."""

    def updated(self, changes: Mapping[str, Any]) -> tuple["Origin", dict[str, Any]]:
        """The origin after `Model.replace(**changes)`, and those changes with all that depends on them."""

    def formulas(self) -> list[Derived]:
        """Those that still give their entries a value, each after those that it reads."""


class Model(Displayed):
    """An initial state, parameters and settings. Models do not change: `replace` makes a new one."""

    kind: ClassVar[str]
    _derivations = Derivations()  # of a composition, which has no one file as its origin

    @float64
    def __init__(
        self, state: Any, parameters: Any, name: str, description: str, outputs: Any = None, **settings: Any
    ) -> None:
        self.name = name
        self.description = description
        self._origin: Origin | None = None
        self._is_pinned = False
        self._traces: dict[str, Any] = {}  # shared with every copy
        self._last_read: dict[Hashable, Any] = {}  # shared with pinned copies too. See `rereading.py`.
        self._layout = Layout.of(state)
        if self._layout.size == 0:
            raise ModelError("The state is empty: a model needs at least one variable.")
        self._parameter_layout = Layout.of({} if parameters is None else parameters)
        self._x0 = _finite(self._layout, state, "state")
        self._p = _finite(self._parameter_layout, {} if parameters is None else parameters, "parameters")
        self._settings: dict[str, Any] = {}
        if outputs is not None and not (
            isinstance(outputs, Mapping) and all(map(callable, outputs.values()))
        ):
            raise ModelError(
                'outputs must be a dictionary of functions, such as {"speed": lambda x: abs(x["v"])}.'
            )
        self.outputs: Mapping[str, Callable[..., Any]] = dict(outputs or {})
        for name in self.outputs.keys() & self._layout.names:
            raise ModelError(f"The output {name!r} has the name of a variable. Rename one of them.")
        self._change(settings)

    @property
    def state(self) -> Any:
        """The initial state."""
        return self._layout.unflatten(self._x0.copy())

    @property
    def parameters(self) -> Any:
        """What the model's functions receive as p."""
        return self._parameter_layout.unflatten(self._p.copy())

    @property
    def settings(self) -> Mapping[str, Any]:
        """The settings in force, defaults included."""
        return MappingProxyType(_defaults(self.kind) | self._settings)

    @float64
    def replace(self, **changes: Any) -> Self:
        """A copy with other numbers. The model itself does not change.

        Args:
            **changes: `state`, `parameters` or any setting of `simulate`. A dictionary needs only the entries
                that change, and None returns a setting to its default.

        Example:
            >>> sthybrid.load("thermostat").replace(t_end=3).settings["t_end"]
            3.0
        """
        model = copy.copy(self)
        if self._origin is not None:
            model._origin, changes = self._origin.updated(changes)
        model._change(dict(changes))
        if self._derivations.formulas:
            model._derivations = self._derivations.without(changes)
            model._follow([name for table in NAMED for name in changes.get(table) or ()])
        return model

    def _follow(self, changed: list[str]) -> None:
        """In a composition that nobody else holds yet, work out the formulas that read these names."""
        self._change(self._derivations.consequences(self.parameters | self.state, changed))

    def _formulas(self) -> list[Derived]:
        """Those that its parameters, initial values and settings follow."""
        return list(self._derivations.formulas) if self._origin is None else self._origin.formulas()

    def _pinned(self, key: Hashable = None) -> Self:
        """The model with its functions fixed as they are when first traced. A result holds such a model.

        Models that are pinned with one `key` must compute the same, and share their traces.
        """
        if key is None and (self._is_pinned or self._origin is not None):
            return self
        model = copy.copy(self)
        model._is_pinned, model._traces = True, {} if key is None else _shared_traces(key)
        return model

    def _traced(self, trace: Callable[[], T]) -> T:
        """`trace()`: afresh for Python functions, whose closures may have changed, and otherwise once."""
        if self._origin is None and not self._is_pinned:
            return trace()
        if "functions" not in self._traces:
            traced: Any = trace()
            if self._traces.get("digest", traced.key.digest) != traced.key.digest:
                raise ModelError(
                    "The model's functions no longer compute what they did when it was pickled. A module or "
                    "a variable that they read has changed, or JAX has."
                )
            self._traces.setdefault("functions", traced)
        return self._traces["functions"]

    def __getstate__(self) -> dict[str, Any]:
        """A trace cannot be pickled. Its digest can, and the next trace is held to it."""
        traced = self._traces.get("functions") if self._origin is None else None
        digest = self._traces.get("digest") if traced is None else traced.key.digest
        return vars(self) | {"_traces": {"digest": digest} if digest else {}, "_last_read": {}}

    def __deepcopy__(self, memo: Any) -> Self:
        return copy.copy(self)

    def __copy__(self) -> Self:
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        return model

    def _change(self, changes: dict[str, Any]) -> None:
        """Apply `changes` to a model that nobody else holds yet."""
        if (state := changes.pop("state", None)) is not None:
            self._x0 = _finite(self._layout, state, "state", self.state)
        if (parameters := changes.pop("parameters", None)) is not None:
            self._p = _finite(self._parameter_layout, parameters, "parameters", self.parameters)
        if getattr(times := changes.get("t_eval"), "dtype", None) == np.float32:
            warnings.warn(_SINGLE_TIMES, PrecisionWarning, stacklevel=4)
            changes["t_eval"] = (
                times if rules.is_traced(times) else np.asarray(times).astype(str).astype(float)
            )
        for name in changes.keys() - _rules(self.kind).keys():
            for table, layout in (("parameters", self._parameter_layout), ("state", self._layout)):
                if name in (layout.keys or ()):
                    raise ModelError(
                        f'Unknown setting {name!r}. To change the {table}, write {table}={{"{name}": ...}}.'
                    )
        merged = self._settings | rules.checked(_rules(self.kind), changes)
        self._settings = {key: value for key, value in merged.items() if value is not None}


class Flat(NamedTuple):
    """The numbers of a model as vectors, with a name for each entry, for the other parts of sthybrid."""

    names: tuple[str, ...]
    x0: np.ndarray
    parameter_names: tuple[str, ...]
    p: np.ndarray
    box: np.ndarray | None  # the lows and the highs of a tracking problem's region
    origin: Origin | None


def flat(model: Model) -> Flat:
    layout = model._parameter_layout
    names = layout.names
    if not all(isinstance(key, str) for key in layout.keys or [0]):
        names = tuple("p" + name[1:] for name in names)  # a layout calls a bare vector x
    return Flat(model._layout.names, model._x0, names, model._p, getattr(model, "_box", None), model._origin)


@functools.cache
def _rules(kind: str) -> dict[str, rules.Rule]:
    return rules.TABLES[kind]["run"] | rules.TABLES[kind].get("sampling", {})


@functools.cache
def _defaults(kind: str) -> dict[str, Any]:
    return {key: value for key, value in rules.DEFAULTS.items() if key in _rules(kind)}


@functools.lru_cache(64)
def _shared_traces(key: Hashable) -> dict[str, Any]:
    return {}


def _finite(layout: Layout, tree: Any, what: str, fill: Any = None) -> Any:
    vector = layout.flatten(tree, what, fill)
    if not rules.is_traced(vector):
        for index in np.flatnonzero(~np.isfinite(vector)):
            raise ModelError(f"{what}: {layout.names[index]} is {vector[index]}, and must be finite.")
    return vector
