"""Proving a step piece by piece: V falls on each piece or, in the second phase, stays under epsilon.

On a piece of length w, Taylor's theorem gives g(u) = g + g' u + G u²/2, with g and g' taken at its start and
G within the enclosure of g'' over it. In the Bernstein basis V and V' are then weighted means of products of
a few vectors, so it is enough to bound those products.

Where a piece may hold a kink, the same is done for each branch of the objective. Nothing then says that g is
continuous, so V must also be proved to stay under a ceiling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.precision import EPS, Array
from sthybrid.tracking.breaks import BLUR
from sthybrid.tracking.proofs.segments import Enclosed
from sthybrid.tracking.triggers.base import TIE, Envelope

FINEST = 0.01  # the walk ends when a smooth piece fails that is under twice this share of the step so far
# A kink at which V starts to rise is crossed by a last piece of this length, in units of 1/alpha.
CROSSING = 2.0**-32
_CLOSING = 1024  # the walk first closes in on the kink with pieces this many times shorter


class Walk(NamedTuple):
    proved: Array  # the claim holds up to this tau
    width: Array | float  # of the next piece
    ceiling: Array | float = 0.0  # on |g| over the step, for an objective with kinks


class _WalkState(NamedTuple):
    walk: Walk
    finest: Array  # no narrower piece is tried
    is_last: Array  # whether the next piece is the one that crosses a kink
    has_start: Array  # whether g and slope are those at the start of the next piece
    g: Interval
    slope: Interval


def first_piece(alpha: Array, left: Array) -> Walk:
    """The largest power of 2 up to 1/alpha."""
    most = jnp.minimum(1 / alpha, left)
    nearest = 2.0 ** jnp.round(jnp.log2(most))
    return Walk(jnp.zeros(()), jnp.where(nearest > most, nearest / 2, nearest))


def walked(
    enclosed: Enclosed,
    size: int,
    t: Array,
    at: Envelope,
    holding: Array,
    walk: Walk,
    left: Array,
    edge: Array | float = 0.0,
) -> Walk:
    """`walk` carried on as far as `left`. A success doubles the next piece, and a failure halves it.

    `at` is the envelope of the sample at time t. V may jump anywhere up to the tau `edge`. The ceiling leaves
    room for rounding if the objective has kinks, or if `walk` already has a ceiling.
    """
    shortest = BLUR * (jnp.abs(t) + EPS * walk.width)
    crossing = jnp.maximum(CROSSING / at.alpha, 16 * shortest)
    closest = jnp.maximum(crossing / _CLOSING, shortest)

    def once(state: _WalkState) -> _WalkState:
        """Enclose either the start of a piece or the piece, so that the enclosure is compiled only once."""
        proved, width, _ = state.walk
        end = jnp.minimum(proved + width, left)
        # The next sampling time is rounded, so the proof goes a little further.
        piece = Interval(proved, end + BLUR * (jnp.abs(t) + end))
        (g, slope, bend), smooth = enclosed(
            Interval(proved, jnp.where(state.has_start, piece.hi, proved)), piece
        )
        has_kinks = smooth is not None
        smooth = jnp.asarray(True if smooth is None else smooth)
        has_room = has_kinks | (walk.ceiling > 0)
        ceiling = jnp.maximum(at.s * (1 + TIE * has_room), at.radius)
        rate, twice_V = _highest(state.g, state.slope, bend, (piece.hi - piece.lo) * (1 + 2 * EPS))
        # On a long piece the plain enclosure of g can be the better one.
        twice_V = jnp.minimum(twice_V, _top((_dot(g, g),)))
        is_under = twice_V <= ceiling**2 * (1 - 4 * EPS)
        good = (rate < 0) & (is_under | (smooth & (proved >= edge)))
        good |= holding & (twice_V <= 2 * at.epsilon)
        good = jnp.where(state.is_last, is_under & (jnp.max(g.hi - g.lo) <= TIE * at.s), good)
        width *= jnp.where(good, jnp.where(end < left, 2.0, 1.0), 0.5)
        crosses = ~(good | smooth | holding | state.is_last) & (width <= closest)
        width = jnp.where(state.is_last, 0.0, jnp.where(crosses, crossing, width))
        finest = jnp.where(smooth, jnp.maximum(FINEST * proved, shortest), closest)
        tried = state._replace(
            walk=Walk(jnp.where(good, end, proved), width, ceiling * has_room),
            finest=jnp.where(good, 0.0, finest),
            is_last=crosses,
            has_start=~good & (not has_kinks),
        )
        started = state._replace(has_start=jnp.asarray(True), g=g, slope=slope)
        return jax.tree.map(lambda a, b: jnp.where(state.has_start, a, b), tried, started)

    going = lambda state: (state.walk.proved < left) & (state.walk.width > state.finest)
    unknown = Interval(jnp.zeros(size), jnp.zeros(size))
    no = jnp.asarray(False)
    start = walk._replace(ceiling=jnp.maximum(at.s * (1 + TIE), at.radius) * (walk.ceiling > 0))
    return jax.lax.while_loop(going, once, _WalkState(start, shortest, no, no, unknown, unknown)).walk


def _highest(g: Interval, slope: Interval, bend: Interval, width: Array) -> tuple[Array, Array]:
    """Upper bounds on V' and on 2V over a piece: their largest Bernstein coefficients."""
    over = lambda a: ia.multiply(a, ia.exact(width))
    # The control points of g, a quadratic, and of g', a line.
    q0, q1 = slope, ia.add(slope, over(bend))
    p0, p1 = g, ia.add(g, ia.scaled(over(q0), 0.5))
    p2 = ia.add(p1, ia.scaled(over(q1), 0.5))
    mean = lambda once, twice: ia.scaled(ia.add(once, ia.scaled(twice, 2.0)), 1 / 3)
    rates = _dot(p0, q0), mean(_dot(p0, q1), _dot(p1, q0)), mean(_dot(p2, q0), _dot(p1, q1)), _dot(p2, q1)
    squares = _dot(p0, p0), _dot(p0, p1), mean(_dot(p0, p2), _dot(p1, p1)), _dot(p1, p2), _dot(p2, p2)
    return _top(rates), _top(squares)


def _top(values: tuple[Interval, ...]) -> Array:
    highs = jnp.stack([value.hi for value in values])
    return jnp.max(jnp.where(jnp.isnan(highs), np.inf, highs))


def _dot(a: Interval, b: Interval) -> Interval:
    return ia.total(ia.multiply(a, b), (0,))
