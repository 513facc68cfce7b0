"""The error that a step makes in the derivatives of the state, while JAX differentiates a run.

The state alone does not say how long such a step may be. At an equilibrium it has no error at all, so the
steps would grow without limit, and the linearised flow, which is not at rest, would be integrated unstably.

The steps therefore depend on the tangents. JAX could not transpose that, but it never has to, because a run
is only differentiated forwards: see `compiler/transformable.py`.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from sthybrid.hybrid.engine.events.branches import At
from sthybrid.hybrid.engine.model.flows import Flows
from sthybrid.hybrid.engine.steps.allowance import STAGE_ROUNDINGS
from sthybrid.numerics.precision import BAND, EPS, TINY, Array
from sthybrid.numerics.unstable import Primitive, batching, mlir

Measure = Callable[..., Array]


def error_ratio(flows: Flows, at: At, h: Array, increments: Array, errors: Array, rtol: Array) -> Array:
    """The largest ratio of error to tolerance among all derivatives that are being taken, or 0 if none is.

    The step goes from `at` by these increments, and `errors` are the solver's estimates with their signs.
    """
    states = at.x + increments
    magnitude = flows.tangent_magnitude(at.holding(flows), h, *at._replace(x=states[-1], t=at.t + h).point)
    return worst(ratio_to_size, rtol, states, errors, magnitude)


def ratio_to_size(rtol: Array, states: Array, errors: Array, magnitude: Array | float = 0.0) -> Array:
    """A `Measure`: the largest of these errors, against the tolerance of a derivative with these states."""
    size, error = jnp.max(jnp.abs(states), axis=0), jnp.max(jnp.abs(errors), axis=0)
    return jnp.max(finite(error / (rtol * size + floor(size, magnitude))))


def floor(size: Array, magnitude: Array | float = 0.0) -> Array:
    """The error that rounding may cause in derivatives of this size, whose increments have this magnitude.

    A derivative that cancels on paper consists of rounding alone, and must not be chased. Rounding passes
    from one variable to another, so all have the same floor.
    """
    return STAGE_ROUNDINGS * EPS * jnp.max(finite(BAND * size) + finite(magnitude)) + TINY


def finite(values: Array | float) -> Array:
    """A derivative that is not finite shows in the result, and no shorter step would mend it."""
    return jnp.where(jnp.isfinite(values), values, 0.0)


def worst(measure: Measure, rtol: Array, *arrays: Array, shape: tuple[int, ...] = ()) -> Array:
    """The largest measure(rtol, *derivatives) among all the derivatives of these arrays, or else 0.

    A measure of this `shape` has the largest in each entry.
    """
    return lax.stop_gradient(_worst(measure, shape, rtol, arrays))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _worst(measure: Measure, shape: tuple[int, ...], rtol: Array, arrays: Sequence[Array]) -> Array:
    return jnp.zeros(shape)


@_worst.defjvp
def _worst_of_tangents(
    measure: Measure,
    shape: tuple[int, ...],
    primals: tuple[Array, Sequence[Array]],
    tangents: tuple[Array, Sequence[Array]],
) -> tuple[Array, Array]:
    (rtol, arrays), (_, derivatives) = primals, tangents
    own = measure(*lax.stop_gradient((rtol, *derivatives)))
    # These two count only where the derivative is differentiated in its turn, as in a Hessian.
    higher = jnp.maximum(_worst(measure, shape, rtol, arrays), _worst(measure, shape, rtol, derivatives))
    return _largest_of_batch.bind(lax.stop_gradient(jnp.maximum(own, higher))), jnp.zeros(shape)


# The largest value among the members of every enclosing jax.vmap, so that all of them take the same steps.
_largest_of_batch = Primitive("sthybrid_largest_of_batch")
_largest_of_batch.def_abstract_eval(lambda value: value)
mlir.register_lowering(_largest_of_batch, mlir.lower_fun(lambda value: value, multiple_results=False))
batching.primitive_batchers[_largest_of_batch] = lambda values, axes: (
    _largest_of_batch.bind(jnp.max(values[0], axis=axes[0])),
    None,
)
