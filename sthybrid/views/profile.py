"""V, the error, their bounds and x* along a tracking run, at the points at which they are drawn."""

import math
from typing import Any, NamedTuple

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.arc import record_of
from sthybrid.core.unsaved import UnsavedFunction
from sthybrid.numerics.precision import float64
from sthybrid.tracking.curves import bounds_at
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.problem import radii_of
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.setup import epsilon_of, unit_of
from sthybrid.tracking.slack import parameters_of
from sthybrid.tracking.verify.error import errors_at
from sthybrid.tracking.verify.values import lyapunov_at, optimum_at
from sthybrid.views import lines
from sthybrid.views.figure_data import Profile
from sthybrid.views.subjects import arc_of, table_of

_MOST_INTERVALS = 10_000


class Intervals(NamedTuple):
    """Curves with one row for each of the intervals k. A bound that the trigger lacks is None."""

    k: np.ndarray
    t: np.ndarray
    tau: np.ndarray
    V: np.ndarray
    rate: np.ndarray
    error: np.ndarray | None  # with a max_error
    bound: np.ndarray | None
    rate_bound: np.ndarray | None
    error_bound: np.ndarray | None


class Measure(NamedTuple):
    """V or the error on some intervals, with its bound and the level that the run should keep it under."""

    name: str
    values: np.ndarray
    bound_name: str
    bound: np.ndarray | None
    level_name: str
    level: float


def lyapunov_of(result: TrackingResult, curves: Intervals) -> Measure:
    name = "bound" if curves.rate_bound is None else "ψₖ"
    return Measure("V", curves.V, name, curves.bound, "ε", epsilon_of(result.model, result.constants))


def measure_of(result: TrackingResult, curves: Intervals) -> Measure:
    """What the run was asked to keep small: the error if it has a max_error, and otherwise V."""
    if curves.error is None:
        return lyapunov_of(result, curves)
    name = "|(x − x*)/max_error|" if isinstance(result.model.settings["max_error"], tuple) else "|x − x*|"
    return Measure(name, curves.error, "bound", curves.error_bound, "max_error", unit_of(result.model))


@float64
def profile_of(result: TrackingResult) -> Profile:
    """Of a run that took a sample. For a long run it covers some of the intervals."""
    if not isinstance(result.figure_cache.data, Profile):
        table = table_of(result)
        size = len(result.model.spec.names)
        wanted = [check.interval for check in result.checks if check.interval is not None]
        most = int(np.clip(200_000 // size, 200, _MOST_INTERVALS))
        k = lines.chosen(np.append(table.t, result.t), most, wanted + result.violated_intervals)
        count = max(9, int(800 / math.sqrt(len(k))))
        if "max_error" in result.model.settings:  # each point then costs a few factorisations
            count = int(np.clip(2e9 / size**3 / len(k), 5, count))
        tau, V, rate, error = _measured(result, k, count)
        result.figure_cache.data = Profile(k, tau, V, rate, *_optimum(result, k, count // 2), error)
    return result.figure_cache.data


def intervals_of(result: TrackingResult) -> Intervals:
    """The curves on all the intervals of the profile."""
    profile = profile_of(result)
    return _with_bounds(result, profile.k, profile.tau, profile.V, profile.rate, profile.error)


@float64
def interval_of(result: TrackingResult, k: int) -> Intervals:
    """The curves on one interval, as finely as the model or the saved run allows."""
    rows = np.array([k])
    if not isinstance(result.model.objective, UnsavedFunction):
        return _with_bounds(result, rows, *_measured(result, rows, 800))
    profile = profile_of(result)
    if not (own := profile.k == k).any():
        nearest = profile.k[np.argmin(abs(profile.k - k))]
        raise ModelError(
            f"V on interval {k} needs the objective, which was built in Python and so was not saved. This "
            f"run holds the curves of {len(profile.k)} intervals, of which the nearest is {nearest}."
        )
    error = None if profile.error is None else profile.error[own]
    return _with_bounds(result, rows, profile.tau[own], profile.V[own], profile.rate[own], error)


def worst_interval(result: TrackingResult) -> int:
    """The interval of the worst violation, or else that which ends nearest to its bound."""
    failed = [check.interval for check in result.checks if not check.holds and check.interval is not None]
    if failed:
        return failed[0]
    if result.violated_intervals:
        return result.violated_intervals[0]
    curves = intervals_of(result)
    measure = measure_of(result, curves) if curves.bound is None else lyapunov_of(result, curves)
    if measure.bound is None:
        return 0
    # V equals its bound at every t_k, so compare at the other end, and not where the run cut the interval.
    with np.errstate(all="ignore"):
        nearness = np.nan_to_num(measure.values[:, -1] / measure.bound[:, -1])[: max(1, len(curves.k) - 1)]
    return int(curves.k[np.argmax(nearness)])


def _optimum(result: TrackingResult, k: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and x* there: `count` points an interval, or fewer, since each costs a few factorisations."""
    arc = arc_of(result)
    budget = int(max(25, min(2e9 / len(arc.names) ** 3, 400_000 / len(arc.names))))
    record = record_of(arc)
    if (count := min(count, budget // len(k))) > 1:
        t = np.unique(np.linspace(record.times[k], record.times[k + 1], count))
    else:
        t = np.linspace(arc.t0, arc.t_end, budget)
    with np.errstate(all="ignore"):
        objective = Objective.of(result.model)
        p = parameters_of(objective, result.model)
        found = optimum_at(objective, objective.extended(arc(t)), t, p, radii_of(result.model))
    return t, found[:, : objective.variables]


def _measured(
    result: TrackingResult, k: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    """tau, V, V' and any error at `count` points an interval, among them the worst points of the checks."""
    table = table_of(result)
    objective = Objective.of(result.model)
    tau = objective.claimed(table.t[k], table.step[k])[:, None] * np.linspace(0, 1, count)
    for check in reversed(result.checks):
        for row in np.flatnonzero(k == check.interval):
            if 0 < (worst := check.t - table.t[k[row]]) < tau[row, -1]:
                tau[row, 1 + np.argmin(abs(tau[row, 1:-1] - worst))] = worst
    tau.sort(axis=1)
    rows = np.repeat(k, count)
    taus = tau.ravel()
    with np.errstate(all="ignore"):
        x = table.x[rows] + table.v[rows] * taus[:, None]
    points = (x, table.v[rows], table.t[rows] + taus, parameters_of(objective, result.model))
    error = None
    if len(radii := radii_of(result.model)):
        error = errors_at(objective, *points, radii).error.reshape(tau.shape) * unit_of(result.model)
    values = lyapunov_at(objective, *points)
    return tau, np.reshape(values.V, tau.shape), np.reshape(values.rate, tau.shape), error


def _with_bounds(
    result: TrackingResult, k: np.ndarray, tau: np.ndarray, *values: np.ndarray | None
) -> Intervals:
    table = table_of(result)
    curves = *values, *bounds_at(result, table, k[:, None], tau)
    drawn: Any = (None if curve is None else lines.drawable(curve) for curve in curves)
    return Intervals(k, table.t[k, None] + tau, tau, *drawn)
