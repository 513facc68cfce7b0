"""The row that the loop writes for each step. For claims it also writes one for the instant of each jump."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.core.pieces import NODES, Pieces, piece_width
from sthybrid.numerics.precision import Array

FLOWS, ENDS = -1, -2  # in place of an edge: the row is a step, or the last instant of the run
_MORE = 4  # single numbers beyond those of a piece


class StepRow(NamedTuple):
    """It begins as the row of a piece does, and the arc keeps only that part."""

    start: Array
    end: Array
    j: Array
    values: Array  # (NODES, variables)
    errors: Array  # the solver's estimate for this step, in each variable
    length: Array  # exact even where t cannot show it
    mode: Array
    slides: Array  # 1 or 0
    edge: Array  # that fires from this instant; or FLOWS or ENDS

    @classmethod
    def of(cls, row: Array) -> "StepRow":
        size = _size_of(len(row))
        width = piece_width(size)
        values = row[3:width].reshape(NODES, size)
        errors = row[width : width + size]
        length, mode, slides, edge = row[width + size :]
        return cls(row[0], row[1], row[2], values, errors, length, mode.astype(int), slides, edge.astype(int))

    @classmethod
    def of_many(cls, rows: np.ndarray) -> "StepRow":
        """For the host: each field has an entry for each row."""
        size = _size_of(rows.shape[1])
        width = piece_width(size)
        values = rows[:, 3:width].reshape(-1, NODES, size)
        errors = rows[:, width : width + size]
        start, end, j = rows[:, :3].T
        length, mode, slides, edge = rows[:, width + size :].T
        return cls(start, end, j, values, errors, length, mode.astype(int), slides, edge.astype(int))

    @classmethod
    def instant(cls, t: Array, j: Array, mode: Array, x: Array, edge: Array | int) -> "StepRow":
        zero = np.zeros(())
        return cls(t, t, j, np.ones((NODES, 1)) * x, np.zeros(len(x)), zero, mode, zero, np.asarray(0) + edge)

    def flat(self) -> Array:
        return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in self])

    def flat_on_host(self) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in self])


def step_width(size: int) -> int:
    return piece_width(size) + size + _MORE


def _size_of(width: int) -> int:
    return (width - piece_width(0) - _MORE) // (NODES + 1)


def first_variables(rows: np.ndarray, count: int) -> Pieces:
    """For the host: the pieces among these rows, in their first variables. It copies no others."""
    size = _size_of(rows.shape[1])
    (flows,) = (rows[:, -1] == FLOWS).nonzero()
    start, end, j = rows[flows, :3].T
    values = rows[:, 3 : piece_width(size)].reshape(-1, NODES, size)
    return Pieces(start, end, j.astype(int), values[flows, :, :count])


def pieces_of(rows: np.ndarray, size: int) -> np.ndarray:
    """For the host: the rows of the pieces among these."""
    return rows[rows[:, -1] == FLOWS, : piece_width(size)]
