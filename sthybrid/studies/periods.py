"""The best period in hindsight: the fewest equal steps that keep the guarantee once the run has settled."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import goal_of
from sthybrid.numerics.maximise import Panels
from sthybrid.numerics.precision import float64
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.sampling.closed_form import closed_form_stretch
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.error import errors_at
from sthybrid.tracking.verify.hessians import ACCURACY
from sthybrid.tracking.verify.search import SearchPoints, search
from sthybrid.tracking.verify.values import lyapunov_at

_MOST_SAMPLES = 2**17
_FURTHER = 8  # a count is the fewest once this many below it fail: a lucky period can beat a shorter one
_PANELS = 1024


@float64
def best_period(problem: TrackingProblem, settled: float, interrupted: Callable[[], bool]) -> float:
    """The longest period found at which `periodic` keeps epsilon or max_error from `settled` on."""
    setup = Setup.of(problem.replace(trigger="periodic", period=1.0))
    span = problem.settings["t_end"] - problem.settings["t0"]

    works = lambda count: interrupted() or _keeps(setup.changed(period=span / count), count, settled)
    goal = f"{goal_of(problem.settings)} from t = {settled:.4g} on"
    return float(span / fewest_samples(works, problem.settings, goal, interrupted))


def fewest_samples(
    works: Callable[[int], bool], settings: Mapping[str, Any], goal: str, interrupted: Callable[[], bool]
) -> int:
    """The least number of equal steps found that `works`, which means that it keeps the `goal`."""
    works, low, high = functools.cache(works), 0, 1
    while not works(high):
        if high >= min(_MOST_SAMPLES, settings["max_jumps"]):
            raise ModelError(f"No period keeps {goal} with up to {high:,} samples.")
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if works(middle) else (middle, high)
    while fewer := [count for count in range(max(high - _FURTHER, 1), high) if works(count)]:
        high = 1 if interrupted() else fewer[0]
    return high


def _keeps(setup: Setup, count: int, settled: float) -> bool:
    objective, numbers = setup.objective, setup.numbers
    table, _, _, status, _ = closed_form_stretch(
        setup, objective.extended(setup.problem.spec.x0), numbers.t0, count + 1, lambda *_: False
    )
    level = 1.0 if setup.trigger.radii else numbers.epsilon

    def measure(points: SearchPoints | Samples) -> Any:
        if setup.trigger.radii:
            error, rounding, _ = errors_at(objective, points.x, points.v, points.t, numbers.p, numbers.radii)
            return [error**2], [(2 * error + rounding) * rounding + ACCURACY * error**2]
        values = lyapunov_at(objective, points.x, points.v, points.t, numbers.p)
        return [values.V], [4 * np.sqrt(2 * values.V) * values.g_error]

    if status != "finished" or not np.all(measure(table[table.t >= settled])[0][0] <= level):
        return False
    panels = Panels.covering(table.step, table.step.sum() / _PANELS)
    panels = panels._replace(low=np.maximum(panels.low, settled - table.t[panels.segment]))
    maxima = search(setup, table, measure, panels.take(panels.low <= panels.high), overall=True)
    return bool(maxima.value.max() <= level and np.isinf(maxima.undefined).all())
