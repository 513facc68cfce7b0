"""The state at the times that the setting t_eval chooses."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import MOST_TIMES, is_traced
from sthybrid.base.times import rounding_of_time
from sthybrid.core.arc import Arc


def chosen_times(settings: Mapping[str, Any]) -> Any:
    """Those of t_eval as an array, or None if it is not set."""
    given = settings.get("t_eval")
    t0 = settings["t0"]
    t_end = settings["t_end"]
    if given is None or is_traced(given):
        return given
    if is_traced(t0) or is_traced(t_end):
        if isinstance(given, dict):
            raise ModelError(
                "t0 or t_end is traced by jit, vmap or grad, so the number of evenly spaced times is not "
                "known. t_eval must list its times, as in t_eval=[0, 0.5, 1]."
            )
        return np.array(given)
    slack = rounding_of_time(t_end, t0)
    if isinstance(given, dict):
        if (count := (t_end + slack - t0) / given["every"]) >= MOST_TIMES:
            raise ModelError(
                f"t_eval asks for the state at {count:.3g} times, and the limit is {MOST_TIMES:,}. Space "
                "them more widely."
            )
        return t0 + given["every"] * np.arange(math.floor(count) + 1)
    times = np.array(given)
    outside = times[(times < t0 - slack) | (times > t_end + slack)]
    if len(outside):
        raise ModelError(
            f"t_eval has the time {outside[0]:.15g}, outside the run from t0 = {t0:g} to t_end = {t_end:g}."
        )
    return times


def are_on(arc: Arc, times: np.ndarray, t0: float) -> np.ndarray:
    """Which times lie on this part of a run that began at t0."""
    slack = rounding_of_time(times, t0)
    return (times >= arc.t0 - slack) & (times <= arc.t_end + slack)


def fill(states: np.ndarray, arc: Arc, times: np.ndarray, t0: float) -> np.ndarray:
    """Write the rows of `states` whose times lie on the arc."""
    rows = are_on(arc, times, t0)
    states[rows] = arc(np.clip(times[rows], arc.t0, arc.t_end))
    return states
