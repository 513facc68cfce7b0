"""Taylor's method as a `Stepper`.

The series of the solution at the start of a step also says how long that step may be, so hardly any is
rejected. The arc keeps the polynomial through the NODES nodes, and its distance from the series counts as
error too. A series knows only its own point, so its slope is checked against the flow at the end of the step.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.compiler.programs.assembly import MOST_WRITTEN
from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import HANDS_OVER, RUNNING, Options
from sthybrid.hybrid.engine.steps import tangents
from sthybrid.hybrid.engine.steps.allowance import MINOR, Allowance
from sthybrid.hybrid.engine.steps.base import Fit, Next, Step
from sthybrid.hybrid.engine.steps.control import AIM, GROWTH, Control, Controlled
from sthybrid.hybrid.engine.steps.curves import Series
from sthybrid.hybrid.engine.steps.tolerance import renewed
from sthybrid.numerics.polynomials import nodes, times, weights
from sthybrid.numerics.precision import BAND, EPS, TINY, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry

# After this many failed steps the series is given up for a while. Each good step makes up for half of one.
_MOST_MISSES = 4
# Of the trial. No share is small enough for a variable that starts as t^9: its relative error never shrinks.
_LEAST_SHARE = GROWTH**-5
# The last four terms over the four before them. It is about 0.1 where stability limits the step, and far less
# where accuracy does.
_HELD_BACK = 0.04
_LOOSE = 1e-4  # rtol. Under a finer one, a step fails only near a singularity.


def order_for(rtol: float) -> int:
    """Each order needs machine code of its own, so there are only two. Lower ones are hardly ever quicker."""
    return 16 if rtol >= 1e-11 else 20


class Taylor(Controlled):
    def __init__(self, system: System, order: int, automatic: bool, traced: bool) -> None:
        """A `traced` run may be differentiated."""
        super().__init__(system, NODES)
        self._automatic, self._traced = automatic, traced
        # The loop of a traced run holds the series itself. Any other calls a program that knows its order.
        self._series: Callable[..., tuple[Array, Array, Array]] = calls.series
        if traced:
            self._series = partial(calls.series, order=order, most=MOST_WRITTEN)
        self.blank = Step.blank(Series(np.zeros((order, system.sizes.state))))
        # The error that each term causes. The last two stand for the rest of the series, as in Jorba and Zou.
        grid, orders = np.linspace(0, 1, 200), np.arange(1, order + 1)
        missed = weights(NODES, grid) @ nodes(NODES)[:, None] ** orders - grid[:, None] ** orders
        self._harm = np.append(np.abs(missed).max(axis=0)[NODES - 1 : -2], [1, 1])
        self._guess = GROWTH**-orders

    def attempt(self, c: "Carry", options: Options, h: Array, is_brief: Array) -> tuple[Step, Control]:
        system, at, known = self._system, c.at(options.p).for_flow, c.stepper.rounding
        terms, magnitude, may_cancel = system.call(self._series, at, h)
        frozen, fixed, trial = lax.stop_gradient((c, options, h))
        if self._automatic:
            known = renewed(system, frozen, fixed, trial * (1 / GROWTH), magnitude, c.stepper.just_rejected)
        noise = known.of_flow(magnitude, fixed)
        sizes = jnp.abs(lax.stop_gradient(terms))
        allowed = Allowance.at(frozen, fixed).of(self._motion(sizes)) + trial * noise * (1 / GROWTH)
        excess, rise, error = self._strain(sizes, allowed)
        if self._traced:
            start = jnp.append(c.x, jnp.stack([c.t, h]))
            of_tangents = tangents.worst(self._strain_of_tangent, options.rtol, start, terms, shape=(2,))
            excess, rise = jnp.maximum(jnp.stack([excess, rise]), of_tangents)
        share, error = _share(excess, rise, error, len(terms))
        curve, h = Series(terms).until(share), h * share

        increments, rounding = curve.increments, h * noise
        # The derivatives of the low parts are left out: after a jump, they may be all that is left of one.
        end = at._replace(x=c.x + (frozen.x_low + increments[-1]), t=c.t + (frozen.t_low + h))
        # The first term that is left out makes the slope err by its order times as much as the state.
        slip = (h * system.call(calls.velocity, end) - curve.end_slope) * (1 / len(terms))
        defect = jnp.abs(slip)
        motion = jnp.maximum(jnp.abs(increments[NODES // 2]), jnp.abs(increments[-1]))
        error, allowed = jnp.maximum(error, defect - rounding), Allowance.at(c, options).of(motion)
        ratio, finite = jnp.max(error / (allowed + rounding)), jnp.all(jnp.isfinite(end.x + defect))

        is_lost = ~jnp.all(jnp.isfinite(increments[-1])) | (
            may_cancel & _is_rough(c, options, h * magnitude, motion)
        )
        if self._traced:
            errors = jnp.vstack([slip, self._harm[:, None] * curve.terms[NODES - 1 :]])
            ratio = jnp.maximum(
                ratio, tangents.error_ratio(system.flows, at, h, increments, errors, options.rtol)
            )
            is_lost |= of_tangents[0] == np.inf
        # Where the steps fall below the resolution of time, another method finds out why.
        is_lost |= is_brief & ~(finite & (ratio <= 1) & (share == 1))
        ratio = jnp.where(finite & ~is_lost & ~jnp.isnan(ratio), ratio, np.inf)
        # An estimate of rounding costs several of these steps. While it is of no account, it can wait longer.
        known = known._replace(budget=known.budget - jnp.all(rounding < allowed) * (1 - MINOR))
        # At a loose tolerance the steps swing about the limit of stability, and the longest of a few fails.
        has_overshot = (options.rtol > _LOOSE) & (ratio > 1) & (rise * (GROWTH * share) ** 4 > _HELD_BACK)
        work = jnp.where(has_overshot, GROWTH, 1.0)
        rival = c.stepper.rival.after_explicit(
            has_overshot | (rise > _HELD_BACK), h, options.t_end - c.t, work
        )
        misses = jnp.where(is_lost, np.inf, c.stepper.misses)
        state = c.stepper._replace(misses=misses, rounding=known, rival=rival)
        error, ratio, state = lax.stop_gradient((error, ratio, state))
        return Step(h, curve, error, ratio, finite, magnitude), state

    def _motion(self, sizes: Array) -> Array:
        """How far each variable moves in 1/GROWTH of a trial whose terms have these sizes."""
        return times(self._guess[: NODES - 1], sizes[: NODES - 1])

    def _strain(self, sizes: Array, allowed: Array) -> tuple[Array, Array, Array]:
        """In that part of the trial: the excess of the error, the rise of the last terms, and the error."""
        high, highs = sizes[NODES - 1 :], self._guess[NODES - 1 :]
        error = times(self._harm * highs, high)
        excess = AIM * jnp.max(error / allowed)
        # However small the last terms are, they must also fall. Otherwise the step could pass over a peak.
        before, last = (times(highs[own], high[own]) for own in (np.s_[-8:-4], np.s_[-4:]))
        rise = jnp.max(jnp.where(before > TINY, last / before, 0.0))
        return excess, rise, error

    def _strain_of_tangent(self, rtol: Array, start: Array, terms: Array) -> Array:
        """The excess and the rise of a derivative. The excess is infinite if it has no series.

        `start` has its state, its time and its h. If one of those is NaN already, no step can mend it.
        """
        sizes = tangents.finite(jnp.abs(terms))
        size = jnp.maximum(tangents.finite(jnp.abs(start[:-2])), self._motion(sizes))
        excess, rise, _ = self._strain(sizes, rtol * size + tangents.floor(size))
        has_no_series = jnp.all(jnp.isfinite(start)) & ~jnp.all(jnp.isfinite(terms[-1]))
        return jnp.stack([jnp.where(has_no_series, np.inf, excess), rise])

    def rejected(self, c: "Carry", step: Step) -> "Carry":
        misses, shortened = c.stepper.misses + (step.ratio > 1), super().rejected(c, step)
        gives_up = (misses >= _MOST_MISSES) & (c.status == RUNNING)
        return shortened._replace(
            h=jnp.where(gives_up, c.h, shortened.h),
            status=jnp.where(gives_up, HANDS_OVER, c.status),
            stepper=shortened.stepper._replace(misses=misses),
        )

    def accepted(self, c: "Carry", options: Options, step: Step, fit: Fit) -> Next:
        new = self._after(c, options, step, GROWTH, step.error)
        return new._replace(stepper=new.stepper._replace(misses=jnp.maximum(c.stepper.misses - 0.5, 0.0)))


def _share(excess: Array, rise: Array, error: Array, order: int) -> tuple[Array, Array]:
    """How much of the trial to take, and a bound on the error then.

    The trial is GROWTH times the last step, so the error is first found for 1/GROWTH of it. From there it
    changes as a power of the step that lies between NODES and the order.
    """
    factor = _least_root(jnp.stack([excess, excess, rise]), -np.array([NODES, order, 4]))
    factor = jnp.where(factor < GROWTH, jnp.maximum(factor, _LEAST_SHARE * GROWTH), GROWTH)
    return factor * (1 / GROWTH), error * jnp.maximum(factor**NODES, factor**order)


def _least_root(numbers: Array, degrees: np.ndarray) -> Array:
    """The least of their roots of these degrees, to within 3%, in far less time than logarithms take.

    The bits of a positive number, read as a whole number, are its binary logarithm with a linear mantissa.
    That is too low by up to 0.086, of which half is made up for.
    """
    one, cast = float(np.float64(1).view(np.int64)), lax.bitcast_convert_type
    logarithm = jnp.min((cast(numbers, np.int64).astype(float) - one) * (1 / degrees))
    return cast((logarithm + (one - 0.043 * 2.0**52)).astype(np.int64), np.float64)


def _is_rough(c: "Carry", options: Options, magnitude: Array, motion: Array) -> Array:
    """Whether the rounding of a motion of this magnitude is far above the tolerance.

    Near a removable 0/0, that rounding puts a pole in the series. The steps would creep up to the pole, and
    gather ever larger errors on the way.
    """
    tolerance = options.rtol * jnp.maximum(c.peak, jnp.abs(c.x) + motion) + options.atol
    return jnp.any((MINOR * BAND * EPS * magnitude > tolerance) & (motion > 0))
