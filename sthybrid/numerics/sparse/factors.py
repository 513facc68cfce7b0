"""The systems (shift - J) x = b for a few complex shifts and one sparse real J, all solved side by side.

No rows are exchanged, so the pattern of the factors is known beforehand. Where that loses too many digits,
the Newton iteration that uses them fails to converge, and its step is shortened. That raises the shifts,
until the diagonal dominates.

Arguments and results are real arrays, whose last two axes are the two parts of a number and the shifts.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.numerics.precision import Array
from sthybrid.numerics.sparse.graphs import Elimination

_entry = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_with_entry = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


class Arithmetic(NamedTuple):
    """A way to hold complex numbers."""

    packed: Callable[[Array], Array]
    unpacked: Callable[[Array], Array]
    product: Callable[[Array, Array], Array]
    reciprocal: Callable[[Array], Array]
    unrolls: bool  # whether the loops are to be written out


def _product_of_parts(a: Array, b: Array) -> Array:
    return jnp.stack([a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]])


def _reciprocal_of_parts(a: Array) -> Array:
    """It is scaled first, since the square of a pivot may overflow."""
    scale = 1 / (jnp.abs(a[0]) + jnp.abs(a[1]))
    real, imaginary = a * scale
    return jnp.stack([real, -imaginary]) * (scale / (real * real + imaginary * imaginary))


# Programs have no complex type, and XLA's loops are three times as fast with one.
WRITTEN_OUT = Arithmetic(jnp.asarray, jnp.asarray, _product_of_parts, _reciprocal_of_parts, True)
IN_LOOPS = Arithmetic(
    lambda parts: lax.complex(parts[..., 0, :], parts[..., 1, :]),
    lambda numbers: jnp.stack([numbers.real, numbers.imag], axis=-2),
    jnp.multiply,
    jnp.reciprocal,
    False,
)


def factorised(plan: Elimination, do: Arithmetic, jacobian: Array, shifts: Array) -> Array:
    """L and U, with the reciprocals of the pivots on the diagonal. `jacobian` has the entries of the plan."""

    def eliminate_row(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        factors, row = state  # the second is this row, in full

        def spread(entry: Array, row: Array) -> Array:
            return _with_entry(row, _entry(factors, entry), _entry(plan.columns, entry))

        def clear(entry: Array, row: Array) -> Array:
            k = _entry(plan.columns, entry)
            pivot = _entry(plan.diagonals, k)
            multiple = do.product(_entry(row, k), _entry(factors, pivot))

            def subtract(above: Array, row: Array) -> Array:
                j = _entry(plan.columns, above)
                return _with_entry(row, _entry(row, j) - do.product(multiple, _entry(factors, above)), j)

            return lax.fori_loop(
                pivot + 1, _entry(plan.starts, k + 1), subtract, _with_entry(row, multiple, k)
            )

        def gather(entry: Array, factors: Array) -> Array:
            return _with_entry(factors, _entry(row, _entry(plan.columns, entry)), entry)

        first, end = _entry(plan.starts, i), _entry(plan.starts, i + 1)
        row = lax.fori_loop(first, end, spread, row)
        row = lax.fori_loop(first, _entry(plan.diagonals, i), clear, row)
        row = _with_entry(row, do.reciprocal(_entry(row, i) + do.packed(shifts)), i)
        return lax.fori_loop(first, end, gather, factors), row

    real = jnp.broadcast_to(-jacobian[:, None], (len(jacobian), shifts.shape[1]))
    matrix = do.packed(jnp.stack([real, jnp.zeros_like(real)], axis=1))
    size = len(plan.order)
    return lax.fori_loop(0, size, eliminate_row, (matrix, jnp.zeros_like(matrix[:size])), unroll=do.unrolls)[
        0
    ]


def solved(plan: Elimination, do: Arithmetic, factors: Array, right: Array) -> Array:
    """x for the right-hand sides b, which have a row for each unknown."""
    size = len(plan.order)

    def remainder(x: Array, i: Array, first: Array, end: Array) -> Array:
        def subtract(entry: Array, total: Array) -> Array:
            return total - do.product(_entry(factors, entry), _entry(x, _entry(plan.columns, entry)))

        return lax.fori_loop(first, end, subtract, _entry(x, i))

    def forwards(i: Array, x: Array) -> Array:
        return _with_entry(x, remainder(x, i, _entry(plan.starts, i), _entry(plan.diagonals, i)), i)

    def backwards(done: Array, x: Array) -> Array:
        i = size - 1 - done
        pivot = _entry(plan.diagonals, i)
        left = remainder(x, i, pivot + 1, _entry(plan.starts, i + 1))
        return _with_entry(x, do.product(left, _entry(factors, pivot)), i)

    x = lax.fori_loop(0, size, forwards, do.packed(right)[plan.order], unroll=do.unrolls)
    x = lax.fori_loop(0, size, backwards, x, unroll=do.unrolls)
    return do.unpacked(x[np.argsort(plan.order)])


def largest_of_rows(plan: Elimination, do: Arithmetic, entries: Array) -> Array:
    """For each unknown, of real entries that are not negative."""

    def of_row(i: Array, found: Array) -> Array:
        larger = lambda entry, most: jnp.maximum(most, _entry(entries, entry))
        return _with_entry(
            found, lax.fori_loop(_entry(plan.starts, i), _entry(plan.starts, i + 1), larger, 0.0), i
        )

    size = len(plan.order)
    return lax.fori_loop(0, size, of_row, jnp.zeros(size), unroll=do.unrolls)[np.argsort(plan.order)]
