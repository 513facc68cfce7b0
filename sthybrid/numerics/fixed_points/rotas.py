"""Variables that go round a fixed list of values, as a toggled flag or a round robin does.

The map q -> 1 - q has the fixed point 1/2, but a flag that starts at 1 never comes nearer to it. Two steps
leave q untouched, whatever its value. That sets it apart from a period doubling, where two steps have a slope
of 1 at the fixed point alone.
"""

import numpy as np

from sthybrid.numerics.fixed_points.bound import FixedPoint
from sthybrid.numerics.fixed_points.linearisation import Map, S
from sthybrid.numerics.precision import BAND, EPS, ROOT_EPS

_LONGEST = 64  # steps in a round, unless there are more variables than that
_LEAST_SWING = 1e-6  # share of a variable's size. Within it, rounding can hide that the map is curved


class Rota:
    """The marked `variables` move away, and are all back after `length` steps."""

    def __init__(self, has_returned: np.ndarray) -> None:
        """`has_returned` has a row for each step and a column for each variable."""
        self.variables = np.flatnonzero(has_returned.any(axis=0))
        returns = has_returned[:, self.variables]
        together = np.count_nonzero(~returns, axis=1) == 0
        arrivals = np.flatnonzero(together[1:] & ~together[:-1]) + 2
        if len(arrivals):
            # The last round is taken, since the first may include a transient.
            self.length = int(np.diff(arrivals, prepend=0)[-1])
        else:
            self.length = int(np.lcm.reduce(returns.argmax(axis=0) + 1))


def rota_from(function: Map[S], start: np.ndarray, tolerance: float) -> Rota | None:
    """That of the variables which several steps of the map leave untouched, although fewer move them."""
    point = start
    identity = np.eye(len(start))
    slope = identity
    has_moved = np.zeros(len(start), bool)
    has_returned = []
    for steps in range(1, max(_LONGEST, len(start)) + 1):
        if (sample := function(point, tolerance)) is None:
            break
        point = sample.image
        size = sample.size
        with np.errstate(over="ignore", invalid="ignore"):
            slope = sample.jacobian @ slope
            is_untouched = np.abs(slope - identity) @ size <= steps * BAND * EPS * size
        has_moved |= np.abs(point - start) > _LEAST_SWING * size
        # The noise of a rough sample could otherwise pass a variable that has only just moved.
        is_back = np.abs(point - start) <= np.minimum(steps * sample.noise, _LEAST_SWING * size / BAND)
        has_returned.append(has_moved & is_back & is_untouched)
    return Rota(np.array(has_returned)) if np.any(has_returned) else None


def rota_around(function: Map[S], start: np.ndarray, found: FixedPoint[S]) -> Rota | None:
    """One that keeps the start from this fixed point. Its multipliers there are roots of unity."""
    values, left = np.linalg.eig(found.linear.in_units(found.sample.jacobian).T)
    turns = (np.abs(np.abs(values) - 1) <= ROOT_EPS) & (np.abs(values - 1) > ROOT_EPS)
    if not turns.any():
        return None
    # A flag may begin to toggle only when the other variables are near the fixed point.
    takes_part = np.any(np.abs(left[:, turns]) > ROOT_EPS, axis=1)
    nearer = np.where(takes_part, start, found.sample.point)
    return rota_from(function, start, found.tolerance) or rota_from(function, nearer, found.tolerance)
