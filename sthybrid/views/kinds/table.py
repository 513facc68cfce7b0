"""The one table from a kind of model to its view. `subjects.view_of` reads it."""

from typing import Any

from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.hybrid.automaton import Automaton
from sthybrid.loops.loop import SampledLoop
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.views.kinds.automaton import AutomatonView
from sthybrid.views.kinds.loop import LoopView
from sthybrid.views.kinds.plain import View
from sthybrid.views.kinds.tracking import TrackingView

PLAIN: View[Model, Run] = View()
VIEWS: dict[str, View[Any, Any]] = {
    Automaton.kind: AutomatonView(),
    SampledLoop.kind: LoopView(),
    TrackingProblem.kind: TrackingView(),
}
