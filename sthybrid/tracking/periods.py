"""The best period in hindsight: the fewest equal steps that keep the guarantee once the run has settled."""

from collections.abc import Callable

import numpy as np

from sthybrid.base.settings import goal_of
from sthybrid.core.periods import fewest_samples
from sthybrid.numerics.maximise import Panels
from sthybrid.numerics.precision import Array, float64
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.sampling.closed_form import closed_form_stretch
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.error import errors_at
from sthybrid.tracking.verify.hessians import ACCURACY
from sthybrid.tracking.verify.search import SearchPoints, search
from sthybrid.tracking.verify.values import lyapunov_at

_PANELS = 1024


@float64
def best_period(problem: TrackingProblem, settled: float, interrupted: Callable[[], bool]) -> float:
    """The longest period found at which `periodic` keeps epsilon or max_error from `settled` on."""
    setup = Setup.of(problem.replace(trigger="periodic", period=1.0))
    span = problem.settings["t_end"] - problem.settings["t0"]

    works = lambda count: interrupted() or _keeps(setup.changed(period=span / count), count, settled)
    goal = f"{goal_of(problem.settings)} from t = {settled:.4g} on"
    return float(span / fewest_samples(works, problem.settings, goal, interrupted))


def _keeps(setup: Setup, count: int, settled: float) -> bool:
    objective = setup.objective
    numbers = setup.numbers
    table, _, _, status, _ = closed_form_stretch(
        setup, objective.extended(setup.problem.spec.x0), numbers.t0, count + 1, lambda *_: False
    )
    level = 1.0 if setup.trigger.radii else numbers.epsilon  # errors are in units of max_error

    def measure(points: SearchPoints | Samples) -> tuple[list[Array], list[Array]]:
        if setup.trigger.radii:
            error, rounding, _ = errors_at(objective, points.x, points.v, points.t, numbers.p, numbers.radii)
            return [error**2], [(2 * error + rounding) * rounding + ACCURACY * error**2]
        values = lyapunov_at(objective, points.x, points.v, points.t, numbers.p)
        return [values.V], [4 * np.sqrt(2 * values.V) * values.g_error]

    if status != "finished":
        return False
    # A look at the samples alone is cheap, and spares most periods that fail the search between them.
    (at_samples,), _ = measure(table[table.t >= settled])
    if not np.all(at_samples <= level):
        return False
    panels = Panels.covering(table.step, table.step.sum() / _PANELS)
    panels = panels._replace(low=np.maximum(panels.low, settled - table.t[panels.segment]))
    maxima = search(setup, table, measure, panels.take(panels.low <= panels.high), overall=True)
    return bool(maxima.value.max() <= level and np.isinf(maxima.undefined).all())
