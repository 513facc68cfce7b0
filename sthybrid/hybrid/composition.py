"""Parallel composition: the product of automata that read each other's variables."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Collection, Container, Mapping
from typing import Any, NamedTuple, TypeVar, overload

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import EDGE_TIMES
from sthybrid.core.derived import Derivations, Derived
from sthybrid.core.model import followed, respecified
from sthybrid.core.scenes import Scene, present
from sthybrid.core.unsaved import text_of
from sthybrid.hybrid.automaton import Automaton, Edge, Function, Mode
from sthybrid.numerics.precision import Array, float64
from sthybrid.numerics.tracing.functions import with_arguments

_MOST_MODES = 256
T = TypeVar("T")


@float64
def compose(components: Mapping[str, Automaton], *, name: str = "", **settings: Any) -> Automaton:
    """The automaton in which all components flow together, and each takes its own edges.

    A component's functions find every variable in x, and may change only their own. A parameter named like
    another component's variable reads that variable. At one instant, edges fire in the order of the
    components. Edges with the same `label` fire together, from the state before the jump. What a file gives
    as a formula goes on following what it reads.

    Args:
        components: Automata by name. Their states are dictionaries, and no two share a variable.
        name: Text for figures and reports.
        **settings: Those of `simulate`. They replace the components' own, which must otherwise agree.

    Returns:
        An `Automaton`, whose modes are the combinations of those of the components.

    Example:
        >>> ticking = sthybrid.Mode(lambda x: {"time": 1.0})
        >>> clock = sthybrid.Automaton(state={"time": 0.0}, modes={"on": ticking})
        >>> list(sthybrid.compose({"room": sthybrid.load("thermostat"), "clock": clock}).state)
        ['T', 'time']
    """
    if not isinstance(components, Mapping) or not components:
        raise ModelError(
            'compose takes a dictionary of automata, such as {"plant": plant, "sampler": sampler}.'
        )
    for key, automaton in components.items():
        if not isinstance(automaton, Automaton):
            raise ModelError(f"Component {key!r} must be an automaton, not {automaton!r}.")
        if not (isinstance(automaton.state, dict) and isinstance(automaton.parameters, dict)):
            raise ModelError(f"The state and parameters of component {key!r} must be dictionaries.")
    state = _merged("variable", {key: own.state for key, own in components.items()}, shared=False)
    parts = [_Part(label, automaton, state) for label, automaton in components.items()]
    if (count := math.prod(len(part.modes) for part in parts)) > _MOST_MODES:
        raise ModelError(
            f"The composition would have {count} modes, and the limit is {_MOST_MODES}. "
            "Keep the mode of a repeated component in a variable instead."
        )
    numbers = {part.label: _without(part.automaton.parameters, {*state, *part.varying}) for part in parts}
    _check_varying(parts, numbers)
    inherited = {part.label: _without(part.automaton.spec.given, {"mode", *settings}) for part in parts}

    def label(modes: tuple[str, ...]) -> str:
        pairs = zip(parts, modes, strict=True)
        return ", ".join(f"{part.label}.{mode}" for part, mode in pairs if len(part.modes) > 1) or "main"

    product = list(itertools.product(*(part.modes for part in parts)))
    own = [
        _ComponentJump({k: edge}, (k, *path), edge)
        for k, part in enumerate(parts)
        for path, edge in zip(part.automaton.paths, part.edges, strict=True)
    ]
    jumps = _shared(own, parts)
    edges = [
        (jump.path, dataclasses.replace(jump.edge, source=label(modes), target=label(jump.targets(modes))))
        for modes in product
        for jump in jumps
        if all(edge.source == modes[k] for k, edge in jump.members.items())
    ]
    start = label(tuple(part.automaton.settings["mode"] for part in parts))
    whole = Automaton(
        state=state,
        modes={
            label(modes): _together([p.modes[m] for p, m in zip(parts, modes, strict=True)])
            for modes in product
        },
        edges=[edge for _, edge in edges],
        parameters=_merged("parameter", numbers, shared=True),
        outputs=_merged("output", {part.label: part.outputs for part in parts}, shared=False),
        claims={f"{part.label}: {name}": claim for part in parts for name, claim in part.claims.items()},
        name=name,
        **{"mode": start, **_merged("setting", inherited, shared=True), **settings},
    )
    whole.paths = tuple(path for path, _ in edges)
    derivations = Derivations.of(own for part in parts for own in part.formulas).without(settings)
    return followed(
        respecified(whole, derivations=derivations), [name for part in parts for name in part.inputs]
    )


def _check_varying(parts: list["_Part"], numbers: Mapping[str, Collection[str]]) -> None:
    """A parameter has one value for all, so it cannot vary in one component and be a number in another."""
    for part, other in itertools.permutations(parts, 2):
        for name in part.varying:
            if name in numbers[other.label]:
                raise ModelError(
                    f"The parameter {name!r} follows a variable in component {part.label!r}, but is a "
                    f"constant in {other.label!r}. Rename one."
                )


class _Part:
    """A component, with its functions made to work on the whole state.

    Its `inputs` are the parameters that read another component's variable. Parameters that are formulas of
    those are `varying` during the run. Its other `formulas` are worked out before the run.
    """

    def __init__(self, label: str, automaton: Automaton, variables: Collection[str]) -> None:
        self.label = label
        self.automaton = automaton
        others = set(variables) - automaton.state.keys()
        self.inputs = [name for name in automaton.parameters if name in others]
        self.varying: dict[str, Derived] = {}
        self.formulas: list[Derived] = []
        for given in automaton.spec.formulas:
            formula = given.through(self.varying)
            is_parameter = given.table == "parameters"
            if is_parameter and formula.name in self.inputs:
                continue  # the variable takes its place
            if is_parameter and any(name in self.inputs for name in formula.reads):
                self.varying[formula.name] = formula
            else:
                self.formulas.append(formula)
        self.modes = {
            name: Mode(self._lifted(mode.flow, "flow"), self._lifted(mode.invariant, "invariant"))
            for name, mode in automaton.modes.items()
        }
        self.outputs = {
            name: self._lifted(function, "output") for name, function in automaton.outputs.items()
        }
        self.claims = {name: self._lifted(claim, "claim") for name, claim in automaton.claims.items()}
        self.edges: list[Edge] = [
            dataclasses.replace(
                edge,
                name=f"{label}: {edge.name}",
                guard=self._lifted(edge.guard, "guard"),
                crossing=self._lifted(edge.crossing, "crossing"),
                reset=self._lifted(edge.reset, "reset"),
                **self._times(edge),
            )
            for edge in automaton.edges
        ]

    def _times(self, edge: Edge) -> dict[str, Any]:
        if edge.has_varying_wait:
            return {"after": self._lifted(edge.after, "wait")}
        return {key: self._schedule(getattr(edge, key)) for key in EDGE_TIMES}

    def _schedule(self, given: object) -> object:
        if not callable(given):
            return given
        call = with_arguments(given, f"A schedule of component {self.label!r}", most=1)

        def lifted(p: dict[str, Any]) -> object:
            try:
                return call({key: p[key] for key in self.automaton.parameters if key in p})
            except KeyError as error:
                if error.args[0] not in (*self.inputs, *self.varying):
                    raise
                raise ModelError(
                    f"A schedule of component {self.label!r} reads {error}, which follows a variable. A "
                    "schedule can read only constants, so use a guard."
                ) from None

        lifted.text = text_of(given) or "…"  # type: ignore[attr-defined]
        return lifted

    @overload
    def _lifted(self, function: Function, role: str) -> Function: ...
    @overload
    def _lifted(self, function: None, role: str) -> None: ...
    def _lifted(self, function: Function | None, role: str) -> Function | None:
        if function is None:
            return None
        what = f"A {role} of component {self.label!r}"
        own = self.automaton.state
        parameters = self.automaton.parameters
        varying = self.varying

        def lifted(x: dict[str, Any], t: Array, p: dict[str, Any]) -> object:
            def read(x: dict[str, Any]) -> dict[str, Any]:
                fixed = [key for key in parameters if key not in varying]
                known = {key: x[key] if key in x and key not in own else p[key] for key in fixed}
                return known | {key: formula.value(known) for key, formula in varying.items()}

            whole = present()
            flow = whole.flow if whole else None
            value = Scene(x, t, read, flow, is_claim=role == "claim").call(function, what)
            if role in ("flow", "reset") and not (isinstance(value, Mapping) and value.keys() <= own.keys()):
                raise ModelError(f"{what} must return a dictionary of its own variables: {', '.join(own)}.")
            return value

        if hasattr(function, "text"):
            lifted.text = function.text  # type: ignore[attr-defined]
        return lifted


class _ComponentJump(NamedTuple):
    """Edges that fire together, by component, and as one `edge`. `path` is that of their leader."""

    members: dict[int, Edge]
    path: tuple[int, ...]
    edge: Edge

    def targets(self, modes: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(self.members[k].target if k in self.members else mode for k, mode in enumerate(modes))


def _shared(own: list[_ComponentJump], parts: list[_Part]) -> list[_ComponentJump]:
    """`own`, with the edges of each label combined: one from every component that has the label."""
    jumps = [jump for jump in own if not jump.edge.label]
    for label in dict.fromkeys(jump.edge.label for jump in own if jump.edge.label):
        groups = [[j for j in own if j.edge.label == label and k in j.members] for k in range(len(parts))]
        jumps += [_joined(chosen) for chosen in itertools.product(*filter(None, groups))]
        waiting = {k for k, group in enumerate(groups) if any(j.edge.after is not None for j in group)}
        for k, group in enumerate(groups):
            follows_timer = bool(group and waiting - {k})
            lacks_mode = {j.edge.source for j in group} != parts[k].modes.keys()
            if follows_timer and lacks_mode:
                raise ModelError(
                    f"An edge with the label {label!r} fires on a timer (after=...), so component "
                    f"{parts[k].label!r} needs an edge with that label in every mode. Add one to each mode "
                    "that lacks it."
                )
    return sorted(jumps, key=lambda jump: jump.path)


def _joined(chosen: tuple[_ComponentJump, ...]) -> _ComponentJump:
    """Guards must all hold. Anything else sets the jump off alone, and the other edges follow it."""
    edges = [jump.edge for jump in chosen]
    leaders = [jump for jump in chosen if jump.edge.causes]
    leader = (leaders or chosen)[0]
    causes = {
        (key, key == "guard" or getattr(jump.edge, key), jump.edge.first)
        for jump in leaders
        for key in jump.edge.causes
    }
    if len(causes) > 1:
        names = " and ".join(repr(jump.edge.name) for jump in leaders)
        raise ModelError(
            f"The edges {names} share the label {edges[0].label!r}, so they must fire together. But they "
            "have different rules for when to fire, and only guards can be combined. Keep the guard, "
            "crossing or timer of one edge, and remove those of the others, which then follow it."
        )
    edge = dataclasses.replace(
        leader.edge,
        name=" + ".join(edge.name for edge in edges),
        guard=_all_of([edge.guard for edge in edges]),
        reset=_union([edge.reset for edge in edges]),
        stop=any(edge.stop for edge in edges),
    )
    return _ComponentJump({k: edge for jump in chosen for k, edge in jump.members.items()}, leader.path, edge)


def _together(modes: list[Mode]) -> Mode:
    return Mode(_union([mode.flow for mode in modes]), _all_of([mode.invariant for mode in modes]))


def _union(functions: list[Any]) -> Function | None:
    """One flow or reset from those of several components."""
    parts = [function for function in functions if function]
    whole: Any = lambda *at: {name: value for part in parts for name, value in part(*at).items()}
    if all(hasattr(part, "text") for part in parts):
        whole.text = {name: text for part in parts for name, text in part.text.items()}
    return whole if parts else None


def _all_of(conditions: list[Any]) -> Function | None:
    parts = [condition for condition in conditions if condition]
    whole: Any = lambda *at: functools.reduce(operator.and_, [part(*at) for part in parts])
    if all(hasattr(part, "text") for part in parts):
        whole.text = " and ".join(f"({part.text})" for part in parts)
    return whole if parts else None


def _without(entries: Mapping[str, T], names: Container[str]) -> dict[str, T]:
    return {key: value for key, value in entries.items() if key not in names}


def _merged(what: str, tables: dict[str, dict[str, Any]], *, shared: bool) -> dict[str, Any]:
    """One table from those of the components. With `shared`, a name may recur if it has one value."""
    merged: dict[str, Any] = {}
    owners: dict[str, str] = {}
    for label, table in tables.items():
        for key, value in table.items():
            if key in merged and not (shared and np.array_equal(merged[key], value)):
                fix = (
                    "Pass it to compose, to choose one value for all." if what == "setting" else "Rename one."
                )
                problem = "give different values to" if shared else "both have"
                raise ModelError(
                    f"Components {owners[key]!r} and {label!r} {problem} the {what} {key!r}. {fix}"
                )
            merged[key] = value
            owners[key] = label
    return merged
