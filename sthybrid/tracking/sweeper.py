"""How the runs of a tracking problem in a sweep become batches for the screen."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sthybrid.base.settings import TABLES, TRIGGERS
from sthybrid.core.axes import Axis, Points
from sthybrid.core.sweeper import CleanRuns, Sweeper, no_clean_runs
from sthybrid.core.variants import Stacked, is_read, stacked, starts_of, variant_at, variants_of
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.verify.batch import BATCHED, clean_runs

# The settings on which derived constants depend, as they do on the parameters and the region.
_TIMES = ("t0", "t_end", "lag")
# Deriving constants takes longer than a block should, however few runs follow.
_FEWEST_DERIVING = 256


class TrackingSweeper(Sweeper[TrackingProblem]):
    def shared(self, points: Points) -> list[Axis]:
        """Also whatever derived constants depend on, since a block derives them once for all its runs."""
        words = super().shared(points)
        if not self._derives(points):
            return words
        return words + [axis for axis in self.axes if _moves_constants(axis)]

    def settings(self, points: Points) -> dict[str, str]:
        return {"route": "closed-form"} if self._is_screened(points) else {}

    def fewest_runs(self, points: Points) -> int:
        if self._is_screened(points) and self._derives(points):
            return _FEWEST_DERIVING
        return 1

    def batches(self, points: Points) -> Iterator[CleanRuns]:
        if self._is_screened(points):
            yield self._batch(points)

    def _derives(self, points: Points) -> bool:
        """Whether some of these runs derive their constants."""
        if self.model.region is None:
            return False
        sampling = {axis.key: points[axis.name] for axis in self.axes if axis.table == "sampling"}
        triggers = set(sampling.get("trigger", [self.model.settings["trigger"]]))
        asserted = {*self.model.bounds, *(axis.key for axis in self.axes if axis.table == "bounds")}
        return any(set(TRIGGERS[name].constants) - asserted for name in triggers)

    def _is_screened(self, points: Points) -> bool:
        """Whether a block is screened as one batch, which it is unless it needs the engine or x*."""
        varied = {axis.key: points[axis.name][0] for axis in self.axes if axis.is_setting}
        settings = dict(self.model.spec.given) | varied
        if settings.get("trigger") == "event" or "max_error" in settings:
            return False
        if "route" in settings:
            return settings["route"] == "closed-form"
        # Any other setting of the run, such as rtol, has an effect only in the engine.
        return all(axis.key in BATCHED for axis in self.axes if axis.table == "run")

    def _batch(self, points: Points) -> CleanRuns:
        shared = self.shared(points)
        free = [axis for axis in self.axes if axis not in shared]
        # A varied constant counts as asserted, so it is not derived, and it decides the default trigger.
        problem = self.model.replace(bounds={axis.key: 1.0 for axis in free if axis.table == "bounds"})
        problem = variant_at(problem, shared, points, 0)
        if is_read(problem, free):
            return self._batch_of_variants(problem, free, points)
        numbers = {
            axis.key: points[axis.name]
            for axis in free
            if axis.table in TABLES["tracking"] and axis.key in BATCHED
        }
        return clean_runs(problem, *starts_of(problem, free, points), numbers)

    def _batch_of_variants(self, problem: TrackingProblem, free: list[Axis], points: Points) -> CleanRuns:
        """A batch in which the formulas of a file are worked out for each point."""
        variants = variants_of(problem, free, points)
        if not variants:
            return no_clean_runs()
        inputs = stacked(problem, variants, _numbers_of)
        if inputs.numbers.keys() - BATCHED:
            return no_clean_runs()
        if self._derives(points) and not _share_constants(problem, variants.values(), inputs):
            return no_clean_runs()
        rows, fields = clean_runs(problem, *inputs)
        return np.array(list(variants))[rows], fields


def _numbers_of(problem: TrackingProblem) -> dict[str, Any]:
    return {**problem.settings, **problem.bounds}


def _moves_constants(axis: Axis) -> bool:
    return axis.table == "parameters" or (axis.is_setting and axis.key in _TIMES)


def _share_constants(problem: TrackingProblem, variants: Iterable[TrackingProblem], inputs: Stacked) -> bool:
    """Whether the constants that are derived for `problem` are also those of its variants."""
    if inputs.numbers.keys() & _TIMES or np.any(inputs.parameters != problem.spec.p):
        return False
    box = np.asarray(problem.spec.box)
    return all(np.array_equal(np.asarray(variant.spec.box), box) for variant in variants)
