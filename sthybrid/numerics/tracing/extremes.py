"""Rewriting other spellings of a maximum or a minimum as one plain contest, so that ties in it can slide.

Those are an end of a sort, the first of a top_k, z[argmax(z)], and a maximum of maxima.
"""

import collections
import functools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.settings import is_traced
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import equations, walk
from sthybrid.numerics.tracing.rounding import is_real
from sthybrid.numerics.tracing.switches import is_whole
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply, without_unused

_WAYS = {
    f"{prefix}{name}": way for prefix in ("", "arg", "reduce_") for name, way in (("max", 1), ("min", -1))
}
_LONGEST_LINE = 16  # of candidates that join a contest one by one. Each lengthens the trace.


class _Ends(NamedTuple):
    """How to get the first and the last entry along the sorted axis, which keeps the length 1."""

    axis: int
    first: Callable[[], Array]
    last: Callable[[], Array] | None


class _Won(NamedTuple):
    """A maximum if `way` is 1, or else a minimum, over these axes of the candidates."""

    way: int
    candidates: list[Array]
    axes: tuple[int, ...] = ()


class _Tagged(NamedTuple):
    array: Array
    ends: _Ends | None = None  # if it is sorted
    won: _Won | None = None
    place_of: _Won | None = None  # if it is an argmax or an argmin
    is_never: bool = False  # it is a condition that cannot hold


def with_extremes(traced: ClosedJaxpr) -> ClosedJaxpr:
    """`traced` itself, unless it may have such a spelling."""
    names = collections.Counter(equation.primitive.name for equation in equations(traced))
    nests = any(names[name] + 2 * names[f"reduce_{name}"] > 2 for name in ("max", "min"))
    if not (nests or names.keys() & {"sort", "top_k", "argmax", "argmin"}):
        return traced
    rule = _Rule()

    def function(*arguments: Array) -> list[Array]:
        return [own.array for own in walk(traced, [*map(_Tagged, arguments)], rule, _Tagged, is_whole)]

    rewritten = jax.make_jaxpr(function)(*traced.in_avals)
    return without_unused(rewritten) if rule.has_rewritten else traced


class _Rule:
    has_rewritten = False

    def __call__(self, equation: JaxprEqn, operands: list[_Tagged]) -> list[_Tagged]:
        if (found := _rewritten(equation, operands)) is None:
            return _noted(equation, operands)
        self.has_rewritten = True
        return found


def _rewritten(equation: JaxprEqn, operands: list[_Tagged]) -> list[_Tagged] | None:
    name, params = equation.primitive.name, equation.params
    if name == "slice" and (end := _end(operands[0], params)) is not None:
        return [_Tagged(end)]
    if not (operands and is_real(operands[0].array)):
        return None
    if name == "top_k":
        return _top(operands[0].array, params["k"], params.get("axis", -1) % operands[0].array.ndim)
    if name == "dynamic_slice" and params["slice_sizes"] == (1,):
        return _at_place(operands[0].array, operands[1].place_of)
    if name in ("max", "min"):
        return _in_one_line(_WAYS[name], operands)
    if name in ("reduce_max", "reduce_min"):
        return _over_all_axes(_WAYS[name], operands[0].won, params["axes"])
    return None


def _noted(equation: JaxprEqn, operands: list[_Tagged]) -> list[_Tagged]:
    """The results as they are, with what later equations need to know of them."""
    name, params = equation.primitive.name, equation.params
    arrays = [operand.array for operand in operands]
    results = apply(equation, arrays)
    if name == "sort" and params["num_keys"] == 1 and is_real(arrays[0]):
        ends = [_of_sort(arrays[0], carried, params["dimension"]) for carried in arrays]
        return list(map(_Tagged, results, ends))
    if name == "rev":
        return [_Tagged(results[0], _reversed(operands[0].ends, params["dimensions"]))]
    if name == "neg":
        return [_Tagged(results[0], _negated(operands[0].ends))]
    if name in ("argmax", "argmin"):
        return [_Tagged(results[0], place_of=_Won(_WAYS[name], arrays, params["axes"]))]
    if name in _WAYS:
        way = _WAYS[name]
        if "axes" in params:
            return [_Tagged(results[0], won=_Won(way, arrays, params["axes"]))]
        candidates = [own for operand in operands for own in _candidates(way, operand)]
        return [_Tagged(results[0], won=_Won(way, candidates))]
    if name == "select_n" and len(operands) == 3 and operands[0].is_never:
        return [operands[1]]
    if name == "lt" and operands[0].place_of and _is_zero(arrays[1]):  # as in every indexing
        return [_Tagged(results[0], is_never=True)]
    return list(map(_Tagged, results))


