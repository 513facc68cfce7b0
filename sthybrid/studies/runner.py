"""From points of a sweep to their outcomes, in this process or on a worker of a cluster."""

import contextlib
import math
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import TABLES, TRIGGERS
from sthybrid.core.model import pinned
from sthybrid.core.simulation import simulate_quietly
from sthybrid.hybrid.engine import batch
from sthybrid.studies.measures import Measures, measured, output_of
from sthybrid.studies.plan import Axis, Names
from sthybrid.tracking.verify.batch import BATCHED, clean_runs

Points = Mapping[str, np.ndarray]
Row = dict[str, Any]
_SCOUTS = 16  # runs
WARNED = "has warnings"  # a column of the outcomes that is no column of the sweep


class Outcomes(NamedTuple):
    """For each column a list, with one entry a point; and how long they took."""

    columns: dict[str, list[Any]]
    seconds: float


class _Stopped(BaseException):
    """Ends a run that the sweep no longer waits for."""


def names_of(model: Any, measures: Iterable[str] = ()) -> Names:
    own = model.spec
    modes, claims = (getattr(model, part, ()) for part in ("modes", "claims"))
    return Names(model.kind, own.parameter_names, own.names, tuple(modes), bool(claims), tuple(measures))


class Runner:
    """Runs blocks of points that agree in the axes `shared`. No outcome depends on the rest of its block."""

    def __init__(self, model: Any, axes: Sequence[Axis], measures: Measures) -> None:
        self.measures = measures
        self._model, self._axes, self._names = pinned(model), axes, names_of(model, self.measures)
        self._keep = "arc" if model.kind == "loop" else "summary"  # a loop's difference needs both arcs
        if self.measures and model.kind != "loop":
            only_outputs = all(map(output_of, self.measures.values()))
            self._keep = "jumps" if only_outputs else model.settings["keep"]

    def derives(self, points: Points) -> bool:
        """Whether some of these runs derive their constants, which a block does once for all its runs."""
        if self._model.kind != "tracking" or self._model.region is None:
            return False
        settings = {axis.key: points[axis.name] for axis in self._axes if axis.table == "sampling"}
        triggers = set(settings.get("trigger", [self._model.settings["trigger"]]))
        asserted = {*self._model.bounds, *(axis.key for axis in self._axes if axis.table == "bounds")}
        return any(set(TRIGGERS[name].constants) - asserted for name in triggers)

    def shared(self, points: Points) -> list[Axis]:
        """The words, which choose the compiled code, and whatever derived constants depend on."""
        words = [axis for axis in self._axes if axis.is_word]
        if not self.derives(points):
            return words
        times = {("run", "t0"), ("run", "t_end"), ("sampling", "lag")}
        return words + [a for a in self._axes if a.table == "parameters" or (a.table, a.key) in times]

    def batches(self, points: Points) -> bool:
        """Whether a block is screened as one batch, which it is unless it needs the engine or x*."""
        settings = dict(self._model.spec.given) | {
            axis.key: points[axis.name][0] for axis in self._axes if axis.table in ("run", "sampling")
        }
        if self._model.kind != "tracking" or settings.get("trigger") == "event" or "max_error" in settings:
            return False
        for_engine = any(a.table == "run" and a.key not in (*BATCHED, "route") for a in self._axes)
        return settings.get("route", "events" if for_engine else "closed-form") == "closed-form"

    def __call__(self, points: Points, stop: threading.Event | None = None) -> Outcomes | None:
        """The outcomes of a block, or None if `stop` was set on the way."""
        began, count = time.perf_counter(), len(points[self._axes[0].name])
        columns: dict[str, Any] = {name: np.full(count, None) for name in (*self._names.outcomes, WARNED)}
        settings = {"route": "closed-form"} if self.batches(points) else {}
        with contextlib.suppress(Exception):  # one by one, each run then gives its own reason
            if settings and not self.measures:
                self._enter(columns, *self._clean_runs(points, count))
            elif self._model.kind == "automaton" and not self.measures:
                self._enter_automata(columns, points, count)
        try:
            for k in np.flatnonzero(np.equal(columns["status"], np.array(None))).tolist():
                row = self._one(points, k, stop, settings)
                for name, column in columns.items():
                    column[k] = _plain(row.get(name))
        except _Stopped:
            return None
        return Outcomes(
            {name: column.tolist() for name, column in columns.items()}, time.perf_counter() - began
        )

    def failure(self, message: str) -> Outcomes:
        """The outcome of one run that could not be made."""
        row = {"status": "error", "message": message}
        return Outcomes({name: [row.get(name)] for name in (*self._names.outcomes, WARNED)}, math.inf)

    def _at(self, model: Any, axes: Sequence[Axis], points: Points, k: int) -> Any:
        """`model` with these axes set as in point k. In a model from a file, its formulas follow."""
        entries = [axis for axis in axes if "[" in axis.key]
        if model.spec.derivations.formulas and 0 < len(entries) < len(axes):
            # A composition takes arrays whole, so their other entries must have followed by then.
            model = self._at(model, [axis for axis in axes if "[" not in axis.key], points, k)
            axes = entries
        changes: dict[str, Any] = {}
        for axis in axes:
            value = points[axis.name].item(k)
            if axis.table in ("run", "sampling"):
                changes[axis.key] = value
            else:
                changes.setdefault(axis.table, {})[axis.key] = value
        if model.spec.origin is None:
            parts = (
                ("state", model.spec.layout, model.spec.x0),
                ("parameters", model.spec.parameter_layout, model.spec.p),
            )
            for table, layout, vector in parts:
                if table in changes:
                    whole = layout.unflatten(self._filled(table, vector, changes[table], 1)[0])
                    if model.spec.derivations.formulas:  # what is set follows its formula no more
                        derived = {formula.name for formula in model.spec.derivations.formulas}
                        names = {key.partition("[")[0] for key in changes[table]}
                        whole = {
                            name: own for name, own in whole.items() if name in names or name not in derived
                        }
                    changes[table] = whole
        return model.replace(**changes)

    def _filled(self, table: str, vector: np.ndarray, values: Mapping[str, Any], count: int) -> np.ndarray:
        """`count` copies of a flat state or of flat parameters, with `values` in their places."""
        rows = np.tile(vector, (count, 1))
        for key, value in values.items():
            rows[:, getattr(self._names, table).index(key)] = value
        return rows

    def _one(self, points: Points, k: int, stop: threading.Event | None, settings: Row) -> Row:
        def check(*_: Any) -> None:
            if stop is not None and stop.is_set():
                raise _Stopped

        check()
        try:
            model = self._at(self._model, self._axes, points, k)
            result = simulate_quietly(
                model,
                keep=self._keep,
                t_eval=model.settings.get("t_eval") if self.measures else None,
                progress=check,
                **settings,
            )
        except ModelError as error:
            return {"status": "refused", "message": str(error)}
        except Exception as error:
            return {"status": "error", "message": f"{type(error).__name__}: {error}"}
        state = self._model.spec.layout.flatten(result.state, "state").tolist()
        row = {"status": result.status, "t": result.t, WARNED: bool(result.warnings)} | result.sweep_row()
        row |= {f"final.{name}": x for name, x in zip(self._names.state, state, strict=True)}
        own, missing = measured(self.measures, result)
        reasons = [] if result.status == "finished" else [result.message]
        return row | {"message": " ".join([*reasons, *result.warnings, *missing])} | own

    def _enter_automata(self, columns: dict[str, np.ndarray], points: Points, count: int) -> None:
        """A run that is not clean is made twice. So a few runs go first, to show whether any are."""
        for first, last in ((0, min(count, _SCOUTS)), (_SCOUTS, count)):
            if first >= last:
                return
            rows, fields = self._clean_automata(
                {name: own[first:last] for name, own in points.items()}, last - first
            )
            if not len(rows):
                return
            self._enter(columns, first + rows, fields)

    def _clean_automata(self, points: Points, count: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        free = [axis for axis in self._axes if not axis.is_word]
        model = self._at(self._model, self.shared(points), points, 0)
        if not (_is_read(model, free) or any(axis.table == "run" for axis in free)):
            return batch.clean_runs(model, *self._starts(model, free, points, count), {})
        if not (variants := self._variants(model, free, points, count)):
            return np.zeros(0, int), {}
        model = next(iter(variants.values()))
        rows, fields = batch.clean_runs(model, *_stacked(model, variants))
        return np.array(list(variants))[rows], fields

    def _starts(
        self, model: Any, axes: list[Axis], points: Points, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The flat state and parameters for each point."""
        of = lambda table: {axis.key: points[axis.name] for axis in axes if axis.table == table}
        return (
            self._filled("state", model.spec.x0, of("state"), count),
            self._filled("parameters", model.spec.p, of("parameters"), count),
        )

    def _variants(self, model: Any, axes: list[Axis], points: Points, count: int) -> dict[int, Any]:
        """The model at each point that it does not refuse."""
        variants = {}
        for k in range(count):
            with contextlib.suppress(ModelError):
                variants[k] = self._at(model, axes, points, k)
        return variants

    def _clean_runs(self, points: Points, count: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        shared = self.shared(points)
        free = [axis for axis in self._axes if axis not in shared]
        # A varied constant counts as asserted, so it is not derived, and it decides the default trigger.
        problem = self._model.replace(bounds={axis.key: 1.0 for axis in free if axis.table == "bounds"})
        problem = self._at(problem, shared, points, 0)
        if _is_read(problem, free):
            return self._clean_variants(problem, free, points, count)
        numbers = {a.key: points[a.name] for a in free if a.table in TABLES["tracking"] and a.key in BATCHED}
        return clean_runs(problem, *self._starts(problem, free, points, count), numbers)

    def _clean_variants(
        self, problem: Any, free: list[Axis], points: Points, count: int
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A batch in which the formulas of a file are worked out for each point."""
        variants = self._variants(problem, free, points, count)
        states, parameters, numbers = _stacked(problem, variants)
        moves_derivation = self.derives(points) and (
            numbers.keys() & {"t0", "t_end", "lag"}
            or np.any(parameters != problem.spec.p)
            or any(not np.array_equal(v.spec.box, problem.spec.box) for v in variants.values())
        )
        if not variants or numbers.keys() - BATCHED or moves_derivation:
            return np.zeros(0, int), {}
        rows, fields = clean_runs(problem, states, parameters, numbers)
        return np.array(list(variants))[rows], fields

    def _enter(self, columns: dict[str, np.ndarray], rows: np.ndarray, fields: dict[str, np.ndarray]) -> None:
        if len(rows):
            fields |= {
                f"final.{name}": x for name, x in zip(self._names.state, fields["state"].T, strict=True)
            }
        for name in columns.keys() & fields.keys():
            values = fields[name]
            if values.dtype.kind in "OU":
                plain = {text: _plain(text) for text in set(values.tolist())}
                values = np.array([plain[text] for text in values.tolist()], object)
            columns[name][rows] = np.where(values == values, values.astype(object), np.array(None))


def _stacked(model: Any, variants: dict[int, Any]) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The flat states and parameters of the variants, and the numbers in which some differ from `model`."""
    own, *others = ({**m.settings, **getattr(m, "bounds", {})} for m in (model, *variants.values()))
    varying = {key for other in others for key in other if other[key] != own.get(key)}
    states = np.array([variant.spec.x0 for variant in variants.values()])
    parameters = np.array([variant.spec.p for variant in variants.values()])
    return states, parameters, {key: np.array([other[key] for other in others]) for key in varying}


def _is_read(model: Any, axes: list[Axis]) -> bool:
    """Whether a formula of the model's file, or of a component's, reads one of these axes."""
    read = {name for formula in model.spec.formulas for name in formula.reads}
    return any(axis.key.partition("[")[0] in read for axis in axes if axis.table not in TABLES[model.kind])


def _plain(value: Any) -> Any:
    """An entry as a CSV file gives it back: text on one line, and None for what is empty or not finite."""
    if isinstance(value, str):
        return " ".join(value.split())[:2000] or None
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
