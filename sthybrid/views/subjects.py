"""What a plot is of: the kind of a run, its arc, and which of its variables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.arc import Arc
from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.loops.result import LoopResult
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import Samples

if TYPE_CHECKING:
    from sthybrid.views.kinds.plain import View

_JUMPS_READ = 10_000
_ONLY_SUMMARY = 'This run kept only its summary, so there is nothing to draw. Simulate with keep="arc".'
Sampled = LoopResult | TrackingResult  # the results that have an ideal twin
Subject = Arc | Run


def view_of(subject: Model | Subject) -> "View[Model, Any]":
    """How its kind of model is shown. A bare arc, or a kind that the table lacks, is shown plainly."""
    from sthybrid.views.kinds.table import PLAIN, VIEWS  # its entries draw with the plots that ask here

    model = subject.model if isinstance(subject, Run) else subject
    if isinstance(model, Model):
        return VIEWS.get(model.kind, PLAIN)
    return PLAIN


def lacks_view(model: Model, feature: str) -> str:
    """Why a figure that the plain view does not have cannot be drawn."""
    return (
        f"A model of the kind {model.kind!r} has no {feature}. It needs a view that gives one, with an entry "
        "in sthybrid/views/kinds/table.py."
    )


def arc_of(run: Subject) -> Arc:
    if isinstance(run, Arc):
        return run
    if not isinstance(run, Run):
        raise ModelError(f"This plot takes the result of simulate, or an arc, not {run!r}.")
    arc = view_of(run).arc(run)
    if arc is None:
        raise ModelError(_ONLY_SUMMARY)
    return arc


def shown_of(run: Subject) -> Arc:
    """`arc_of`, with the outputs of a result's model after its state."""
    if isinstance(run, Run):
        return view_of(run).shown(run) or arc_of(run)
    return arc_of(run)


def path_of(run: Subject, variables: Sequence[str]) -> Arc:
    """The arc in which a phase plane or an animation looks these variables up."""
    if variables and view_of(run).has_paths_of_outputs:
        return shown_of(run)
    return arc_of(run)


def table_of(result: Run) -> Samples:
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


def early_end(run: Subject) -> str:
    """A label for the last point of a run that stopped before t_end, and otherwise ""."""
    if isinstance(run, Arc) or run.status == "finished":
        return ""
    if run.status == "stopped":
        return "stopped"
    return f"stopped: {run.status}"
