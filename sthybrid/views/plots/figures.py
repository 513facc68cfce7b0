"""The figures of a saved run, drawn without pyplot."""

import warnings
from collections.abc import Callable, Container
from typing import Any

from matplotlib.figure import Figure

from sthybrid.hybrid.arc import record_of
from sthybrid.hybrid.result import Result
from sthybrid.loops.result import LoopResult
from sthybrid.tracking.result import TrackingResult
from sthybrid.views import lines, style
from sthybrid.views.outline import outline_of
from sthybrid.views.plots import arcs, claims, interval, loop, phase, timelines, tracking
from sthybrid.views.plots.diagram import Diagram
from sthybrid.views.subjects import AnyResult, Run, Sampled, arc_of, shown_of

_MOST_PANELS, _MOST_CLAIMS = 5, 2
_CROWDED, _CLOSE_UP = 120, 10  # jumps


def figures_of(result: AnyResult, without: Container[str] = ()) -> dict[str, bytes]:
    """PNG files by name: those that apply to this run."""
    makers: dict[str, Callable[[Any], Figure]] = {}
    if isinstance(result, Result) and result.arc is not None:
        makers = {"figure.png": overview, "domain.png": _domain}
    elif isinstance(result, TrackingResult) and result.table is not None:
        makers = {"figure.png": overview} | ({"interval.png": _interval} if result.samples else {})
        makers |= {"outputs.png": _outputs} if result.outputs else {}
    elif isinstance(result, LoopResult) and result.arc is not None:
        makers = {"figure.png": overview} | ({"outputs.png": _outputs} if result.outputs else {})
    if makers and len(arc_of(result).names) > 1:
        makers["phase.png"] = _phase
    makers["automaton.png"] = diagram
    files = {}
    for name, make in ((name, make) for name, make in makers.items() if name not in without):
        try:
            files[name] = style.png(make(result))
        except Exception as error:  # A long run must not be lost for the sake of one picture.
            warnings.warn(f"{name} could not be drawn: {error!r}", RuntimeWarning, stacklevel=3)
    return files


def overview(result: AnyResult, *, shown: bool = False) -> Figure:
    """The panels of a tracking run or a loop, or each variable of an automaton above its claims and modes.

    A run with too many jumps to tell apart has a close-up of the first ones beside it.
    """
    arc = shown_of(result)
    if isinstance(result, TrackingResult):
        figure = style.new_figure(tracking.SIZE, shown=shown)
        tracking.tracking(result, axes=figure.subplots(3, sharex=True, height_ratios=tracking.HEIGHTS))
        return figure
    if isinstance(result, LoopResult):
        figure = style.new_figure(loop.SIZE, shown=shown)
        loop.loop(result, axes=figure.subplots(4, sharex=True, height_ratios=loop.HEIGHTS))
        return figure
    names = [claim.name for claim in claims.by_urgency(result.claims)[:_MOST_CLAIMS]]
    count, modes = (
        min(len(arc.names), _MOST_PANELS),
        min(len(record_of(arc).mode_names), timelines.MOST_MODES),
    )
    heights = [max(1.5, 3.2 / count)] * count + [1.7] * len(names) + [0.28 * modes] * (modes > 1)
    runs: list[Run] = [result]
    if arc.j_end > _CROWDED:
        runs.append(arc.restrict(j=(0, _CLOSE_UP)))
    figure = style.new_figure((5 + 2.5 * len(runs), sum(heights) + 0.9), shown=shown)
    grid = figure.subplots(len(heights), len(runs), sharex="col", height_ratios=heights, squeeze=False)
    for run, axes in zip(runs, grid.T, strict=True):
        handles = _draw_panels(axes, run, count, modes > 1)
        for name, ax in zip(names, axes[count:], strict=False):
            claims.claim(result, name, ax=ax).set_xlabel("t" * (ax is axes[-1]))
        if names and run is not result:
            axes[0].set_xlim(arc.t0, arc_of(run).t_end)
        handles += [arcs.remark(f"{count} of {len(arc.names)} variables")] * (count < len(arc.names))
        style.legend(axes[0], handles if run is result else [arcs.remark(f"close-up of j ≤ {_CLOSE_UP}")])
    figure.align_ylabels()
    return figure


def _draw_panels(axes: Any, run: Run, count: int, has_modes: bool) -> list[Any]:
    """`count` variables, and any modes on the last axes. Returns the entries of a legend."""
    points = lines.points_of(shown_of(run))
    handles = [arcs.draw_variables(style.axes(axes[k]), run, points, [k], "t") for k in range(count)]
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
