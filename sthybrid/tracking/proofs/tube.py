"""An enclosure of x - x* over a piece of a step, by Krawczyk's test around the tangent c of x*.

Let W be any matrix, and let E bound |I - W H| entry by entry on a box around c. If |W g(c)| + E d < d for a
vector d that fits in the box, then y -> y - W g(y) maps the box c ± d into itself. So that box holds x*, and
x* = c - W g(c) to within E d. Taylor's theorem gives the control points of W g(c), as `walk.py` does for g.
Across a kink the box is sheared to c + R d, and W H R takes the place of W H.

Each entry of W g is enclosed as the derivative of f along a row of W, and so is each row of W H. A stiff term
then meets that row before any interval is wide, and its large factor cancels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.elimination import eliminate
from sthybrid.numerics.precision import EPS, Array, Real
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.offset import Offset
from sthybrid.tracking.proofs.boxes import (
    FLOOR,
    control_points,
    enclosures_along,
    krawczyk,
    largest_product,
    product,
    scaled_norm,
    spread,
)
from sthybrid.tracking.proofs.segments import enclosed_along

_MOST_TRIALS = 4  # of the box and of W, for one piece
_BLURS = 1e4  # the first box leaves room for this many rounding errors of x*, since enclosures allow for more
_SLIGHT = 1e-3  # a kink at which the Hessian changes by less than this share needs no shear


def most_pieces(size: int) -> int:
    """The work limit of a step between two breaks. It ends there, however small the error is."""
    return max(256, 2**16 // size)


class Drift(NamedTuple):
    """Further variables of `objective`, at `places`, that lie anywhere within ±`size`."""

    objective: Objective
    places: np.ndarray
    size: Array


class Tube(NamedTuple):
    """Proved bounds on the norm of (x - x*)/max_error. An upper bound is inf if nothing is proved."""

    highest: Real  # over the piece
    at_end: Interval
    bare: Array  # what the upper bound at the end tends to as the piece shrinks
    rounding: Array  # the part of that which is due to the width of the enclosures


class _Trial(NamedTuple):
    W: Array
    R: Array  # its columns are the edges of the box
    room: Array  # half the width of a box along the axes, which must hold that one
    left: Array  # how many more trials may follow
    tube: Tube


def tube(
    objective: Objective,
    sample: tuple[Array, Array, Array],
    p: Array,
    radii: Array,
    piece: Interval,
    at: Offset,
    wanted: Array | bool = True,
    *,
    drift: Drift | None = None,
) -> Tube:
    """On the segment from the `sample` (x, v, t), for tau in `piece`. `at` is the offset at its end.

    An upper bound also proves that x stays in the domain. Unless `wanted`, no work is done.
    """
    x, v, t = sample
    width = (piece.hi - piece.lo) * (1 + 2 * EPS)
    drift = drift or Drift(objective, np.zeros(0, int), jnp.zeros(0))
    eye = np.eye(len(x))
    own = np.setdiff1d(np.arange(drift.objective.size), drift.places)
    widened = lambda a, d=0 * drift.size: jnp.concatenate([a, d])[np.argsort(np.append(own, drift.places))]
    last, times = (ia.add(tau, ia.exact(t)) for tau in (ia.exact(piece.hi), piece))
    centre, pace = widened(at.best), widened(at.pace)
    line = ia.add(ia.multiply(Interval(-width, 0 * width), ia.exact(pace)), ia.exact(centre))
    ahead = ia.subtract(ia.add(ia.multiply(ia.exact(piece.hi), ia.exact(v)), ia.exact(x)), ia.exact(at.best))
    aheads = control_points(ahead, ia.subtract(ia.exact(v), ia.exact(at.pace)), None, width)
    at_end, on_box = enclosures_along(drift.objective)
    start = spread(ia.exact(widened(x)), widened(0 * x, drift.size))
    (g,), smooth = enclosed_along(drift.objective, (0,))(start, widened(v), piece, times, p)
    has_kinks = smooth is not None

    def once(trial: _Trial) -> _Trial:
        W = trial.W
        R = trial.R
        box = (spread(line, widened(trial.room, drift.size)), times)
        on_axes = lambda a: product(ia.exact(R), a) if has_kinks else a

        def row(way: Array) -> tuple[tuple[Interval, ...], Array | None]:
            ends = at_end(box, Interval(centre, centre + 0.0), last, pace, widened(way), p)[0]
            (bend, change), smooth = on_box(box, *box, pace, widened(way), p)
            return (*ends, bend, change), smooth

        rows, smooth = jax.lax.map(row, jnp.concatenate([W, R.T]) if has_kinks else W)
        step, slope, bend, change = (a.map(lambda end: end[: len(x)]) for a in rows)
        WHR, pushes = (change.map(lambda end, k=k: end[:, k]) for k in (own, drift.places))
        if has_kinks:  # each order of the product keeps what the other loses
            HR = rows[3].map(lambda end: end[len(x) :, own].T)
            first, second = product(WHR, ia.exact(R)), product(ia.exact(W), HR)
            WHR = Interval(jnp.maximum(first.lo, second.lo), jnp.minimum(first.hi, second.hi))
        steps = [
            spread(a, largest_product(pushes, drift.size)) for a in control_points(step, slope, bend, width)
        ]
        size = jnp.max(jnp.stack([ia.absolute(a).hi for a in steps]), axis=0)
        d, rest, maps_inside = krawczyk(ia.subtract(ia.exact(eye), WHR), size)
        needed, rest = (on_axes(Interval(-a, a)).hi for a in (d, rest))
        gaps = [ia.add(a, on_axes(b)) for a, b in zip(aheads, steps, strict=True)]
        lengths = [scaled_norm(spread(gap, rest), radii) for gap in gaps]
        holds = maps_inside & jnp.all(needed <= trial.room)
        blur = ia.add(ahead, on_axes(step))
        found = Tube(
            jnp.where(holds, jnp.max(jnp.stack([length.hi for length in lengths])), np.inf),
            Interval(jnp.where(holds, lengths[0].lo, 0.0), jnp.where(holds, lengths[0].hi, np.inf)),
            scaled_norm(gaps[0], radii).hi,
            scaled_norm(ia.exact((blur.hi - blur.lo) / 2), radii).hi,
        )
        again = maps_inside & ~holds
        if has_kinks:
            mean = HR.lo / 2 + HR.hi / 2
            turns = ~maps_inside & ~jnp.all(smooth) & jnp.all(at.inverse == W) & jnp.isfinite(jnp.sum(mean))
            W, R = (jnp.where(turns, *pair) for pair in zip(_across_kinks(mean, at), (W, R), strict=True))
            again |= turns
        return _Trial(W, R, jnp.where(maps_inside, 2 * needed, trial.room), (trial.left - 1) * again, found)

    stray = at.inverse @ objective.gradient(at.best - at.pace * width, t + piece.lo, p)
    room = 8 * jnp.abs(stray) + _BLURS * (at.blur + FLOOR)
    trials = jnp.where(wanted & jnp.all(g.lo <= g.hi), _MOST_TRIALS, 0)
    nothing = Tube(jnp.inf, Interval(jnp.zeros(()), jnp.asarray(jnp.inf)), jnp.zeros(()), jnp.zeros(()))
    first = _Trial(at.inverse, eye, room, trials, nothing)
    return jax.lax.while_loop(lambda trial: trial.left > 0, once, first).tube


def _across_kinks(mean: Array, at: Offset) -> tuple[Array, Array]:
    """W and R for a box that holds kinks, from the mean of the Hessians in it.

    The Hessian changes by a matrix of rank one at each kink, and elimination finds those. Each normal
    replaces one coordinate. All other edges of the box then lie along the kinks, so that their columns of
    I - W H R stay small.
    """
    eye = np.eye(len(mean))

    def with_normal(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        jump, rows = state
        sizes = jnp.abs(jnp.sum(jump * at.inverse * eye, axis=0))
        pivot = jnp.where((np.arange(len(eye)) == jnp.argmax(sizes)) & (sizes > _SLIGHT), 1.0, 0.0)
        normal = pivot @ jump / (pivot @ jump @ pivot + (1 - jnp.sum(pivot)))
        return jump - jnp.outer(jump @ pivot, normal), jnp.where(pivot[:, None] > 0, normal, rows)

    rows = jax.lax.fori_loop(0, len(eye), with_normal, (mean - at.hessian, jnp.asarray(eye)))[1]
    return rows @ eliminate(at.inverse @ mean, at.inverse)[0], eliminate(rows, eye)[0]
