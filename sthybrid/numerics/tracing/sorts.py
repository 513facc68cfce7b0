"""Reading the first or the last entry of a sort as the minimum or the maximum that it is.

A sort compares every pair, and no unique motion slides on all those surfaces. A maximum is one contest.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import equations, walk
from sthybrid.numerics.tracing.rounding import is_real
from sthybrid.numerics.tracing.switches import is_whole
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply, without_unused


class _Ends(NamedTuple):
    """How to get the first and the last entry along the sorted axis, which keeps the length 1."""

    axis: int
    first: Callable[[], Array]
    last: Callable[[], Array] | None


class _Value(NamedTuple):
    array: Array
    ends: _Ends | None = None


def with_extremes(traced: ClosedJaxpr) -> ClosedJaxpr:
    """`traced` itself, unless it sorts."""
    if not any(equation.primitive.name in ("sort", "top_k") for equation in equations(traced)):
        return traced

    def function(*arguments: Array) -> list[Array]:
        return [own.array for own in walk(traced, [*map(_Value, arguments)], _rule, _Value, is_whole)]

    return without_unused(jax.make_jaxpr(function)(*traced.in_avals))


def _rule(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    arrays = [operand.array for operand in operands]
    if name == "slice" and (end := _end(operands[0], params)) is not None:
        return [_Value(end)]
    results = apply(equation, arrays)
    ends: list[_Ends | None] = [None] * len(results)
    if name == "sort" and params["num_keys"] == 1 and is_real(arrays[0]):
        ends = [_of_sort(arrays[0], carried, params["dimension"]) for carried in arrays]
    elif name == "top_k" and is_real(arrays[0]):
        ends = _of_top(arrays[0], params.get("axis", -1) % arrays[0].ndim, results[1].dtype)
        if params["k"] == 1:
            return [_Value(own.first()) for own in ends if own]
    elif name == "rev":
        ends = [_reversed(operands[0].ends, params["dimensions"])]
    return [_Value(*own) for own in zip(results, ends, strict=True)]


def _of_sort(keys: Array, carried: Array, axis: int) -> _Ends:
    if carried is keys:
        return _Ends(axis, *(partial(extreme, keys, axis, keepdims=True) for extreme in (jnp.min, jnp.max)))

    def at_least(keys: Array, carried: Array) -> Array:
        return jnp.take_along_axis(carried, jnp.argmin(keys, axis, keepdims=True), axis, mode="clip")

    # The sort is stable, so of equal keys the last comes last.
    last = lambda: at_least(-jnp.flip(keys, axis), jnp.flip(carried, axis))
    return _Ends(axis, partial(at_least, keys, carried), last)


def _of_top(keys: Array, axis: int, index_type: jnp.dtype) -> list[_Ends | None]:
    value = lambda: jnp.max(keys, axis, keepdims=True)
    place = lambda: jnp.argmax(keys, axis, keepdims=True).astype(index_type)
    return [_Ends(axis, value, None), _Ends(axis, place, None)]


def _reversed(ends: _Ends | None, axes: tuple[int, ...]) -> _Ends | None:
    if ends is None or ends.last is None or tuple(axes) != (ends.axis,):
        return None
    return _Ends(ends.axis, ends.last, ends.first)


def _end(whole: _Value, params: dict[str, tuple[int, ...]]) -> Array | None:
    """The slice with these parameters, if it lies in one of the ends of a sort."""
    if whole.ends is None:
        return None
    axis, starts, limits = whole.ends.axis, list(params["start_indices"]), list(params["limit_indices"])
    count = whole.array.shape[axis]
    end = {(0, 1): whole.ends.first, (count - 1, count): whole.ends.last}.get((starts[axis], limits[axis]))
    if end is None:
        return None
    starts[axis], limits[axis] = 0, 1
    return jax.lax.slice(end(), starts, limits, params["strides"])
