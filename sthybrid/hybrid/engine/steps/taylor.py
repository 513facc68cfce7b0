"""Taylor's method as a `Stepper`.

The series of the solution at the start of a step also says how long that step may be, so hardly any is
rejected. The arc keeps the polynomial through the NODES nodes, and its distance from the series counts as
error too. A series knows only its own point, so its slope is checked against the flow at the end of the step.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import NO_SERIES, RUNNING, Options
from sthybrid.hybrid.engine.steps.base import Fit, Next, Step
from sthybrid.hybrid.engine.steps.control import AIM, GROWTH, Control, Controlled
from sthybrid.hybrid.engine.steps.tolerance import MINOR
from sthybrid.hybrid.pieces import NODES
from sthybrid.numerics.polynomials import nodes, times, weights
from sthybrid.numerics.precision import BAND, EPS, TINY, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry

# After this many failed steps the series is given up for a while. Each good step makes up for half of one.
_MOST_MISSES = 4
# Of the trial. No share is small enough for a variable that starts as t^9: its relative error never shrinks.
_LEAST_SHARE = GROWTH**-5


def order_for(rtol: float) -> int:
    """The order at which the last terms allow about as long a step as the polynomial of the arc does.

    Each order needs its own machine code, so there are only two.
    """
    return 12 if rtol >= 1e-9 else 16


class Taylor(Controlled):
    def __init__(self, system: System, order: int) -> None:
        super().__init__(system, NODES)
        self._orders = orders = np.arange(1, order + 1)
        self._at_nodes, grid = nodes(NODES)[:, None] ** orders, np.linspace(0, 1, 200)
        # The error that each term causes. The last two stand for the rest of the series, as in Jorba and Zou.
        self._harm = np.abs(weights(NODES, grid) @ self._at_nodes - grid[:, None] ** orders).max(axis=0)
        self._harm[: NODES - 1], self._harm[-2:] = 0, 1
        self._deciding = np.array([NODES, NODES + 1, order - 1, order]) - 1

    def attempt(self, c: "Carry", options: Options, h: Array, is_brief: Array) -> tuple[Step, Control]:
        system, at, harm, deciding = self._system, c.at(options.p).for_flow, self._harm, self._deciding
        terms, magnitude = system.call(calls.series, at, h)
        has_series = jnp.all(jnp.isfinite(terms[-1] + terms[-2]))

        # The trial is GROWTH times the last step, so the last step is the first guess at this one.
        guess = _allowed(c, options, times(GROWTH ** -self._orders[: NODES - 1], jnp.abs(terms[: NODES - 1])))
        guess += BAND * EPS / GROWTH * h * magnitude
        excess = (
            AIM
            * harm[deciding]
            * jnp.max(jnp.stack([jnp.abs(terms[k]) for k in deciding]) * (1 / guess), axis=1)
        )
        share = _least_root(excess, -(deciding + 1))
        share = jnp.where(share < 1, jnp.maximum(share, _LEAST_SHARE), 1.0)
        terms, h = terms * jnp.stack([share ** int(k) for k in self._orders])[:, None], h * share

        increments = times(self._at_nodes[:, ::-1], terms[::-1]).at[0].set(0.0)
        end = at._replace(x=c.x + (c.x_low + increments[-1]), t=c.t + (c.t_low + h))
        defect = jnp.abs(h * system.call(calls.velocity, end) - times(1.0 * self._orders, terms)) / 2
        rounding = BAND * EPS * h * magnitude
        error = jnp.maximum(times(harm[NODES - 1 :], jnp.abs(terms[NODES - 1 :])), defect - rounding)
        motion = jnp.maximum(jnp.abs(increments[NODES // 2]), jnp.abs(increments[-1]))
        ratio = jnp.max(error / (_allowed(c, options, motion) + rounding))
        finite = jnp.all(jnp.isfinite(end.x + defect))
        is_good = finite & (ratio <= 1)
        # Where the steps fall below the resolution of time, another method finds out why.
        is_lost = ~has_series | (is_brief & ~(is_good & (share == 1)))
        ratio = jnp.where(finite & ~is_lost & ~jnp.isnan(ratio), ratio, np.inf)
        state = c.stepper._replace(misses=jnp.where(is_lost, np.inf, c.stepper.misses))
        return Step(h, increments, error, ratio, finite, magnitude), state

    def rejected(self, c: "Carry", step: Step) -> "Carry":
        misses, shortened = c.stepper.misses + (step.ratio > 1), super().rejected(c, step)
        gives_up = (misses >= _MOST_MISSES) & (c.status == RUNNING)
        return shortened._replace(
            h=jnp.where(gives_up, c.h, shortened.h),
            status=jnp.where(gives_up, NO_SERIES, c.status),
            stepper=shortened.stepper._replace(misses=misses),
        )

    def accepted(self, c: "Carry", options: Options, step: Step, fit: Fit) -> Next:
        new = self._after(c, options, step, GROWTH, step.error)
        return new._replace(stepper=new.stepper._replace(misses=jnp.maximum(c.stepper.misses - 0.5, 0.0)))


def _least_root(numbers: Array, degrees: np.ndarray) -> Array:
    """The least of their roots, to about 2%, for a tenth of the time that logarithms take.

    The bits of a positive number, read as a whole number, are its binary logarithm with a linear mantissa.
    """
    one, cast = float(np.float64(1).view(np.int64)), lax.bitcast_convert_type
    logarithm = jnp.min((cast(numbers, np.int64).astype(float) - one) * (1 / degrees))
    return cast((logarithm + one).astype(np.int64), np.float64)


def _allowed(c: "Carry", options: Options, motion: Array) -> Array:
    """The error that a step may make in variables that move this far, as in `tolerance.py`."""
    size = jnp.maximum(jnp.abs(c.x), motion)
    scale = jnp.where(options.automatic, jnp.minimum(size, motion * (1 / MINOR)), size)
    return options.rtol * scale + EPS * size + (options.atol + TINY)
