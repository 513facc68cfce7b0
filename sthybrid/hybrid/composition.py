"""Parallel composition: the product of automata that read each other's variables."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from sthybrid.errors import ModelError
from sthybrid.hybrid.automaton import Automaton, Edge, Function, Mode
from sthybrid.numerics.tracing.functions import with_arguments

_MOST_MODES = 256


def compose(components: Mapping[str, Automaton], *, name: str = "", **settings: Any) -> Automaton:
    """The automaton in which all components flow together, and each takes its own edges.

    A component's functions find every variable in x, and may change only their own. A parameter named like
    another component's variable reads that variable. At one instant, edges fire in the order of the
    components.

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
    parts = [_Part(label, automaton) for label, automaton in components.items()]
    if (count := math.prod(len(part.modes) for part in parts)) > _MOST_MODES:
        raise ModelError(
            f"The composition would have {count} modes, and the limit is {_MOST_MODES}. "
            "Keep the mode of a repeated component in a variable instead."
        )
    state = _merged("variable", {part.label: part.automaton.state for part in parts}, shared=False)
    numbers = {part.label: _without(part.automaton.parameters, state) for part in parts}
    inherited = {part.label: _without(part.automaton._settings, {"mode", *settings}) for part in parts}

    def label(modes: tuple[str, ...]) -> str:
        pairs = zip(parts, modes, strict=True)
        return ", ".join(f"{part.label}.{mode}" for part, mode in pairs if len(part.modes) > 1) or "main"

    product = list(itertools.product(*(part.modes for part in parts)))
    edges = [
        (
            (k, *path),
            dataclasses.replace(
                edge, source=label(modes), target=label((*modes[:k], edge.target, *modes[k + 1 :]))
            ),
        )
        for modes in product
        for k, part in enumerate(parts)
        for path, edge in zip(part.automaton._paths, part.edges, strict=True)
        if edge.source == modes[k]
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
        name=name,
        **{"mode": start, **_merged("setting", inherited, shared=True), **settings},
    )
    whole._paths = tuple(path for path, _ in edges)
    return whole


class _Part:
    """A component, with its functions made to work on the whole state."""

    def __init__(self, label: str, automaton: Automaton) -> None:
        if not isinstance(automaton, Automaton):
            raise ModelError(f"Component {label!r} must be an automaton, not {automaton!r}.")
        if not (isinstance(automaton.state, dict) and isinstance(automaton.parameters, dict)):
            raise ModelError(f"The state and parameters of component {label!r} must be dictionaries.")
        self.label, self.automaton = label, automaton
        self.modes = {
            name: Mode(self._lifted(mode.flow, "flow"), self._lifted(mode.invariant, "invariant"))
            for name, mode in automaton.modes.items()
        }
        roles = ("guard", "crossing", "reset")
        self.edges: list[Edge] = [
            dataclasses.replace(
                edge,
                name=f"{label}: {edge.name}",
                **{role: self._lifted(getattr(edge, role), role) for role in roles},
            )
            for edge in automaton.edges
        ]

    def _lifted(self, function: Function | None, role: str) -> Any:
        if function is None:
            return None
        what = f"A {role} of component {self.label!r}"
        call, own, parameters = (
            with_arguments(function, what),
            self.automaton.state,
            self.automaton.parameters,
        )

        def lifted(x: dict[str, Any], t: Any, p: dict[str, Any]) -> Any:
            value = call(x, t, {key: x[key] if key in x and key not in own else p[key] for key in parameters})
            if role in ("flow", "reset") and not (isinstance(value, Mapping) and value.keys() <= own.keys()):
                raise ModelError(f"{what} must return a dictionary of its own variables: {', '.join(own)}.")
            return value

        if hasattr(function, "text"):
            lifted.text = function.text  # type: ignore[attr-defined]
        return lifted


def _together(modes: list[Mode]) -> Mode:
    flows = [mode.flow for mode in modes if mode.flow]
    invariants = [mode.invariant for mode in modes if mode.invariant]
    flow = lambda *at: {name: rate for part in flows for name, rate in part(*at).items()}
    invariant = lambda *at: functools.reduce(operator.and_, [part(*at) for part in invariants])
    if all(hasattr(part, "text") for part in flows):
        flow.text = {name: text for part in flows for name, text in part.text.items()}  # type: ignore[attr-defined]
    if all(hasattr(part, "text") for part in invariants):
        invariant.text = " and ".join(f"({part.text})" for part in invariants)  # type: ignore[attr-defined]
    return Mode(flow, invariant if invariants else None)


def _without(entries: Mapping[str, Any], names: Any) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if key not in names}


def _merged(what: str, tables: dict[str, dict[str, Any]], *, shared: bool) -> dict[str, Any]:
    """One table from those of the components. With `shared`, a name may recur if it has one value."""
    merged: dict[str, Any] = {}
    owners: dict[str, str] = {}
    for label, table in tables.items():
        for key, value in table.items():
            if key in merged and not (shared and np.array_equal(merged[key], value)):
                fix = "Pass it to compose." if what == "setting" else "Rename one."
                problem = "give different values to" if shared else "both have"
                raise ModelError(
                    f"Components {owners[key]!r} and {label!r} {problem} the {what} {key!r}. {fix}"
                )
            merged[key], owners[key] = value, label
    return merged
