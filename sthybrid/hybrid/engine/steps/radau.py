"""Radau IIA as a `StepMaker`. Its step is a polynomial already, which `collocation.py` finds.

Solved by Newton's method, it is the solver "radau" for stiff flows. Solved by Picard iteration, it is the
explicit solver "picard" for large ones, which takes long steps and evaluates all its stages at once.
"""

from functools import partial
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
from sthybrid.hybrid.engine.steps.collocation import MOST_ITERATIONS, Collocation, Posed
from sthybrid.hybrid.engine.steps.control import (
    AIM,
    GROWTH,
    Control,
    Controlled,
    LastCurve,
    rival_of_explicit,
)
from sthybrid.hybrid.engine.steps.curves import Interpolant
from sthybrid.hybrid.engine.steps.tableau import LEAST_SHIFT, SHARES
from sthybrid.numerics.polynomials import times, to_chebyshev
from sthybrid.numerics.precision import BAND, EPS, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry

_HALVING = 2.0**NODES / AIM  # the ratio of error to tolerance that halves a step
_USUAL_ITERATIONS = 4
_CLEAR_TERM = 2  # times the error of the step
_BEYOND = 1.5  # times the last flow, the first step of the next one reaches
_MANY_ITERATIONS = 2 * MOST_ITERATIONS // 3  # a longer step would not be solved


class Radau(Controlled):
    """With `automatic` a run may have no atol, as its options say. A `traced` run may be differentiated."""

    def __init__(self, system: System, is_implicit: bool, automatic: bool, traced: bool) -> None:
        super().__init__(system, NODES)
        self._is_implicit, self._automatic = is_implicit, automatic
        self._solve = calls.by_newton if is_implicit else calls.by_picard
        if traced:
            self._solve = partial(self._solve, follows_tangents=True)
        self.blank = Step.blank(Interpolant(np.zeros((NODES, system.sizes.state))))

    def attempt(self, c: "Carry", options: Options, h: Array, is_brief: Array) -> tuple[Step, Control]:
        last = c.stepper.last
        assert last is not None
        h = _restrained(c, h) if self._is_implicit else _first_of_flow(c, last, h)
        at = c.at(options.p).for_flow
        frozen, fixed, length = lax.stop_gradient((c, options, h))
        magnitude = self._system.call(calls.magnitude, lax.stop_gradient(at._replace(t=c.t + h)))
        known, floor = self._floor(frozen, fixed, length, magnitude, is_brief)
        noise = tolerance.rounding_of(magnitude, fixed)
        posed = Posed(h, c.x_low, c.t_low, _guess(c, last, h), Allowance.at(frozen, fixed), noise, floor)
        found = self._system.call(self._solve, at, posed)

        finite = jnp.all(jnp.isfinite(c.x + found.increments[-1] + found.errors))
        # The rounding of a stiff flow is large, but it is damped. Only what is left can blur an event.
        left = jnp.fmin(LEAST_SHIFT * found.rounding / (length * noise), 1.0) * magnitude
        step = Step(h, Interpolant(found.increments), found.errors, _ratio(found, finite), finite, left)
        # A step that is far too long for the solution is no guide to it.
        is_guide = finite & found.is_solved & (found.ratio * options.rtol < MINOR)
        last = last._replace(
            terms=jnp.where(is_guide, _clear_terms(frozen, found), 0.0),
            start=c.elapsed,
            length=jnp.where(is_guide, length, 0.0),
        )
        if self._is_implicit:
            rival = c.stepper.rival.after_implicit(length * found.rate)
        else:
            rival = rival_of_explicit(c, options, step, found.iterations / _USUAL_ITERATIONS)
        return step, c.stepper._replace(rounding=known, last=last, rival=rival)

    def _floor(
        self, c: "Carry", options: Options, h: Array, magnitude: Array, is_brief: Array
    ) -> tuple[tolerance.Rounding, Array]:
        """The estimate of rounding, and the errors that a step may make however small the variables are."""
        floor = tolerance.at_discontinuity(c, is_brief)
        if not self._automatic:
            return c.stepper.rounding, floor
        known = tolerance.renewed(self._system, c, options, h, magnitude, c.stepper.just_rejected)
        # The step finds out by itself what the flow's own rounding causes.
        inherited = known.of_flow(magnitude, options) - tolerance.rounding_of(magnitude, options)
        lasting = known.lasting(h) if self._is_implicit else h
        return known, floor + inherited * lasting

    def accepted(self, c: "Carry", options: Options, step: Step, fit: Fit) -> Next:
        rounding = BAND * BAND * EPS * jnp.abs(step.increments[-1])  # of the estimate itself
        error = jnp.maximum(step.error - rounding, 0.0)
        return self._after(c, options, step, self._factor(step.ratio), error)


def _ratio(found: Collocation, finite: Array) -> Array:
    """The ratio of error to tolerance, raised so that it also keeps the step short enough to be solved."""
    ratio = jnp.where(found.iterations < _MANY_ITERATIONS, found.ratio, jnp.maximum(found.ratio, 1 / AIM))
    ratio = jnp.where(found.is_solved, ratio, jnp.maximum(found.ratio, _HALVING))
    return jnp.where(finite & ~jnp.isnan(ratio), ratio, np.inf)


def _restrained(c: "Carry", h: Array) -> Array:
    assert c.stepper.restraint is not None
    since, step = c.stepper.restraint
    longest = lax.stop_gradient(jnp.maximum(since - c.t, step))
    return jnp.where(longest < h, longest, h)


def _first_of_flow(c: "Carry", last: LastCurve, h: Array) -> Array:
    """With no guess, a long step takes many of Picard's iterations. It is wasted if the flows are short."""
    likely = lax.stop_gradient(jnp.maximum(_BEYOND * last.flow_before, h / GROWTH**2))
    return jnp.where((c.elapsed == 0) & (likely < h), likely, h)


def _guess(c: "Carry", last: LastCurve, h: Array) -> Array:
    """The increments at the stages, as the last polynomial continues them. They are 0 if there is none."""
    ahead = c.elapsed - last.start + h * np.append(0.0, SHARES)
    is_near = ahead[-1] < (GROWTH + 2) * last.length
    shares = lax.stop_gradient(jnp.where(is_near, ahead / last.length, 0.0))
    # Chebyshev's polynomials by their recurrence, which also holds beyond the step.
    places = 2 * shares - 1
    basis = [jnp.ones_like(places), places]
    while len(basis) < NODES:
        basis.append(2 * places * basis[-1] - basis[-2])
    since_now = jnp.stack([own[1:] - own[0] for own in basis[1:]], axis=1)
    guess = times(since_now, last.terms)
    return jnp.where(jnp.isfinite(guess), guess, 0.0)


def _clear_terms(c: "Carry", found: Collocation) -> Array:
    """The Chebyshev terms of a step, without those lost in its error. Extrapolation would magnify them."""
    terms = times(to_chebyshev(NODES)[1:], found.increments)
    return jnp.where(jnp.abs(terms) > _CLEAR_TERM * (found.errors + EPS * jnp.abs(c.x)), terms, 0.0)
