"""The trigger that needs no constants: it encloses g'' over just the segment that it is about to cover."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.precision import EPS, Array
from sthybrid.tracking.newton import norm
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.proofs.segments import derivatives_along, enclosed_along
from sthybrid.tracking.triggers.base import BLUR, Envelope, Numbers, horizon
from sthybrid.tracking.triggers.paving import Question, pave
from sthybrid.tracking.triggers.tight import Tight

# b and the reach are rounded to this many values in each factor of 2. They are then constant near almost
# every input, so rounding errors do not reach them and their derivatives are truly 0.
_GRID = 64
# Times at which the Hessian at x_k would be this many times what it is now are left out of the bound.
_FOREIGN = 16.0
_LAG_PARTS = 8  # into which the lag is split, for a tighter enclosure


class Local(Tight):
    """`Tight`, with b >= |g''| at x_k + v tau for all tau <= reach, and at every time of the run.

    With a lag, e is enclosed too: over the times that the backward difference spans.
    """

    def envelope(
        self, objective: Objective, x: Array, v: Array, t: Array, s: Array, numbers: Numbers
    ) -> Envelope:
        blank = Envelope(s, 0.0 * s, 0.0, 0.0 * s, jnp.inf, numbers.alpha, numbers.epsilon)
        x, v, t, numbers, fixed = jax.lax.stop_gradient((x, v, t, numbers, blank))
        bend, derivatives = _bend_bound(objective, x, numbers.p), derivatives_along(objective.value)
        if self.lagged:
            fixed = fixed._replace(e=_lag_error(bend, t, numbers.lag, v))
        left = horizon(t, numbers)
        question = Question(
            now=t,
            run=Interval(jnp.minimum(numbers.t0, t), t + left),
            longest=left,
            bound=lambda tau, times: bend(v, tau, times),
            value=lambda tau, time: norm(derivatives(x + v * tau, time, v, numbers.p)[2]),
            is_foreign=_foreign_times(objective, x, t, numbers.p),
            step=lambda b: self.step(fixed._replace(b=b)),
        )
        b, reach = pave(question)
        b = jnp.where(b < 1e-150, 0.0, b)  # the outward rounding of an exact 0, whose square underflows
        # The next sampling time is rounded, and must not pass the reach: a kink may lie just beyond.
        blur = BLUR * jnp.abs(t + reach)
        reach = jnp.where(reach >= left, left, _on_grid(jnp.maximum(reach - blur, 0.0), jnp.floor))
        # As e nears alpha |g|, steps vanish without bringing V down.
        moves = (reach > blur) & (fixed.e <= 0.99 * fixed.alpha * jnp.maximum(fixed.s, fixed.radius))
        return blank._replace(b=jnp.where(moves, _on_grid(b, jnp.ceil), jnp.nan), e=fixed.e, reach=reach)


def _on_grid(value: Any, rounded: Callable[[Any], Any]) -> Array:
    near = jnp.exp2(rounded(jnp.log2(value) * _GRID) / _GRID)
    return jnp.maximum(near, value) if rounded is jnp.ceil else jnp.minimum(near, value)


def _bend_bound(objective: Objective, x: Array, p: Array) -> Callable[[Any, Interval, Interval], Any]:
    """The function of (v, tau, times) that bounds |g''| over a cell."""
    enclosed = enclosed_along(objective, (2,))

    def bound(v: Array, tau: Interval, times: Interval) -> Array:
        sizes = ia.absolute(enclosed(x, v, tau, times, p)[0]).hi
        # A square that underflows is less than 1e-307.
        size = sizes[0] if len(x) == 1 else jnp.sqrt(jnp.sum(sizes * sizes) + len(x) * 1e-307)
        return size * (1 + (len(x) + 2) * EPS)

    return bound


def _lag_error(bend: Callable[..., Any], t: Array, lag: Array, v: Array) -> Array:
    """The backward difference is off by at most lag/2 times the largest |g_tt| over the lag."""
    past = t - lag
    over = lambda k: bend(jnp.zeros_like(v), ia.exact(0.0), ia.part(Interval(past, t), k, _LAG_PARTS))
    sizes = jax.lax.map(over, np.arange(float(_LAG_PARTS)))
    largest = jnp.max(jnp.where(sizes >= 0, sizes, np.inf))
    return _on_grid(largest * (t - past) * (0.5 + 4 * EPS), jnp.ceil)


def _foreign_times(objective: Objective, x: Array, t: Array, p: Array) -> Callable[[Any], Any]:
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
