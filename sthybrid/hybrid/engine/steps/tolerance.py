"""How large an error a step may make in each variable.

Without atol, a variable is held to rtol of its own size, down to a floor: the rounding error of its flow.
That includes the rounding of other variables which reaches it through the flow, however many lie in between.
So a speed that settles on zero beside a position near one is not chased below what rounding leaves of it,
while x' = -x keeps its digits however small it gets. Nothing here depends on the units of the variables.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.steps.allowance import MINOR, STAGE_ROUNDINGS
from sthybrid.hybrid.engine.steps.base import Step
from sthybrid.numerics.precision import BAND, CLEAR, EPS, TINY, Array, Real

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry
    from sthybrid.hybrid.engine.steps.runge_kutta import Integrator

# A solver of at least this order also resolves a variable to rtol/MINOR of its change in the step, so that a
# small motion about a large offset keeps its digits. At a lower order that would take too many steps.
_HIGH_ORDER = 5
# From the error that one step may make to that of the state, once many steps have added up.
ERROR_GROWTH = 100
# An error this many times too large is not explained by a step that has grown: see `control.GROWTH`.
_FAR_OFF = 4.0**_HIGH_ORDER
# The rounding is estimated anew once this many times its cost has been spent on steps, or sooner if far off.
_BETWEEN_ESTIMATES = 4
_FEWEST_PRODUCTS, _SETTLED = 16, 0.9  # an estimate that changes by less than this factor has settled

_State = tuple[Array, ...]


class Rounding(NamedTuple):
    """The latest estimate of the rounding error of each entry of the flow, as a magnitude."""

    total: Array  # with what reaches it from the other variables
    own: Array  # without that
    rate: Array  # of the fastest feedback among the variables
    budget: Array  # the number of attempted steps whose time has not yet been spent on an estimate

    @classmethod
    def start(cls, size: int) -> "Rounding":
        return cls(np.zeros(size), np.zeros(size), np.zeros(()), np.asarray(np.inf))

    def of_flow(self, magnitude: Array, options: Options) -> Array:
        """The rounding error that a flow of this magnitude is allowed."""
        # An old estimate shrinks with the variable's own flow. It also does when any other flow has fallen
        # very far, as after a steep row of a table, since that flow may have been its source.
        left = jnp.where(magnitude < self.own, magnitude / self.own, 1.0)
        total = jnp.maximum(magnitude, self.total * jnp.minimum(left, _FAR_OFF * jnp.min(left)))
        return rounding_of(total, options)

    def lasting(self, h: Array) -> Array:
        """For how long it adds up in an implicit step. Stiffness damps it, until a minor share is left."""
        return jnp.minimum(h, -np.log(MINOR) / self.rate)


def rounding_of(magnitude: Array, options: Options) -> Array:
    """The rounding error that is allowed to a value of this magnitude. A fine rtol asks for less."""
    return jnp.clip(MINOR * options.rtol, BAND / 2 * EPS, STAGE_ROUNDINGS * EPS) * magnitude


def at_discontinuity(c: "Carry", is_brief: Array) -> Array:
    """A purely relative test can never be passed at a discontinuity in a variable that is zero there."""
    return jnp.where(is_brief, jnp.where(c.peak > 0, BAND / 2 * EPS * c.peak, jnp.inf), 0.0)


def resolution(c: "Carry", options: Options) -> Array:
    """How closely an implicit solver must solve the equations of a step."""
    return options.atol + options.rtol * jnp.maximum(jnp.abs(c.x), c.peak / CLEAR) + _jitter(c) + TINY


def error_ratio(
    system: System,
    integrator: "Integrator",
    automatic: bool,
    c: "Carry",
    options: Options,
    step: Step,
    is_brief: Array,
) -> tuple[Array, Rounding]:
    """The largest ratio of error to tolerance, and the estimate of rounding that it rests on.

    Without `automatic` the run is sure to have an atol, and the code for the other case is left out.
    """
    size = scale = jnp.max(jnp.abs(c.x + step.increments), axis=0)
    if automatic and integrator.is_explicit and integrator.order >= _HIGH_ORDER:
        motion = jnp.max(jnp.abs(step.increments), axis=0)
        scale = jnp.where(options.automatic, jnp.minimum(size, motion / MINOR), size)
    relative = options.rtol * scale + EPS * size + TINY
    relative += at_discontinuity(c, is_brief)
    known, magnitude = c.stepper.rounding, step.flow_magnitude
    if not automatic:
        return jnp.max(step.error / (relative + options.atol)), known

    def ratio(known: Rounding) -> Array:
        rounding = known.of_flow(magnitude, options)
        floor = rounding * step.h
        if not integrator.is_explicit:
            floor = rounding * known.lasting(step.h) + _jitter(c)
        return jnp.max(step.error / (relative + jnp.where(options.automatic, floor, options.atol)))

    known = renewed(system, c, options, step.h, magnitude, ratio(known) > _FAR_OFF)
    return ratio(known), known


def renewed(
    system: System, c: "Carry", options: Options, h: Array, magnitude: Array, is_far_off: Array
) -> Rounding:
    """The estimate of rounding for one more attempt at a step: the last, or a new one if that is due."""
    # An error passes through every variable within n products with the Jacobian. Twice that, and a few more,
    # lets the power method settle. Each product costs less than an attempted step.
    products, known = 2 * system.sizes.state + 8, c.stepper.rounding
    known = known._replace(budget=jnp.minimum(known.budget + 1, _BETWEEN_ESTIMATES * products))
    is_due = known.budget >= jnp.where(is_far_off, products, _BETWEEN_ESTIMATES * products)
    estimated = lambda: Rounding(
        *_estimate(system, c, options, h, magnitude, products), known.budget - products
    )
    return lax.cond(is_due & options.automatic, estimated, lambda: known)


def _estimate(
    system: System, c: "Carry", options: Options, h: Array, magnitude: Array, products: int
) -> tuple[Array, Array, Array]:
    """Follow the rounding of the flow from variable to variable, by products with A = |Jacobian|.

    Within the time 1/rate, an error e in the flow causes the error A e / rate in the flow. The rate is an
    upper bound on the spectral radius of A, by the formula of Collatz and Wielandt for A², so that no loop of
    feedback can amplify its own rounding. That time is at most the span, and at most CLEAR steps.
    """
    times_a = jax.jit(partial(system.call, calls.response, c.at(options.p).for_flow))

    def power_step(state: _State) -> tuple[_State, Array]:
        errors, older, shrunk, bound = state
        new = times_a(errors)
        largest = jnp.maximum(jnp.max(new), TINY)
        square = jnp.max(jnp.where(older > TINY, new / older * shrunk, 0.0))
        is_spreading = jnp.any((older <= TINY) & (new > TINY))
        return (new / largest, errors, largest, square), is_spreading | (square < _SETTLED * bound)

    square = _repeated(power_step, (magnitude, magnitude, jnp.ones(()), jnp.zeros(())), products)[-1]
    rate = jnp.maximum(jnp.sqrt(square), 1 / jnp.minimum(options.t_end - options.t0, CLEAR * h))

    def further(state: _State) -> tuple[_State, Array]:
        errors, most = state
        new = times_a(errors) / rate
        return (new, jnp.maximum(most, new)), jnp.any(_SETTLED * new > most)

    return jnp.nan_to_num(_repeated(further, (magnitude, magnitude), products)[1]), magnitude, rate


def _repeated(turn: Callable[[_State], tuple[_State, Array]], state: _State, most: int) -> _State:
    """`turn` also says whether it has changed much. A large model stops as soon as it has not."""

    def going(loop: tuple[Real, _State, Real]) -> Array:
        count, _, has_changed = loop
        return (count < most) & (has_changed | (count < _FEWEST_PRODUCTS))

    first: tuple[Real, _State, Real] = 0, state, True
    return lax.while_loop(going, lambda loop: (loop[0] + 1, *turn(loop[1])), first)[1]


def _jitter(c: "Carry") -> Array:
    """How far the state moves within the rounding of t. A stiff state follows that rounding undamped."""
    return BAND * EPS * jnp.abs(c.t) * jnp.abs(c.velocity)
