"""The phase plane."""

import numpy as np
from matplotlib.axes import Axes

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.core.arc import record_of
from sthybrid.views import lines, style
from sthybrid.views.pens import styled
from sthybrid.views.plots.arcs import mark_end, remark
from sthybrid.views.subjects import Subject, columns_of, path_of, view_of

SIZE = (6.0, 5.0)


@styled
def phase(run: Subject, *variables: str, mode: str | None = None, ax: Axes | None = None) -> Axes:
    """The path of two variables in their plane.

    For the result of an automaton, the flow set and the jump set are shaded. If several modes have such sets,
    each mode has one colour for its sets and its flows. A tracking result comes with the ideal and the
    optimal path, with any target, and with its constraints at four times.

    Args:
        run: A result of `simulate`, or an `Arc`.
        *variables: Their names; by default the first two.
        mode: Whose sets to shade, with the flows of other modes in grey; by default every mode of the run.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> run = sthybrid.simulate(sthybrid.load("bouncing-ball"))
        >>> ax = sthybrid.plot.phase(run, "h", "v")
    """
    arc = path_of(run, variables)
    view = view_of(run)
    columns = columns_of(arc, variables, 2)
    if len(set(columns)) != 2 or len(columns) != 2:
        names = ", ".join(arc.names[column] for column in columns[:4])
        raise ModelError(
            f"A phase plane takes two different variables, but it was given: {names}. Name two, as in "
            'plot.phase(result, "x", "v").'
        )
    if mode is not None and not view.has_sets_of_modes:
        raise ModelError(
            "mode= chooses the mode whose flow set and jump set are drawn, so it needs the result of "
            "simulating an automaton."
        )
    record = record_of(arc)
    if mode is not None and mode not in record.mode_names:
        raise ModelError(f"There is no mode {mode!r}. {suggestion(mode, record.mode_names)}")
    ax = style.axes(ax, SIZE)
    earlier = (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else None
    path = view.draw_phase(ax, run, arc, columns, mode)
    first, last = lines.drawable(np.array([arc(arc.t0, arc.j0, side="before"), arc(arc.t_end)]))[:, columns]
    handles = list(path.handles)
    handles += ax.plot(*first, "s", color=style.BLACK, markersize=5.5, label="start", zorder=5)
    handles += mark_end(ax, run, *last)
    handles += view.draw_sets(ax, run, columns, mode, path)
    if earlier and not ax.get_autoscale_on():  # the sets have fixed the limits, which must show both runs
        now = ax.get_xlim(), ax.get_ylim()
        ax.axis([end(*old, *new) for old, new in zip(earlier, now, strict=True) for end in (min, max)])  # type: ignore[call-overload]
    ax.set_xlabel(style.literal(arc.names[columns[0]], 30))
    ax.set_ylabel(style.literal(arc.names[columns[1]], 30))
    style.legend(ax, handles + [remark(text) for text in path.remarks])
    return ax
