"""Looking for a point at which the Hessian of f itself has a negative eigenvalue."""

import numpy as np

from sthybrid.compiler.kernels import kernel
from sthybrid.tracking.objective import Objective

_ROUNDING = 1e-9  # relative: a smaller curvature is taken for 0
_SHARES = np.logspace(-8, 0, 5)  # of the farthest that is searched


def bends_down(objective: Objective, z: np.ndarray, t: float, p: np.ndarray) -> bool:
    """Whether f curves the wrong way at this point."""
    return downward_way(objective, z, t, p) is not None


def downward_way(objective: Objective, z: np.ndarray, t: float, p: np.ndarray) -> np.ndarray | None:
    """A unit vector along which f curves the wrong way at this point, if there is one."""
    curvature, way = _least_curvature(objective, z, t, p)
    return way if curvature < -_ROUNDING else None


def free_directions(normals: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span what equalities with these normals leave free."""
    return np.linalg.svd(normals)[2][len(normals) :] if len(normals) else np.eye(normals.shape[1])


def concave_point_near(
    objective: Objective, z: np.ndarray, t: float, p: np.ndarray, distance: float, duration: float
) -> tuple[np.ndarray, float] | None:
    """A state and a time at which f bends down: up to `duration` later, or `distance` along its flattest way.

    Steps shrink to nothing before such a place, so a run may stall without reaching it.
    """
    x = z[: objective.variables]
    way = _least_curvature(objective, z, t, p)[1]
    value = kernel(("value", objective.key), lambda: objective.value)
    for share in _SHARES:
        step = share * distance * way
        for place, time in (x, t + share * duration), (x + step, t), (x - step, t):
            is_allowed = np.isfinite(value(objective.extended(place), np.float64(time), p))
            if is_allowed and bends_down(objective, place, time, p):
                return place, time
    return None


def _least_curvature(
    objective: Objective, z: np.ndarray, t: float, p: np.ndarray
) -> tuple[float, np.ndarray]:
    """As a share of the largest, and its direction, among those that the equalities leave free.

    A barrier is left out, since its curvature could hide that of f.
    """
    kkt = objective.kkt
    size = objective.variables
    point = kkt.extended(z[:size]), np.float64(t), p
    whole = np.asarray(kernel(("hessian", kkt.key), lambda: kkt.hessian)(*point))
    hessian = whole[:size, :size]
    rows = whole[size : objective.size, :size]
    if not (np.isfinite(whole).all() and hessian.any() and len(rows) < size):
        return 0.0, np.zeros(size)
    free = free_directions(rows)
    values, vectors = np.linalg.eigh(free @ hessian @ free.T)
    return float(values[0] / np.abs(hessian).max()), vectors[:, 0] @ free
