"""The maxima of functions of one variable, on many segments at once.

A segment is covered by panels, and on each the functions are interpolated at nine Chebyshev nodes. A panel is
halved while the fit is not good to rounding, which follows a pulse up from its foot, and while the fit's
Bernstein coefficients leave room for a value above the best so far. Every value returned was computed by the
function itself. A feature that leaves no trace at any node is missed: this is a search, not a proof.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sthybrid.numerics.polynomials import nodes, to_bernstein, to_chebyshev

NODES = 9
_BLOCK = 1820  # panels in one call, so that the work on them stays in the cache
_FEW = 128
_MOST_ROUNDS = 60
# Interpolation magnifies noise, so only this many tolerances count as a sign of something real.
SLACK = 16

# From segments (P,) and positions in them (NODES, P), the values and their tolerances, each (C, NODES, P).
Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Panels(NamedTuple):
    """Panel i covers the positions from low[i] to high[i] of segment[i]."""

    segment: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def covering(cls, lengths: np.ndarray, width: float) -> "Panels":
        """Equal panels no wider than `width`, on the segments [0, lengths[k]]."""
        counts = np.ceil(lengths / width).astype(int).clip(1) if width > 0 else np.ones(len(lengths), int)
        segment = np.repeat(np.arange(len(lengths)), counts)
        place = np.arange(len(segment)) - (np.cumsum(counts) - counts)[segment]
        length, count = lengths[segment], counts[segment]
        return cls(segment, length * (place / count), length * ((place + 1) / count))

    @classmethod
    def joined(cls, parts: list["Panels"]) -> "Panels":
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def take(self, rows: np.ndarray | slice) -> "Panels":
        return Panels(*(column[rows] for column in self))

    def halved(self) -> "Panels":
        return self.cut((self.low + self.high) / 2)

    def cut(self, at: np.ndarray) -> "Panels":
        """These panels, each split at its entry of `at` if that lies inside it."""
        inside = (self.low < at) & (at < self.high)
        at = np.where(inside, at, self.high)
        return Panels.joined([self._replace(high=at), self._replace(low=at).take(inside)])

    def marked(self, segment: np.ndarray, at: np.ndarray) -> "Panels":
        """These panels, which cover their segments, split at each position at[i] of segment[i]."""
        if not len(at):
            return self
        ends = np.zeros(max(self.segment.max(), segment.max()) + 1)
        np.maximum.at(ends, self.segment, self.high)
        inside = (at > 0) & (at < ends[segment])
        segment, low = np.append(self.segment, segment[inside]), np.append(self.low, at[inside])
        order = np.lexsort((low, segment))
        segment, low = segment[order], low[order]
        has_next = np.diff(segment, append=-1) == 0  # in the same segment
        return Panels(segment, low, np.where(has_next, np.roll(low, -1), ends[segment]))


@dataclass(frozen=True, eq=False)
class Maxima:
    """For function c on segment k, the point at which the value exceeds its tolerance most."""

    value: np.ndarray  # (C, K); -inf on a segment without a finite value
    tolerance: np.ndarray
    position: np.ndarray
    undefined: np.ndarray  # (K,): the first position found with a value that is not finite, or inf
    defined: np.ndarray  # the last position before that one
    resolved: np.ndarray  # False where the budget ran out before the fits were good

    def of(self, functions: slice) -> "Maxima":
        """The maxima of these functions alone."""
        columns = {name: getattr(self, name)[functions] for name in ("value", "tolerance", "position")}
        return dataclasses.replace(self, **columns)


def maximise(
    evaluate: Evaluate, panels: Panels, finest: np.ndarray, *, budget: int = 200_000, overall: bool = False
) -> Maxima:
    """Maximise C functions on K segments, starting from `panels`, which should not straddle a known corner.

    The tolerances that `evaluate` gives must cover the rounding errors of its values. No panel of segment k
    is refined below the width finest[k], and refinement adds at most `budget` panels. With `overall`, only
    the maximum over all segments is refined, and the others are lower bounds.
    """
    found = None
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            ceilings = []
            edges = []
            for start in range(0, len(panels.segment), _BLOCK):
                block = panels.take(slice(start, start + _BLOCK))
                at = block.low + nodes(NODES)[:, None] * (block.high - block.low)
                values, tolerances = evaluate(block.segment, at)
                found = found or _nothing(len(values), len(finest))
                ceiling, edge = _examine(found, block, at, values, tolerances)
                ceilings.append(ceiling)
                edges.append(edge)
            assert found is not None, "there must be at least one panel"
            best = found.value - found.tolerance
            floor = best.max(axis=1, keepdims=True) if overall else best[:, panels.segment]
            wanted = _useful(panels.take(np.any(np.hstack(ceilings) > floor, axis=0)), found, finest)
            found.resolved[wanted.segment[budget // 2 :]] = False
            wanted = wanted.take(slice(budget // 2))
            wanted = wanted.halved()
            # A call has a fixed cost, so a few panels are split further at once.
            for _ in range(2):
                wanted = wanted.halved() if len(wanted.segment) <= min(_FEW, budget // 8) else wanted
            budget -= len(wanted.segment)
            panels = Panels.joined([wanted, _useful(Panels.joined(edges), found, finest)])
            if not len(panels.segment):
                break
    assert found is not None
    return found


def _nothing(functions: int, segments: int) -> Maxima:
    shape = (functions, segments)
    places = np.full(segments, np.inf), np.zeros(segments), np.ones(segments, bool)
    return Maxima(np.full(shape, -np.inf), np.zeros(shape), np.zeros(shape), *places)


def _useful(panels: Panels, found: Maxima, finest: np.ndarray) -> Panels:
    wide = panels.high - panels.low > finest[panels.segment]
    return panels.take(wide & (panels.low < found.undefined[panels.segment]))


def _examine(
    found: Maxima, panels: Panels, at: np.ndarray, values: np.ndarray, tolerances: np.ndarray
) -> tuple[np.ndarray, Panels]:
    """Record what these panels show.

    Return how high each function may rise on each (infinite where the fit is poor), and the panels that
    close in on the edge of the functions' domain.
    """
    scores = values - tolerances
    broken = ~np.isfinite(scores.sum(axis=(0, 1)))
    edges = panels.take(slice(0))
    if broken.any():
        beyond = np.logical_or.accumulate(~np.isfinite(scores).all(axis=0))
        broken = beyond[-1]
        edges = _close_in(found, panels.take(broken), at[:, broken], beyond[:, broken].argmax(axis=0))
        scores[:, beyond] = -np.inf
    top = scores.max(axis=1)
    for c in range(len(values)):
        best = found.value[c, panels.segment] - found.tolerance[c, panels.segment]
        better = np.flatnonzero(top[c] > best)
        better = better[_winners(panels.segment[better], top[c, better])]
        node = scores[c][:, better].argmax(axis=0)
        segment = panels.segment[better]
        found.value[c, segment] = values[c, node, better]
        found.tolerance[c, segment] = tolerances[c, node, better]
        found.position[c, segment] = at[node, better]
    slack = SLACK * tolerances.max(axis=1) + 1e-10 * np.maximum(abs(top), top - scores.min(axis=1))
    tail = abs(to_chebyshev(NODES)[-2:] @ scores).sum(axis=1)
    ceiling = np.where(tail > slack, np.inf, (to_bernstein(NODES) @ scores).max(axis=1) - slack)
    ceiling[:, broken] = -np.inf
    return ceiling, edges


def _winners(segment: np.ndarray, score: np.ndarray) -> np.ndarray | slice:
    """The entry with the highest score in each segment."""
    if np.all(segment[1:] > segment[:-1]):
        return slice(None)
    order = np.lexsort((-score, segment))
    return order[np.diff(segment[order], prepend=-1) != 0]


def _close_in(found: Maxima, panels: Panels, at: np.ndarray, first: np.ndarray) -> Panels:
    """Note each panel's `first` node that is not finite, and return the panels that lead up to it."""
    columns = np.arange(len(first))
    bad, good = at[first, columns], at[np.maximum(first - 1, 0), columns]
    np.minimum.at(found.undefined, panels.segment, bad)
    earliest = (bad == found.undefined[panels.segment]) & (first > 0)
    found.defined[panels.segment[earliest]] = good[earliest]
    return panels._replace(high=bad).take(earliest).cut(good[earliest])
