"""Functions of several values, with derivatives written in quantities that are bounded by 1.

Their enclosures then stay moderate on boxes of any size. Each derivative rule calls these functions again, so
the atoms inside are never differentiated themselves.
"""

import functools
import operator

import jax
import jax.numpy as jnp

from sthybrid.intervals.atoms import atom, with_switch
from sthybrid.numerics.precision import Array


@jax.custom_jvp
def _log_add_exp(a: Array, b: Array) -> Array:
    return atom("log_add_exp", a, b)


@_log_add_exp.defjvp
def _log_add_exp_jvp(values: tuple[Array, Array], slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    return _log_add_exp(*values), slopes[0] + atom("logistic", values[1] - values[0]) * (
        slopes[1] - slopes[0]
    )


def log_add_exp(a: Array, b: Array) -> Array:
    return _log_add_exp(*jnp.broadcast_arrays(a, b))


@jax.custom_jvp
def _maximum(a: Array, b: Array) -> Array:
    return jnp.maximum(a, b)


@_maximum.defjvp
def _maximum_jvp(values: tuple[Array, Array], slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX's own rule compares a with the maximum, which intervals can never decide."""
    return _maximum(*values), jnp.where(values[0] > values[1], *slopes)


def maximum(a: Array, b: Array) -> Array:
    return with_switch(_maximum(*jnp.broadcast_arrays(a, b)), a - b)


def _inner(rows: tuple[bool, ...], first: list[Array], second: list[Array]) -> Array:
    products = (jnp.sum(a * b, -1) if row else a * b for row, a, b in zip(rows, first, second, strict=True))
    return functools.reduce(operator.add, products)


def _spread(value: Array, is_row: bool) -> Array:
    return value[..., None] if is_row else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def norm(rows: tuple[bool, ...], sides: list[Array]) -> Array:
    """The 2-norm of `sides`. Those marked in `rows` hold several entries, along a last axis."""
    return jnp.sqrt(_inner(rows, sides, sides))


@norm.defjvp
def _norm_jvp(
    rows: tuple[bool, ...], values: tuple[list[Array]], slopes: tuple[list[Array]]
) -> tuple[Array, Array]:
    return norm(rows, *values), _inner(rows, _cosines(rows, *values), *slopes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cosines(rows: tuple[bool, ...], sides: list[Array]) -> list[Array]:
    inverse = norm(rows, sides) ** -1
    return [atom("cosine", side * _spread(inverse, row)) for row, side in zip(rows, sides, strict=True)]


@_cosines.defjvp
def _cosines_jvp(
    rows: tuple[bool, ...], values: tuple[list[Array]], slopes: tuple[list[Array]]
) -> tuple[list[Array], list[Array]]:
    cosines = _cosines(rows, *values)
    inverse = norm(rows, *values) ** -1
    along = _inner(rows, cosines, *slopes)
    parts = zip(rows, cosines, *slopes, strict=True)
    return cosines, [(slope - c * _spread(along, row)) * _spread(inverse, row) for row, c, slope in parts]
