"""How the runs of an automaton in a sweep become batches."""

from collections.abc import Iterator

import numpy as np

from sthybrid.core.axes import Points, count_of
from sthybrid.core.sweeper import CleanRuns, Sweeper, no_clean_runs
from sthybrid.core.variants import is_read, stacked, starts_of, variant_at, variants_of
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.batch import clean_runs

_SCOUTS = 16  # runs


class AutomatonSweeper(Sweeper[Automaton]):
    def batches(self, points: Points) -> Iterator[CleanRuns]:
        """A run that is not clean is made twice. So a few runs go first, to show whether any are."""
        rows, fields = self._batch({name: values[:_SCOUTS] for name, values in points.items()})
        yield rows, fields
        if len(rows) and count_of(points) > _SCOUTS:
            rows, fields = self._batch({name: values[_SCOUTS:] for name, values in points.items()})
            yield _SCOUTS + rows, fields

    def _batch(self, points: Points) -> CleanRuns:
        free = [axis for axis in self.axes if not axis.is_word]
        model = variant_at(self.model, self.shared(points), points, 0)
        varies_settings = any(axis.table == "run" for axis in free)
        if not varies_settings and not is_read(model, free):
            return clean_runs(model, *starts_of(model, free, points), {})
        # A model for each point checks its settings and works out its formulas.
        variants = variants_of(model, free, points)
        if not variants:
            return no_clean_runs()
        first = next(iter(variants.values()))
        rows, fields = clean_runs(first, *stacked(first, variants, lambda variant: dict(variant.settings)))
        return np.array(list(variants))[rows], fields
