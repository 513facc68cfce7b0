"""The product of a slope and a change, in which no change has no effect even if the slope is undefined.

With the plain product, one NaN in a Jacobian spoils every derivative, since 0 times NaN is NaN. This is a
primitive because JAX must transpose it, and cannot do that for a `where` that reads a tangent.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from sthybrid.numerics.precision import Array, float64
from sthybrid.numerics.unstable import Primitive, ShapedArray, ad, batching, mlir


@float64
def effect(slope: Array, change: Array) -> Array:
    """slope * change, but 0 wherever `change` is 0. So it is too in derivatives of any order and mode."""
    return _primitive.bind(*jnp.broadcast_arrays(slope, change))


def _product(slope: Array, change: Array) -> Array:
    return jnp.where(change == 0, 0.0, slope * change)


def _shape(slope: ShapedArray, change: ShapedArray) -> ShapedArray:
    return ShapedArray(slope.shape, jnp.promote_types(slope.dtype, change.dtype))


def _transpose(cotangent: Array, slope: Array, change: Array) -> list[Array | None]:
    """It is linear in each factor, and JAX asks for one of them."""
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    if ad.is_undefined_primal(change):
        return [None, effect(slope, cotangent)]
    return [effect(cotangent, change), None]


def _batch(factors: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    slope, change = (
        factor if axis is None else jnp.moveaxis(factor, axis, 0)
        for factor, axis in zip(factors, axes, strict=True)
    )
    return effect(slope, change), 0


_primitive = Primitive("sthybrid_effect")
_primitive.def_impl(float64(jax.jit(_product)))
_primitive.def_abstract_eval(float64(_shape))
# A program finds the formula in this rule, so the rule itself must not be wrapped: see `unstable.expansion`.
mlir.register_lowering(_primitive, mlir.lower_fun(float64(_product), multiple_results=False))
batching.primitive_batchers[_primitive] = float64(_batch)
ad.defjvp(
    _primitive,
    lambda tangent, slope, change: effect(tangent, change),
    lambda tangent, slope, change: effect(slope, tangent),
)
ad.primitive_transposes[_primitive] = _transpose
