"""An enclosure of x - x* over a piece of a step, by Krawczyk's test around the tangent c of x*.

Let W be any matrix, and let E bound |I - W H| entry by entry on a box around c. If |W g(c)| + E d < d for a
vector d that fits in the box, then y -> y - W g(y) maps the box c ± d into itself. So that box holds x*, and
x* = c - W g(c) to within E d. Taylor's theorem gives the control points of W g(c), as `walk.py` does for g.

Each entry of W g is enclosed as the derivative of f along a row of W, and so is each row of W H. A stiff term
then meets that row before any interval is wide, and its large factor cancels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.derivatives import enclosed_branches
from sthybrid.numerics.elimination import eliminate
from sthybrid.numerics.precision import EPS, Array, Real
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.offset import Offset
from sthybrid.tracking.proofs.segments import enclosed_along

_MOST_TRIALS = 4  # of the box and of W, for one piece
_FLOOR = 1e-250  # far above whatever underflow takes from a sum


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
    room: Array  # half the width of the box
    left: Array  # how many more trials may follow
    tube: Tube


def tube(
    objective: Objective,
    sample: tuple[Array, Array, Array],
    p: Array,
    radii: Array,
    piece: Interval,
    at: Offset,
    wanted: Any = True,
    drift: Drift | None = None,
) -> Tube:
    """On the segment from the `sample` (x, v, t), for tau in `piece`. `at` is the offset at its end.

    An upper bound also proves that x stays in the domain. Unless `wanted`, no work is done.
    """
    x, v, t = sample
    width = (piece.hi - piece.lo) * (1 + 2 * EPS)
    drift = drift or Drift(objective, np.zeros(0, int), jnp.zeros(0))
    own = np.setdiff1d(np.arange(drift.objective.size), drift.places)
    widened = lambda a, d=0 * drift.size: jnp.concatenate([a, d])[np.argsort(np.append(own, drift.places))]
    spread = lambda a, room: ia.add(a, Interval(-room, room))
    last, times = (ia.add(tau, ia.exact(t)) for tau in (ia.exact(piece.hi), piece))
    centre, pace = widened(at.best), widened(at.pace)
    line = ia.add(ia.multiply(Interval(-width, 0 * width), ia.exact(pace)), ia.exact(centre))
    ahead = ia.subtract(ia.add(ia.multiply(ia.exact(piece.hi), ia.exact(v)), ia.exact(x)), ia.exact(at.best))
    closing = ia.subtract(ia.exact(v), ia.exact(at.pace))
    at_end, on_box = _enclosures(drift.objective)

    def once(trial: _Trial) -> _Trial:
        box = spread(line, widened(trial.room, drift.size)), times

        def row(way: Array) -> Any:
            ends = at_end(box, Interval(centre, centre + 0.0), last, pace, widened(way), p)[0]
            (bend, change), smooth = on_box(box, *box, pace, widened(way), p)
            return *ends, bend, change, smooth

        step, slope, bend, change, smooth = jax.vmap(row)(trial.W)
        WH, pushes = (change.map(lambda end, k=k: end[:, k]) for k in (own, drift.places))
        pushed = ia.absolute(pushes).hi @ drift.size * (1 + (len(drift.places) + 2) * EPS)
        steps = [spread(point, pushed) for point in _control_points(step, slope, bend, width)]
        E = ia.absolute(ia.subtract(ia.exact(np.eye(len(x))), WH)).hi
        d, rest, maps_inside = _krawczyk(E, jnp.max(jnp.stack([ia.absolute(a).hi for a in steps]), axis=0))
        gaps = [
            ia.add(*pair) for pair in zip(_control_points(ahead, closing, None, width), steps, strict=True)
        ]
        lengths = [_length(spread(gap, rest), radii) for gap in gaps]
        holds = maps_inside & jnp.all(d <= trial.room)
        highest = jnp.max(jnp.stack([length.hi for length in lengths]))
        end = Interval(jnp.where(holds, lengths[0].lo, 0.0), jnp.where(holds, lengths[0].hi, np.inf))
        rounding = _length(ia.exact((step.hi - step.lo + ahead.hi - ahead.lo) / 2), radii).hi
        found = Tube(jnp.where(holds, highest, np.inf), end, _length(gaps[0], radii).hi, rounding)
        W, again = trial.W, maps_inside & ~holds
        if smooth is not None:
            # Across a kink, W must lie between the inverse Hessians of the two sides.
            is_moved = ~maps_inside & ~jnp.all(smooth) & jnp.isfinite(jnp.sum(E))
            W, again = jnp.where(is_moved, eliminate(WH.lo / 2 + WH.hi / 2, W)[0], W), again | is_moved
        return _Trial(W, jnp.where(maps_inside, 2 * d, trial.room), (trial.left - 1) * again, found)

    (g,), _ = enclosed_along(drift.objective, (0,))(
        spread(ia.exact(widened(x)), widened(0 * x, drift.size)), widened(v), piece, times, p
    )
    stray = at.inverse @ objective.gradient(at.best - at.pace * width, t + piece.lo, p)
    nothing = Tube(jnp.inf, Interval(jnp.zeros(()), jnp.inf), jnp.zeros(()), jnp.zeros(()))
    trials = jnp.where(wanted & jnp.all(g.lo <= g.hi), _MOST_TRIALS, 0)
    first = _Trial(at.inverse, 8 * jnp.abs(stray) + 1e4 * at.blur + 1e4 * _FLOOR, trials, nothing)
    return jax.lax.while_loop(lambda trial: trial.left > 0, once, first).tube


def _enclosures(objective: Objective) -> tuple[Any, Any]:
    """With u the derivative of f along `way`: those of u and u', and of u'' and the gradient of u."""

    def along(f: Callable[..., Any], x: Array, t: Array, v: Array, way: Array, p: Array) -> Any:
        rate = lambda function: lambda x, t: jax.jvp(function, (x, t), (v, jnp.ones_like(t)))
        u = lambda x, t: jax.jvp(lambda x: f(x, t, v, way, p), (x,), (way,))[1]
        return rate(rate(u))(x, t)

    def first(*given: Any) -> Any:
        return along(*given)[0]

    def second(f: Callable[..., Any], x: Array, t: Array, v: Array, way: Array, p: Array) -> Any:
        change = jax.jvp(lambda x: jax.grad(f)(x, t, v, way, p), (x,), (way,))[1]
        return along(f, x, t, v, way, p)[1][1], change

    value = lambda x, t, v, way, p: objective.value(x, t, p)
    return enclosed_branches(value, first, varying=2), enclosed_branches(value, second, varying=2)


