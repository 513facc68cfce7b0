"""An automaton as the solver loop sees it: functions of flat vectors, chosen by the number of the mode."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.errors import ModelError, ModelWarning
from sthybrid.hybrid.automaton import Automaton, Function
from sthybrid.hybrid.engine.flows import Flows, choose
from sthybrid.numerics.compiling.keys import fingerprint
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.features import Reading, truth
from sthybrid.numerics.tracing.functions import trace, with_arguments
from sthybrid.numerics.tracing.mistakes import FIXED_KEY, draws_with_fixed_key
from sthybrid.numerics.tracing.rounding import Rounded, given
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun
from sthybrid.settings import is_traced

_DIRECTIONS = {"up": (1,), "down": (-1,), "both": (1, -1)}


@dataclass(frozen=True)
class _Places:
    """Where one mode's conditions keep their atoms. The invariant comes first, then the mode's edges."""

    size: int
    is_pulse: np.ndarray
    spans: list[slice]
    compared: list[list[slice]]


class System:
    """The traced functions of an automaton.

    The vector of atoms starts with one slot for each crossing of the whole automaton, so that a crossing
    keeps its place from mode to mode. The atoms of the present mode's conditions follow, padded with ones.
    Last come the lower margins of the flow's switches, and then the upper ones.
    """

    def __init__(self, automaton: Automaton) -> None:
        self._automaton = automaton
        self._traced: dict[tuple[int, str], ClosedJaxpr] = {}
        names, edges = list(automaton.modes), automaton.edges
        self.size = automaton._layout.size
        self.targets = np.array([names.index(edge.target) for edge in edges] or [0])
        self.exits = [[k for k, e in enumerate(edges) if e.source == name and not e.zeno] for name in names]
        self._flows = [self._trace(m.flow, "flow", name) for name, m in automaton.modes.items()]
        self._invariants = [
            self._trace(mode.invariant, "invariant", name) for name, mode in automaton.modes.items()
        ]
        self._resets = [self._trace(edge.reset, "reset", edge.name) for edge in edges]
        self._triggers = [
            self._trace(e.crossing or e.guard, "crossing" if e.crossing else "guard", e.name) for e in edges
        ]
        # A composition has a copy of a component's edge for each mode of the others. They share one number
        # in `originals` and one slot. `components` is indexed by that number.
        self.originals = _numbered(automaton._paths)
        self.components = _numbered([path[:-1] for path in dict.fromkeys(automaton._paths)])
        self.slots = _numbered([e.crossing and path for e, path in zip(edges, automaton._paths, strict=True)])
        self.slot_count = int(self.slots.max()) + 1
        self.has_reset = np.array([edge.reset is not None for edge in edges])
        self.closes_over_tracers = any(
            is_traced(c) for traced in self._traced.values() for c in traced.consts
        )
        self._directions = [_DIRECTIONS[edge.direction] for edge in edges]
        traces = [*self._flows, *self._invariants, *self._resets, *self._triggers]
        places = {id(traced): k for k, traced in enumerate(self._traced.values())}
        wiring = (
            [places[id(traced)] for traced in traces],
            self.exits,
            self.targets.tolist(),
            self.slots.tolist(),
            automaton._paths,
            self.has_reset,
            automaton._most_watched,
        )
        self.key = fingerprint(*self._traced.values(), wiring, self._directions)

    @classmethod
    def of(cls, automaton: Automaton) -> "System":
        return automaton._traced(lambda: cls(automaton))

    def _trace(self, function: Function | None, role: str, owner: str) -> ClosedJaxpr:
        what, layout = "T" + self._automaton._called(role, owner)[1:], self._automaton._layout

        def flat(x: Array, t: Array, p: Array) -> Array:
            if function is None:
                return {"flow": jnp.zeros_like(x), "reset": x}.get(role, jnp.asarray(True))
            state = layout.unflatten(x)
            value = with_arguments(function, what)(state, t, self._automaton._parameter_layout.unflatten(p))
            if role in ("flow", "reset"):
                fill = layout.unflatten(x if role == "reset" else np.zeros(layout.size))
                return jnp.asarray(layout.flatten(value, what, fill))
            return scalar(value, what, boolean=role != "crossing")

        if (id(function), role) not in self._traced:
            shapes = (layout.size,), (), (self._automaton._parameter_layout.size,)
            traced = self._traced[id(function), role] = trace(flat, what, *shapes)
            if role == "reset" and draws_with_fixed_key(traced):
                warnings.warn(f"{what} {FIXED_KEY}", ModelWarning, stacklevel=1)
        return self._traced[id(function), role]

    @cached_property
    def flows(self) -> Flows:
        """The flows with their switches held, as the solver loop takes them."""
        conditions = [
            [invariant, *(self._triggers[edge] for edge in exits)]
            for invariant, exits in zip(self._invariants, self.exits, strict=True)
        ]
        return Flows(self._flows, conditions, timed_only=not self._automaton._most_watched)

    def flow(self, mode: Array, x: Array, t: Array, p: Array) -> Array:
        """The flow as it was written."""
        return choose(mode, self._flows, _evaluate, x, t, p)

    def flow_in(self, mode: int, x: Array, t: Array, p: Array) -> Array:
        return _evaluate(self._flows[mode], x, t, p)

    def reset(self, edge: Array, x: Array, t: Array, p: Array) -> Array:
        return choose(edge, self._resets, _evaluate, x, t, p) if self._resets else x

    def watch(
        self, mode: Array, x: Array, x_magnitude: Array, t: Array, p: Array, k: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The atoms before the margins, their magnitudes and the paces; with branches k, the flow's too."""
        return lax.switch(mode, self._watchers, x, x_magnitude, t, p, k)

    def decide(
        self, mode: Array, signs: Array, crossed: Array, x: Array, t: Array, p: Array
    ) -> tuple[Array, Array]:
        """Which of the mode's exits are enabled, and whether its invariant holds, for these signs.

        `crossed` gives the direction in which each atom is passing through zero, or 0.
        """
        branches = [partial(self._decide, number) for number in range(len(self.exits))]
        return lax.switch(mode, branches, signs, crossed, x, t, p)

    @cached_property
    def has_atoms(self) -> bool:
        """If not, one constant atom stands in, and event location is left out of the compiled code."""
        return bool(self.slot_count or self.flows.count or any(places.size for places in self._places))

    @cached_property
    def watched_count(self) -> int:
        """How many atoms come before the margins."""
        return max(1, self.slot_count + max(places.size for places in self._places))

    @property
    def atom_count(self) -> int:
        return self.watched_count + 2 * self.flows.count

    @cached_property
    def slot_directions(self) -> np.ndarray:
        """For each slot, 1 if it fires upwards, -1 if downwards, and 0 if both ways."""
        return np.array([sum(self._directions[edge]) for edge in self._slot_edges])

    @cached_property
    def slot_formulas(self) -> np.ndarray:
        """For each slot a number, which those with the same formula share."""
        return _numbered([fingerprint(self._triggers[edge]) for edge in self._slot_edges])

    @property
    def _slot_edges(self) -> list[int]:
        return [self.slots.tolist().index(slot) for slot in range(self.slot_count)]

    @cached_property
    def exit_table(self) -> np.ndarray:
        """For each mode, the numbers of its edges."""
        return _table(self.exits, 0)

    @cached_property
    def pulse_table(self) -> np.ndarray:
        """For each mode, which of its paces belong to pulses."""
        return _table([places.is_pulse for places in self._places], False)

    @cached_property
    def owner_table(self) -> np.ndarray:
        """For each mode and atom, 0 if it belongs to the invariant, 1 + k if to exit k, and otherwise -1."""
        table = np.full((len(self.exits), self.atom_count), -1)
        for row, places, exits in zip(table, self._places, self.exits, strict=True):
            for owner, span in enumerate(places.spans):
                row[self.slot_count :][span] = owner
            for owner, slot in enumerate(self.slots[exits], start=1):
                row[slot] = owner if slot >= 0 else row[slot]
        return table

    @cached_property
    def _places(self) -> list[_Places]:
        found: list[_Places] = []
        x, p = np.zeros(self.size), np.zeros(self._automaton._parameter_layout.size)
        for mode in range(len(self.exits)):
            jax.eval_shape(
                lambda *at, mode=mode: found.append(self._read(mode, *at)[2]),
                x,
                x,
                np.float64(0),
                p,
                np.zeros(self.flows.count),
            )
        return found

    @cached_property
    def _watchers(self) -> list[Callable[..., Any]]:
        return [jax.jit(partial(self._watch, mode)) for mode in range(len(self.exits))]

    def _read(
        self, mode: int, x: Array, x_magnitude: Array, t: Array, p: Array, k: Array | None
    ) -> tuple[Reading, dict[int, Rounded], _Places]:
        reading, crossings, spans, compared = Reading(), {}, [], []
        at = Rounded(x, x_magnitude), given(t), given(p)
        conditions = [(self._triggers[edge], self.slots[edge]) for edge in self.exits[mode]]
        for condition, slot in [(self._invariants[mode], -1), *conditions]:
            first_atom, first_comparison = reading.size, len(reading.compared)
            value = reading.read(condition, *at)
            if slot >= 0:
                crossings[slot] = value
            spans.append(slice(first_atom, reading.size))
            compared.append(reading.compared[first_comparison:])
        if k is not None:
            held = self.flows.by_mode[mode]
            fixed = Rounded(k[: held.count]), Rounded(np.zeros(held.count, bool))
            reading.read_flow(held.fixed, *at, *fixed, most=self._automaton._most_watched)
        is_pulse = np.concatenate([np.zeros(0, bool), *reading.is_pulse])
        return reading, crossings, _Places(reading.size, is_pulse, spans, compared)

    def _watch(self, mode: int, *at: Array) -> tuple[Array, Array, Array]:
        reading, crossings, _ = self._read(mode, *at)
        slots = [
            crossings.get(slot, Rounded(np.float64(1), np.float64(0))) for slot in range(self.slot_count)
        ]
        return (
            _padded([*(slot.value for slot in slots), *reading.atoms], self.watched_count, 1.0),
            _padded([*(slot.bound for slot in slots), *reading.magnitudes], self.watched_count, 0.0),
            _padded(reading.paces, self.pulse_table.shape[1], 0.0),
        )

    def _decide(self, mode: int, signs: Array, crossed: Array, *at: Array) -> tuple[Array, Array]:
        own = [[signs[self.slot_count :][span] for span in spans] for spans in self._places[mode].compared]
        enabled = [
            truth(self._triggers[edge], own[owner], *at)
            if self.slots[edge] < 0
            else jnp.any(crossed[self.slots[edge]] == np.array(self._directions[edge]))
            for owner, edge in enumerate(self.exits[mode], start=1)
        ]
        return _padded(enabled, self.exit_table.shape[1], False), truth(self._invariants[mode], own[0], *at)


