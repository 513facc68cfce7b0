"""What the views of sampled loops and of tracking problems share."""

from functools import partial
from typing import TypeVar

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sthybrid.core.arc import Arc
from sthybrid.views import style
from sthybrid.views.kinds.plain import M, Makers, View
from sthybrid.views.plots import arcs, phase
from sthybrid.views.plots.paths import PhasePath, draw_sampled
from sthybrid.views.subjects import Sampled

S = TypeVar("S", bound=Sampled)


class SampledView(View[M, S]):
    has_diagram = True
    has_paths_of_outputs = False  # the ideal and the optimal path are those of the state
    captions = {**View.captions, "outputs.png": "The outputs along the sampled run."}

    def count(self, result: S) -> str:
        return f"Samples: {result.samples:,}."

    def figures(self, result: S) -> Makers:
        if result.outputs is None:
            return {}
        return {"outputs.png": partial(_outputs, result.outputs)}

    def draw_phase(self, ax: Axes, result: S, arc: Arc, columns: list[int], mode: str | None) -> PhasePath:
        return draw_sampled(ax, result, columns)


def _outputs(outputs: Arc) -> Figure:
    figure = style.new_figure(phase.SIZE)
    arcs.flows(outputs, ax=figure.add_subplot())
    return figure
