"""What all steppers share: their state, the event functions along a step, and the length of the next step."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.settings import COLLOCATING_SOLVERS
from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.monitors.stiffness import Rival
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.steps import tangents, tolerance
from sthybrid.hybrid.engine.steps.allowance import Allowance
from sthybrid.hybrid.engine.steps.base import Fit, Next, Step
from sthybrid.numerics.polynomials import nodes, times, to_chebyshev
from sthybrid.numerics.precision import CLEAR, EPS, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry

# The step changes by SAFETY (error/tolerance)^(-1/order), within these limits (Hairer, Nørsett and Wanner,
# Solving Ordinary Differential Equations I, section II.4).
_SAFETY, _LEAST_FACTOR, GROWTH = 0.95, 0.2, 4.0
# A step with a small error is never shortened, which saves rejections only if it aims this far below the
# tolerance.
AIM = 4
# Errors are summed over the steps, but a stable flow forgets them. So the sum stops at these multiples of the
# relative and the absolute tolerance.
_MOST_RTOLS, _MOST_ATOLS = 1e3, 10
_LIMITING = 0.025  # of the tolerance. After a smaller error the steps are still growing.
_FLEETING = 0.05  # of its size, that a variable changes by in one step
_FAR_LONGER = 6  # times the step


class LastCurve(NamedTuple):
    """The last polynomial that Radau's method has found in this flow. Its length is 0 if there is none."""

    terms: Array  # of its Chebyshev series, without the constant
    start: Array  # in the time since the last jump
    length: Array
    flow_before: Array  # the length of the flow before this one, or infinity


class Restraint(NamedTuple):
    """No step of Radau's method is longer than `step`, from the time `since` on. See `monitors/growth.py`."""

    since: Array
    step: Array


UNRESTRAINED = Restraint(np.asarray(np.inf), np.asarray(np.inf))


class Control(NamedTuple):
    just_rejected: Array
    misses: Array  # the recent Taylor steps that have failed their error test
    rounding: tolerance.Rounding
    rival: Rival
    last: LastCurve | None = None  # under Radau's method only
    restraint: Restraint | None = None  # under its implicit form only

    @classmethod
    def start(cls, size: int) -> "Control":
        return cls(np.asarray(False), np.zeros(()), tolerance.Rounding.start(size), Rival.start())

    @property
    def is_stiff(self) -> bool:
        """Whether Radau's implicit method takes the steps."""
        return self.restraint is not None

    def after_jump(self, elapsed: Array) -> "Control":
        """From a flow of this length."""
        last = self.last
        if last is not None:
            last = last._replace(
                length=np.zeros(()), flow_before=jnp.where(elapsed > 0, elapsed, last.flow_before)
            )
        return self._replace(just_rejected=np.asarray(False), misses=np.zeros(()), last=last)

    def for_solver(self, solver: object, rival: Rival, restraint: Restraint) -> "Control":
        last = None
        if solver in COLLOCATING_SOLVERS:
            last = LastCurve(
                np.zeros((NODES - 1, len(self.rounding.own))), np.zeros(()), np.zeros(()), np.asarray(np.inf)
            )
        own = restraint if solver == "radau" else None
        return self._replace(misses=np.zeros(()), rival=rival, last=last, restraint=own)


