"""The error |x - x*| along a run with a max_error, against a minimiser found anew at each point."""

from typing import NamedTuple

import numpy as np

from sthybrid.numerics.maximise import Maxima, Panels
from sthybrid.numerics.precision import Array
from sthybrid.tracking.newton import norm
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.offset import offset
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.claims import Excess
from sthybrid.tracking.verify.hessians import ACCURACY
from sthybrid.tracking.verify.search import SearchPoints, search
from sthybrid.tracking.verify.values import at_points

_SAFETY = 8  # a step starts with the rounding of the one before, and the error bounds are of first order


class TrackingErrors(NamedTuple):
    """At some points. All are NaN where x* is not found."""

    error: np.ndarray  # the norm of (x - x*)/max_error
    rounding: np.ndarray  # a bound on how much of that is rounding
    distance: np.ndarray  # |x - x*|


def errors_at(
    objective: Objective, x: np.ndarray, v: np.ndarray, t: np.ndarray, p: np.ndarray, radii: np.ndarray
) -> TrackingErrors:
    def function(*point: Array) -> tuple[Array, ...]:
        at = offset(objective, *point)
        return at.error, _SAFETY * at.rounding, norm(at.gap)

    return TrackingErrors(*at_points("errors", objective, function, (x, v, t), p, radii, costly=True))


class ErrorSearch(NamedTuple):
    """What the search shows of each interval."""

    start: TrackingErrors
    end: TrackingErrors
    maxima: Maxima  # of the squares of the error and of the distance
    lost: float | None  # a time at which x* was not found

    @property
    def highest(self) -> Excess:
        error = np.sqrt(self.maxima.value[0].clip(0))
        return Excess(error, np.sqrt(error**2 + self.maxima.tolerance[0]) - error)


def search_errors(setup: Setup, table: Samples, panels: Panels) -> ErrorSearch:
    numbers = setup.numbers
    rows = np.arange(len(table))
    at = lambda points: errors_at(setup.objective, points.x, points.v, points.t, numbers.p, numbers.radii)
    lost: list[float] = []

    def measure(points: SearchPoints) -> tuple[list[np.ndarray], list[np.ndarray]]:
        found = at(points)
        lost.extend(points.t[np.isnan(found.error)][:1])
        error, rounding, distance = np.nan_to_num(found)
        pairs = (error, rounding), (distance, rounding * numbers.radii.max())
        return [a**2 for a, _ in pairs], [ACCURACY * a**2 + b * (2 * a + b) for a, b in pairs]

    maxima = search(setup, table, measure, panels, budget=16 * len(panels.segment) + 1000)
    start, end = (at(SearchPoints.on(table, rows, tau[None])) for tau in (0 * table.step, table.step))
    return ErrorSearch(start, end, maxima, float(min(lost)) if lost else None)
