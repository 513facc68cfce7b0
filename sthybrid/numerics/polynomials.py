"""Polynomials on [0, 1], given by their values at Chebyshev-Lobatto nodes."""

import functools
import itertools
import math
import operator
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import chebyshev

if TYPE_CHECKING:  # this module needs no JAX
    from sthybrid.numerics.precision import Array

_MANY = 256  # values. With fewer, the time to trace a longer formula counts for more.


@functools.cache
def nodes(count: int) -> np.ndarray:
    """`count` nodes in rising order, the first exactly 0 and the last exactly 1."""
    return (1 + np.sin(np.pi * np.linspace(-0.5, 0.5, count))) / 2


@functools.cache
def to_chebyshev(count: int) -> np.ndarray:
    """The matrix from values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(2 * nodes(count) - 1, count - 1))


@functools.cache
def to_bernstein(count: int) -> np.ndarray:
    """The matrix from values at the nodes to Bernstein coefficients, whose hull holds the polynomial."""
    at = nodes(count)[:, None]
    power = np.arange(count)
    binomials = np.array([math.comb(count - 1, k) for k in power])
    return np.linalg.inv(binomials * at**power * (1 - at) ** power[::-1])


@functools.cache
def to_integral(count: int) -> np.ndarray:
    """The matrix from values at the nodes to the integrals from 0 to each node."""
    integrals = chebyshev.chebint(to_chebyshev(count), lbnd=-1, scl=0.5)
    matrix = chebyshev.chebvander(2 * nodes(count) - 1, count) @ integrals
    matrix[0] = 0
    return matrix


@functools.cache
def to_derivative(count: int) -> np.ndarray:
    """The matrix from values at the nodes to the derivative at each node."""
    return chebyshev.chebvander(2 * nodes(count) - 1, count - 2) @ chebyshev.chebder(
        to_chebyshev(count), scl=2
    )


def weights(count: int, at: "Array", xp: ModuleType = np) -> "Array":
    """What to multiply the values by, along the last axis, for the polynomial at the points `at`.

    This is Lagrange's product form, which is exact at the nodes and keeps its relative accuracy near them.
    """
    return _without_each(at[..., None] - nodes(count), xp) / _at_own_nodes(count)


def _without_each(factors: "Array", xp: ModuleType) -> "Array":
    """For each entry along the last axis, the product of the others."""
    columns = [factors[..., k] for k in range(factors.shape[-1])]
    before, after = (
        list(itertools.accumulate(part, operator.mul)) for part in (columns[:-1], columns[:0:-1])
    )
    return xp.stack([after[-1], *map(operator.mul, before[:-1], after[-2::-1]), before[-1]], axis=-1)


@functools.cache
def _at_own_nodes(count: int) -> np.ndarray:
    return np.diag(_without_each(nodes(count)[:, None] - nodes(count), np))


def interpolate(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """For values (pieces, count, n) and points (pieces, m), the polynomials there: (pieces, m, n)."""
    result = np.empty((*at.shape, values.shape[2]))
    stride = max(1, 20_000 // max(1, at.shape[1]))
    for start in range(0, len(at), stride):
        part = slice(start, start + stride)
        first = values[part, :1]
        result[part] = first + weights(values.shape[1], at[part]) @ (values[part] - first)
    return result


def times(matrix: "Array", values: "Array") -> Any:
    """matrix @ values along their first axis.

    For many values it is written as a sum, which XLA fuses with its neighbours.
    """
    rows = values.reshape(len(values), -1)
    if values.size > _MANY:
        found = functools.reduce(operator.add, (matrix[..., k, None] * row for k, row in enumerate(rows)))
    else:
        found = matrix @ rows
    return found.reshape((*matrix.shape[:-1], *values.shape[1:]))


def hull(values: "Array") -> Any:
    """The Bernstein coefficients of the polynomials whose values at the nodes lie along the first axis."""
    return values[0] + times(to_bernstein(len(values)), values - values[0])


def fit_error(values: "Array") -> Any:
    """How far those polynomials may be from the functions: the last two Chebyshev coefficients."""
    return abs(times(to_chebyshev(len(values))[-2:], values - values[0])).sum(axis=0)
