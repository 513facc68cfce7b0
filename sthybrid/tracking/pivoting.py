"""Linear systems that are not definite, such as those of the KKT conditions."""

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array

_LOOPED = 12  # unknowns, beyond which LAPACK gains more than a call to it costs


def solve_pivoted(matrix: Array, right: Array) -> Array:
    """The solution for each column of `right`, by elimination with partial pivoting on rows of equal size."""
    size = len(matrix)
    rows = jnp.concatenate([matrix, right], axis=1) / jnp.max(jnp.abs(matrix), axis=1)[:, None]
    if size > _LOOPED:
        return jnp.linalg.solve(rows[:, :size], rows[:, size:])
    places = np.arange(size)

    def entry(array: Array, k: Array, axis: int = 0) -> Array:
        return jax.lax.dynamic_index_in_dim(array, k, axis, keepdims=False, allow_negative_indices=False)

    def with_row(rows: Array, row: Array, k: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, row, k, 0, allow_negative_indices=False)

    def clear(k: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(places >= k, jnp.abs(entry(rows, k, 1)), -1.0))
        pivot_row = entry(rows, best)
        pivot_row = pivot_row / entry(pivot_row, k)
        rows = with_row(rows, entry(rows, k), best)
        reduced = lambda j, rows: with_row(rows, entry(rows, j) - entry(entry(rows, j), k) * pivot_row, j)
        return with_row(jax.lax.fori_loop(0, size, reduced, rows), pivot_row, k)

    return jax.lax.fori_loop(0, size, clear, rows)[:, size:]
