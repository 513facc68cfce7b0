"""The state at the times that the setting t_eval chooses."""

import collections
import functools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import MOST_TIMES, is_traced
from sthybrid.base.times import rounding_of_time
from sthybrid.core.arc import Arc


def chosen_times(settings: Mapping[str, Any]) -> Any:
    """Those of t_eval as an array, or None if it is not set."""
    given, t0, t_end = settings.get("t_eval"), settings["t0"], settings["t_end"]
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
    for t in times[(times < t0 - slack) | (times > t_end + slack)]:
        raise ModelError(
            f"t_eval has the time {t:.15g}, outside the run from t0 = {t0:g} to t_end = {t_end:g}."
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


class WithStates:
    """What every kind of result knows of t_eval. A run that keeps no whole arc sets `_rows` itself."""

    @property
    def times(self) -> np.ndarray | None:
        """The times of t_eval, or None."""
        return (model := self.model) and chosen_times(model.settings)  # type: ignore[attr-defined]

    @property
    def states(self) -> Any:
        """The state at those times, after any jumps there. It is NaN beyond an early end of the run."""
        return None if self._rows is None else self.model._layout.unflatten(self._rows.copy())  # type: ignore[attr-defined]

    @cached_property
    def _rows(self) -> np.ndarray | None:
        result: Any = self
        if (times := self.times) is None:
            return None
        rows = np.full((len(times), result.model._layout.size), np.nan)
        return rows if result.arc is None else fill(rows, result.arc, times, result.arc.t0)


def with_fields(result: Any, **fields: Any) -> Any:
    """A traced result with further fields, which only some models and settings give."""
    kind: Any = type(result)
    return _longer(kind, *fields)(*result, *fields.values())


@functools.cache
def _longer(kind: Any, *names: str) -> Any:
    return collections.namedtuple(kind.__name__, (*kind._fields, *names))
