"""The trigger that needs no constants: it encloses g'' over just the segment that it is about to cover."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.precision import EPS
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.paving import Survey, pave
from sthybrid.tracking.segments import derivatives_along, enclosed_along
from sthybrid.tracking.tight import Tight
from sthybrid.tracking.trigger import Envelope, Numbers

# b and the reach are rounded to this many values in each factor of 2. They are then constant near almost every
# input, so rounding errors do not reach them and their derivatives are truly 0.
_GRID = 64
# A time at which the Hessian at x_k would be this many times what it is now is foreign to x_k.
_FOREIGN = 16.0
_LAG_PIECES = 8


class Local(Tight):
    """`Tight`, with b >= |g''| at x_k + v tau for all tau <= reach, and at every time of the run.

    With a lag, e is enclosed too: over the times that the backward difference spans.
    """

    @property
    def constants(self) -> tuple[str, ...]:
        return ()

    def envelope(self, objective: Objective, x: Any, v: Any, t: Any, s: Any, numbers: Numbers) -> Envelope:
        blank = Envelope(s, 0.0 * s, 0.0, 0.0 * s, jnp.inf, numbers.alpha, numbers.epsilon)
        x, v, t, numbers, fixed = jax.lax.stop_gradient((x, v, t, numbers, blank))
        bend = _bend_bound(objective, x, numbers.p)
        if self.lagged:
            fixed = fixed._replace(e=_lag_error(bend, t, numbers.lag, v))
        # A stepper may have no t_end, or may go on after it.
        left = numbers.t_end - t
        left = jnp.where(
            jnp.isfinite(left) & (left > 0), left, jnp.maximum(t - numbers.t0, 10 / numbers.alpha)
        )
        left = left * (1 + 1e-9) + 4 * EPS * jnp.abs(t)
        survey = Survey(
            now=t,
            run=Interval(jnp.minimum(numbers.t0, t), t + left),
            longest=left,
            bound=lambda tau, times: bend(v, tau, times),
            probe=_probe(objective, x, v, t, numbers.p),
            step=lambda b: self.step(fixed._replace(b=b)),
        )
        b, reach = pave(survey)
        reach = jnp.where(reach >= left, left, _on_grid(reach, jnp.floor))
        # As e nears alpha |g|, steps vanish without bringing V down.
        moves = (t + reach > t) & (fixed.e <= 0.99 * fixed.alpha * jnp.maximum(fixed.s, fixed.radius))
        return blank._replace(b=jnp.where(moves, _on_grid(b, jnp.ceil), jnp.nan), e=fixed.e, reach=reach)


def _on_grid(value: Any, rounded: Callable[[Any], Any]) -> Any:
    near = jnp.exp2(rounded(jnp.log2(value) * _GRID) / _GRID)
    return jnp.maximum(near, value) if rounded is jnp.ceil else jnp.minimum(near, value)


def _bend_bound(objective: Objective, x: Any, p: Any) -> Callable[[Any, Interval, Interval], Any]:
    """The function of (v, tau, times) that bounds |g''| over each of several cells."""
    enclosed = enclosed_along(objective, (2,))

    def bound(v: Any, tau: Interval, times: Interval) -> Any:
        sizes = ia.absolute(enclosed(x, v, tau, times, p)[0]).hi
        # A square that underflows is less than 1e-307.
        size = sizes[0] if len(x) == 1 else jnp.sqrt(jnp.sum(sizes * sizes) + len(x) * 1e-307)
        return size * (1 + (len(x) + 2) * EPS)

    return jax.vmap(bound, in_axes=(None, 0, 0))


def _lag_error(bend: Callable[..., Any], t: Any, lag: Any, v: Any) -> Any:
    """The backward difference is off by at most lag/2 times the largest |g_tt| over the lag."""
    past = t - lag
    edges = jax.lax.optimization_barrier(jnp.linspace(past, t, _LAG_PIECES + 1))
    still = ia.exact(jnp.zeros(_LAG_PIECES))
    largest = jnp.max(bend(jnp.zeros_like(v), still, Interval(edges[:-1], edges[1:])))
    return _on_grid(largest * (t - past) * (0.5 + 4 * EPS), jnp.ceil)


def _probe(objective: Objective, x: Any, v: Any, t: Any, p: Any) -> Callable[[Any, Any], tuple[Any, Any]]:
    """The function of points (tau, time) that gives |g''| there, and whether each time is foreign to x_k."""
    # Any fixed direction serves, if it is not at right angles to sums and differences of variables.
    direction = np.sqrt(np.arange(2.0, len(x) + 2)) * (-1.0) ** np.arange(len(x))

    def bend(tau: Any, time: Any) -> Any:
        return jnp.linalg.norm(derivatives_along(objective.value)(x + v * tau, time, v, p)[2])

    def stiffness(time: Any) -> Any:
        g, change = jax.jvp(lambda x: objective.defined_gradient(x, time, p), (x,), (direction,))
        return jnp.where(jnp.isfinite(jnp.sum(g)), jnp.sum(jnp.abs(change)), jnp.nan)

    def probe(taus: Any, times: Any) -> tuple[Any, Any]:
        sizes = jax.vmap(stiffness)(jnp.append(times, t))
        return jax.vmap(bend)(taus, times), ~(sizes[:-1] <= _FOREIGN * sizes[-1])

    return probe
