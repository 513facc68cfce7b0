"""How the edges of a system join its modes and its event functions, as arrays that the loop reads.

The arrays are padded to round sizes, so that a model with one more edge seldom needs another loop.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from sthybrid.numerics.draws import draws
from sthybrid.numerics.precision import Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.model.system import System

# Sizes are rounded up to multiples of these. Spare rows cost a step next to nothing, and spare exits a
# little.
_ROWS, EXITS = 16, 4
T = TypeVar("T")


class ModeRow(NamedTuple):
    exits: Array  # the numbers of its edges
    is_timed: Array  # for each of those
    bounds: Array  # for each watched event function, whether the invariant reads it
    reads: Array  # whether the invariant or an exit does


class EdgeRow(NamedTuple):
    target: Array
    stops: Array
    is_timed: Array
    is_random: Array  # its reset draws, or a wait of its target does
    has_reset: Array
    original: Array  # see `System.originals`
    reads: Array  # for each watched event function of the source, whether the edge reads it
    heirs: Array  # for each of the target, the place of the same function in the source, or -1
    heir_signs: Array  # -1 where that is its negative, 0 where there is none, and else 1
    continues: Array  # for each crossing of the target, the one of the source that it continues, or -1


class Wiring(NamedTuple):
    modes: ModeRow  # all rows, stacked
    edges: EdgeRow
    components: Array  # for each original edge of a composition, the component that it belongs to
    is_crossing: Array  # for each watched event function
    directions: Array  # in which each of those fires: 1, -1, or 0 for both

    def mode(self, number: Array) -> ModeRow:
        return _row(self.modes, number)

    def edge(self, number: Array) -> EdgeRow:
        return _row(self.edges, number)

    @classmethod
    def of(cls, system: "System") -> "Wiring":
        names, conditions = system.modes, system.conditions
        is_timed = system.timers.of_edge >= 0
        watched = np.arange(conditions.count)
        modes = []
        for mode, exits in enumerate(system.exits):
            bounds = conditions.read_by(mode, None)
            own = padded(exits, conditions.exit_count)
            reads = np.any([bounds, *(conditions.read_by(mode, edge) for edge in exits)], axis=0)
            modes.append(ModeRow(own, is_timed[own], bounds, reads))
        edges = []
        for k, (edge, reset) in enumerate(zip(system.edges, system.traces.resets, strict=True)):
            source, target = names.index(edge.source), names.index(edge.target)
            is_random = draws(reset) or system.timers.draws_in(target)
            flags = bool(edge.stop), is_timed[k], is_random, edge.reset is not None
            places = (
                conditions.read_by(source, k),
                *conditions.heirs(source, target),
                conditions.continued(source, target),
            )
            edges.append([target, *flags, system.originals[k], *places])
        if not edges:  # the loop is traced with a row all the same
            edges.append(
                [0, False, False, False, False, 0, watched < 0, watched, np.ones(len(watched)), watched]
            )
        components = numbered([path[:-1] for path in dict.fromkeys(system.paths)])
        return cls(
            ModeRow(*_stacked(modes)),
            EdgeRow(*_stacked(edges)),
            padded(components, rounded_up(len(edges), _ROWS)),
            watched < len(system.slot_edges),
            padded(conditions.directions, conditions.count),
        )


def rounded_up(count: int, multiple: int) -> int:
    return -(-max(count, 1) // multiple) * multiple


def padded(entries: Collection[int], size: int) -> np.ndarray:
    return np.array([*entries, *[0] * (size - len(entries))])


def numbered(keys: Sequence[Hashable]) -> np.ndarray:
    """A number from 0 for each distinct key."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)


def distinct(things: Sequence[T]) -> tuple[list[T], np.ndarray]:
    """Each object once, and which of those each is."""
    return list({id(thing): thing for thing in things}.values()), numbered(list(map(id, things)))


def _stacked(rows: Sequence[Iterable[object]]) -> list[np.ndarray]:
    spare = [rows[0]] * (rounded_up(len(rows), _ROWS) - len(rows))
    return [np.array(column) for column in zip(*rows, *spare, strict=True)]


def _row(rows: T, number: Array) -> T:
    pick = lambda column: lax.dynamic_index_in_dim(
        column, number, keepdims=False, allow_negative_indices=False
    )
    return jax.tree.map(pick, rows)
