"""A tracking problem and its result in a saved run. The names here are those of the format."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sthybrid.core.arc import Arc
from sthybrid.core.unsaved import UnsavedFunction, text_of
from sthybrid.runs.arrays import Arrays, read_arc, read_samples, write_arc, write_samples
from sthybrid.runs.codecs import NUMBER, TEXT, TRUTH, WHOLE, many, named, optional, record
from sthybrid.runs.kinds.base import Data, KindFormat
from sthybrid.runs.numbers import read_tree, write_tree
from sthybrid.runs.result import END, STEPS
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.verify.checks import Check, Exceeded
from sthybrid.tracking.verify.feasibility import Feasibility

if TYPE_CHECKING:
    from sthybrid.tracking.constraints import Constraints
    from sthybrid.tracking.proofs.certify import Certificate


_CONSTRAINTS = ("equalities", "inequalities")
_CHECK = record(
    Check, name=TEXT, holds=TRUTH, margin=NUMBER, tolerance=NUMBER, t=NUMBER, interval=optional(WHOLE)
)
_EXCEEDED = record(
    Exceeded, name=TEXT, asserted=NUMBER, observed=NUMBER, t=NUMBER, x=many(NUMBER), interval=WHOLE
)
_RESULT = record(
    dict,
    **END,
    mode=TEXT,
    samples=WHOLE,
    steps=STEPS,
    verdict=TEXT,
    violated_intervals=many(WHOLE, list),
    margin=NUMBER,
    checks=many(_CHECK),
    exceeded=many(_EXCEEDED),
    constants=named(NUMBER),
    derived=many(TEXT),
    left_region=NUMBER,
    entry_time=NUMBER,
    worst_error=NUMBER,
    final_error=NUMBER,
    final_V=NUMBER,
    evaluations=named(optional(WHOLE)),
    guaranteed_share=NUMBER,
    allowed_error=NUMBER,
    hint=optional(TEXT),
    restart_times=many(NUMBER, list),
    feasibility=optional(
        record(
            Feasibility,
            multipliers=named(NUMBER),
            residual=NUMBER,
            gap=NUMBER,
            feasible_from=NUMBER,
            slack=optional(many(NUMBER, list)),
            barrier=NUMBER,
        )
    ),
)


class TrackingFormat(KindFormat[TrackingProblem, TrackingResult]):
    def write_model(self, model: TrackingProblem) -> Data:
        return {
            "objective": text_of(model.objective),
            "bounds": dict(model.bounds),
            "region": write_tree(model.region),
            **{key: list(map(text_of, getattr(model, key))) for key in _CONSTRAINTS},
        }

    def read_numbers(self, data: Data) -> dict[str, Any]:
        return {"bounds": data["bounds"], "region": read_tree(data["region"])}

    def read_outline(self, data: Data, numbers: dict[str, Any]) -> TrackingProblem:
        constraints: dict[str, Any] = {
            key: list(map(UnsavedFunction, data.get(key, ()))) for key in _CONSTRAINTS
        }
        return TrackingProblem(objective=UnsavedFunction(data["objective"]), **constraints, **numbers)

    def write_result(self, result: TrackingResult, arrays: Arrays) -> Data:
        write_samples(result.table, arrays)
        return _RESULT.write(result) | {"ideal": write_arc(result.ideal, "ideal", arrays)}

    def read_result(self, data: Data, arrays: Arrays, shared: dict[str, Any]) -> TrackingResult:
        table = read_samples(arrays)
        ideal = read_arc(data["ideal"], "ideal", arrays)
        result = TrackingResult(**_RESULT.read(data), **shared, table=table, ideal=ideal)
        if result.feasibility is not None:
            model = result.model
            model.saved_slack = partial(
                _saved_slack, result.feasibility.slack, model.spec.x0, model.settings["t0"]
            )
        return result

    def reconciled(self, certificate: "Certificate", result: TrackingResult) -> "Certificate":
        from sthybrid.tracking.proofs.certify import reconciled  # most runs have none, and need not wait

        return reconciled(certificate, result)

    def outputs(self, result: TrackingResult) -> Arc | None:
        return None if result.outputs is None else result.shown


def _saved_slack(
    saved: list[float] | None, x0: np.ndarray, t0: float, constraints: "Constraints", q: np.ndarray
) -> np.ndarray:
    """A run that does not give its slack had this one, by which its samples must still be read."""
    if saved is not None:
        return np.array(saved)
    _, h, _, c = constraints.at(x0, t0, q)[0]
    return np.where(h < 0, 0.0, h + np.maximum(h, abs(c) ** -0.5))
