"""How the runs of a sweep become batches of the engine."""

from collections.abc import Iterator

import numpy as np

from sthybrid.core.axes import Points, count_of
from sthybrid.core.sweeper import CleanRuns, M, Sweeper, no_clean_runs
from sthybrid.core.variants import Stacked, as_batch, variant_at
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.batch import RunBatch, TooLarge
from sthybrid.numerics.precision import float64

_SCOUTS = 16  # runs


class BatchSweeper(Sweeper[M]):
    def outcomes(self, model: M, inputs: Stacked) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """As those of a `RunBatch`."""
        raise NotImplementedError

    def batches(self, points: Points) -> Iterator[CleanRuns]:
        """A run that is not clean is made twice. So a few runs go first, to show whether any are."""
        rows, fields = self._batch({name: values[:_SCOUTS] for name, values in points.items()})
        yield rows, fields
        if len(rows) and count_of(points) > _SCOUTS:
            rows, fields = self._batch({name: values[_SCOUTS:] for name, values in points.items()})
            yield _SCOUTS + rows, fields

    @float64
    def _batch(self, points: Points) -> CleanRuns:
        free = [axis for axis in self.axes if not axis.is_word]
        found = as_batch(variant_at(self.model, self.shared(points), points, 0), free, points)
        if found is None:
            return no_clean_runs()
        rows, model, inputs = found
        try:
            is_clean, fields = self.outcomes(model, inputs)
        except TooLarge:
            return no_clean_runs()
        return rows[is_clean], {name: values[is_clean] for name, values in fields.items()}


class AutomatonSweeper(BatchSweeper[Automaton]):
    def outcomes(self, model: Automaton, inputs: Stacked) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        batch = RunBatch(model, *inputs)
        batch.run_all()
        return batch.outcomes()