def rival_of_explicit(c: "Carry", options: Options, step: Step, work: Array | float = 1.0) -> Rival:
    """Stability has limited a step if its error has, although the solution is smooth on a far longer one.

    That shows in a term of middle order. It is no larger than the error, or than it would be if the terms
    fell geometrically to rtol in a step that is far longer.
    """
    order = NODES // 2
    term = times(to_chebyshev(NODES)[order], step.increments)
    # Any derivatives limit the step too, and must be as smooth.
    of_tangents = tangents.worst(tangents.ratio_to_size, options.rtol, c.x + step.increments, term[None])
    c, options, step, term = lax.stop_gradient((c, options, step, term))
    allowed = Allowance.at(c, options).of(jnp.abs(step.increments[-1]) + jnp.abs(step.increments[order]))
    middle = jnp.maximum(jnp.max(jnp.abs(term) / allowed), of_tangents)
    smooth = jnp.maximum(2 * step.ratio, options.rtol ** (order / NODES - 1) / _FAR_LONGER**order)
    # A tank that runs dry has a smooth solution and short steps too, but its level changes fast.
    excess = step.error / allowed
    is_limiting = (2 * excess >= jnp.max(excess)) & (jnp.abs(c.x) > CLEAR * allowed)
    is_fleeting = jnp.any(is_limiting & (jnp.abs(step.increments[-1]) > _FLEETING * jnp.abs(c.x)))
    is_held_back = (step.ratio > _LIMITING) & (middle < smooth) & ~is_fleeting
    rival = c.stepper.rival.after_explicit(is_held_back, step.h, options.t_end - c.t, work)
    # An attempt that fails says nothing, since a singularity looks the same.
    return rival._replace(saving=jnp.where(step.ratio <= 1, rival.saving, 0.0))


class Controlled:
    """The part of a `Stepper` that is the same for all methods. Its error grows as h to the power `order`."""

    def __init__(self, system: System, order: int) -> None:
        self._system, self._order = system, order

    def events(self, c: "Carry", options: Options, step: Step, errors: Array) -> Fit:
        """They are evaluated at the nodes, and once more at the start with `errors` in place of rounding.

        The state at a node carries the rounding of the flow so far. That is why a flow that starts tangent to
        a guard does not fire it.
        """
        states = jnp.concatenate([c.x[None], c.x + (c.x_low + step.increments[1:]), c.x[None]])
        gathered = jnp.maximum(jnp.max(jnp.abs(step.increments), axis=0), step.h * step.flow_magnitude)
        added = jnp.concatenate([0 * c.x[None], nodes(NODES)[1:, None] * gathered, errors[None] / EPS])
        at = c.at(options.p)._replace(x=states, t=c.t + (c.t_low + step.h * np.append(nodes(NODES), 0.0)))
        values, magnitudes, paced = self._system.call(calls.along, at, jnp.abs(states) + added)
        errors = jnp.where(magnitudes[-1] < jnp.inf, EPS * magnitudes[-1], 0.0)
        return Fit(values[:-1], magnitudes[:-1], errors, paced)

    def rejected(self, c: "Carry", step: Step) -> "Carry":
        """An accurate step in which something could hide is bisected. If that fails too, it is quartered."""
        factor = jnp.where(
            step.ratio > 1, self._factor(step.ratio), jnp.where(c.stepper.just_rejected, 0.25, 0.5)
        )
        rival = c.stepper.rival.counted(step.ratio > 1)
        state = c.stepper._replace(just_rejected=np.asarray(True), rival=rival)
        return c._replace(h=lax.stop_gradient(step.h * factor), stepper=state)

    def _after(self, c: "Carry", options: Options, step: Step, factor: Any, error: Array) -> Next:
        """After a step with this error, where the next may be longer by `factor`."""
        size = jnp.maximum(jnp.abs(c.x), jnp.abs(c.x + step.increments[-1]))
        drift = jnp.minimum(c.drift + error, _MOST_RTOLS * options.rtol * size + _MOST_ATOLS * options.atol)
        h = step.h * jnp.where(c.stepper.just_rejected, 1.0, factor)
        state = c.stepper._replace(
            just_rejected=np.asarray(False), rival=c.stepper.rival.counted(np.asarray(True))
        )
        return Next(h, drift, state)

    def _factor(self, ratio: Array) -> Array:
        factor = _SAFETY * (AIM * ratio) ** (-1 / self._order)
        return jnp.clip(factor, jnp.where(AIM * ratio < 1, 1.0, _LEAST_FACTOR), GROWTH)
