"""Arcs as polylines of a size that can be drawn, however long the run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sthybrid.core.arc import Arc, record_of
from sthybrid.core.pieces import Pieces
from sthybrid.numerics.polynomials import weights

COLUMNS = 2000  # more than a figure has pixels across
_LARGEST = 1e200  # beyond this, matplotlib's margins and ticks overflow


class Polyline(NamedTuple):
    """Points of an arc, in hybrid-time order."""

    t: np.ndarray
    j: np.ndarray
    x: np.ndarray

    @property
    def jumps(self) -> np.ndarray:
        """The place of the last point before each jump of which both ends are here."""
        return np.flatnonzero(np.diff(self.j) == 1)


def drawable(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def points_of(arc: Arc, flows: np.ndarray | None = None) -> Polyline:
    """Points on all flows, or on these (counted from 0): their ends, and enough between for a smooth line."""
    record = record_of(arc)
    every = np.arange(len(record.modes))
    own = np.ones(len(every), bool) if flows is None else np.isin(every, flows)
    with np.errstate(all="ignore"):
        parts = [(record.times[:-1][own], every[own], record.starts[own])]
        if record.pieces is not None:
            parts.append(_inner_points(arc, record.pieces, own))
        parts.append((record.times[1:][own], every[own], record.ends[own]))
        t, flow, x = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(flow, kind="stable")
        return Polyline(t[order], arc.j0 + flow[order], drawable(record.seen(x[order], t[order])))


def _inner_points(arc: Arc, pieces: Pieces, own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, flows and states: a few in each solver step, and more in a step that is long in the picture."""
    rows = np.flatnonzero(own[pieces.flow])
    _, order, size = pieces.values.shape
    lengths = pieces.end - pieces.start
    record = record_of(arc)
    if order == 2 and record.view is None:
        counts = np.ones(len(rows), int)
    else:
        least = np.clip(min(200_000, 2_000_000 // size) // max(1, len(rows)), 1, 16)
        wide = np.maximum(lengths[rows] / (arc.t_end - arc.t0 or 1.0) * COLUMNS, least)
        counts = 2 ** np.ceil(np.log2(wide)).astype(int)
    first = np.cumsum(counts) - counts
    t, x = np.empty(counts.sum()), np.empty((counts.sum(), size))
    for count in np.unique(counts):
        alike = rows[counts == count]
        fractions = np.arange(count) / count
        places = first[counts == count, None] + np.arange(count)
        t[places] = pieces.start[alike, None] + fractions * lengths[alike, None]
        x[places] = start = pieces.values[alike, :1]
        if count > 1:
            x[places] += weights(order, fractions) @ (pieces.values[alike] - start)
    flow = np.repeat(pieces.flow[rows], counts)
    inside = (record.times[flow] < t) & (t < record.times[flow + 1])
    return t[inside], flow[inside], x[inside]


def chosen(times: np.ndarray, most: int, wanted: Sequence[int] = ()) -> np.ndarray:
    """At most `most` of the intervals between `times`: the wanted, the first, the last, and an even spread.

    The spread is both in number and in time, so no long interval is left out.
    """
    count = len(times) - 1
    share = most // 4
    if count <= most:
        return np.arange(count)
    by_time = np.searchsorted(times[1:-1], np.linspace(times[0], times[-1], share))
    by_number = np.linspace(0, count - 1, share).astype(int)
    ends = np.arange(-(share // 2), share // 2) % count
    return np.unique(np.concatenate([np.array(wanted[:share], int), by_time, by_number, ends]))


def outline(across: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A mask of the points that show: in each column the first, the last, the lowest and the highest.

    `across` does not fall. A line through these covers the same pixels as one through all the points.
    """
    if len(across) <= 8 * COLUMNS:
        return np.ones(len(across), bool)
    column = ((across - across[0]) / (across[-1] - across[0] or 1.0) * COLUMNS).astype(int)
    starts = np.flatnonzero(np.diff(column, prepend=-1))
    mask = np.zeros(len(across), bool)
    mask[starts] = mask[starts - 1] = True
    for extreme in (np.fmin, np.fmax):
        reached = np.repeat(extreme.reduceat(values, starts), np.diff(starts, append=len(across)))
        places = np.flatnonzero(values == reached)
        mask[places[np.unique(column[places], return_index=True)[1]]] = True
    return mask


def apart(places: np.ndarray, span: float, most: int) -> np.ndarray:
    """A mask of the rising `places` that can be told apart: all, up to `most`, and else those with room."""
    if len(places) <= most:
        return np.ones(len(places), bool)
    room = np.diff(places) > span / most
    return np.append(room, False) | np.append(False, room)


def broken(values: np.ndarray, after: np.ndarray) -> np.ndarray:
    """`values` with NaN behind each of the places `after`, which lifts the pen."""
    return np.insert(values.astype(float), after + 1, np.nan, axis=0)


def strokes(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """One coordinate of separate strokes, from each of the places `starts` to the next point."""
    return np.column_stack([values[starts], values[starts + 1], np.full(len(starts), np.nan)]).ravel()


def merged(stays: np.ndarray, gap: float) -> list[tuple[float, float]]:
    """The start and the length of each bar, where stays no more than `gap` apart are one."""
    if not len(stays):
        return []
    parted = stays[1:, 0] - stays[:-1, 1] > gap
    starts, ends = stays[np.append(True, parted), 0], stays[np.append(parted, True), 1]
    return list(zip(starts, ends - starts, strict=True))
