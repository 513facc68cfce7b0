"""Radau IIA as a `StepMaker`, for stiff flows. Its step is a polynomial already: see `collocation.py`."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.steps import tolerance
from sthybrid.hybrid.engine.steps.allowance import MINOR, Allowance
from sthybrid.hybrid.engine.steps.base import Fit, Next, Step
from sthybrid.hybrid.engine.steps.collocation import MOST_ITERATIONS, STAGE_SHARES, Posed
from sthybrid.hybrid.engine.steps.control import AIM, GROWTH, Control, Controlled, LastCurve
from sthybrid.hybrid.engine.steps.curves import Interpolant
from sthybrid.numerics.polynomials import times, weights
from sthybrid.numerics.precision import BAND, EPS, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry

_HALVING = 2.0**NODES / AIM  # the ratio of error to tolerance that halves a step
_EVALUATIONS = 30  # of the flow in a step of either kind
_FLOW_SPEED = 16  # operations of a flow in the time of a sparse product
_OVERHEAD = 8  # sparse products that a step costs for each variable, whatever the flow
_MANY_ITERATIONS = 2 * MOST_ITERATIONS // 3  # a longer step would not be solved


class Radau(Controlled):
    """With `automatic` a run may have no atol, as its options say. A `traced` run may be differentiated."""

    def __init__(self, system: System, automatic: bool, traced: bool) -> None:
        super().__init__(system, NODES)
        self._automatic = automatic
        self._solve = calls.traced_collocation if traced else calls.collocation
        self.blank = Step.blank(Interpolant(np.zeros((NODES, system.sizes.state))))

    def attempt(self, c: "Carry", options: Options, h: Array, is_brief: Array) -> tuple[Step, Control]:
        at = c.at(options.p).for_flow
        magnitude = self._system.call(calls.magnitude, lax.stop_gradient(at._replace(t=c.t + h)))
        frozen, fixed, length = lax.stop_gradient((c, options, h))
        known, floor = self._floor(frozen, fixed, length, magnitude, is_brief)
        noise = tolerance.Rounding.start(len(c.x)).of_flow(magnitude, fixed)
        posed = Posed(h, c.x_low, c.t_low, _guess(c, length), Allowance.at(frozen, fixed), noise, floor)
        found = self._system.call(self._solve, at, posed)

        finite = jnp.all(jnp.isfinite(c.x + found.increments[-1] + found.errors))
        is_solved = finite & found.has_converged
        ratio = jnp.where(found.iterations < _MANY_ITERATIONS, found.ratio, jnp.maximum(found.ratio, 1 / AIM))
        ratio = jnp.where(found.has_converged, ratio, _HALVING)
        ratio = jnp.where(finite & ~jnp.isnan(ratio), ratio, np.inf)
        # A step that is far too long for the solution is no guide to it.
        is_guide = is_solved & (found.ratio * fixed.rtol < MINOR)
        last = LastCurve(
            jnp.where(is_guide, found.increments, 0.0), frozen.elapsed, jnp.where(is_guide, length, 0.0)
        )
        rival = c.stepper.rival.after_implicit(length * found.rate)
        state = c.stepper._replace(rounding=known, last=last, rival=rival)
        return Step(h, Interpolant(found.increments), found.errors, ratio, finite, magnitude), state

    def _floor(
        self, c: "Carry", options: Options, h: Array, magnitude: Array, is_brief: Array
    ) -> tuple[tolerance.Rounding, Array]:
        """The estimate of rounding, and the errors that a step may make however small the variables are."""
        floor = tolerance.at_discontinuity(c, is_brief)
        if not self._automatic:
            return c.stepper.rounding, floor
        known = tolerance.renewed(self._system, c, options, h, magnitude, c.stepper.just_rejected)
        return known, floor + known.of_flow(magnitude, options) * known.lasting(h)

    def accepted(self, c: "Carry", options: Options, step: Step, fit: Fit) -> Next:
        rounding = BAND * BAND * EPS * jnp.abs(step.increments[-1])
        return self._after(
            c, options, step, self._factor(step.ratio), jnp.maximum(step.error - rounding, 0.0)
        )


def implicit_price(system: System, has_series: bool) -> float:
    """The work of one step, in explicit steps. It is infinite if the flow has no derivatives."""
    if not system.flows.are_differentiable:
        return np.inf
    systems, size = system.shifted_systems, system.size
    # These are in sparse products, and are fitted to the times of chains, grids and networks.
    flow = system.flows.operations / _FLOW_SPEED
    explicit = _EVALUATIONS * flow + _OVERHEAD * size
    own = (_EVALUATIONS + systems.directions) * flow + 2 * _OVERHEAD * size + systems.operations
    return (2 if has_series else 1) * own / explicit


def _guess(c: "Carry", h: Array) -> Array:
    """The increments at the stages, as the last polynomial continues them. They are 0 if there is none."""
    last = c.stepper.last
    ahead = lax.stop_gradient(c.elapsed - last.start + h * np.append(0.0, STAGE_SHARES))
    is_near = ahead[-1] < (GROWTH + 2) * last.length
    shares = jnp.where(is_near, ahead / last.length, 0.0)
    values = times(weights(NODES, shares, jnp)[:, 1:], last.increments[1:])
    return values[1:] - values[0]
