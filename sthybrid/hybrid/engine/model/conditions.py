"""The invariants, guards and crossings of a system, as a vector of event functions.

The vector starts with one *slot* for each entry of each crossing of the whole automaton, so that a crossing
keeps its place from mode to mode. The functions of the present mode's other conditions follow, each distinct
one once, and then those of its flow. It is padded with ones.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from sthybrid.hybrid.engine.model.wiring import EXITS, numbered, rounded_up
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.features import Reading
from sthybrid.numerics.tracing.instant import truth
from sthybrid.numerics.tracing.rounding import Rounded, given
from sthybrid.numerics.tracing.switches import SIGN, Switch
from sthybrid.numerics.tracing.terms import Term, arguments

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.model.system import System

# The lengths to which a short vector is padded. Every entry costs each step time, so they lie close together.
_LENGTHS = (1, 2, 4, 6, 8, 12, 16, 24, 32)


class _Layout(NamedTuple):
    """Where one mode keeps its event functions."""

    size: int
    is_pulse: np.ndarray  # for each pace
    places: dict[Hashable, slice]  # by key, for all but the crossings
    crossings: dict[int, tuple[Hashable, ...]]  # the key of each, by its edge
    read: dict[int | None, list[slice]]  # by an edge, or by None for the invariant
    held: dict[int | None, list[Hashable]]  # likewise, the keys of its switches


class Conditions:
    def __init__(self, system: "System", directions: Sequence[int], most_watched: int) -> None:
        self._system = system
        self._most_watched = most_watched
        self._slot_count = len(system.slot_edges)
        self.directions = np.array([directions[edge] for edge in system.slot_edges], int)  # of each slot
        self._layouts = [self._layout(mode) for mode in range(len(system.exits))]
        self.size = max(layout.size for layout in self._layouts)
        self.count = next((length for length in _LENGTHS if length >= self.size), self.size)
        self.exit_count = rounded_up(max(map(len, system.exits)), EXITS)
        paces = max(1, *(len(layout.is_pulse) for layout in self._layouts))
        self.is_pulse = np.array(
            [np.pad(own.is_pulse, (0, paces - len(own.is_pulse))) for own in self._layouts]
        )
        self._watchers = [jax.jit(partial(self._watch, mode)) for mode in range(len(system.exits))]

    def watch(
        self, mode: Array, x: Array, x_magnitude: Array, t: Array, p: Array, held: Sequence[Array] = ()
    ) -> tuple[Array, Array, Array]:
        """The event functions, their magnitudes and the paces.

        `held` is k and `free` of a `Holding`. Without it no switch is held, and the flow is left out.
        """
        return lax.switch(mode, self._watchers, x, x_magnitude, t, self._system.with_timers(p), *held)

    def decide(
        self, mode: Array, signs: Array, crossed: Array, x: Array, t: Array, p: Array
    ) -> tuple[Array, Array]:
        """Which of the mode's exits are enabled, and whether its invariant holds, for these signs.

        `crossed` gives the direction in which each event function is passing through zero, or 0.
        """
        branches = [partial(self._decide, number) for number in range(len(self._layouts))]
        return lax.switch(mode, branches, signs, crossed, x, t, self._system.with_timers(p))

    def fired(self, edge: Array, crossed: Array) -> Array:
        """Which event functions are entries of this edge's crossing that pass zero in its direction."""
        if not self._slot_count:
            return np.zeros(self.count, bool)
        originals = self._system.originals
        own = originals[self._system.slot_edges] == jnp.asarray(originals)[edge]
        return padded([own & self._in_direction(crossed)], self.count, False)

    def seen_by(self, mode: int, edge: int) -> tuple[dict[Hashable, slice], dict[Hashable, slice]]:
        """By key, the places of the event functions of an edge's guard, and those of the edge's switches."""
        layout = self._layouts[mode]
        read = {place.start for place in layout.read.get(edge, []) if edge not in layout.crossings}
        switches = self._system.flows.by_mode[mode].places
        return (
            {key: place for key, place in layout.places.items() if place.start in read},
            {key: switches[key] for key in layout.held.get(edge, []) if key in switches},
        )

    def read_by(self, mode: int, edge: int | None) -> np.ndarray:
        flags = np.zeros(self.count, bool)
        for place in self._layouts[mode].read.get(edge, []):
            flags[place] = True
        return flags

    def heirs(self, source: int, target: int) -> tuple[np.ndarray, np.ndarray]:
        """For each event function of the target, the place of the same one or its negative in the source.

        The second array has the factor between the two. Where there is no such place, they hold -1 and 0.
        """
        every = np.arange(self.count)
        if source == target:
            return every, np.ones(self.count)
        known = {key: every[place] for key, place in self._keyed(source)}
        found = np.full(self.count, -1)
        signs = np.zeros(self.count)
        for key, place in self._keyed(target):
            # The key of a negative is that of the function, reversed.
            same = known.get(key, known.get(key[::-1], ()))
            if len(same) == len(found[place]):
                found[place] = same
                signs[place] = 1.0 if key in known else -1.0
        return found, signs

    def continued(self, source: int, target: int) -> np.ndarray:
        """For each slot of the target: itself, or else one of the source with its formula and direction."""
        every = np.arange(self.count)
        slots = self._system.slots
        old, new = (
            [k for edge in self._layouts[mode].crossings for k in every[slots[edge]].tolist()]
            for mode in (source, target)
        )
        found = np.full(self.count, -1)
        kept = list({*old} & {*new})
        spare = defaultdict(list)
        found[kept] = kept
        for k in sorted({*old} - {*new}, reverse=True):
            spare[self.formulas[k], self.directions[k]].append(k)
        for k in sorted({*new} - {*old}):
            alike = spare[self.formulas[k], self.directions[k]]
            if alike:
                found[k] = alike.pop()
        return found

    @cached_property
    def formulas(self) -> np.ndarray:
        """For each slot a number, which those with the same formula share."""
        keys = {edge: key for layout in self._layouts for edge, key in layout.crossings.items()}
        slots: Any = self._system.slots
        return numbered(
            [(keys[edge], k - slots[edge].start) for k, edge in enumerate(self._system.slot_edges)]
        )

    def _keyed(self, mode: int) -> list[tuple[Any, Any]]:
        layout = self._layouts[mode]
        slots = self._system.slots
        return [*layout.places.items(), *((key, slots[edge]) for edge, key in layout.crossings.items())]

    def _in_direction(self, crossed: Array) -> Array:
        return (crossed[: self._slot_count] != 0) & (crossed[: self._slot_count] * self.directions >= 0)

    def _layout(self, mode: int) -> _Layout:
        found = []
        system = self._system

        def read(*at: Array) -> None:
            reading, crossings, met, met_held = self._read(mode, *at)
            keys = {edge: Switch("sign", SIGN, term).key for edge, term in crossings.items()}
            is_pulse = np.concatenate([np.zeros(0, bool), *reading.is_pulse])
            found.append(_Layout(reading.size, is_pulse, reading.places, keys, met, met_held))

        x = np.zeros(system.size)
        p = np.zeros(system.traces.flows[0].in_avals[2].shape)
        k = np.zeros(system.flows.count)
        jax.eval_shape(read, x, x, np.float64(0), p, k, k != 0)
        return found[0]

    def _read(
        self, mode: int, x: Array, x_magnitude: Array, t: Array, p: Array, *held: Array
    ) -> tuple[Reading, dict[int, Term], dict[int | None, list[slice]], dict[int | None, list[Hashable]]]:
        system = self._system
        at = Rounded(x, x_magnitude), given(t), given(p)
        own = system.flows.by_mode[mode]
        reading = Reading(own, *held, first=self._slot_count)
        crossings = {}
        met: dict[int | None, list[slice]] = {}
        met_held: dict[int | None, list[Hashable]] = {}
        for edge in [None, *system.exits[mode]]:
            reading.met = met.setdefault(edge, [])
            reading.met_held = met_held.setdefault(edge, [])
            condition = system.traces.invariants[mode] if edge is None else system.traces.triggers[edge]
            value = reading.read(condition, arguments(*at))
            if edge is not None and (slots := system.slots[edge]):
                crossings[edge] = value
                met[edge].append(slots)
        if held:
            reading.met = []
            fixed = Rounded(held[0][: own.count]), Rounded(np.zeros(own.count, bool))
            reading.read_flow(own.fixed, [*at, *fixed], self._most_watched)
        return reading, crossings, met, met_held

    def _watch(self, mode: int, *at: Array) -> tuple[Array, Array, Array]:
        reading, crossings, *_ = self._read(mode, *at)
        slots = self._system.slots
        entries = {own.start: Rounded(np.ones(own.stop - own.start), 0.0) for own in slots if own}
        entries |= {slots[edge].start: term.rounded for edge, term in crossings.items()}  # type: ignore[union-attr]
        magnitudes = [jnp.broadcast_to(entry.bound, jnp.shape(entry.value)) for entry in entries.values()]
        return (
            padded([*(entry.value for entry in entries.values()), *reading.events], self.count, 1.0),
            padded([*magnitudes, *reading.magnitudes], self.count, 0.0),
            padded(reading.paces, self.is_pulse.shape[1], 0.0),
        )

    def _decide(self, mode: int, signs: Array, crossed: Array, *at: Array) -> tuple[Array, Array]:
        system = self._system
        known = {key: signs[place] for key, place in self._layouts[mode].places.items()}
        holds: Callable[..., Array] = lambda condition: truth(condition, known, *at)
        enabled = [
            holds(system.traces.triggers[edge])
            if system.slots[edge] is None
            else jnp.any(self._in_direction(crossed)[system.slots[edge]])
            for edge in system.exits[mode]
        ]
        return padded(enabled, self.exit_count, False), holds(system.traces.invariants[mode])


def padded(parts: Sequence[ArrayLike], size: int, fill: float) -> Array:
    flat = [jnp.ravel(part) for part in parts]
    return jnp.concatenate([*flat, np.full(size - sum(part.size for part in flat), fill)])
