"""The systems (shift - J) x = b for a few complex shifts and one sparse real J, all solved side by side.

An entry has a row of real parts, one for each shift, and a row of imaginary parts. No rows are exchanged, so the
pattern of the factors is known beforehand. Where that loses too many digits, the Newton iteration that uses
them fails to converge, and its step is shortened. That raises the shifts, until the diagonal dominates.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.numerics.precision import Array
from sthybrid.numerics.sparse.graphs import Elimination

T = TypeVar("T")
_IS_REAL = np.array([[True], [False]])
_entry = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_with_entry = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


def factorised(plan: Elimination, is_short: bool, jacobian: Array, shifts: Array) -> Array:
    """L and U, with the reciprocals of the pivots on the diagonal. `jacobian` has the entries of the plan."""

    def eliminate_row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        factors, row = state  # the second is this row, in full

        def spread(entry: Array, row: Array) -> Array:
            value = jnp.where(_IS_REAL, -_entry(jacobian, entry), jnp.zeros_like(shifts))
            return _with_entry(row, value, _entry(plan.columns, entry))

        def clear(entry: Array, row: Array) -> Array:
            k = _entry(plan.columns, entry)
            pivot = _entry(plan.diagonals, k)
            multiple = _product(_entry(row, k), _entry(factors, pivot))

            def subtract(above: Array, row: Array) -> Array:
                j = _entry(plan.columns, above)
                return _with_entry(row, _entry(row, j) - _product(multiple, _entry(factors, above)), j)

            return _over(pivot + 1, _entry(plan.starts, k + 1), subtract, _with_entry(row, multiple, k))

        def gather(entry: Array, factors: Array) -> Array:
            return _with_entry(factors, _entry(row, _entry(plan.columns, entry)), entry)

        first, end = _entry(plan.starts, i), _entry(plan.starts, i + 1)
        row = _over(first, end, spread, row)
        row = _over(first, _entry(plan.diagonals, i), clear, row)
        row = _with_entry(row, _reciprocal(_entry(row, i) + shifts), i)
        return _over(first, end, gather, factors), row

    blank = jnp.zeros((len(plan.columns), *shifts.shape)), jnp.zeros((len(plan.order), *shifts.shape))
    return lax.fori_loop(0, len(plan.order), eliminate_row, blank, unroll=is_short)[0]


def solved(plan: Elimination, is_short: bool, factors: Array, right: Array) -> Array:
    """x for the right-hand sides b, which have a row for each unknown."""
    size = len(plan.order)

    def remainder(x: Array, i: Array, first: Array, end: Array) -> Array:
        def subtract(entry: Array, total: Array) -> Array:
            return total - _product(_entry(factors, entry), _entry(x, _entry(plan.columns, entry)))

        return _over(first, end, subtract, _entry(x, i))

    def forwards(i: Array, x: Array) -> Array:
        return _with_entry(x, remainder(x, i, _entry(plan.starts, i), _entry(plan.diagonals, i)), i)

    def backwards(done: Array, x: Array) -> Array:
        i = size - 1 - done
        pivot = _entry(plan.diagonals, i)
        left = remainder(x, i, pivot + 1, _entry(plan.starts, i + 1))
        return _with_entry(x, _product(left, _entry(factors, pivot)), i)

    x = lax.fori_loop(0, size, forwards, jnp.asarray(right)[plan.order], unroll=is_short)
    return lax.fori_loop(0, size, backwards, x, unroll=is_short)[np.argsort(plan.order)]


def _over(first: Array, end: Array, body: Callable[[Array, T], T], state: T) -> T:
    return lax.fori_loop(first, end, body, state)


def _product(a: Array, b: Array) -> Array:
    """Written on whole entries, since XLA makes slow code of joining two parts."""
    crossed = a[::-1] * b[1]
    return jnp.where(_IS_REAL, a * b[0] - crossed, a * b[0] + crossed)


def _reciprocal(a: Array) -> Array:
    """It is scaled first, since the square of a pivot may overflow."""
    scale = 1 / (jnp.abs(a[0]) + jnp.abs(a[1]))
    scaled = a * scale
    return jnp.where(_IS_REAL, scaled, -scaled) * (scale / (scaled[0] ** 2 + scaled[1] ** 2))
