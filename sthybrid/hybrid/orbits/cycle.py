"""What a fixed point of the return map says of its orbit: the period, the multipliers and their errors."""

import numpy as np

from sthybrid.hybrid.engine.laps import Lap
from sthybrid.hybrid.orbits.return_map import Return, ReturnMap
from sthybrid.numerics.fixed_points.bound import FixedPoint
from sthybrid.numerics.fixed_points.linearisation import balanced_units
from sthybrid.numerics.fixed_points.sides import one_sided_growth
from sthybrid.numerics.precision import CLEAR, EPS, ROOT_EPS

_MOST_BEND = 0.1  # of the largest multiplier across the box, if the return map is smooth there


class Cycle:
    """Each error is read from the laps at the corners of the fixed point's box, and from a rougher lap."""

    def __init__(self, function: ReturnMap, found: FixedPoint[Return]) -> None:
        self.function = function
        self.found = found
        self.lap = found.sample.lap
        self.period = found.sample.lap.period
        self.is_in_family = bool(len(found.linear.conserved))
        self._corners = [corner.lap for corner in found.corners]
        rougher = found.linear.rougher.lap

        spread = max(abs(lap.period - self.period) for lap in (*self._corners, rougher))
        period_error = spread + found.sample.accuracy * self.period + EPS * abs(float(self.lap.end.t))
        self.error = max(found.error, period_error / self.period) if self.period > 0 else np.inf

        self._units = balanced_units(self.lap.jacobian, function.sizes(self.lap))
        self._felt = self._felt_directions()
        radii = [self._spectral_radius(lap) for lap in (self.lap, *self._corners)]
        doubt = abs(radii[0] - self._spectral_radius(rougher))
        doubt += found.sample.accuracy * (1 + float(np.linalg.norm(self._slope(self.lap), 2)))
        if max(radii) < 1 and not self.is_in_family:
            radii.append(max(radii[0], one_sided_growth(function, found)))
        self.is_stable = max(radii) + doubt < 1 and not self.is_in_family
        self.is_marginal = not self.is_stable and min(radii) - doubt <= 1
        self.is_at_kink = max(radii) - min(radii) > _MOST_BEND + doubt

    @property
    def multipliers(self) -> np.ndarray:
        """Largest first, and without the trivial one."""
        slope = self._slope(self.lap)
        values = np.linalg.eigvals(slope)
        values = values[np.argsort(-np.abs(values), kind="stable")]
        # A start that is moved along the flow comes back to the same point, which gives a multiplier of 0.
        singular = np.linalg.svdvals(slope)
        is_free = self.function.unknown[-1] or not self.function.is_clocked(self.lap)
        if is_free and singular[-1] <= ROOT_EPS * max(1.0, singular[0]):
            values = values[:-1]
        # Rounding can split a repeated real multiplier into a complex pair.
        is_real = np.all(np.abs(values.imag) <= CLEAR * EPS * singular[0])
        return values.real if is_real else values

    @property
    def is_transversal(self) -> bool:
        """Whether the orbit surely crosses its section, and is not an equilibrium within its error.

        The time of the firing depends on the state inversely as the speed of the crossing. Around an
        equilibrium that speed is several times higher at every corner of the box.
        """
        if self.function.is_clocked(self.lap):
            return True
        here = self.function.timing(self.lap)
        corners = map(self.function.timing, self._corners)
        return any(here[corner.argmax()] <= 2 * corner.max() for corner in corners)

    def _felt_directions(self) -> np.ndarray:
        """Orthonormal rows: the unknowns, and those changes of ignored variables that ever act on the orbit.

        The distance to the next kick is such a change. A counter is not, and neither is a shift of all the
        positions of a walker. This is the observable subspace of linear systems theory.
        """
        unknown = self.function.unknown
        slope = self._in_units(self.lap)
        is_ignored = np.append(~self.function.repeats, False)
        felt, new = np.zeros((0, len(slope))), slope[~is_ignored] * is_ignored
        while len(new):
            _, strengths, directions = np.linalg.svd(new - new @ felt.T @ felt, full_matrices=False)
            directions = directions[strengths > ROOT_EPS * max(1.0, np.abs(new).max())]
            felt, new = np.vstack([felt, directions]), directions @ slope * is_ignored
        return np.vstack([np.eye(len(slope))[unknown], felt])

    def _in_units(self, lap: Lap) -> np.ndarray:
        return lap.jacobian * self._units / self._units[:, None]

    def _slope(self, lap: Lap) -> np.ndarray:
        return self._felt @ self._in_units(lap) @ self._felt.T

    def _spectral_radius(self, lap: Lap) -> float:
        return float(np.abs(np.linalg.eigvals(self._slope(lap))).max())
