"""Newton's method for a fixed point, at ever finer tolerances."""

from collections.abc import Iterator

import numpy as np

from sthybrid.numerics.fixed_points.bound import FixedPoint, bounded
from sthybrid.numerics.fixed_points.linearisation import Linearisation, Map, MapSample, S

_MOST_STEPS = 60
_HALVINGS = 6  # of one step
_FINER = 100  # the ratio of one tolerance to the next
_STRIDE = 0.25  # the longest step of `approach`, as a share of each variable's size


class NoFixedPointError(Exception):
    """The search has failed. `last` is where it ended, or None if it could not begin."""

    def __init__(self, last: MapSample | None) -> None:
        super().__init__()
        self.last = last


class UndefinedError(NoFixedPointError):
    """The search has left the domain of the map."""


class OpenGapError(NoFixedPointError):
    """The image still differs from the point."""


class UnboundedError(NoFixedPointError):
    """The gap is as small as its error, but that does not show that a fixed point is near."""


def refinements(
    function: Map[S], start: np.ndarray, tolerance: float, finest: float
) -> Iterator[FixedPoint[S]]:
    """The fixed point with ever smaller bounds on its error, for the caller to stop at one that will do.

    It gives at least one, or raises a NoFixedPointError.
    """
    point = start
    has_found = False
    while True:
        is_finest = tolerance <= finest
        linear = _solved(function, point, tolerance, is_finest)
        if is_finest or not linear.is_in_doubt:
            if not linear.is_closed:
                raise OpenGapError(linear.sample)
            if (found := bounded(function, linear, tolerance)) is not None:
                has_found = True
                yield found
        if is_finest:
            break
        point = linear.sample.point
        tolerance = finest if linear.is_in_doubt else max(tolerance / _FINER, finest)
    if not has_found:
        raise UnboundedError(linear.sample)


def _solved(function: Map[S], point: np.ndarray, tolerance: float, is_finest: bool) -> Linearisation[S]:
    """Step until no step can help, and then once more, since the noise is seldom as large as its bound.

    It ends early where the next step would need a finer tolerance.
    """
    linear = Linearisation.of(function, function(point, tolerance), tolerance)
    was_solved = False
    if linear is None:
        raise UndefinedError(None)
    for _ in range(_MOST_STEPS):
        if linear.is_solved and was_solved:
            return linear
        if linear.is_in_doubt and not is_finest:
            return linear
        following = Linearisation.of(function, _next(function, linear, tolerance), tolerance)
        if following is None:
            raise UndefinedError(linear.sample)
        linear, was_solved = following, linear.is_solved
    raise OpenGapError(linear.sample)


def _next(function: Map[S], linear: Linearisation[S], tolerance: float) -> S | None:
    """A step is halved until it shortens the next one. If that fails, the map itself takes a step."""
    sample = linear.sample
    inverse = linear.cautious_inverse()
    step = inverse @ sample.gap
    for share in 0.5 ** np.arange(_HALVINGS):
        tried = function(sample.moved(share * step), tolerance)
        if tried and (linear.is_solved or linear.length(inverse @ tried.gap) < linear.length(step)):
            return tried
    return function(sample.image, tolerance)


def approach(function: Map[S], point: np.ndarray, tolerance: float, finest: float) -> np.ndarray:
    """A point nearer to where iterating the map would lead, however slowly it would get there.

    Newton's method is drawn to a repelling point as much as to an attracting one. These steps are implicit
    Euler steps along the iteration, short enough to lead away from a point that repels.
    """
    for _ in range(_MOST_STEPS):
        linear = Linearisation.of(function, function(point, tolerance), tolerance)
        if linear is not None and linear.is_in_doubt and tolerance > finest:
            tolerance = finest
            continue
        if linear is None or linear.is_solved:
            break
        sample = linear.sample
        slope = linear.in_units(linear.sample.jacobian)
        growth = np.linalg.eigvals(slope).real.max() - 1
        shift = 2 * max(growth, linear.slope_noise)
        step = np.linalg.solve((1 + shift) * np.eye(len(point)) - slope, sample.gap / linear.units)
        point = sample.moved(step * linear.units / max(1.0, np.abs(step).max() / _STRIDE))
    return point
