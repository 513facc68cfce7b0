"""The curves of a claim, for figures. Most runs are never drawn, so they are computed on demand."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.compiler.kernels import kernel
from sthybrid.core.arc import Arc, record_of
from sthybrid.hybrid.along import ArcSteps
from sthybrid.hybrid.engine.claims.formulas import Formulas, Point
from sthybrid.numerics.precision import Array, float64

_DRAWN, _FEWEST_A_STEP, _MOST_A_STEP = 4000, 5, 200  # points
_BLOCK = 512
_INSET = 1e-9  # of a step. At its very end, rounding decides on which side of a switch a claim is read.


@float64
def curves_along(
    formulas: Formulas, claim: int, p: np.ndarray, arc: Arc, sliding: np.ndarray | None, marks: list[float]
) -> np.ndarray:
    """Rows of times, margins, and the smaller and the larger side. The times include the `marks`."""
    steps = ArcSteps(record_of(arc), sliding, instants=True)
    read = partial(_read, formulas, claim, p, steps)
    count = int(np.clip(_DRAWN // len(steps), _FEWEST_A_STEP, _MOST_A_STEP))
    shares = np.linspace(_INSET, 1 - _INSET, count)
    k = np.arange(len(steps))
    if len(steps) > _DRAWN:
        k = _worst_steps(steps, read(k, shares[:, None])[1])
    marked = np.minimum(np.searchsorted(steps.end, marks), len(steps) - 1)
    k = np.union1d(k, marked)
    length = np.maximum(steps.end[k] - steps.start[k], np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        at_marks = np.clip((np.array(marks)[:, None] - steps.start[k]) / length, _INSET, 1 - _INSET)
    shares = np.sort(np.vstack([np.tile(shares[:, None], len(k)), at_marks]), axis=0)
    return read(k, shares).swapaxes(1, 2).reshape(4, -1)


def _worst_steps(steps: ArcSteps, margins: np.ndarray) -> np.ndarray:
    """One for each of the spans of time that a figure can tell apart."""
    spans = np.floor((steps.start - steps.start[0]) / (steps.end[-1] - steps.start[0]) * _DRAWN)
    order = np.lexsort((np.fmin.reduce(margins), spans))
    return order[np.unique(spans[order], return_index=True)[1]]


def _read(
    formulas: Formulas, claim: int, p: np.ndarray, steps: ArcSteps, k: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The four rows at these shares of the steps k, as an array (4, shares, steps)."""
    compiled = kernel(("claim curves", formulas.key), lambda: partial(_on_block, formulas))
    shares = np.broadcast_to(shares, (len(shares), len(k)))
    parts = []
    stride = max(1, _DRAWN // len(shares))  # so that the states at all the points need not be held at once
    for first in range(0, len(k), stride):
        own = slice(first, first + stride)
        at = steps.points(k[own], shares[:, own])
        columns = formulas.numbers[claim, at.mode], np.hstack([at.x, at.velocity]), at.t, at.slides
        count = len(at.t)
        blocks = np.minimum(np.arange(-(-count // _BLOCK) * _BLOCK), count - 1).reshape(-1, _BLOCK)
        found = np.concatenate([compiled([column[rows] for column in columns], p) for rows in blocks])
        parts.append(found[:count].T.reshape(4, len(shares), -1))
    return np.concatenate(parts, axis=2)


def _on_block(formulas: Formulas, columns: list[Array], p: Array) -> Array:
    def one(row: list[Array]) -> Array:
        number, z, t, slides = row
        at = Point(z, t, jnp.append(p, slides))
        values = formulas.plain_sample(number, at).values
        margin, holds = formulas.plain_margin(number, at, values)
        # A figure shades NaN as a failure, which a margin of 0 would not show.
        is_shown = jnp.isfinite(margin) & (holds | (margin < 0))
        return jnp.stack([t, jnp.where(is_shown, margin, np.nan), *formulas.sides(number, at)])

    return lax.map(one, columns)
