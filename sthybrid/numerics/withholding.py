"""Values whose derivatives are not those of their formula, where those would be wrong."""

import jax
import jax.numpy as jnp

from sthybrid.numerics.precision import Array


@jax.custom_jvp
def with_derivatives_of(value: Array, moving: Array) -> Array:
    """`value`, with the derivatives of `moving`."""
    return value


@with_derivatives_of.defjvp
def _borrowed(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[1]


@jax.custom_jvp
def blank_like(blank: Array, moving: Array) -> Array:
    """`blank`, which is zero or is never read, with as many derivatives as `moving` has. They are blank too.

    JAX differentiates the body of a loop again whenever more of its state turns out to have derivatives. For
    nested loops that takes most of the time, unless the state has them all from the start.
    """
    return blank


@blank_like.defjvp
def _blank(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return blank_like(*primals), blank_like(*primals)


@jax.custom_jvp
def first_order_only(applies: Array, value: Array) -> Array:
    """`value`, whose second and higher derivatives are NaN where this `applies`."""
    return value


@first_order_only.defjvp
def _first_order(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return first_order_only(*primals), _last_tangent(*primals, tangents[1])


@jax.custom_jvp
def _last_tangent(applies: Array, value: Array, tangent: Array) -> Array:
    """It takes the `value` too, so that its rule is used even where the tangent is constant."""
    return tangent


@_last_tangent.defjvp
def _no_order(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return _last_tangent(*primals), jnp.where(primals[0], jnp.nan * tangents[1], 0.0) + tangents[2]