def _is_zero(value: Array) -> bool:
    return not is_traced(value) and not np.any(value)


def _candidates(way: int, value: _Tagged) -> list[Array]:
    """The arrays of which this is the extreme, entry by entry."""
    if value.won is None or value.won.way != way:
        return [value.array]
    if not value.won.axes:
        return value.won.candidates
    (whole,) = value.won.candidates
    rows = jnp.moveaxis(whole, value.won.axes, range(len(value.won.axes))).reshape(
        -1, *jnp.shape(value.array)
    )
    return list(rows) if len(rows) <= _LONGEST_LINE else [value.array]


def _in_one_line(way: int, operands: list[_Tagged]) -> list[_Tagged] | None:
    """The winners of two contests meet by letting the candidates of the second join the first."""
    if not all(operand.won and operand.won.way == way for operand in operands):
        return None
    first, second = (_candidates(way, operand) for operand in operands)
    winner = functools.reduce(jnp.maximum if way > 0 else jnp.minimum, second, operands[0].array)
    return [_Tagged(winner, won=_Won(way, first + second))]


def _over_all_axes(way: int, first: _Won | None, axes: tuple[int, ...]) -> list[_Tagged] | None:
    if first is None or first.way != way or not first.axes:
        return None
    (whole,) = first.candidates
    kept = [axis for axis in range(whole.ndim) if axis not in first.axes]
    both = tuple(sorted([*first.axes, *(kept[axis] for axis in axes)]))
    return [_Tagged((jnp.max if way > 0 else jnp.min)(whole, both), won=_Won(way, [whole], both))]


def _at_place(vector: Array, place_of: _Won | None) -> list[_Tagged] | None:
    if place_of is None or place_of.candidates[0] is not vector:
        return None
    return [_Tagged((jnp.max if place_of.way > 0 else jnp.min)(vector, keepdims=True))]


def _top(keys: Array, count: int, axis: int) -> list[_Tagged]:
    """As the beginning of a sort, whose switches are located if it is short."""
    largest = jnp.max(keys, axis, keepdims=True)
    place = jnp.argmax(keys, axis, keepdims=True).astype(np.int32)
    if count == 1:
        return [_Tagged(largest), _Tagged(place)]
    places = lax.broadcasted_iota(np.int32, keys.shape, axis)
    rising, order = (
        lax.slice_in_dim(own, 0, count, axis=axis) for own in lax.sort((jnp.negative(keys), places), axis)
    )
    return [
        _Tagged(-rising, _Ends(axis, lambda: largest, None)),
        _Tagged(order, _Ends(axis, lambda: place, None)),
    ]


def _of_sort(keys: Array, carried: Array, axis: int) -> _Ends:
    if carried is keys:
        return _Ends(axis, *(partial(extreme, keys, axis, keepdims=True) for extreme in (jnp.min, jnp.max)))

    def at_least(keys: Array, carried: Array) -> Array:
        return jnp.take_along_axis(carried, jnp.argmin(keys, axis, keepdims=True), axis, mode="clip")

    # The sort is stable, so of equal keys the last comes last.
    last = lambda: at_least(-jnp.flip(keys, axis), jnp.flip(carried, axis))
    return _Ends(axis, partial(at_least, keys, carried), last)


def _negated(ends: _Ends | None) -> _Ends | None:
    if ends is None or (last := ends.last) is None:
        return None
    return _Ends(ends.axis, lambda: -ends.first(), lambda: -last())


def _reversed(ends: _Ends | None, axes: tuple[int, ...]) -> _Ends | None:
    if ends is None or ends.last is None or tuple(axes) != (ends.axis,):
        return None
    return _Ends(ends.axis, ends.last, ends.first)


def _end(whole: _Tagged, params: dict[str, tuple[int, ...]]) -> Array | None:
    """The slice with these parameters, if it lies in one of the ends of a sort."""
    if whole.ends is None:
        return None
    axis = whole.ends.axis
    starts = list(params["start_indices"])
    limits = list(params["limit_indices"])
    count = whole.array.shape[axis]
    end = {(0, 1): whole.ends.first, (count - 1, count): whole.ends.last}.get((starts[axis], limits[axis]))
    if end is None:
        return None
    starts[axis], limits[axis] = 0, 1
    return lax.slice(end(), starts, limits, params["strides"])
