"""What lies to either side of a variable that the map seems to set to a constant.

At 0, the map x -> where(x > 0, 2 x, 0) has the same Jacobian as one that clears a flag. The box of the fixed
point has no width in such a variable, so its corners do not show that every x > 0 grows.
"""

import numpy as np

from sthybrid.numerics.fixed_points.bound import FixedPoint
from sthybrid.numerics.fixed_points.linearisation import Map, S
from sthybrid.numerics.precision import BAND, CLEAR

_FORGOTTEN = 0.01  # share of a nudge. What comes back of it below that may be rounding


def one_sided_growth(function: Map[S], found: FixedPoint[S]) -> float:
    """The largest factor by which a step multiplies a nudge to such a variable. It is infinite at a jump."""
    sample = found.sample
    nudges = np.diag(BAND * found.linear.noise)[sample.is_exact & sample.is_reset]
    return max((_growth(function, found, nudge) for nudge in (*nudges, *-nudges)), default=0.0)


def _growth(function: Map[S], found: FixedPoint[S], nudge: np.ndarray) -> float:
    """A nudge may pass through the other such variables before it comes back, so it is followed that long."""
    centre = found.sample.point
    own = int(np.abs(nudge).argmax())
    is_constant = found.sample.is_exact & found.sample.is_reset
    point = centre + nudge
    slope = np.eye(len(centre))
    growth = 0.0
    comes_back = False
    for steps in range(1, int(is_constant.sum()) + 2):
        sample = function(point, found.tolerance)
        if sample is None:
            break
        if np.all((sample.image == centre)[is_constant]):
            return 0.0
        offset = sample.image - centre
        comes_back |= bool(abs(offset[own]) > _FORGOTTEN * abs(nudge[own]))
        unexplained = offset - sample.jacobian @ (point - centre)
        if abs(unexplained[own]) > CLEAR * abs(nudge[own]):
            growth = np.inf
        slope = found.linear.in_units(sample.jacobian) @ slope
        if not np.isfinite(slope).all():
            return np.inf
        growth = max(growth, float(np.abs(np.linalg.eigvals(slope)).max() ** (1 / steps)))
        point = sample.image
    # A true flag forgets the nudge, whatever a test such as q == 1 has made of it in the other variables.
    return growth if comes_back else 0.0
