"""`simulate`, the one verb for both kinds of model."""

from collections.abc import Callable
from typing import Any

from sthybrid.errors import ModelError
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.run import run_automaton
from sthybrid.hybrid.model import Model
from sthybrid.numerics.precision import float64
from sthybrid.settings import check_span


@float64
def simulate(model: Model, *, progress: Callable[[float, int], None] | None = None, **settings: Any) -> Any:
    """Run `model`. The keywords are those of `Model.replace`.

    A run that ends early is a result whose `status` says why; only refused input raises, as ModelError.
    `progress(t, j)` is called now and then during a long run.
    """
    if not isinstance(model, Model):
        raise ModelError(f"simulate takes a model, not {model!r}. To run a file: simulate(load(path)).")
    model = model.replace(**settings)._pinned()
    check_span(model.settings)
    if not isinstance(model, Automaton):
        from sthybrid.tracking.run import run_tracking

        return run_tracking(model, progress)
    return run_automaton(model, progress)
