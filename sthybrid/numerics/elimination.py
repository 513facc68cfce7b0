"""Small linear systems, solved without LAPACK. A call to it would slow down the whole loop around it."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.numerics.precision import Array

_UNROLLED = 3  # unknowns. With so few, a loop costs more than its work.


def eliminate(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The solution and the pivots, by Gauss-Jordan elimination without exchanges.

    That is stable for a matrix that is positive definite or has a dominant diagonal. An unknown whose pivot
    is 0 is left at 0. `right` is a vector or a matrix.
    """
    size = len(right)
    place = np.arange(size)
    entry = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def clear(i: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, pivots = state
        if isinstance(i, int):
            row, column = rows[i], rows[:, i]
            pivot = row[i]
        else:
            row, column = entry(rows, i), entry(rows, i, axis=1)
            pivot = entry(row, i)
        row = jnp.where(pivot == 0, 0.0, row / jnp.where(pivot == 0, 1.0, pivot))
        rows = jnp.where((place == i)[:, None], row, rows - column[:, None] * row)
        return rows, jnp.where(place == i, pivot, pivots)

    state: tuple[Array, Array] = jnp.column_stack([matrix, right]), jnp.zeros(size)
    if size > _UNROLLED:
        state = lax.fori_loop(0, size, clear, state)
    else:
        for i in range(size):
            state = clear(i, state)
    return state[0][:, -1 if right.ndim == 1 else slice(size, None)], state[1]
