"""Which of a family of fixed points belongs to the start: the one with the same conserved quantities.

Newton's method keeps a linear quantity, whose gradient it sees at every point. That of any other quantity
shows only at the fixed points, so the method is true to it only from a start that is already near.
"""

import numpy as np

from sthybrid.numerics.fixed_points.bound import FixedPoint
from sthybrid.numerics.fixed_points.linearisation import Map, S
from sthybrid.numerics.precision import ROOT_EPS

_MOST_STEPS_BACK = 500
_MOST_CORRECTIONS = 12


def level_error(function: Map[S], start: np.ndarray, found: FixedPoint[S]) -> float:
    """An estimate of how far the conserved quantities have moved since the start, relative to their size."""
    linear = found.linear
    conserved = found.linear.conserved
    if (first := function(start, found.tolerance)) is None:
        return np.inf
    way = (found.sample.point - start) / linear.units
    distance = float(np.linalg.norm(way))
    # On a curved level the gradients turn. What one step of the map shows of that is scaled to the whole way.
    turn = float(np.linalg.norm(conserved @ linear.in_units(first.jacobian) - conserved, 2))
    if turn <= 2 * linear.neutral_noise:
        turn = 0.0
    turn *= max(1.0, float(np.linalg.norm(linear.in_units(linear.inverse()), 2)))
    if _hides_a_square(multipliers_within_level(found)):
        turn = max(turn, distance)
    return float(np.linalg.norm(conserved @ way) + turn * distance)


def multipliers_within_level(found: FixedPoint[S]) -> np.ndarray:
    """The eigenvalues of the Jacobian, without the 1 of each conserved quantity."""
    values = np.linalg.eigvals(found.sample.jacobian)
    return values[np.argsort(np.abs(values - 1))[len(found.linear.conserved) :]]


def _hides_a_square(multipliers: np.ndarray) -> bool:
    """Whether two have the product 1. A quadratic quantity is then conserved too, as the energy of a mode."""
    products = np.outer(multipliers, multipliers)[np.triu_indices(len(multipliers), 1)]
    return bool(np.any(np.abs(products - 1) <= ROOT_EPS))


def backwards(function: Map[S], start: np.ndarray, tolerance: float) -> np.ndarray:
    """The point to which the inverse map leads. It stays on its level, and nears a point that repels.

    A return map is singular, and only points of its section are images. So each step finds a point two steps
    back, and takes the image of that.
    """
    point = start
    for _ in range(_MOST_STEPS_BACK):
        earlier = _two_steps_back(function, point, tolerance)
        if earlier is None or np.all(np.abs(earlier.image - point) <= earlier.noise):
            break
        point = earlier.image
    return point


def _two_steps_back(function: Map[S], target: np.ndarray, tolerance: float) -> S | None:
    """By the method of Gauss and Newton."""
    point = target
    was_close = False
    for _ in range(_MOST_CORRECTIONS):
        if (first := function(point, tolerance)) is None:
            return None
        if (second := function(first.image, tolerance)) is None:
            return None
        miss = target - second.image
        size = second.size
        is_close = bool(np.all(np.abs(miss) <= second.noise + np.abs(second.jacobian) @ first.noise))
        if is_close and was_close:
            return first
        slope = second.jacobian @ first.jacobian * size / size[:, None]
        step = np.linalg.lstsq(slope, miss / size, ROOT_EPS)[0] * size
        point = np.where(first.is_exact, point, point + step)
        was_close = is_close
    return None
