"""From points of a sweep to their outcomes, in this process or on a worker of a cluster."""

import contextlib
import math
import threading
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.axes import Axis, Points, count_of
from sthybrid.core.model import Model, pinned
from sthybrid.core.run import Run
from sthybrid.core.simulation import simulate_quietly
from sthybrid.core.variants import variant_at
from sthybrid.studies.measures import Measures, measured, output_of
from sthybrid.studies.plan import Names

T = TypeVar("T")
Row = dict[str, object]
WARNED = "has warnings"  # a column of the outcomes that is no column of the sweep


class Outcomes(NamedTuple):
    """For each column a list, with one entry a point; and how long they took."""

    columns: dict[str, list[Any]]
    seconds: float


class _Stopped(BaseException):
    """Ends a run that the sweep no longer waits for."""


def names_of(model: Model, measures: Iterable[str] = ()) -> Names:
    spec = model.spec
    parts = model.driver.parts(model)
    return Names(
        model.kind, spec.parameter_names, spec.names, parts.modes, bool(parts.claims), tuple(measures)
    )


class Runner:
    """Runs blocks of points that agree in `sweeper.shared`. No outcome depends on the rest of its block."""

    def __init__(self, model: Model, axes: Sequence[Axis], measures: Measures) -> None:
        self.measures = measures
        self._model = pinned(model)
        self._axes = axes
        self._names = names_of(model, measures)
        self.sweeper = model.driver.sweeper(self._model, axes)
        self._keep = self.sweeper.keep(_keep_for(measures, model))

    def __call__(self, points: Points, stop: threading.Event | None = None) -> Outcomes | None:
        """The outcomes of a block, or None if `stop` was set on the way."""
        began = time.perf_counter()
        columns = {name: np.full(count_of(points), None) for name in (*self._names.outcomes, WARNED)}
        settings = self.sweeper.settings(points)
        if not self.measures:  # those read a result, and a batch makes none
            with contextlib.suppress(Exception):  # one by one, each run then gives its own reason
                self._enter_batches(columns, points)
        remaining = np.flatnonzero(np.equal(columns["status"], np.array(None)))
        try:
            for k in remaining.tolist():
                row = self._one(points, k, stop, settings)
                for name, column in columns.items():
                    column[k] = _plain(row.get(name))
        except _Stopped:
            return None
        lists = {name: column.tolist() for name, column in columns.items()}
        return Outcomes(lists, time.perf_counter() - began)

    def failure(self, message: str) -> Outcomes:
        """The outcome of one run that could not be made."""
        row = {"status": "error", "message": message}
        return Outcomes({name: [row.get(name)] for name in (*self._names.outcomes, WARNED)}, math.inf)

    def _one(self, points: Points, k: int, stop: threading.Event | None, settings: dict[str, str]) -> Row:
        def check(*_: object) -> None:
            if stop is not None and stop.is_set():
                raise _Stopped

        check()
        try:
            model = variant_at(self._model, self._axes, points, k)
            t_eval = model.settings.get("t_eval") if self.measures else None
            result = simulate_quietly(model, keep=self._keep, t_eval=t_eval, progress=check, **settings)
        except ModelError as error:
            return {"status": "refused", "message": str(error)}
        except Exception as error:
            return {"status": "error", "message": f"{type(error).__name__}: {error}"}
        return self._row_of(result)

    def _row_of(self, result: Run) -> Row:
        state = self._model.spec.layout.flatten(result.state, "state").tolist()
        row = {"status": result.status, "t": result.t, WARNED: bool(result.warnings)} | result.sweep_row()
        row |= self._final(state)
        own, missing = measured(self.measures, result)
        reasons = [] if result.status == "finished" else [result.message]
        row["message"] = " ".join([*reasons, *result.warnings, *missing])
        return row | own

    def _final(self, state: Iterable[T]) -> dict[str, T]:
        """The columns of the final state, from an entry for each variable."""
        return {f"final.{name}": x for name, x in zip(self._names.state, state, strict=True)}

    def _enter_batches(self, columns: dict[str, np.ndarray], points: Points) -> None:
        for rows, fields in self.sweeper.batches(points):
            if not len(rows):
                continue
            fields |= self._final(fields["state"].T)
            for name in columns.keys() & fields.keys():
                columns[name][rows] = _plain_column(fields[name])


def _keep_for(measures: Measures, model: Model) -> str:
    """How much of a run the user's columns need."""
    if not measures:
        return "summary"
    if all(map(output_of, measures.values())):
        return "jumps"  # the least that still has the final outputs
    return model.settings["keep"]


def _plain_column(values: np.ndarray) -> np.ndarray:
    """A column of a batch as objects, with its texts as `_plain` gives them and None for NaN."""
    if values.dtype.kind in "OU":
        plain = {text: _plain(text) for text in set(values.tolist())}
        values = np.array([plain[text] for text in values.tolist()], object)
    is_nan = values != values  # np.isnan takes no objects
    return np.where(is_nan, np.array(None), values.astype(object))


def _plain(value: object) -> object:
    """An entry as a CSV file gives it back: text on one line, and None for what is empty or not finite."""
    if isinstance(value, str):
        return " ".join(value.split())[:2000] or None
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
