"""When a run jumps, and in which mode it is."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sthybrid.core.arc import record_of
from sthybrid.views import lines, style
from sthybrid.views.pens import pen, styled
from sthybrid.views.plots.arcs import draw_graph, mark_end, remark, whole_ticks
from sthybrid.views.subjects import Subject, arc_of

MOST_MODES = 16


@styled
def domain(run: Subject, *, ax: Axes | None = None) -> Axes:
    """The hybrid time domain: for each j, the interval of t over which the run flows.

    Args:
        run: A result of `simulate`, or an `Arc`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> run = sthybrid.simulate(sthybrid.load("bouncing-ball"))
        >>> ax = sthybrid.plot.domain(run)
    """
    arc = arc_of(run)
    ax = style.axes(ax)
    t, j = arc.domain.ravel(), np.repeat(np.arange(arc.j0, arc.j_end + 1), 2)
    flows = draw_graph(ax, lines.Polyline(t, j, t), t, j.astype(float), index=None, dense=True)
    flows.set_linewidth(pen().look.get("linewidth", 2.2))
    ax.set(xlabel="t", ylabel="j")
    whole_ticks(ax.yaxis)
    handles = [flows] if pen().label else []
    style.legend(ax, handles + mark_end(ax, run, t[-1:], j[-1:]))
    return ax


@styled
def modes(run: Subject, *, ax: Axes | None = None) -> Axes:
    """A row for each mode, with a bar while the run is in it. A stay of no length is a thin line.

    Args:
        run: A result of `simulate`, or an `Arc`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> run = sthybrid.simulate(sthybrid.load("bouncing-ball"))
        >>> ax = sthybrid.plot.modes(run)
    """
    arc = arc_of(run)
    record = record_of(arc)
    count = len(record.mode_names)
    rows = np.arange(count)
    if count > MOST_MODES:
        visited = np.unique(record.modes)
        stays = np.bincount(record.modes, arc.flow_lengths, count)[visited]
        rows = np.sort(visited[np.argsort(-stays, kind="stable")[:MOST_MODES]])
    ax = style.axes(ax, (style.SIZE[0], 1.0 + 0.35 * len(rows)))
    for row, mode in enumerate(rows):
        bars = lines.merged(arc.domain[record.modes == mode], (arc.t_end - arc.t0) / lines.COLUMNS)
        look: dict[str, Any] = {"linewidth": 1.0} | pen().only("alpha", "linestyle", "linewidth")
        ax.broken_barh(bars, (row - 0.3, 0.6), color=pen().colour(ax, row), **look)
    ax.set_yticks(range(len(rows)), [style.literal(record.mode_names[mode], 30) for mode in rows])
    ax.set(xlabel="t", ylim=(len(rows) - 0.4, -0.6))
    handles = [remark(pen().label or "")]
    if len(rows) < count:
        handles.append(remark(f"{len(rows)} of {count} modes, those with the longest stays"))
    style.legend(ax, handles)
    return ax
