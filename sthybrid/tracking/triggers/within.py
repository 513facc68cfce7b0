"""`lookahead` and `event` under max_error, where they go by the error |x - x*| itself in place of V.

Errors are in units of max_error. The envelope's `ceiling` is the bound on the error over the step, which is
1 in the second phase. Its `e` is positive where the velocity is not Newton's.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.maximise import NODES
from sthybrid.numerics.polynomials import fit_error, hull, nodes
from sthybrid.numerics.precision import EPS, Array, Real
from sthybrid.numerics.tracing.features import keeps_pace
from sthybrid.tracking.breaks import BLUR, Breaks
from sthybrid.tracking.newton import norm
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.offset import Offset, is_crowded, offset, steered, strain
from sthybrid.tracking.proofs.duality import error_tube
from sthybrid.tracking.proofs.tube import Tube, most_pieces
from sthybrid.tracking.triggers.base import TIE, Envelope, Numbers, Trigger, anchored, horizon
from sthybrid.tracking.triggers.spans import Passage, walked_over_breaks
from sthybrid.tracking.triggers.walk import CROSSING, FINEST, Walk, first_piece
from sthybrid.tracking.walls import keeps_clear, room_at, steered_inside

# A step of the second phase ends this share short of max_error, so that rounding cannot stop the next proof.
_MARGIN = 2.0**-8
_HOLDING = 1 - _MARGIN / 2  # a sample up to this error is in the second phase
_WIDE_MARGIN = 2.0**-4  # with inequalities, whose proof needs short pieces to be precise
_WELL_INSIDE = 0.5  # a step of the first phase ends at this error, even if that is still falling
_OVERSHOOT = 1.1  # the ceiling of the first phase, as a multiple of the error at the sample
_NEAREST = 8  # x is kept from coming this many times nearer to the edge of the domain than x* is

_Walking = tuple[Walk, Array, Array | int]  # with the narrowest piece to try, and the number tried


class _Start(NamedTuple):
    """What the walk needs of its sample."""

    sample: tuple[Array, Array, Array]  # x, v and t
    error: Array
    nearness: Array  # the `strain` at the sample or, with inequalities, the least room to keep from each
    ceiling: Array


class LookaheadWithin(Trigger):
    """Hold the velocity while the error falls or, in the second phase, stays under 1. Prove each piece.

    The step is the envelope's `reach`, as under `Lookahead`.
    """

    bounds_error = True
    bounds_bend = False
    finest: ClassVar[float] = FINEST  # the share of a step to which its end is found
    drifts: ClassVar[bool] = False  # whether x* is uncertain, so that no short piece locates it closely

    def course(
        self, objective: Objective, x: Array, v: Array, t: Array, s: Array, numbers: Numbers
    ) -> tuple[Array, Envelope]:
        p = numbers.p
        kkt = objective.kkt
        n = objective.variables
        at = offset(kkt, x, v, t, p, numbers.radii)
        if kkt.inequalities:
            velocity, nearness = steered_inside(kkt, at, x[:n], t, p, numbers.radii, numbers.alpha)
            held = jnp.where(jnp.isnan(at.error), v, objective.extended(velocity))
            sample = kkt.extended(x[:n]), kkt.extended(held[:n]), t
        else:
            velocity = steered(objective, at, v, t, p, numbers.radii, numbers.alpha)
            held = jnp.where(jnp.isnan(at.error), v, velocity)
            sample = (x, held, t)
            nearness = strain(objective, at, held, t, p)[0]
        change = norm(jax.jvp(lambda x: objective.gradient(x, t, p), (x,), (held - v,))[1])
        ceiling = jnp.where(at.error <= _HOLDING, 1.0, at.error * _OVERSHOOT)
        start = _Start(sample, at.error, nearness, ceiling)
        walk, last, until = self._walk(kkt, *jax.lax.stop_gradient((numbers, start)))
        reach = anchored(objective, walk.proved, t, last, p)
        b = jnp.where(reach > 0, 0.0, jnp.nan)
        return held, Envelope(s, 0.0 * s, b, change, reach, numbers.alpha, 0.0, ceiling, until, at.error)

    def approaching(self, envelope: Envelope) -> Real:
        return envelope.ceiling > 1

    def due(self, envelope: Envelope, tau: Real, phase: int) -> Real:
        return False

    def step(self, envelope: Envelope) -> Real:
        return np.inf

    def _branches(self, objective: Objective) -> tuple[Breaks | None, Objective]:
        """The breaks, and the objective on a given branch."""
        return objective.breaks, objective.held

    def _tube(
        self,
        objective: Objective,
        sample: tuple[Array, Array, Array],
        p: Array,
        radii: Array,
        piece: Interval,
        at: Offset,
        wanted: Array,
    ) -> Tube:
        """Bounds on the error over a piece, from the arguments of `tube`."""
        return error_tube(objective, sample, p, radii, piece, at, wanted)

    def _walk(self, objective: Objective, numbers: Numbers, start: _Start) -> Passage:
        t = start.sample[2]
        breaks, held = self._branches(objective)
        left = horizon(t, numbers)
        first = first_piece(numbers.alpha, left)
        first = first._replace(width=first.width * jnp.isfinite(start.error))
        on_branch = lambda p, walk, left, _: self._walked(held, numbers._replace(p=p), start, walk, left)
        return walked_over_breaks(breaks, on_branch, t, numbers.p, numbers.alpha, first, left)

    def _walked(self, objective: Objective, numbers: Numbers, start: _Start, walk: Walk, left: Array) -> Walk:
        """`walk` carried on as far as `left`. A success doubles the next piece, and a failure halves it.

        Where a sample is wanted before the end of a piece, that time is found only to `finest`. Where only
        the proof fails, halving goes on, since a stiff objective may need very short pieces.
        """
        x, v, t = start.sample
        p = numbers.p
        alpha = numbers.alpha
        holding = start.ceiling <= 1
        shortest = BLUR * (jnp.abs(t) + EPS * walk.width)
        crossing = jnp.maximum(CROSSING / alpha, 16 * shortest)
        # On a kink, or where an inequality becomes active, the velocity may be that of the wrong side.
        leeway = TIE * (objective.has_kinks or objective.inequalities > 0)
        margin = _WIDE_MARGIN if objective.inequalities else _MARGIN

        def once(state: _Walking) -> _Walking:
            (proved, width, _), _, count = state
            end = jnp.minimum(proved + width, left)
            # The next sampling time is rounded, so the proof goes a little further.
            piece = Interval(proved, end + BLUR * (jnp.abs(t) + end))
            at = offset(objective, x + v * piece.hi, v, t + piece.hi, p, numbers.radii)
            lower = start.error * (jnp.exp(-alpha * end / 8) + leeway * (end <= crossing)) + at.rounding
            falls = at.error <= lower
            stays = holding & (at.error <= 1 - margin)
            # The last piece passes the lowest error, or steps would pile up in front of a kink.
            is_last = ~holding & ((at.rate >= 0) | (at.error <= _WELL_INSIDE))
            is_short = end - proved <= jnp.maximum(2 * self.finest * proved, crossing)
            is_wanted = (falls | stays) & (is_short | ~is_last) & _is_clear(objective, at, piece.hi, p, start)
            found = self._tube(objective, start.sample, p, numbers.radii, piece, at, is_wanted)
            limit = jnp.maximum(falls * (lower + 2 * found.rounding), stays * (_HOLDING - found.rounding))
            limit = jnp.where(holding, jnp.minimum(limit, _HOLDING), limit)
            # No step leaves max_error, even if it starts too near that to count for the second phase.
            highest = jnp.where(holding | (start.error > 1), start.ceiling, 1 + BLUR + 4 * found.rounding)
            if objective.inequalities:
                # This proof is too coarse to show that the error falls, so it shows only the bound itself.
                good = is_wanted & (found.highest <= start.ceiling)
                is_hopeless = ~is_wanted | self.drifts
            else:
                good = is_wanted & (found.highest <= highest) & (found.at_end.hi <= limit)
                is_hopeless = ~is_wanted | (jnp.isfinite(found.highest) & (found.bare > limit))
            width *= jnp.where(good, jnp.where(is_last, 0.0, jnp.where(end < left, 2.0, 1.0)), 0.5)
            finest = jnp.where(good, 0.0, jnp.maximum(self.finest / 2 * proved * is_hopeless, shortest))
            return Walk(jnp.where(good, end, proved), width, walk.ceiling), finest, count + 1

        def going(state: _Walking) -> Array:
            walk, finest, count = state
            return (walk.proved < left) & (walk.width > finest) & (count < most_pieces(len(x)))

        first: _Walking = walk, shortest, 0
        return jax.lax.while_loop(going, once, first)[0]


class EventWithin(LookaheadWithin):
    """The yardstick. It reads the error at points in place of a proof, and finds each time closely."""

    finest = 1e-9

    def _tube(
        self,
        objective: Objective,
        sample: tuple[Array, Array, Array],
        p: Array,
        radii: Array,
        piece: Interval,
        at: Offset,
        wanted: Array,
    ) -> Tube:
        x, v, t = sample

        def look(tau: Array) -> tuple[Array, ...]:
            reading = objective.features(x + v * tau, t + tau, p)
            paces = (
                jnp.concatenate([np.zeros(1), *reading.paces]),
                np.concatenate([[False], *reading.is_pulse]),
            )
            error = offset(objective, x + v * tau, v, t + tau, p, radii).error
            if objective.inequalities:
                error = jnp.where(jnp.all(room_at(objective, x + v * tau, t + tau, p) > 0), error, np.nan)
            return error**2, *paces

        squares, paces, is_pulse = jax.lax.map(look, piece.lo + nodes(NODES) * (piece.hi - piece.lo))
        highest = jnp.sqrt(jnp.max(hull(squares)) + fit_error(squares))
        highest = jnp.where(keeps_pace(paces, is_pulse[0]), highest, np.inf)
        return Tube(highest, Interval(at.error, at.error), at.error, at.rounding)


def _is_clear(objective: Objective, at: Offset, tau: Array, p: Array, start: _Start) -> Array:
    """Whether x is far enough from the edge of the domain at this tau, or else is leaving it."""
    x, v, t = start.sample
    if objective.inequalities:
        return keeps_clear(objective, x + v * tau, t + tau, p, start.nearness)
    size, rate = strain(objective, at, v, t + tau, p)
    return ~is_crowded(objective, at, t + tau, p, _NEAREST) | ((rate < 0) & (size <= start.nearness))
