"""The eigenvalues of matrices that share a symmetric pattern. Each matrix is a row of `values`."""

from typing import NamedTuple

import numpy as np

_MOST_DENSE, _SOME = 100, 8  # unknowns for which all eigenvalues are found, and else how many


class Positions(NamedTuple):
    """Those of a row lie together, and every row has its diagonal."""

    rows: np.ndarray
    columns: np.ndarray
    mirrors: np.ndarray  # for entry (i, j), the number of entry (j, i)
    firsts: np.ndarray  # of each row

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray) -> "Positions":
        mirrors = np.empty_like(rows)
        mirrors[np.lexsort((columns, rows))] = np.lexsort((rows, columns))
        return cls(rows, columns, mirrors, np.flatnonzero(np.diff(rows, prepend=-1)))


def bounds(entries: Positions, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On the real and the imaginary parts, by Gershgorin's discs of the symmetric and the skew part."""
    mirrored = values[:, entries.mirrors]
    symmetric = np.where(entries.rows == entries.columns, values, np.abs(values + mirrored) / 2)
    largest_sum = lambda terms: np.add.reduceat(terms, entries.firsts, axis=1).max(axis=1)
    return largest_sum(symmetric), largest_sum(np.abs(values - mirrored)) / 2


def eigenvalues(entries: Positions, values: np.ndarray, near: float) -> list[np.ndarray]:
    """Of each matrix: all of them, or for a large one those that are nearest to `near`."""
    size = len(entries.firsts)
    if size > _MOST_DENSE:
        return [_some(entries, own, near) for own in values]
    matrices = np.zeros((len(values), size, size))
    matrices[:, entries.rows, entries.columns] = values
    return list(np.linalg.eigvals(matrices))


def _some(entries: Positions, values: np.ndarray, near: float) -> np.ndarray:
    from scipy.sparse import csc_array, linalg  # it is slow to import

    matrix = csc_array((values, (entries.rows, entries.columns)))
    start = np.random.default_rng(0).normal(size=matrix.shape[0])  # ARPACK's own would not repeat
    try:
        return linalg.eigs(
            matrix, _SOME, sigma=near, v0=start, tol=1e-6, maxiter=20, return_eigenvectors=False
        )
    except linalg.ArpackNoConvergence as error:
        return error.eigenvalues
    except RuntimeError:  # `near` is itself an eigenvalue
        return np.array([near])
