"""How a tracking problem runs, and what describes its run."""

from collections.abc import Sequence

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core import resumption
from sthybrid.core.arc import Arc
from sthybrid.core.axes import Axis
from sthybrid.core.chosen import chosen_times
from sthybrid.core.driver import Columns, Driver, ModelParts
from sthybrid.core.run import Progress
from sthybrid.core.simulation import simulate_quietly
from sthybrid.core.strategies import Strategies
from sthybrid.core.sweeper import Sweeper
from sthybrid.hybrid.outputs import check_outputs
from sthybrid.numerics.keys import Key
from sthybrid.numerics.precision import float64
from sthybrid.tracking.curves import bounds_at
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.run import run_tracking
from sthybrid.tracking.sampling.table import Samples


class TrackingDriver(Driver[TrackingProblem, TrackingResult]):
    title = "tracking problem"

    def run(self, model: TrackingProblem, progress: Progress | None) -> TrackingResult | tuple[object, ...]:
        if model.settings["keep"] == "summary" and chosen_times(model.settings) is not None:
            raise ModelError(
                'In a tracking run the states at t_eval are computed from the samples, which keep="summary" '
                'discards. Use keep="jumps" or "arc".'
            )
        check_outputs(model)
        result = run_tracking(model, progress)
        if model.outputs and isinstance(result, TrackingResult):
            _ = result.shown  # it is cached, so this fixes them as they are now
        return result

    @float64
    def resumed(
        self, result: TrackingResult, changes: dict[str, object], progress: Progress | None
    ) -> TrackingResult:
        if others := sorted(changes.keys() - {"t_end", "t_eval", "max_jumps", "max_steps"}):
            raise ModelError(
                "A tracking run can be resumed only to a later t_end, since its guarantee holds for one "
                f"unchanged problem. To change {others[0]} during a run, write your own loop with "
                "sthybrid.Stepper."
            )
        return simulate_quietly(resumption.changed(result.model, result, changes), progress=progress)

    @float64
    def key_of_functions(self, model: TrackingProblem) -> Key:
        return Objective.of(model).key

    def parts(self, model: TrackingProblem) -> ModelParts:
        return ModelParts(bounds=model.bounds)

    def sweeper(self, model: TrackingProblem, axes: Sequence[Axis]) -> Sweeper[TrackingProblem]:
        from sthybrid.tracking.sweeper import TrackingSweeper  # a single run need not wait for this import

        return TrackingSweeper(model, axes)

    def strategies(self) -> Strategies[TrackingProblem, TrackingResult]:
        from sthybrid.tracking.strategies import TrackingStrategies  # nor for this one

        return TrackingStrategies()

    def arcs(self, result: TrackingResult) -> dict[str, Arc | None]:
        """The table of samples says all, unless other times are chosen."""
        return {"arc": None if result.times is None else result.shown}

    def samples(self, result: TrackingResult) -> Columns | None:
        return None if result.table is None else _samples(result, result.table)


def _samples(result: TrackingResult, table: Samples) -> Columns:
    k = np.arange(len(table))
    names = result.model.spec.names
    bound, _, error_bound = bounds_at(result, table, k, table.step)
    with np.errstate(over="ignore"):
        columns: dict[str, np.ndarray] = {
            "k": k,
            "t": table.t,
            "step": table.step,
            "phase": table.phase,
            "V": table.V,
        }
    columns["bound_at_end"] = np.full(len(k), "") if bound is None else bound
    columns["violated"] = np.isin(k, result.violated_intervals).astype(int)
    if error_bound is not None:
        columns["error_bound_at_end"] = error_bound
    # With a prefix, no variable's name can repeat a column's or pass for a spreadsheet formula.
    header = [*columns, *(f"{part}.{name}" for part in ("state", "velocity") for name in names)]
    states, multipliers = np.vsplit(table.x.T, [len(names)])
    header += [f"multiplier.{number + 1}" for number in range(len(multipliers))]
    values = [*columns.values(), *states, *table.v.T[: len(names)], *multipliers]
    if (outputs := result.outputs) is not None:
        header += [f"output.{name}" for name in outputs.names]
        values.extend(outputs(table.t, k).T)
    return Columns(header, values)
