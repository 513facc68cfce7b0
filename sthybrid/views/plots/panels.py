"""The main figure of a plain run: each variable in a panel, above its claims and its modes."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sthybrid.core.arc import record_of
from sthybrid.core.run import Run
from sthybrid.views import lines, style
from sthybrid.views.claims import by_urgency, claims_of
from sthybrid.views.plots import arcs, claims, timelines
from sthybrid.views.style import Size
from sthybrid.views.subjects import Subject, arc_of, shown_of, telling_columns

_MOST_PANELS, _MOST_CLAIMS = 5, 2
_CROWDED, _CLOSE_UP = 120, 10  # jumps


def panels_figure(result: Run, variables: Sequence[str], size: Size | None, shown: bool) -> Figure:
    """A run with too many jumps to tell apart has a close-up of the first ones beside it."""
    arc = shown_of(result)
    columns = telling_columns(arc, variables, _MOST_PANELS)
    names = [claim.name for claim in by_urgency(claims_of(result))[:_MOST_CLAIMS]]
    count = len(columns)
    modes = min(len(record_of(arc).mode_names), timelines.MOST_MODES)
    heights = [max(1.5, 3.2 / count)] * count + [1.7] * len(names)
    if modes > 1:
        heights.append(0.28 * modes)
    runs: list[Subject] = [result]
    has_room = size is None or size[0] >= style.SIZE[0]
    if arc.j_end > _CROWDED and has_room:
        runs.append(arc.restrict(j=(0, _CLOSE_UP)))
    figure = style.new_figure(size or (5 + 2.5 * len(runs), sum(heights) + 0.9), shown=shown)
    grid = figure.subplots(len(heights), len(runs), sharex="col", height_ratios=heights, squeeze=False)
    for run, axes in zip(runs, grid.T, strict=True):
        handles = _draw_panels(axes, run, columns, modes > 1)
        for name, ax in zip(names, axes[count:], strict=False):
            claims.claim(result, name, ax=ax).set_xlabel("t" if ax is axes[-1] else "")
        if run is not result:
            handles = [arcs.remark(f"close-up of j ≤ {_CLOSE_UP}")]
            if names:  # a claim is drawn over the whole run
                axes[0].set_xlim(arc.t0, arc_of(run).t_end)
        elif count < len(arc.names) and not variables:
            handles.append(arcs.remark(f"{count} of {len(arc.names)} variables"))
        style.legend(axes[0], handles)
    figure.align_ylabels()
    return figure


def _draw_panels(axes: Sequence[Axes], run: Subject, columns: list[int], has_modes: bool) -> list[Line2D]:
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
