"""What a run of a tracking problem returns."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sthybrid.base.errors import ModelError
from sthybrid.core.arc import Arc, Record
from sthybrid.core.pieces import Pieces
from sthybrid.core.run import INTERNAL, Run
from sthybrid.core.summaries import Rows, Steps
from sthybrid.hybrid.outputs import RunWithOutputs
from sthybrid.numerics.precision import float64
from sthybrid.tracking.curves import Curves, curves_at
from sthybrid.tracking.messages import failure_text
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.sampling.table import PHASES, Samples
from sthybrid.tracking.summary import rows_of
from sthybrid.tracking.verify.checks import Check, Exceeded
from sthybrid.tracking.verify.feasibility import Feasibility


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrackingResult(RunWithOutputs):
    """What `simulate` returns for a tracking problem: the sampled run and its numerical verification.

    Attributes:
        status, message, warnings, t, mode, state, arc, outputs, model, compiler, compiler_reason: As in
            `Result`.
        verdict: "holds", "violated", or "none" if nothing was promised, the run failed or the check could
            not tell.
        checks, violated_intervals, margin: Each claim with its worst point, and where a bound fails.
        samples, sample_times, steps, table: The count, the times, statistics of the steps, and all columns.
        entry_time: The sampling time from which the guarantee holds: |x - x*| <= max_error, or V <= epsilon.
        restart_times: When a jump of the objective broke the guarantee, and began the first phase again.
        worst_error, final_error, final_V: The largest |x - x*| under the guarantee, and the end values.
        guaranteed_share: The share of the run's time that the guarantee covers, from 0 to 1. It is None if
            the trigger promises nothing.
        allowed_error: With an epsilon, about how large |x - x*| may be when V = epsilon. Otherwise None.
        hint: Advice to use max_error, where the scale of the objective suits epsilon badly. Otherwise None.
        constants, derived, exceeded: Those in force, those that were derived, and those shown to be wrong.
        left_region: When the state left the region on which constants were derived, or None.
        evaluations: How often the strategy evaluated each derivative.
        feasibility: With constraints, the `multipliers`, `residual`, `barrier` and its `gap` at the end, and
            the time `feasible_from` which every inequality holds. Otherwise None.
        certificate, versions: As in `Result`.
        ideal: The `Arc` of the ideal Newton flow.

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("paper"), route="closed-form", keep="jumps")
        >>> result.samples, result.verdict
        (53, 'holds')
    """

    mode: str  # the last phase: "approach" or "hold"
    samples: int
    table: Samples | None  # None with keep="summary"
    steps: Steps | None  # None without a complete interval
    verdict: str  # "holds", "violated", or "none"
    violated_intervals: list[int]
    margin: float | None  # bound - V: at the worst violation, or else the least at the end of an interval
    checks: tuple[Check, ...]
    exceeded: tuple[Exceeded, ...]
    constants: dict[str, float]  # those asserted, and those derived
    derived: tuple[str, ...]
    left_region: float | None  # when the state first left the region on which they were derived
    entry_time: float | None  # the first t_k with the guarantee
    worst_error: float | None  # the largest |x - x*| from then on
    final_error: float | None
    final_V: float | None
    evaluations: dict[str, int | None]  # of the gradient, hessian and mixed derivative; None if uncounted
    ideal: Arc | None  # the ideal Newton flow, with keep="arc" and an alpha
    model: TrackingProblem
    restart_times: list[float] = dataclasses.field(default_factory=list)
    feasibility: Feasibility | None = None
    guaranteed_share: float | None = None
    allowed_error: float | None = None
    hint: str | None = None

    @property
    def sample_times(self) -> np.ndarray | None:
        """The times t_k, or None with keep="summary"."""
        return None if self.table is None else self.table.t

    @cached_property
    def arc(self) -> Arc | None:
        """The sampled arc, in which flow j is interval k."""
        if (table := self.table) is None or not len(table):
            return None
        times = np.append(table.t, self.t)
        flows = np.arange(len(table))
        names = self.model.spec.layout.names
        starts = table.x[:, : len(names)]
        ends = starts + table.v[:, : len(names)] * table.step[:, None]
        pieces = Pieces(times[:-1], times[1:], flows, np.stack([starts, ends], axis=1))
        edges = np.zeros(len(table) - 1, np.int32)
        return Arc(names, Record(times, starts, ends, table.phase - 1, PHASES, edges, ("sample",), pieces))

    @float64
    def curves(self, t: ArrayLike, k: ArrayLike | None = None) -> Curves:
        """x, the ideal x, x*, V, V', the error and their bounds at the times `t`, an array of any shape.

        `k`, which broadcasts with t, names the interval. Without it a sampling time starts its own.
        """
        if self.table is None or not len(self.table):
            raise ModelError(
                "This run has no samples to evaluate. Either it took none, or it was simulated with "
                'keep="summary", which discards them.'
            )
        return curves_at(self, self.table, t, k)

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        own = {name: getattr(self, name) for name in _reported_fields()}
        data = super().to_dict() | {"trigger": self.model.settings["trigger"]} | own
        data = {name: _strict(value) for name, value in data.items()}
        if outputs := self._final_outputs():
            data["outputs"] = outputs
        times = None if self.table is None else self.table.t.tolist()
        return data | {"sample_times": times, "verification": "numerical"}

    def summary_rows(self, beside_warnings: bool = False) -> Rows:
        *rows, verdict = rows_of(self, beside_warnings)
        return [*rows, *self._compiler_rows(), verdict]

    @property
    def warnings_beside_summary(self) -> list[str]:
        repeated = [failure_text(check) for check in self.checks if not check.holds]
        return [warning for warning in self.warnings if warning not in repeated]

    def sweep_row(self) -> dict[str, object]:
        names = "verdict", "samples", "entry_time", "worst_error", "final_error", "final_V", "margin"
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return f"<TrackingResult {self.status} at t = {self.t:g}: {self.samples} samples, {self.verdict}>"


def _reported_fields() -> list[str]:
    """The fields that tracking adds to a run, but for the internal ones and the two that hold whole paths."""
    left_out = {"table", "ideal", *(shared.name for shared in dataclasses.fields(Run))}
    fields = dataclasses.fields(TrackingResult)
    return [field.name for field in fields if field.name not in left_out and field.metadata != INTERNAL]


def _strict(value: object) -> object:
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, tuple | list):
        return [_strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):  # JSON has no NaN and no infinity
        return None
    return value
