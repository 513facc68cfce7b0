"""The trigger that needs no constants: it encloses g'' over just the segment that it is about to cover."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.precision import EPS, Array, Real
from sthybrid.tracking.breaks import BLUR, most_left_out
from sthybrid.tracking.newton import norm
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.proofs.segments import along, derivatives_along, enclosed_along
from sthybrid.tracking.triggers.base import Envelope, Numbers, anchored, horizon
from sthybrid.tracking.triggers.paving import Question, pave
from sthybrid.tracking.triggers.spans import walked_over_breaks
from sthybrid.tracking.triggers.tight import Tight
from sthybrid.tracking.triggers.walk import first_piece, walked

# b and the reach are rounded to this many values in each factor of 2. They are then constant near almost
# every input, so rounding errors do not reach them and their derivatives are truly 0.
_GRID = 64
# Times at which the Hessian at x_k would be this many times what it is now are left out of the bound.
_FOREIGN = 16.0
_LAG_PARTS = 8  # into which the lag is split, for a tighter enclosure

_BendBound = Callable[[Array, Interval, Interval], tuple[Array, Array | bool]]


class Local(Tight):
    """`Tight`, with b >= |g''| at x_k + v tau for all tau <= reach, and at every time of the run.

    With a lag, e is enclosed too: over the times that the backward difference spans. A step ends at the next
    break. No b holds across a kink, or where the branch is not known, so such a step is proved by the walk of
    `lookahead`.
    """

    def envelope(
        self, objective: Objective, x: Array, v: Array, t: Array, s: Array, numbers: Numbers
    ) -> Envelope:
        blank = Envelope(s, 0.0 * s, 0.0, 0.0 * s, jnp.inf, numbers.alpha, numbers.epsilon)
        found = self._to_break(objective, *jax.lax.stop_gradient((x, v, t, numbers, blank)))
        reach = anchored(
            objective, found.reach, t, jnp.where(found.until < np.inf, found.until, t), numbers.p
        )
        return blank._replace(b=found.b, e=found.e, reach=reach, ceiling=found.ceiling, until=found.until)

    def bound(self, envelope: Envelope, tau: Real) -> Real:
        return super().bound(envelope, tau) * (envelope.ceiling == 0) + envelope.ceiling**2 / 2

    def due(self, envelope: Envelope, tau: Real, phase: int) -> Real:
        return super().due(envelope, tau, phase) & (envelope.ceiling == 0)

    def step(self, envelope: Envelope) -> Real:
        return jnp.where(envelope.ceiling > 0, np.inf, super().step(envelope))

    def decrease(self, envelope: Envelope, tau: Real) -> Real:
        walked = (envelope.s**2 - envelope.ceiling**2) / 2
        return np.where(envelope.ceiling > 0, walked, super().decrease(envelope, tau))

    def _to_break(
        self, objective: Objective, x: Array, v: Array, t: Array, numbers: Numbers, at: Envelope
    ) -> Envelope:
        left = horizon(t, numbers)
        breaks = objective.breaks
        p = numbers.p
        if breaks is None:
            run = Interval(jnp.minimum(numbers.t0, t), t + left)
            paved = self._paved(objective, x, v, t, p, numbers.lag, run, left, at)
            return self._over_kinks(objective, x, v, t, p, left, paved, None)
        # A break within the lag spoils the backward difference, and so allows no step.
        span = breaks.first_ahead(t - numbers.lag, t + left, p, numbers.alpha)
        until = jnp.where(breaks.is_break(span, numbers.alpha), span.change, np.inf)
        end = jnp.where(span.is_decided, np.inf, jnp.where(until < np.inf, until, span.start))
        is_undecided = (end <= t + most_left_out(t, numbers.alpha)) & (until == np.inf) & (not self.lagged)
        decided = jnp.where(is_undecided, 0.0, jnp.clip(end - t, 0.0, left))
        run = Interval(t, t + decided)
        branch = breaks.parameters(t, p)
        paved = self._paved(breaks.held, x, v, t, branch, numbers.lag, run, decided, at)
        paved = paved._replace(until=jnp.where(paved.reach >= until - t, until, np.inf))
        left = jnp.where(is_undecided, jnp.minimum(span.end - t, left), decided)
        return self._over_kinks(objective, x, v, t, p, left, paved, is_undecided)

    def _paved(
        self,
        objective: Objective,
        x: Array,
        v: Array,
        t: Array,
        p: Array,
        lag: Real,
        run: Interval,
        left: Array,
        at: Envelope,
    ) -> Envelope:
        bend = _bend_bound(objective, x, p)
        derivatives = derivatives_along(objective.value)
        if self.lagged:
            at = at._replace(e=_lag_error(bend, t, lag, v))
        question = Question(
            now=t,
            run=run,
            longest=left,
            bound=lambda tau, times: bend(v, tau, times)[0],
            value=lambda tau, time: norm(derivatives(x + v * tau, time, v, p)[2]),
            is_foreign=_foreign_times(objective, x, t, p),
            step=lambda b: self.step(at._replace(b=b)),
        )
        b, reach = pave(question)
        b = jnp.where(b < 1e-150, 0.0, b)  # the outward rounding of an exact 0, whose square underflows
        # The next sampling time is rounded, and must not pass the reach: the domain may end just beyond.
        blur = BLUR * jnp.abs(t + reach)
        reach = jnp.where(reach >= left, left, _on_grid(jnp.maximum(reach - blur, 0.0), jnp.floor))
        # As e nears alpha |g|, steps vanish without bringing V down.
        moves = (reach > jnp.minimum(blur, left / 2)) & (
            at.e <= 0.99 * at.alpha * jnp.maximum(at.s, at.radius)
        )
        return at._replace(b=jnp.where(moves, _on_grid(b, jnp.ceil), jnp.nan), reach=reach)

    def _over_kinks(
        self,
        objective: Objective,
        x: Array,
        v: Array,
        t: Array,
        p: Array,
        left: Array,
        paved: Envelope,
        is_undecided: Array | None,
    ) -> Envelope:
        """`paved`, unless the step `is_undecided` or a kink may lie within twice its length. Then walk."""
        breaks = objective.breaks
        allowed = self.step(paved)
        holding = ~self.approaching(paved)
        on = lambda q: along(objective.held, x, v, t, q)
        ahead = Interval(
            0.0 * t, jnp.minimum(2 * jnp.minimum(allowed, paved.reach), left) + 2 * BLUR * jnp.abs(t)
        )
        smooth = on(breaks.parameters(t, p) if breaks else p)(ahead, ahead)[1]
        if smooth is not None:
            smooth = smooth & ~jnp.isnan(paved.b)
        elif is_undecided is not None:
            smooth = ~is_undecided
        else:  # the objective has neither kinks nor breaks
            return paved
        most = jnp.where(smooth, 0.0, jnp.fmin(_on_grid(allowed + 0 * paved.b, jnp.floor), left))
        first = first_piece(paved.alpha, most)._replace(ceiling=jnp.ones(()))
        on_branch = lambda q, walk, left, edge: walked(on(q), len(x), t, paved, holding, walk, left, edge)
        walk, _, until = walked_over_breaks(breaks, on_branch, t, p, paved.alpha, first, most)
        b = jnp.where(walk.proved > 0, 0.0, jnp.nan)
        over = paved._replace(b=b, e=0.0, reach=walk.proved, ceiling=walk.ceiling, until=until)
        return jax.tree.map(lambda a, b: jnp.where(smooth, a, b), paved, over)


def _on_grid(value: Array, rounded: Callable[[Array], Array]) -> Array:
    near = jnp.exp2(rounded(jnp.log2(value) * _GRID) / _GRID)
    return jnp.maximum(near, value) if rounded is jnp.ceil else jnp.minimum(near, value)


def _bend_bound(objective: Objective, x: Array, p: Array) -> _BendBound:
    """The function of (v, tau, times) that bounds |g''| over a cell, and says whether f is smooth there."""
    enclosed = enclosed_along(objective, (2,))

    def bound(v: Array, tau: Interval, times: Interval) -> tuple[Array, Array | bool]:
        (bend,), smooth = enclosed(x, v, tau, times, p)
        sizes = ia.absolute(bend).hi
        # A square that underflows is less than 1e-307.
        size = sizes[0] if len(x) == 1 else jnp.sqrt(jnp.sum(sizes * sizes) + len(x) * 1e-307)
        return size * (1 + (len(x) + 2) * EPS), True if smooth is None else smooth

    return bound


def _lag_error(bend: _BendBound, t: Array, lag: Array, v: Array) -> Array:
    """The backward difference is off by at most lag/2 times the largest |g_tt| over the lag."""
    past = t - lag
    over = lambda k: bend(jnp.zeros_like(v), ia.exact(0.0), ia.part(Interval(past, t), k, _LAG_PARTS))
    sizes, smooth = jax.lax.map(over, np.arange(float(_LAG_PARTS)))
    largest = jnp.max(jnp.where(smooth & (sizes >= 0), sizes, np.inf))
    return _on_grid(largest * (t - past) * (0.5 + 4 * EPS), jnp.ceil)


def _foreign_times(objective: Objective, x: Array, t: Array, p: Array) -> Callable[[Array], Array]:
    """The test of whether, at another time, f is undefined at x or far stiffer there than it is now.

    A target or a barrier has then moved away from x, and g'' at that time says nothing about the step.
    """
    # Any fixed direction serves, if it is not at right angles to sums and differences of variables.
    direction = np.sqrt(np.arange(2.0, len(x) + 2)) * (-1.0) ** np.arange(len(x))

    def stiffness(time: Array) -> Array:
        g, change = jax.jvp(lambda x: objective.defined_gradient(x, time, p), (x,), (direction,))
        return jnp.where(jnp.isfinite(jnp.sum(g)), jnp.sum(jnp.abs(change)), jnp.nan)

    most = _FOREIGN * stiffness(t)
    return lambda time: ~(stiffness(time) <= most)