def scalar(value: Any, what: str, *, boolean: bool) -> Array:
    """What a user's function returned, as one boolean or one real number."""
    if value is None:
        raise ModelError(f"{what} returns None. Is its return statement missing?")
    array = jnp.asarray(value)
    if boolean and array.dtype != np.bool_:
        hint = "For a change of sign, use a crossing." if "guard" in what else "Return the comparison itself."
        hint = hint if is_traced(value) else "Write True for everywhere and False for nowhere, not 1 and 0."
        raise ModelError(f"{what} must return a condition, such as x >= 1. {hint}")
    if not boolean and array.dtype == np.bool_:
        raise ModelError(f"{what} must return a number. For a condition, use a guard.")
    if array.size != 1:
        hint = "Reduce it with jnp.any or jnp.all." if boolean else "Give each entry an edge of its own."
        raise ModelError(f"{what} must return one value, not an array of shape {array.shape}. {hint}")
    return array.reshape(()) if boolean else array.reshape(()).astype(float)


def _evaluate(traced: ClosedJaxpr, *arguments: Any) -> Array:
    return jaxpr_as_fun(traced)(*arguments)[0]


def _numbered(keys: Sequence[Any]) -> np.ndarray:
    """A number from 0 for each distinct key, and -1 for None. Without keys, the one entry -1."""
    numbers: dict[Any, int] = {}
    return np.array([-1 if key is None else numbers.setdefault(key, len(numbers)) for key in keys] or [-1])


def _padded(parts: Sequence[Any], size: int, fill: Any) -> Array:
    flat = [jnp.ravel(part) for part in parts]
    return jnp.concatenate([*flat, np.full(size - sum(part.size for part in flat), fill)])


def _table(rows: Sequence[Any], fill: Any) -> np.ndarray:
    table = np.full((len(rows), max(1, *map(len, rows))), fill)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
