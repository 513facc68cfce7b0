"""A bound on the distance from a point to a true fixed point.

A small gap says little: a spiral that closes ever more slowly has gaps as small as one likes. So this applies
Krawczyk's test. With G the inverse of I - J, the map y -> y + G gap(y) has the same fixed points. If it takes
a box into itself, whatever the errors of evaluation, then the box holds one by Brouwer's theorem.

The test is made at a few corners of the box, and so it is no proof.
"""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from sthybrid.numerics.fixed_points.linearisation import Linearisation, Map, S

_ROOM = 4  # the box is this many times the error of first order, which leaves the rest for curvature
_WIDEST = 0.1  # share of a variable's size. A few corners would say little of a wider box
_MOST_DRIFT = 1e-6  # a Jacobian with a larger error cannot show that anything is conserved
_TRIES = 3  # at a kink one variable's error passes to another, so a box that fails may pass once widened


@dataclass(frozen=True, eq=False)
class FixedPoint(Generic[S]):
    """A true fixed point lies within `radius` of the sample's point, in each variable."""

    linear: Linearisation[S]
    radius: np.ndarray
    corners: list[S]  # the map at corners of that box
    tolerance: float

    @property
    def sample(self) -> S:
        return self.linear.sample

    @property
    def error(self) -> float:
        """The largest radius, as a share of its variable's size."""
        return float(np.max(self.radius / self.sample.size))


def bounded(function: Map[S], linear: Linearisation[S], tolerance: float) -> FixedPoint[S] | None:
    """The point with a bound on its error, or None if no box around it passes the test."""
    if linear.is_neutral.any() and linear.neutral_noise > _MOST_DRIFT:
        return None
    sample = linear.sample
    inverse = linear.inverse()
    step = inverse @ sample.gap
    doubt = np.abs(inverse) @ linear.noise
    radius = _ROOM * (np.abs(step) + doubt)
    # The worst corners lie towards the fixed point, and where the map holds it most weakly.
    signs = np.unique([np.where(way < 0, -1, 1) for way in (step, linear.weakest)], axis=0)
    signs = np.unique(np.vstack([signs, -signs]), axis=0) * ~sample.is_exact
    for _ in range(_TRIES):
        if np.any((radius > _WIDEST * sample.size) & ~sample.is_exact):
            return None
        tried = [_corner(function, sample.point, sign * radius, tolerance) for sign in signs]
        corners = [corner for corner in tried if corner is not None]
        if len(corners) < len(tried):
            return None
        # Each is the corner's gap less the part that the Jacobian explains.
        rests = [c.image - sample.point - sample.jacobian @ (c.point - sample.point) for c in corners]
        reach = np.max([np.abs(inverse @ rest) for rest in rests], axis=0) + doubt
        if np.all((reach <= radius) | sample.is_exact):
            return FixedPoint(linear, np.where(sample.is_exact, 0.0, radius), corners, tolerance)
        radius = np.maximum(radius, 2 * reach)
    return None


def _corner(function: Map[S], point: np.ndarray, offset: np.ndarray, tolerance: float) -> S | None:
    """If the map is undefined there, the box is cut off at 0, as for a concentration that has died out."""
    corner = point + offset
    sample = function(corner, tolerance)
    changes_sign = (corner < 0) != (point < 0)
    if sample is None and changes_sign.any():
        return function(np.where(changes_sign, 0.0, corner), tolerance)
    return sample