def _control_points(end: Interval, slope: Interval, bend: Interval | None, width: Array) -> list[Interval]:
    """Those of a curve with this value and slope at the end of the piece, from there backwards."""
    half = lambda a: ia.scaled(ia.multiply(a, ia.exact(width)), 0.5)
    middle = ia.subtract(end, half(slope))
    first = slope if bend is None else ia.subtract(slope, ia.multiply(bend, ia.exact(width)))
    return [end, middle, ia.subtract(middle, half(first))]


def _krawczyk(E: Array, size: Array) -> tuple[Array, Array, Array]:
    """A vector d, a bound on E d, and whether size + E d < d. The elimination only proposes d."""
    solved = lambda right: eliminate(np.eye(len(size)) - E, right)[0]
    d = solved(size + _FLOOR + 1e-6 * solved(size + _FLOOR))
    rest = E @ d * (1 + (len(d) + 2) * EPS) + ia.TINY
    return d, rest, jnp.all((d > 0) & ((size + rest) * (1 + 2 * EPS) < d))


def _length(gap: Interval, radii: Array) -> Interval:
    """The norm of gap/radii, without the multipliers. A square that underflows is less than 1e-307."""
    sizes, rounding = ia.absolute(gap.map(lambda end: end[: len(radii)])), (len(radii) + 4) * EPS
    least, most = (jnp.sum((size / radii) ** 2) for size in sizes)
    return Interval(jnp.sqrt(least) * (1 - rounding), jnp.sqrt(most + len(radii) * 1e-307) * (1 + rounding))
