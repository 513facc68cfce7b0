"""The trigger for an objective that is known in advance: each sample proves its own step, piece by piece.

On a piece of length w, Taylor's theorem gives g(u) = g + g' u + G u²/2, with g and g' taken at its start and
G within the enclosure of g'' over it. In the Bernstein basis V and V' are then weighted means of products of
a few vectors, so it is enough to bound those products.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.precision import EPS, Array, Real
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.proofs.segments import enclosed_along
from sthybrid.tracking.triggers.base import BLUR, Envelope, Numbers, horizon
from sthybrid.tracking.triggers.event import Level

_FINEST = 0.01  # the walk ends when the next piece would be under this share of the step so far


class _Walk(NamedTuple):
    proved: Array  # the claim holds up to this tau
    width: Array  # of the next piece
    has_start: Array  # whether g and slope are those at `proved`
    g: Interval
    slope: Interval


class Lookahead(Level):
    """Hold the velocity for as long as V provably falls or, in the second phase, stays under epsilon.

    The step is the envelope's `reach`. It is a sum of powers of 2, and so constant near almost every input:
    its derivatives are truly 0.
    """

    def envelope(
        self, objective: Objective, x: Array, v: Array, t: Array, s: Array, numbers: Numbers
    ) -> Envelope:
        blank = Envelope(s, 0.0 * s, 0.0, 0.0 * s, jnp.inf, numbers.alpha, numbers.epsilon)
        reach = _walk(objective, *jax.lax.stop_gradient((x, v, t, numbers, ~self.approaching(blank))))
        return blank._replace(b=jnp.where(reach > 0, 0.0, jnp.nan), reach=reach)

    def due(self, envelope: Envelope, tau: Real, phase: int) -> Real:
        return False

    def step(self, envelope: Envelope) -> Real:
        return np.inf


def _walk(objective: Objective, x: Array, v: Array, t: Array, numbers: Numbers, holding: Array) -> Array:
    """How far the claim can be proved. A success doubles the next piece, and a failure halves it."""
    enclosed, left = enclosed_along(objective, (0, 1, 2)), horizon(t, numbers)
    first = jnp.ldexp(1.0, jnp.frexp(jnp.minimum(1 / numbers.alpha, left))[1] - 1)
    shortest = BLUR * (jnp.abs(t) + EPS * first)

    def going(walk: _Walk) -> Array:
        return (walk.proved < left) & (walk.width > jnp.maximum(_FINEST * walk.proved, shortest))

    def once(walk: _Walk) -> _Walk:
        """Enclose either the start of a piece or the piece, so that the enclosure is compiled only once."""
        end = jnp.minimum(walk.proved + walk.width, left)
        # The next sampling time is rounded, so the proof goes a little further.
        tau = Interval(walk.proved, jnp.where(walk.has_start, end + BLUR * (jnp.abs(t) + end), walk.proved))
        g, slope, bend = enclosed(x, v, tau, ia.add(tau, ia.exact(t)), numbers.p)
        rate, twice_V = _highest(walk.g, walk.slope, bend, (tau.hi - tau.lo) * (1 + 2 * EPS))
        level = 2 * numbers.epsilon
        # On a long piece the plain enclosure of g can be the better one.
        good = (rate < 0) | (holding & ((twice_V <= level) | (_dot(g, g).hi <= level)))
        tried = walk._replace(
            proved=jnp.where(good, end, walk.proved),
            width=walk.width * jnp.where(good, 2.0, 0.5),
            has_start=~good,
        )
        started = walk._replace(has_start=jnp.asarray(True), g=g, slope=slope)
        return jax.tree.map(lambda a, b: jnp.where(walk.has_start, a, b), tried, started)

    unknown = Interval(jnp.zeros_like(x), jnp.zeros_like(x))
    return jax.lax.while_loop(
        going, once, _Walk(jnp.zeros(()), first, jnp.asarray(False), unknown, unknown)
    ).proved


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


def _top(values: tuple[Interval, ...]) -> Any:
    highs = jnp.stack([value.hi for value in values])
    return jnp.max(jnp.where(jnp.isnan(highs), np.inf, highs))


def _dot(a: Interval, b: Interval) -> Interval:
    return ia.total(ia.multiply(a, b), (0,))
