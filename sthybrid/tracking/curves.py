"""The curves of a run, evaluated at any times: what figures are drawn from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sthybrid.base.errors import ModelError
from sthybrid.base.times import as_floats
from sthybrid.files.frames import frame_of_arrays
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.problem import TrackingProblem, radii_of
from sthybrid.tracking.sampling.table import Samples, envelope_of
from sthybrid.tracking.setup import epsilon_of, trigger_of, unit_of
from sthybrid.tracking.slack import parameters_of
from sthybrid.tracking.verify.values import lyapunov_at, optimum_at

if TYPE_CHECKING:
    from sthybrid.tracking.result import TrackingResult


@dataclass(frozen=True, eq=False)
class Curves:
    """Arrays shaped like `t`; states have one more axis, for the variables.

    A curve that the run does not have is None. `ideal` and `optimum` are NaN where they were not found.
    """

    t: np.ndarray
    k: np.ndarray
    x: np.ndarray
    ideal: np.ndarray | None
    optimum: np.ndarray
    V: np.ndarray
    rate: np.ndarray  # V'
    bound: np.ndarray | None  # on V: psi_k, or what takes its place
    rate_bound: np.ndarray | None  # on V': phi_k
    # |x - x*|, or the norm of (x - x*)/max_error if each variable has its own.
    error: np.ndarray | None = None
    error_bound: np.ndarray | None = None  # with a max_error

    def to_pandas(self) -> Any:
        """A DataFrame with one row a time."""
        return frame_of_arrays(vars(self), self.t.ndim)


class Bounds(NamedTuple):
    """What the trigger promised of V, of V' and of the error. A bound that it lacks is None."""

    V: np.ndarray | None
    rate: np.ndarray | None
    error: np.ndarray | None


def bounds_at(result: "TrackingResult", table: Samples, k: np.ndarray, tau: np.ndarray) -> Bounds:
    """At t_k + tau. They need no objective."""
    problem = result.model
    trigger = trigger_of(result.model)
    epsilon = epsilon_of(problem, result.constants)
    envelope = envelope_of(table, problem.settings.get("alpha", 0.0), epsilon, k)
    with np.errstate(all="ignore"):
        V = np.asarray(trigger.bound(envelope, tau)) if trigger.bounds_V else None
        rate = np.asarray(trigger.rate(envelope, tau)) if trigger.bounds_rate else None
        if not (trigger.radii and trigger.promises):
            return Bounds(V, rate, None)
        # The bound in units of max_error. The term in tau only gives the ceiling its shape.
        relative = envelope.ceiling + 0 * tau if V is None else np.sqrt(V / epsilon)
        return Bounds(V, rate, unit_of(problem) * relative)


def error_of(problem: TrackingProblem, gap: np.ndarray) -> np.ndarray:
    """The error of `Curves`, from x - x* along the last axis."""
    radii = radii_of(problem)
    return np.hypot.reduce(gap * (unit_of(problem) / radii if len(radii) else 1.0), axis=-1, initial=0.0)


def curves_at(result: "TrackingResult", table: Samples, t: ArrayLike, k: ArrayLike | None) -> Curves:
    problem = result.model
    ideal = result.ideal
    times, rows = _places(table, result.t, t, k)
    shape = times.shape
    t = times.ravel()
    k = rows.ravel()
    tau = t - table.t[k]
    x = table.x[k] + table.v[k] * tau[:, None]
    objective = Objective.of(problem)
    seen = t
    if objective.stops_at_breaks:  # the end of a step sees the objective as it was before a break there
        seen = np.minimum(t, table.t[k] + objective.claimed(table.t[k], table.step[k]))
    p = parameters_of(objective, problem)
    size = objective.variables
    values = lyapunov_at(objective, x, table.v[k], seen, p)
    bounds = Bounds(
        *(None if bound is None else bound.reshape(shape) for bound in bounds_at(result, table, k, tau))
    )
    optimum = optimum_at(objective, x, seen, p, radii_of(problem))[:, :size]
    flow = None
    if ideal is not None:
        flow = np.where((t <= ideal.t_end)[:, None], ideal(np.minimum(t, ideal.t_end)), np.nan)
    return Curves(
        t=times,
        k=rows,
        x=x[:, :size].reshape(*shape, size),
        ideal=None if flow is None else flow.reshape(*shape, size),
        optimum=optimum.reshape(*shape, size),
        V=np.reshape(values.V, shape),
        rate=np.reshape(values.rate, shape),
        bound=bounds.V,
        rate_bound=bounds.rate,
        error=error_of(problem, x[:, :size] - optimum).reshape(shape),
        error_bound=bounds.error,
    )


def _places(table: Samples, end: float, t: ArrayLike, k: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """Times and their intervals, of one shape."""
    t = as_floats("t", t)
    rows = np.maximum(np.searchsorted(table.t, t, side="right") - 1, 0) if k is None else np.asarray(k)
    if rows.dtype.kind not in "iu" or np.any((rows < 0) | (rows >= len(table))):
        raise ModelError(f"k must be a whole number from 0 to {len(table) - 1}, not {k!s}.")
    t, rows = np.broadcast_arrays(t, rows)
    low, high = table.t[rows], np.append(table.t[1:], end)[rows]
    slack = 4 * np.spacing(np.maximum(abs(low), abs(high)))
    outside = t[~((low - slack <= t) & (t <= high + slack))]
    if len(outside):
        span = "the run" if k is None else "its interval"
        raise ModelError(f"t = {outside[0]:.17g} lies outside {span}.")
    return np.asarray(np.clip(t, low, high)), rows.copy()
