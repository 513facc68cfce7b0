"""A map near one point: what it does there, how well that is known, and the step of Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from sthybrid.numerics.precision import EPS, ROOT_EPS

_ROUGHER = 10  # the error of a sample is measured against one with this many times its tolerance
_ROUNDING = 512 * EPS  # the relative error that rounding alone leaves in the many operations of a map


@dataclass(frozen=True, eq=False)
class MapSample:
    """A map at one point. A subclass can carry whatever else came of evaluating it."""

    point: np.ndarray
    image: np.ndarray
    jacobian: np.ndarray
    size: np.ndarray  # of each variable, and never 0. Errors are judged against it
    noise: np.ndarray  # the error to expect in each entry of the image
    accuracy: float  # the relative error to expect in the Jacobian

    @property
    def gap(self) -> np.ndarray:
        return self.image - self.point

    @property
    def is_reset(self) -> np.ndarray:
        """The variables that the map sets to a constant."""
        return np.count_nonzero(self.jacobian, axis=1) == 0

    @property
    def is_exact(self) -> np.ndarray:
        """The variables that repeat with no error at all, as a flag does. They must not be disturbed."""
        is_untouched = np.all(self.jacobian == np.eye(len(self.point)), axis=1)
        return (self.gap == 0) & (self.is_reset | is_untouched)

    def moved(self, step: np.ndarray) -> np.ndarray:
        """The point after a step. What is known exactly does not get the step's rounding."""
        return np.where(self.is_reset | self.is_exact, self.image, self.point + step)


S = TypeVar("S", bound=MapSample)
Map: TypeAlias = Callable[[np.ndarray, float], S | None]  # of a point and a tolerance; None where undefined


class Linearisation(Generic[S]):
    """The singular value decomposition of I - J, where J is the Jacobian in balanced `units`.

    A direction is *neutral* if its singular value is within the error of J. Its left singular vector is then
    the gradient of a quantity that the map conserves, or else changes by a constant.
    """

    def __init__(self, sample: S, rougher: S) -> None:
        self.sample = sample
        self.rougher = rougher
        self.units = balanced_units(sample.jacobian, sample.size)
        self.noise = sample.noise + np.abs(sample.image - rougher.image)
        slope = self.in_units(sample.jacobian)
        measured = np.linalg.norm(slope - self.in_units(rougher.jacobian), 2)
        self.slope_noise = float(measured + sample.accuracy * (1 + np.linalg.norm(slope, 2)))
        left, self._values, self._right = np.linalg.svd(np.eye(len(slope)) - slope)
        self._left = left.T
        self.is_neutral = self._values <= self.slope_noise
        gaps = self._left @ (sample.gap / self.units)
        noises = np.abs(self._left) @ (self.noise / self.units)
        self._is_closed = np.abs(gaps) <= noises
        self._rounding = _ROUNDING * (1 + float(np.linalg.norm(slope, 2)))
        # A gap that is too small to count as open may still be a drift, unless rounding explains it.
        may_drift = self._is_closed & (
            np.abs(gaps) > _ROUNDING * np.abs(self._left) @ (sample.size / self.units)
        )
        self._is_in_doubt = self.is_neutral & ((self._values > self._rounding) | may_drift)

    @classmethod
    def of(cls, function: Map[S], sample: S | None, tolerance: float) -> "Linearisation[S] | None":
        """At a sample that was taken with this tolerance. None if the map is undefined there."""
        if sample is None or (rougher := function(sample.point, _ROUGHER * tolerance)) is None:
            return None
        return cls(sample, rougher)

    def in_units(self, jacobian: np.ndarray) -> np.ndarray:
        return jacobian * self.units / self.units[:, None]

    def length(self, step: np.ndarray) -> float:
        return float(np.linalg.norm(step / self.units))

    @property
    def is_closed(self) -> bool:
        """Whether the image differs from the point by no more than its error."""
        return bool(self._is_closed.all())

    @property
    def is_solved(self) -> bool:
        """Whether that is so in every direction in which a step can help."""
        return bool(np.all(self._is_closed | self.is_neutral))

    @property
    def is_in_doubt(self) -> bool:
        """Whether a finer tolerance could show a neutral direction to be a slow drift or a weak attraction.

        It could not for a linear total, which a solver keeps to rounding at any tolerance.
        """
        return bool(self._is_in_doubt.any())

    @property
    def neutral_noise(self) -> float:
        """The error of the Jacobian in the neutral directions."""
        return self.slope_noise if self.is_in_doubt else self._rounding

    @property
    def conserved(self) -> np.ndarray:
        """One row for each neutral direction. The rows are orthonormal, and act on points in `units`."""
        return self._left[self.is_neutral]

    @property
    def weakest(self) -> np.ndarray:
        """Of the directions that are not neutral, the one in which the gap changes least."""
        directions = self._right[~self.is_neutral]
        return directions[-1] * self.units if len(directions) else np.zeros(len(self.units))

    def inverse(self) -> np.ndarray:
        """The matrix that turns a gap into the step that closes it and changes no conserved quantity."""
        return self._inverse(self.is_neutral)

    def cautious_inverse(self) -> np.ndarray:
        """The same, but it also holds a nearly neutral direction in which the gap is only noise.

        Beside a curved family of fixed points, dividing the one by the other would throw the point along it.
        """
        is_weak = self._values <= np.sqrt(self.slope_noise)
        return self._inverse(self.is_neutral | (is_weak & self._is_closed))

    def _inverse(self, is_held: np.ndarray) -> np.ndarray:
        equations = np.where(is_held[:, None], self._left, self._right)
        weights = np.divide(1, self._values, out=np.zeros(len(is_held)), where=~is_held)
        # The equations are singular if a symmetry leaves a whole family of fixed points on one level.
        inverse = np.linalg.pinv(equations, ROOT_EPS) @ (weights[:, None] * self._left)
        return inverse * self.units[:, None] / self.units


def balanced_units(jacobian: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The size of each variable, or what the sizes of the others make of it if that is more.

    Singular values depend on the units. By size alone, a speed of 1 that follows a position of 1e6 would give
    the Jacobian an entry of 1e6.
    """
    reach = np.abs(jacobian)
    reach /= max(1.0, np.abs(np.linalg.eigvals(reach)).max())
    units = size
    for _ in size:
        reached = np.max(reach * units, axis=1)
        if np.all(reached <= units):
            break
        units = np.maximum(units, reached)
    return units
