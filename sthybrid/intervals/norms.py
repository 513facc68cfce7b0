"""Bounds on norms and eigenvalues over interval vectors and matrices, on the host.

Each is a pair of arrays (lower, upper), and NaN where an entry is not finite.
"""

import numpy as np

from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.precision import EPS


def length(vectors: Interval) -> Interval:
    """The 2-norm along the last axis."""
    lo, hi = vectors
    rounding = 4 * (lo.shape[-1] + 1) * EPS
    least, most = np.maximum(np.maximum(lo, -hi), 0.0), np.maximum(-lo, hi)
    return Interval(np.hypot.reduce(least, -1) * (1 - rounding), np.hypot.reduce(most, -1) * (1 + rounding))


def top_eigenvalue(matrices: Interval) -> Interval:
    """The largest eigenvalue of any symmetric matrix in the interval, over the last two axes.

    It rises with the diagonal, so the ends are used there. Elsewhere, by Weyl's inequality, it lies within
    the spectral radius of the matrix of radii from its value at the midpoint.
    """
    known = np.all(np.isfinite(matrices.lo) & np.isfinite(matrices.hi), axis=(-2, -1))
    lo, hi = (np.where(known[..., None, None], end, 0.0) for end in matrices)
    size = lo.shape[-1]
    top = lambda matrix: matrix[..., 0, 0] if size == 1 else np.linalg.eigvalsh(matrix)[..., -1]
    diagonal = np.eye(size, dtype=bool)
    middle = lo / 2 + hi / 2
    spread = top(np.where(diagonal, 0.0, hi / 2 - lo / 2))
    # LAPACK's eigenvalues are those of a matrix within a small multiple of EPS times the norm.
    spread = spread + 16 * size**2 * EPS * np.maximum(-lo, hi).max(axis=(-2, -1))
    ends = top(np.where(diagonal, lo, middle)) - spread, top(np.where(diagonal, hi, middle)) + spread
    return Interval(*(np.where(known, end, np.nan) for end in ends))


def spectral_norm(matrices: Interval) -> Interval:
    """The 2-norm of any symmetric matrix in the interval."""
    up, down = top_eigenvalue(matrices), top_eigenvalue(Interval(-matrices.hi, -matrices.lo))
    sizes = np.maximum(-matrices.lo, matrices.hi)
    # The matrix of the entries' sizes has a norm at least as large, and on wide boxes it is the better bound.
    entrywise = top_eigenvalue(Interval(sizes, sizes)).hi
    return Interval(
        np.maximum(np.maximum(up.lo, down.lo), 0.0), np.minimum(np.maximum(up.hi, down.hi), entrywise)
    )
