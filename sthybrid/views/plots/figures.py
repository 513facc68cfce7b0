"""The figures of a saved run, drawn without pyplot."""

import warnings
from collections.abc import Callable, Container, Sequence
from typing import Any

from matplotlib.figure import Figure

from sthybrid.core.arc import record_of
from sthybrid.hybrid.result import Result
from sthybrid.loops.result import LoopResult
from sthybrid.tracking.result import TrackingResult
from sthybrid.views import lines, style
from sthybrid.views.claims import by_urgency
from sthybrid.views.outline import outline_of
from sthybrid.views.pens import styled
from sthybrid.views.plots import arcs, claims, interval, loop, phase, timelines, tracking
from sthybrid.views.plots.diagram import Diagram
from sthybrid.views.subjects import AnyResult, Run, Sampled, arc_of, shown_of, telling_columns

_MOST_PANELS, _MOST_CLAIMS = 5, 2
_CROWDED, _CLOSE_UP = 120, 10  # jumps


def figures_of(
    result: AnyResult,
    without: Container[str] = (),
    variables: Sequence[str] = (),
    figsize: Any = None,
    finish: Callable[[Figure], Figure] = lambda figure: figure,
) -> dict[str, bytes]:
    """PNG files by name: those that apply to this run. `variables` and `figsize` are for figure.png."""
    makers: dict[str, Callable[[Any], Figure]] = {}
    main = lambda result: overview(result, *variables, figsize=figsize)
    if isinstance(result, Result) and result.arc is not None:
        makers = {"figure.png": main, "domain.png": _domain}
    elif isinstance(result, TrackingResult) and result.table is not None:
        makers = {"figure.png": main} | ({"interval.png": _interval} if result.samples else {})
        makers |= {"outputs.png": _outputs} if result.outputs else {}
    elif isinstance(result, LoopResult) and result.arc is not None:
        makers = {"figure.png": main} | ({"outputs.png": _outputs} if result.outputs else {})
    if makers and len(arc_of(result).names) > 1:
        makers["phase.png"] = _phase
    makers["automaton.png"] = diagram
    files = {}
    for name, make in ((name, make) for name, make in makers.items() if name not in without):
        try:
            files[name] = style.png(finish(make(result)))
        except Exception as error:  # A long run must not be lost for the sake of one picture.
            warnings.warn(f"{name} could not be drawn: {error!r}", RuntimeWarning, stacklevel=3)
    return files


@styled
def overview(result: AnyResult, *variables: str, figsize: Any = None, shown: bool = False) -> Figure:
    """The panels of a tracking run or a loop, or each variable of an automaton above its claims and modes.

    A run with too many jumps to tell apart has a close-up of the first ones beside it.
    """
    arc, size = shown_of(result), None if figsize is None else style.checked_size(figsize)
    columns = telling_columns(arc, variables, _MOST_PANELS)
    if isinstance(result, TrackingResult):
        figure = style.new_figure(size or tracking.SIZE, shown=shown)
        tracking.tracking(
            result, *variables, axes=figure.subplots(3, sharex=True, height_ratios=tracking.HEIGHTS)
        )
        return figure
    if isinstance(result, LoopResult):
        figure = style.new_figure(size or loop.SIZE, shown=shown)
        loop.loop(result, *variables, axes=figure.subplots(4, sharex=True, height_ratios=loop.HEIGHTS))
        return figure
    names = [claim.name for claim in by_urgency(result.claims)[:_MOST_CLAIMS]]
    count, modes = (
        len(columns),
        min(len(record_of(arc).mode_names), timelines.MOST_MODES),
    )
    heights = [max(1.5, 3.2 / count)] * count + [1.7] * len(names) + [0.28 * modes] * (modes > 1)
    runs: list[Run] = [result]
    if arc.j_end > _CROWDED and (size is None or size[0] >= style.SIZE[0]):
        runs.append(arc.restrict(j=(0, _CLOSE_UP)))
    figure = style.new_figure(size or (5 + 2.5 * len(runs), sum(heights) + 0.9), shown=shown)
    grid = figure.subplots(len(heights), len(runs), sharex="col", height_ratios=heights, squeeze=False)
    for run, axes in zip(runs, grid.T, strict=True):
        handles = _draw_panels(axes, run, columns, modes > 1)
        for name, ax in zip(names, axes[count:], strict=False):
            claims.claim(result, name, ax=ax).set_xlabel("t" * (ax is axes[-1]))
        if names and run is not result:
            axes[0].set_xlim(arc.t0, arc_of(run).t_end)
        handles += [arcs.remark(f"{count} of {len(arc.names)} variables")] * (
            count < len(arc.names) and not variables
        )
        style.legend(axes[0], handles if run is result else [arcs.remark(f"close-up of j ≤ {_CLOSE_UP}")])
    figure.align_ylabels()
    return figure


def _draw_panels(axes: Any, run: Run, columns: list[int], has_modes: bool) -> list[Any]:
    """These variables, and any modes on the last axes. Returns the entries of a legend."""
    points = lines.points_of(shown_of(run))
    handles = [
        arcs.draw_variables(style.axes(axes[k]), run, points, [column], "t")
        for k, column in enumerate(columns)
    ]
    if has_modes:
        timelines.modes(run, ax=axes[-1])
    for ax in axes[:-1]:
        ax.set_xlabel("")
    return handles[0]


def diagram(model: Any) -> Figure:
    layout = Diagram(outline_of(model))
    figure = style.new_figure(layout.size)
    layout.draw(figure.add_subplot())
    return figure


def _domain(result: Result) -> Figure:
    figure = style.new_figure(phase.SIZE)
    timelines.domain(result, ax=figure.add_subplot())
    return figure


def _outputs(result: Sampled) -> Figure:
    assert result.outputs is not None
    figure = style.new_figure(phase.SIZE)
    arcs.flows(result.outputs, ax=figure.add_subplot())
    return figure


def _phase(result: AnyResult) -> Figure:
    figure = style.new_figure(phase.SIZE)
    phase.phase(result, ax=figure.add_subplot())
    return figure


def _interval(result: TrackingResult) -> Figure:
    figure = style.new_figure(interval.SIZE)
    interval.interval(result, axes=figure.subplots(2, sharex=True))
    return figure
