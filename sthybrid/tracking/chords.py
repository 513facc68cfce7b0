"""Looking for a point inside the feasible set at which f bends down.

A run sees the curvature of f only near the minimum that it follows, and a lower one may lie across the set.
So f is examined along chords of the set. Finding nothing proves nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sthybrid.compiler.kernels import kernel
from sthybrid.numerics.tracing.rounding import with_magnitude
from sthybrid.tracking.admissible import infeasibility, nonconvexity
from sthybrid.tracking.constraints import Constraints
from sthybrid.tracking.curvature import downward_way, free_directions
from sthybrid.tracking.objective import Objective

_POINTS = 4  # on each chord
_NEAREST, _FARTHEST = 1e-12, 1e9  # in units of 1 + |x0|. A set that reaches farther counts as unbounded.
_BISECTIONS = 10  # of the logarithm of a distance, which is then known to within 5%
_ALMOST = 0.999  # of the way to an edge
_SPREADS = 0.5 ** np.arange(1, 21)  # shares of the way to the nearer edge, over which values are compared
_NOTICEABLE = 1e-12  # a bulge of f, as a share of the terms that make up its values


@dataclass(frozen=True)
class _FeasibleSet:
    """At one time."""

    constraints: Constraints
    t: float
    q: np.ndarray
    size: float  # of a typical state

    def contains(self, x: np.ndarray) -> bool:
        return bool(np.all(self.constraints.at(x, self.t, self.q)[0].h < 0))

    def reach(self, x: np.ndarray, way: np.ndarray) -> float:
        """About how far the set extends from x along a unit vector, or inf."""
        values, slopes = self.constraints.at(x, self.t, self.q)
        rates = slopes.h @ way
        # A convex h lies above its tangent, so the edge comes no later than the tangent's zero.
        tangent = np.min(-values.h[rates > 0] / rates[rates > 0], initial=np.inf)
        far = min(_ALMOST * float(tangent), _FARTHEST * self.size)
        if self.contains(x + far * way):
            return far if far < _FARTHEST * self.size else np.inf
        near = _NEAREST * min(far, self.size)
        for _ in range(_BISECTIONS):
            middle = (near * far) ** 0.5
            if self.contains(x + middle * way):
                near = middle
            else:
                far = middle
        return near

    def ways(self, x: np.ndarray, random: np.random.Generator) -> Iterator[np.ndarray]:
        """Unit vectors that keep the equalities: to the analytic centre, along an axis, and at random."""
        values, slopes = self.constraints.at(x, self.t, self.q)
        free = free_directions(slopes.e)
        pushes = slopes.h / values.h[:, None] @ free.T
        if not (len(free) and np.isfinite(pushes).all()):
            return
        to_centre = np.linalg.lstsq(pushes, np.ones(len(pushes)))[0]  # a Gauss-Newton step on the barrier
        for way in to_centre @ free, random.choice(free), random.normal(size=len(free)) @ free:
            if (length := np.linalg.norm(way)) > 0:
                yield way / length


def concave_point_inside(
    objective: Objective, x: np.ndarray, times: list[float], q: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """The earliest feasible state that is found at which f is not convex, and its time.

    The search walks from x to the middle of one chord after another. It skips a chord that has no end.
    """
    constraints = objective.constraints
    random = np.random.default_rng(0)
    assert constraints is not None
    size = 1 + float(np.abs(x).max())
    for t in times:
        feasible = _FeasibleSet(constraints, t, q, size)
        x, fault = infeasibility(constraints, x, t, q)
        if fault or not feasible.contains(x):
            continue
        for way in feasible.ways(x, random):
            behind, ahead = feasible.reach(x, -way), feasible.reach(x, way)
            if np.isinf(behind + ahead):
                continue
            shares = (np.arange(_POINTS) + random.uniform(size=_POINTS)) / _POINTS
            for distance in shares * (behind + ahead) - behind:
                if _bulges(objective, feasible, point := x + distance * way):
                    return point, t
            if feasible.contains(middle := x + (ahead - behind) / 2 * way):
                x = middle
    return None


def _bulges(objective: Objective, feasible: _FeasibleSet, x: np.ndarray) -> bool:
    """Whether f bends down at x, and is higher there than its mean at two feasible points on either side.

    The Hessian alone would not do: where f is all but linear, as softplus is far out, its sign is rounding.
    """
    t = feasible.t
    q = feasible.q
    kkt = objective.kkt
    way = downward_way(objective, x, t, q)
    if way is None or not feasible.contains(x):
        return False
    if nonconvexity(feasible.constraints, x, t, q):  # the chord has crossed a pole, as that of 1/x <= 1
        return False
    value = kernel(("value and magnitude", kkt.key), lambda: with_magnitude(kkt.value))
    widest = min(feasible.reach(x, way), feasible.reach(x, -way), _FARTHEST * feasible.size)
    for spread in widest * _SPREADS:
        points = x - spread * way, x, x + spread * way
        values, magnitudes = np.array([value(kkt.extended(y), np.float64(t), q) for y in points]).T
        if not np.isfinite(values).all():
            continue
        if values[1] - values[0] / 2 - values[2] / 2 > _NOTICEABLE * magnitudes.sum():
            return True
    return False
