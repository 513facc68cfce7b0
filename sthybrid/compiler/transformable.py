"""A loop of unknown length as one JAX primitive, which jit, vmap and both modes of differentiation accept.

JAX cannot differentiate such a loop in reverse, and it applies some transformations after the 64-bit mode in
which the loop was traced has ended. So the primitive has rules of its own, all in 64-bit mode:

- its tangent is Jacobian times input, which JAX can transpose. The Jacobian is found in forward mode, at the
  cost of one tangent for each entry of the arguments that vary;
- an entry that is NaN has the derivative NaN, at every order. That spoils no derivative of another entry;
- a batch is run one member after another, which is faster than running every branch for all of them;
- outside jit it calls a cached kernel, so that a bare jax.grad compiles once.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from sthybrid.compiler.kernels import kernel
from sthybrid.numerics.precision import float64
from sthybrid.numerics.products import effect
from sthybrid.numerics.tracing.jaxprs import opened
from sthybrid.numerics.unstable import Primitive, ShapedArray, ad, batching, mlir


@dataclass(frozen=True)
class _Function:
    """From real arrays to a list of real arrays. `key` determines what it computes."""

    key: Hashable
    call: Callable[..., Sequence[Any]] = field(compare=False, repr=False)

    @cached_property
    def kernel(self) -> Any:
        return kernel(("transformable", self.key), lambda: self.call)


def transformable(
    function: Callable[..., Sequence[Any]], *arguments: Any, key: Hashable, closes_over_tracers: bool
) -> Sequence[Any]:
    """function(*arguments), which takes and returns real arrays and can be differentiated forwards.

    `key` determines what it computes from its arguments and from any tracers that it closes over.
    """
    if not closes_over_tracers:
        return _primitive.bind(*arguments, function=_Function(key, function))
    function, extras = opened(jax.make_jaxpr(function)(*arguments))
    return _primitive.bind(*arguments, *extras, function=_Function(key, function))


@float64
def _evaluate(*arguments: Any, function: _Function) -> Any:
    return list(function.kernel(*arguments))


@float64
def _shapes(*arguments: Any, function: _Function) -> Any:
    results = jax.eval_shape(
        function.kernel.traceable, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arguments)
    )
    return [ShapedArray(result.shape, result.dtype) for result in results]


@float64
def _lower(context: Any, *arguments: Any, function: _Function) -> Any:
    return mlir.lower_fun(function.kernel.traceable)(context, *arguments)


@float64
def _batch(arguments: Sequence[Any], axes: Sequence[int | None], *, function: _Function) -> tuple[Any, Any]:
    def mapped(*whole: Any) -> Any:
        rows = {k: jnp.moveaxis(whole[k], axis, 0) for k, axis in enumerate(axes) if axis is not None}
        return jax.lax.map(
            lambda row: function.kernel.traceable(*(row.get(k, a) for k, a in enumerate(whole))), rows
        )

    results = _primitive.bind(*arguments, function=_Function((function.key, "map", tuple(axes)), mapped))
    return results, [0] * len(results)


@float64
def _differentiate(
    arguments: Sequence[Any], tangents: Sequence[Any], *, function: _Function
) -> tuple[Any, Any]:
    varying = tuple(k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))

    def with_jacobians(*at: Any) -> Any:
        blocks, values = jax.jacfwd(lambda *a: (function.kernel.traceable(*a),) * 2, varying, has_aux=True)(
            *at
        )
        parts = []
        for value, row in zip(values, blocks, strict=True):
            parts += [value, *(_undefined_with(value, block) for block in row)]
        return parts

    parts = _primitive.bind(
        *arguments, function=_Function((function.key, "jacobian", varying), with_jacobians)
    )
    values, pushed = parts[:: 1 + len(varying)], []
    for place, value in enumerate(values):
        blocks = parts[place * (1 + len(varying)) + 1 :]
        terms = [
            jnp.sum(effect(block, tangents[k]), axis=tuple(range(value.ndim, block.ndim)))
            for k, block in zip(varying, blocks, strict=False)
        ]
        pushed.append(sum(terms[1:], terms[0]))
    return values, pushed


def _undefined_with(value: jax.Array, jacobian: jax.Array) -> jax.Array:
    is_undefined = jnp.expand_dims(jnp.isnan(value), range(value.ndim, jacobian.ndim))
    return jnp.where(is_undefined, jnp.nan, jacobian)


_primitive = Primitive("sthybrid_loop")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, _lower)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
