"""Interval arithmetic in JAX, rounded outwards.

XLA has no directed rounding, so every end is moved outwards by more than the error of computing it. The move
depends on the size of the result, which keeps XLA from folding it into the operation, and it has an absolute
part, since XLA flushes subnormal numbers to zero. A fused multiply-add only removes a rounding.

An end that is NaN says nothing: the function may be undefined or not smooth there, or a number overflowed.
NaN spreads through every operation, a product with zero included.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import EPS, Array

ROUNDING = 2 * EPS
TINY = 1e-290
_LARGEST = 1e308


class Interval(NamedTuple):
    """lo <= value <= hi, entry by entry. For a truth value, lo is "certainly" and hi is "possibly"."""

    lo: Array
    hi: Array

    @property
    def is_exact(self) -> bool:
        """Whether the ends are known to be equal already while tracing."""
        return self.lo is self.hi

    def map(self, function: Callable[[Array], Array]) -> "Interval":
        """An exact and rising function of the interval, such as one that moves entries."""
        return exact(function(self.lo)) if self.is_exact else Interval(function(self.lo), function(self.hi))


def exact(value: Array | float) -> Interval:
    """A Python float stays one, which tells `multiply` and `divide` that it is known while tracing."""
    end = cast(Array, value)
    return Interval(end, end)


def widened(lo: Array, hi: Array, relative: float = ROUNDING, absolute: Array | float = TINY) -> Interval:
    """[lo, hi], with room for these errors in each end."""
    return Interval(lo - (jnp.abs(lo) * relative + absolute), hi + (jnp.abs(hi) * relative + absolute))


def known_if(condition: Array, a: Interval) -> Interval:
    return Interval(jnp.where(condition, a.lo, np.nan), jnp.where(condition, a.hi, np.nan))


def hull(*values: Array) -> Interval:
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def clipped(a: Interval, low: float, high: float = np.inf) -> Interval:
    """`a`, for a value that is known to lie in [low, high]."""
    return Interval(jnp.maximum(a.lo, low), a.hi if high == np.inf else jnp.minimum(a.hi, high))


def part(a: Interval, k: Array | int, count: int) -> Interval:
    """Part k of `count` equal parts. Neighbours overlap by more than rounding, so they cover `a`."""
    width = (a.hi - a.lo) / count
    overlap = 4 * EPS * (jnp.abs(a.lo) + jnp.abs(a.hi))
    return Interval(a.lo + width * k, jnp.minimum(a.lo + width * (k + 1) + overlap, a.hi))


def negative(a: Interval) -> Interval:
    return exact(-a.lo) if a.is_exact else Interval(-a.hi, -a.lo)


@jax.jit
def absolute(a: Interval) -> Interval:
    return Interval(jnp.maximum(jnp.maximum(a.lo, -a.hi), 0.0), jnp.maximum(-a.lo, a.hi))


def _flushed(operand: Array) -> Array:
    """Room for a flushed result, and none where `operand` is 0, so that a sum of squares stays >= 0."""
    return jnp.where(operand == 0, 0.0, TINY)


def _widened_unless_zero(lo: Array, hi: Array, operand: Interval) -> Interval:
    return Interval(
        lo - (jnp.abs(lo) * ROUNDING + _flushed(operand.lo)),
        hi + (jnp.abs(hi) * ROUNDING + _flushed(operand.hi)),
    )


@jax.jit
def add(a: Interval, b: Interval) -> Interval:
    return _widened_unless_zero(a.lo + b.lo, a.hi + b.hi, a)


def subtract(a: Interval, b: Interval) -> Interval:
    return add(a, negative(b))


def multiply(a: Interval, b: Interval) -> Interval:
    if a.lo is b.lo and a.hi is b.hi:
        return integer_power(a, 2)
    for factor, other in ((a, b), (b, a)):
        if factor.is_exact and isinstance(factor.lo, float):
            return scaled(other, factor.lo)
    if a.is_exact or b.is_exact:
        return _times_number(b, a.lo) if a.is_exact else _times_number(a, b.lo)
    return _product(a, b)


def scaled(a: Interval, factor: float) -> Interval:
    """`a` times a number that is known while tracing. The number may itself have been rounded once."""
    a = negative(a) if factor < 0 else a
    return a if abs(factor) == 1 else _times_positive(a, abs(factor))


@jax.jit
def _times_positive(a: Interval, factor: float) -> Interval:
    return _widened_unless_zero(a.lo * factor, a.hi * factor, a)


@jax.jit
def _times_number(a: Interval, factor: Array) -> Interval:
    return widened(*hull(a.lo * factor, a.hi * factor))


@jax.jit
def _product(a: Interval, b: Interval) -> Interval:
    return widened(*hull(a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi))


@jax.jit
def reciprocal(a: Interval) -> Interval:
    return known_if((a.lo > 0) | (a.hi < 0), widened(1 / a.hi, 1 / a.lo))


def divide(a: Interval, b: Interval) -> Interval:
    if b.is_exact and isinstance(b.lo, float):
        has_reciprocal = TINY < abs(b.lo) < 1 / TINY
        # `scaled` takes a factor of 1 to be exact, which a rounded reciprocal need not be.
        if has_reciprocal and abs(1 / b.lo) != 1:
            return scaled(a, 1 / b.lo)
    return multiply(a, reciprocal(b))


@functools.partial(jax.jit, static_argnums=1)
def integer_power(a: Interval, power: int) -> Interval:
    if power < 0:
        return integer_power(reciprocal(a), -power)
    if power <= 1:
        return a if power else known_if(a.lo <= a.hi, exact(jnp.ones_like(a.lo)))
    base = a if power % 2 else absolute(a)
    result = widened(jnp.minimum(base.lo**power, _LARGEST), base.hi**power, power * EPS)
    return result if power % 2 else clipped(result, 0.0)


def linear(function: Callable[[Array], Array], a: Interval, count: int) -> Interval:
    """A function each of whose results is a sum of at most `count` entries, added in any order."""

    def room(end: Array) -> Array:
        size = function(jnp.abs(end))
        return size * ((count + 1) * EPS) + _flushed(size)

    return Interval(function(a.lo) - room(a.lo), function(a.hi) + room(a.hi))


def total(a: Interval, axes: Sequence[int]) -> Interval:
    count = int(np.prod([jnp.shape(a.lo)[axis] for axis in axes]))
    add_up = lambda end: jnp.sum(end, tuple(axes))
    return a.map(add_up) if count <= 1 else linear(add_up, a, count)


def dot(a: Interval, b: Interval, dimensions: jax.lax.DotDimensionNumbers) -> Interval:
    """`lax.dot_general`."""
    (left, right), (left_batch, right_batch) = dimensions
    count = int(np.prod([jnp.shape(a.lo)[axis] for axis in left]))
    if count > 1 and (a.is_exact or b.is_exact):
        if a.is_exact:
            return _matrix_times(lambda m, u: jax.lax.dot_general(m, u, dimensions), a.lo, b, count)
        return _matrix_times(lambda m, u: jax.lax.dot_general(u, m, dimensions), b.lo, a, count)
    free = [jnp.ndim(u.lo) - len(left) - len(left_batch) for u in (a, b)]

    def aligned(end: Array, batch: Sequence[int], summed: Sequence[int], start: int, missing: int) -> Array:
        others = [axis for axis in range(jnp.ndim(end)) if axis not in (*batch, *summed)]
        return jnp.expand_dims(jnp.transpose(end, (*batch, *others, *summed)), range(start, start + missing))

    first = a.map(lambda end: aligned(end, left_batch, left, len(left_batch) + free[0], free[1]))
    second = b.map(lambda end: aligned(end, right_batch, right, len(left_batch), free[0]))
    is_square = a.lo is b.lo and a.hi is b.hi and (left, left_batch) == (right, right_batch) and not any(free)
    products = multiply(first, first if is_square else second)
    kept = len(left_batch) + sum(free)
    return total(products, range(kept, kept + len(left)))


def _matrix_times(
    product: Callable[[Array, Array], Array], matrix: Array, a: Interval, count: int
) -> Interval:
    """With an exact matrix, the form in midpoint and radius loses nothing and needs only two products."""
    middle = a.lo / 2 + a.hi / 2
    radius = jnp.maximum(a.hi - middle, middle - a.lo)
    rounding = (count + 3) * EPS
    centre = product(matrix, middle)
    room = product(jnp.abs(matrix), radius + ((radius + jnp.abs(middle)) * rounding + TINY)) + TINY
    return Interval(centre - room, centre + room)
