"""Where an automaton may flow and where it jumps, in the plane of two variables.

A grid finds the sets that have an area, and misses a crossing or a guard such as |x| <= 1e-9. So the zero
curve of each event function and each kink is traced too, and the conditions are asked again on it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from contourpy import contour_generator

from sthybrid.compiler.kernels import kernel
from sthybrid.core.arc import Arc, record_of
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.model.system import System
from sthybrid.numerics.precision import Array, float64
from sthybrid.views.figure_data import Plane

_GRID = 192
_BLOCK = 1024
_STRIDE = 37  # this thins the grid to one block
_MOST_CURVES = 64  # for each mode
_NEAR = 0.05  # on a curve, a function is zero within this part of its change over one cell
_PEN_UP = np.full((1, 2), np.nan)

Ask = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]


@float64
def plane_of(automaton: Automaton, arc: Arc, columns: Sequence[int], mode: str, seen: np.ndarray) -> Plane:
    """The sets of one mode, around the points `seen`."""
    x, y = (_axis(values) for values in seen.T)
    grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    sizes = System.of(automaton).sizes
    count = sizes.watched + sizes.switches
    ask, *later = (_asker(automaton, arc, columns, mode, *at) for at in _slices(arc))
    values, *sets = ask(grid, np.full((1, count), -1.0))
    curves, near = _zero_curves(x, y, values.reshape(_GRID, _GRID, -1))
    _, *on_curves = ask(curves, near)
    sliced = not all(
        np.array_equal(other(grid[::_STRIDE], np.zeros((1, count)))[0], values[::_STRIDE], equal_nan=True)
        and np.array_equal(other(curves, near)[2], on_curves[1])
        for other in later
    )
    flow_set, jump_set = (mask.reshape(_GRID, _GRID) for mask in sets)
    flow_rim, jump_rim = (
        _rim(np.where(there[:, None], curves, np.nan), area, x, y)
        for there, area in zip(on_curves, (flow_set, jump_set), strict=True)
    )
    return Plane(x, y, flow_set, jump_set, flow_rim, jump_rim, sliced)


def _axis(values: np.ndarray) -> np.ndarray:
    low, high = np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)])
    size = max(abs(low), abs(high))
    extent = high - low
    if extent <= 1e-11 * size:  # the variable is constant but for rounding
        extent = size or 1.0
    margin = 0.15 * extent
    return np.linspace(low - margin, high + margin, _GRID)


def _slices(arc: Arc) -> list[tuple[np.ndarray, float]]:
    """The state and the time at the start, and at later points, which show whether the sets move."""
    record = record_of(arc)
    later = [
        (record.ends[flow], record.times[flow + 1])
        for flow in {0, len(record.ends) // 2, len(record.ends) - 1}
    ]
    return [(record.starts[0], arc.t0), *later]


def _asker(automaton: Automaton, arc: Arc, columns: Sequence[int], mode: str, x: np.ndarray, t: float) -> Ask:
    """The event functions, the invariant and whether an edge is enabled, on the plane through (x, t)."""
    system = System.of(automaton)
    number = list(automaton.modes).index(mode)
    moment = 1e-6 * (float(np.mean(arc.flow_lengths)) or 1.0)

    def at(
        x: Array, near: Array, mode: Array, t: Array, p: Array, moment: Array
    ) -> tuple[Array, Array, Array]:
        values = later = system.conditions.watch(mode, x, jnp.abs(x), t, p)[0]
        if system.slot_edges:
            later = system.conditions.watch(
                mode, x + moment * system.flow(mode, x, t, p), jnp.abs(x), t + moment, p
            )[0]
        zero = jnp.abs(values) <= near[: len(values)]
        crossed = jnp.where(zero, jnp.sign(later - values), 0.0)
        enabled, inside = system.conditions.decide(
            mode, jnp.where(zero, 0.0, jnp.sign(values)), crossed, x, t, p
        )
        return jnp.append(values, system.flows.kinks(mode, x, t, p)), inside, jnp.any(enabled)

    each = lambda x, near, *rest: jax.lax.map(lambda row: at(*row, *rest), (x, near))
    compiled = kernel(("plane", system.key_without_jumps), lambda: each)

    def ask(points: np.ndarray, near: np.ndarray) -> list[np.ndarray]:
        near = np.broadcast_to(near, (len(points), near.shape[1]))
        parts = []
        for first in range(0, len(points), _BLOCK):
            rows = np.minimum(first + np.arange(_BLOCK), len(points) - 1)
            states = np.tile(x, (_BLOCK, 1))
            states[:, columns] = points[rows]
            parts.append(compiled(states, near[rows], number, t, automaton.spec.p, moment))
        return [np.concatenate(part)[: len(points)] for part in zip(*parts, strict=True)]

    return ask


def _zero_curves(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points on the zero curves of the event functions, and at each the size under which one is zero."""
    curves = [_PEN_UP]
    nears = [np.zeros((1, values.shape[2]))]
    changing = np.flatnonzero((values > 0).any(axis=(0, 1)) & (values <= 0).any(axis=(0, 1)))
    for function in changing[:_MOST_CURVES]:
        traced: Any = contour_generator(x, y, values[..., function], line_type="ChunkCombinedNan").lines(0.0)
        if (curve := traced[0][0]) is None:
            continue
        curve = np.concatenate([curve, _PEN_UP])
        a, b = (
            np.clip(np.searchsorted(axis, at), 1, _GRID - 1) for axis, at in zip((x, y), curve.T, strict=True)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            corners = np.stack([values[b - up, a - left] for up in (0, 1) for left in (0, 1)])
            near = _NEAR * np.ptp(corners, axis=0)
        near[:, function] = np.inf
        curves.append(curve)
        nears.append(near)
    return np.concatenate(curves), np.concatenate(nears)


def _rim(points: np.ndarray, area: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The points that do not lie well inside `area`, with one row of NaN for each gap."""
    a, b = (
        np.clip(np.searchsorted(axis, at), 1, _GRID - 1) for axis, at in zip((x, y), points.T, strict=True)
    )
    around = [
        area[np.clip(b + i, 0, _GRID - 1), np.clip(a + k, 0, _GRID - 1)] for i in (-2, 1) for k in (-2, 1)
    ]
    points = np.where(np.all(around, axis=0)[:, None], np.nan, points)
    drawn = ~np.isnan(points[:, 0])
    return points[drawn | np.append(False, drawn[:-1])]
