"""The error that a step makes in the derivatives of the state, while JAX differentiates a run.

The state alone does not say how long such a step may be. At an equilibrium it has no error at all, so the
steps would grow without limit, and the linearised flow, which is not at rest, would be integrated unstably.

The steps therefore depend on the tangents. JAX could not transpose that, but it never has to, because a run
is only differentiated forwards: see `compiler/transformable.py`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from sthybrid.hybrid.engine.events.branches import At
from sthybrid.hybrid.engine.model.flows import Flows
from sthybrid.hybrid.engine.steps.allowance import STAGE_ROUNDINGS
from sthybrid.numerics.precision import BAND, EPS, TINY, Array
from sthybrid.numerics.unstable import largest_of_batch


def error_ratio(flows: Flows, at: At, h: Array, increments: Array, errors: Array, rtol: Array) -> Array:
    """The largest ratio of error to tolerance among all derivatives that are being taken, or 0 if none is.

    The step goes from `at` by these increments, and `errors` are the solver's estimates with their signs.
    """
    states = at.x + increments
    magnitude = flows.tangent_magnitude(at.holding(flows), h, *at._replace(x=states[-1], t=at.t + h).point)
    return lax.stop_gradient(_ratio(states, errors, magnitude, rtol))


@jax.custom_jvp
def _ratio(states: Array, errors: Array, magnitude: Array, rtol: Array) -> Array:
    return jnp.zeros(())


@_ratio.defjvp
def _ratio_of_tangents(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    rtol, (states, errors, magnitude, _) = primals[-1], tangents
    size, error = jnp.max(jnp.abs(states), axis=0), jnp.max(jnp.abs(errors), axis=0)
    # A derivative that cancels on paper consists of rounding alone, and must not be chased. Rounding passes
    # from one variable to another, so all have the same floor.
    floor = STAGE_ROUNDINGS * EPS * jnp.max(_finite(BAND * size) + _finite(magnitude)) + TINY
    # A derivative that is not finite shows in the result, and no shorter step would mend it.
    ratio = jnp.max(_finite(error / (rtol * size + floor)))
    # These two count only where the derivative is differentiated in its turn, as in a Hessian.
    higher = jnp.maximum(_ratio(*primals), _ratio(states, errors, magnitude, rtol))
    return largest_of_batch(lax.stop_gradient(jnp.maximum(ratio, higher))), jnp.zeros(())


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)
