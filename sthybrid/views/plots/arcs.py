"""A hybrid arc against t, against j, and over both. Flows are solid and jumps are dashed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from sthybrid.base.errors import ModelError
from sthybrid.core.arc import Arc, record_of
from sthybrid.views import lines, style
from sthybrid.views.lines import Polyline
from sthybrid.views.pens import pen, styled
from sthybrid.views.subjects import Subject, columns_of, early_end, shown_of, telling_columns, view_of

MOST_VARIABLES = 6
MOST_MARKED = 120
_FEW, _MOST_DASHED = 24, 1000
Part = tuple[np.ndarray, dict[str, Any]]  # a mask of points, and their line's colour, label and style
JUMP: dict[str, Any] = {"linestyle": (0, (3, 2)), "linewidth": 1.0}
ONLY_JUMPS = "only the jumps were kept"


@styled
def flows(run: Subject, *variables: str, ax: Axes | None = None) -> Axes:
    """Variables against t. A jump goes from an open marker to a filled one.

    Args:
        run: A result of `simulate`, or an `Arc`.
        *variables: Their names; by default six, among them those that jump.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> run = sthybrid.simulate(sthybrid.load("bouncing-ball"))
        >>> ax = sthybrid.plot.flows(run, "h", "v")
    """
    return _against("t", run, variables, ax)


@styled
def jumps(run: Subject, *variables: str, ax: Axes | None = None) -> Axes:
    """Variables against j, where each flow is a vertical stroke.

    Args:
        run: A result of `simulate`, or an `Arc`.
        *variables: Their names; by default six, among them those that jump.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> run = sthybrid.simulate(sthybrid.load("bouncing-ball"))
        >>> ax = sthybrid.plot.jumps(run, "v")
    """
    ax = _against("j", run, variables, ax)
    whole_ticks(ax.xaxis)
    return ax


@styled
def arc(run: Subject, variable: str | None = None, *, ax: Any = None) -> Any:
    """One variable over the hybrid time domain, in three dimensions.

    Args:
        run: A result of `simulate`, or an `Arc`.
        variable: Its name; by default the first.
        ax: Axes with projection="3d"; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> run = sthybrid.simulate(sthybrid.load("bouncing-ball"))
        >>> ax = sthybrid.plot.arc(run, "h")
    """
    whole = shown_of(run)
    column, *others = columns_of(whole, [] if variable is None else [variable], 1)
    if others:
        raise ModelError(f"{variable!r} has several entries. Name one, such as {whole.names[column]!r}.")
    if ax is None:
        ax = style.new_figure((6.5, 5.0), shown=True).add_subplot(projection="3d")
    elif ax.name != "3d":
        raise ModelError('This plot needs three-dimensional axes: figure.add_subplot(projection="3d").')
    points, remarks = some_points(whole, 500)
    x = points.x[:, column]
    floor = np.fmin.reduce(x) - 0.1 * (np.fmax.reduce(x) - np.fmin.reduce(x))
    t, j = (lines.broken(part, np.flatnonzero(np.diff(points.j))) for part in points[:2])
    shadow = ax.plot(t, j, floor, color="#B0B0B0", linewidth=2.5, label="hybrid time domain")
    handles = draw_path(ax, whole, points, (points.t, points.j, x))
    ax.plot(points.t[[0, -1]], points.j[[0, -1]], x[[0, -1]], "o", color=pen().colour(ax), markersize=4.5)
    ax.set(xlabel="t", ylabel="j", zlabel=style.literal(whole.names[column], 24))
    ax.set_box_aspect((4, 3, 2.4), zoom=0.95)
    ax.view_init(elev=24, azim=-62)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.set_pane_color("#F5F5F5")
        axis.set_major_locator(MaxNLocator(5, integer=axis is ax.yaxis, min_n_ticks=1))
    ax.grid(False)
    style.legend(ax, [*handles, *shadow, *map(remark, remarks)])
    return ax


def some_points(arc: Arc, most: int) -> tuple[Polyline, list[str]]:
    """The points of at most `most` flows, and what a reader must be told about them."""
    record = record_of(arc)
    count = len(record.modes)
    flows = lines.chosen(record.times, most)
    remarks = []
    if len(flows) < count:
        remarks.append(f"{len(flows):,} of {count:,} flows")
    if record.pieces is None:
        remarks.append(ONLY_JUMPS)
    return lines.points_of(arc, flows), remarks


def draw_path(
    ax: Axes, arc: Arc, points: Polyline, coordinates: Sequence[np.ndarray], parts: Sequence[Part] = ()
) -> list[Line2D]:
    """Flows and jumps through points with these coordinates. Returns the entries of a legend."""
    starts, ends = points.jumps, np.flatnonzero(np.diff(points.j))
    few = len(ends) <= MOST_MARKED
    handles = []
    for own, look in parts or [(np.ones(len(points.t), bool), pen().line(ax, {}, "flow"))]:
        path = [lines.broken(np.where(own, part, np.nan), ends) for part in coordinates]
        if record_of(arc).pieces is None:
            ax.plot(*path, ".", color=look["color"], markersize=4)
        elif own.any():
            # In parts, since the renderer has a limit on the size of one line.
            drawn: list[Line2D] = []
            for first in range(0, len(path[0]), 20_000):
                part = [values[first : first + 20_001] for values in path]
                usual: dict[str, Any] = {"linewidth": 1.5 if few else 0.8, "zorder": 3}
                drawn += ax.plot(*part, **usual | look)
                drawn[-1].set_label(look["label"] if len(drawn) == 1 else "")
            handles.append(drawn[0])
    jump = pen().beside(ax, JUMP | {"color": style.RED})
    if len(starts):
        dashes = [lines.strokes(part, starts) for part in coordinates]
        ax.plot(*dashes, zorder=2.9, **jump)
        handles.append(_jump_key(jump["color"]))
    if few:
        _mark(ax, coordinates, _telling(coordinates, starts), jump["color"], "o")
    return handles


def draw_graph(
    ax: Axes,
    points: Polyline,
    across: np.ndarray,
    values: np.ndarray,
    *,
    index: int | None,
    dense: bool,
    name: str = "",
) -> Line2D:
    """`values` over the rising `across`, as series `index` of several or else alone. Returns the flows.

    Jumps that are too crowded to be told apart lose first their markers, and then their dashes.
    """
    colour = pen().colour(ax, index or 0)
    marker = style.series(index or 0)["marker"]
    jump = pen().beside(ax, JUMP | {"color": style.RED})
    if index is not None:
        jump["color"] = colour
    starts = points.jumps
    span = across[-1] - across[0]
    dashed = starts[lines.apart(across[starts], span, _MOST_DASHED)]
    shown = lines.outline(across, values)
    shown[dashed] = shown[dashed + 1] = True
    path = [lines.broken(part[shown], np.cumsum(shown)[dashed] - 1) for part in (across, values)]
    width = 1.6 if len(starts) <= MOST_MARKED else 0.9
    usual: dict[str, object] = {"linewidth": width}
    if not dense:  # a line between two jumps would show states that the run did not keep
        usual = {"linestyle": "", "marker": ".", "markersize": 3}
    (line,) = ax.plot(*path, **pen().line(ax, usual | {"zorder": 3}, name, index or 0))
    ax.plot(lines.strokes(across, dashed), lines.strokes(values, dashed), **jump)
    telling = np.union1d(_telling([values], starts), starts[lines.apart(across[starts], span, _FEW)])
    _mark(
        ax, (across, values), telling[lines.apart(across[telling], span, MOST_MARKED)], jump["color"], marker
    )
    ax.plot(across[[0, -1]], values[[0, -1]], marker, color=colour, zorder=4, **_size(4.5))
    return line


def _jump_key(colour: ColorType | None) -> Line2D:
    """The entry of a legend. It is grey where jumps take the colours of their runs or variables."""
    return Line2D([], [], color=style.RED if colour == style.RED else style.GREY, label="jump", **JUMP)


def mark_end(ax: Axes, run: Subject, across: ArrayLike, values: ArrayLike) -> list[Line2D]:
    """A cross where a run stopped early, as an entry of a legend."""
    if not (label := early_end(run)):
        return []
    return ax.plot(across, values, "X", color=style.BLACK, mec="white", markersize=9, label=label, zorder=6)


def remark(text: str) -> Line2D:
    """An entry of a legend that has no symbol."""
    return Line2D([], [], linestyle="", label=text)


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def draw_variables(ax: Axes, run: Subject, points: Polyline, columns: list[int], axis: str) -> list[Line2D]:
    """These variables against "t" or "j". Returns the entries of a legend."""
    whole = shown_of(run)
    across = points.t if axis == "t" else points.j
    alone = len(columns) == 1
    dense = record_of(whole).pieces is not None
    # A long run is a solid band, so the variable with the widest range goes underneath.
    ranges = [np.fmin.reduce(points.x[:, column]) - np.fmax.reduce(points.x[:, column]) for column in columns]
    names = [style.literal(whole.names[column], 24) for column in columns]
    labels = names
    if alone:  # the axis has its name, so the legend tells flows from jumps
        labels = ["flow" if dense else ""]
    for index in np.argsort(ranges, kind="stable").tolist():
        values = points.x[:, columns[index]]
        draw_graph(
            ax, points, across, values, index=None if alone else index, dense=dense, name=labels[index]
        )
    handles = []
    for index, name in enumerate(labels):
        marks = {} if alone else {"marker": style.series(index)["marker"], **_size(4.5)}
        handles.append(Line2D([], [], **pen().line(ax, marks, name, index)))
    ax.set(xlabel=axis, ylabel=names[0] if alone else "state")
    if len(points.jumps):
        handles.append(_jump_key(pen().beside(ax, {"color": style.RED})["color"] if alone else None))
    spans = view_of(run).sliding(run)
    if axis == "t" and spans is not None and len(spans):
        bars = lines.merged(spans, (whole.t_end - whole.t0) / lines.COLUMNS)
        look: dict[str, Any] = {"color": style.GREY, "alpha": 0.2}
        ax.broken_barh(bars, (0, 1), transform=ax.get_xaxis_transform(), linewidth=0, zorder=0, **look)
        handles.append(Line2D([], [], linewidth=8, solid_capstyle="butt", label="sliding", **look))
    handles += mark_end(ax, run, np.full(len(columns), across[-1]), points.x[-1, columns])
    if not dense:
        handles.append(remark(ONLY_JUMPS))
    return handles


def _against(axis: str, run: Subject, variables: Sequence[str], ax: Axes | None) -> Axes:
    whole = shown_of(run)
    columns = telling_columns(whole, variables, MOST_VARIABLES)
    ax = style.axes(ax)
    handles = draw_variables(ax, run, lines.points_of(whole), columns, axis)
    if len(columns) > 2 * MOST_VARIABLES:
        handles = [remark(f"{len(columns)} variables"), *handles[len(columns) :]]
    elif not variables and len(columns) < len(whole.names):
        handles.append(remark(f"{len(columns)} of {len(whole.names)} variables"))
    style.legend(ax, handles)
    return ax


def _telling(coordinates: Sequence[np.ndarray], starts: np.ndarray) -> np.ndarray:
    """The jumps that get markers. Of many, only those that move the point, lest markers bury a waveform."""
    if len(starts) <= _FEW:
        return starts
    moves = [
        abs(x[starts + 1] - x[starts]) > 0.01 * (np.fmax.reduce(x) - np.fmin.reduce(x)) for x in coordinates
    ]
    return starts[np.any(moves, axis=0)]


def _mark(ax: Axes, coordinates: Sequence[np.ndarray], starts: np.ndarray, colour: str, marker: str) -> None:
    size = _size(4.5 if len(starts) <= _FEW else 3)
    for places, face in ((starts, "white"), (starts + 1, colour)):
        at = [part[places] for part in coordinates]
        ax.plot(*at, linestyle="", marker=marker, color=colour, mfc=face, zorder=4, **size)


def _size(usual: float) -> dict[str, Any]:
    return {"markersize": usual} | pen().only("markersize")
