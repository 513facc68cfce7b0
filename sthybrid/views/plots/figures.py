"""The figures of a saved run, drawn without pyplot."""

import warnings
from collections.abc import Callable, Container, Sequence
from functools import partial

from matplotlib.figure import Figure

from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.views import style
from sthybrid.views.outline import outline_of
from sthybrid.views.pens import styled
from sthybrid.views.plots import phase
from sthybrid.views.plots.diagram import Diagram
from sthybrid.views.subjects import arc_of, columns_of, shown_of, view_of


def figures_of(
    result: Run,
    without: Container[str] = (),
    variables: Sequence[str] = (),
    figsize: Sequence[float] | None = None,
    finish: Callable[[Figure], Figure] = lambda figure: figure,
) -> dict[str, bytes]:
    """PNG files by name: those that apply to this run. `variables` and `figsize` are for figure.png."""
    view = view_of(result)
    makers: dict[str, Callable[[], Figure]] = {}
    if view.is_drawable(result):
        makers["figure.png"] = partial(overview, result, *variables, figsize=figsize)
        makers |= view.figures(result)
        if len(arc_of(result).names) > 1:
            makers["phase.png"] = partial(_phase, result)
    if view.has_diagram:
        makers["automaton.png"] = partial(diagram, result)
    files = {}
    for name, make in makers.items():
        if name in without:
            continue
        try:
            files[name] = style.png(finish(make()))
        except Exception as error:  # A long run must not be lost for the sake of one picture.
            warnings.warn(f"{name} could not be drawn: {error!r}", RuntimeWarning, stacklevel=3)
    return files


@styled
def overview(
    result: Run, *variables: str, figsize: Sequence[float] | None = None, shown: bool = False
) -> Figure:
    """The main figure of a run, as its kind draws it."""
    arc = shown_of(result)
    size = None if figsize is None else style.checked_size(figsize)
    columns_of(arc, variables, 0)  # refuses an unknown name before pyplot holds an empty figure
    return view_of(result).overview(result, variables, size, shown)


def diagram(model: Model | Run) -> Figure:
    layout = Diagram(outline_of(model))
    figure = style.new_figure(layout.size)
    layout.draw(figure.add_subplot())
    return figure


def _phase(result: Run) -> Figure:
    figure = style.new_figure(phase.SIZE)
    phase.phase(result, ax=figure.add_subplot())
    return figure
