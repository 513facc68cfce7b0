"""What a plot is of: the arc of a run, and which of its variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.arc import Arc, Record
from sthybrid.hybrid.outputs import shown_arc
from sthybrid.hybrid.result import Result
from sthybrid.loops.result import LoopResult, shown_arcs
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import Samples

_JUMPS_READ = 10_000
_ONLY_SUMMARY = 'This run kept only its summary, so there is nothing to draw. Simulate with keep="arc".'
Sampled = LoopResult | TrackingResult  # the results that have an ideal twin
AnyResult = Result | Sampled
Run = Arc | AnyResult


def arc_of(run: Any) -> Arc:
    if isinstance(run, Arc):
        return run
    if not isinstance(run, AnyResult):
        raise ModelError(f"This plot takes the result of simulate, or an arc, not {run!r}.")
    if run.arc is not None:
        return run.arc
    if isinstance(run, TrackingResult) and not run.samples:
        # The run is still a point of the state space.
        model, none = run.model.spec, np.zeros(0, int)
        x = model.x0[None]
        return Arc(
            model.names,
            Record(np.full(2, run.t), x, x, np.zeros(1, int), (run.mode,), none, ("sample",), None),
        )
    raise ModelError(_ONLY_SUMMARY)


def shown_of(run: Any) -> Arc:
    """`arc_of`, with the outputs of a result's model after its state."""
    if isinstance(run, LoopResult):
        return shown_arcs(run)[0] or arc_of(run)
    return (shown_arc(run) if isinstance(run, Result | TrackingResult) else None) or arc_of(run)


def table_of(result: Any) -> Samples:
    if not isinstance(result, TrackingResult):
        raise ModelError(f"This plot takes the result of simulating a tracking problem, not {result!r}.")
    if result.table is None:
        raise ModelError(_ONLY_SUMMARY)
    return result.table


def columns_of(arc: Arc, variables: Sequence[str], most: int) -> list[int]:
    """The places of these variables in the state, or of the first `most` if none is named."""
    for name in variables:
        if not isinstance(name, str):
            raise ModelError(
                f'Expected the name of a variable, such as "{arc.names[0]}", not {name!r}. Give each name as '
                "a separate argument, and pass axes by keyword."
            )
    if not variables:
        return list(range(min(most, len(arc.names))))
    return [arc.names.index(name) for name in arc.select(*variables).names]


def telling_columns(arc: Arc, variables: Sequence[str], most: int) -> list[int]:
    """Likewise, but by default the variables that jump are chosen before the others."""
    if variables or len(arc.names) <= most:
        return columns_of(arc, variables, most)
    first = arc.restrict(j=(arc.j0, arc.j0 + _JUMPS_READ))
    jumps = np.any(np.abs(first.after - first.before) > 0, axis=0)
    return sorted(np.argsort(~jumps, kind="stable")[:most].tolist())


def early_end(run: Run) -> str:
    """A label for the last point of a run that stopped before t_end, and otherwise ""."""
    status = getattr(run, "status", "finished")
    return "" if status == "finished" else status if status == "stopped" else f"stopped: {status}"
