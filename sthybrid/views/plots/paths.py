"""The path of a run in the plane of two variables."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sthybrid.core.arc import Arc, record_of
from sthybrid.views import lines, style
from sthybrid.views.pens import pen
from sthybrid.views.plots.arcs import Part, draw_path, some_points
from sthybrid.views.plots.tracking import draw_states
from sthybrid.views.subjects import Sampled, Subject, arc_of, view_of

_MOST_FLOWS = 2000
_MOST_ARROWS = 4


class PhasePath(NamedTuple):
    """What has been drawn."""

    handles: Sequence[Artist]  # the entries of a legend
    remarks: Sequence[str] = ()
    seen: np.ndarray | None = None  # the points of the flows, if they were drawn one by one


def draw_flows(ax: Axes, run: Subject, arc: Arc, columns: list[int], colours: Mapping[int, str]) -> PhasePath:
    """Flows and jumps. `colours` has one for each mode that is to be told apart."""
    record = record_of(arc)
    points, remarks = some_points(arc, _MOST_FLOWS)
    seen = points.x[:, columns]
    modes = record.modes[points.j - arc.j0]
    if pen().beside(ax, {}).get("color"):  # among several runs, each has one colour
        colours = {}
    parts: list[Part] = []
    for mode, colour in colours.items():
        label = f"flow in {style.literal(record.mode_names[mode], 24)}"
        parts.append((modes == mode, pen().line(ax, {}, label) | {"color": colour}))
    rest = {"color": style.GREY, "label": "other modes"} if colours else pen().line(ax, {}, "flow")
    parts.append((~np.isin(modes, list(colours)), rest))
    handles = draw_path(ax, arc, points, list(seen.T), parts) + _draw_sliding(ax, run, points.t, seen)
    if record.pieces is not None:
        _draw_directions(ax, points.j, seen, parts)
    return PhasePath(handles, remarks, seen)


def draw_sampled(ax: Axes, result: Sampled, columns: list[int]) -> PhasePath:
    """The sampled path, beside those that it is measured against."""
    return PhasePath(draw_states(ax, result, columns[1], columns[0]) + _draw_target(ax, result, columns))


def _draw_sliding(ax: Axes, run: Subject, t: np.ndarray, seen: np.ndarray) -> list[Line2D]:
    """A broad band under the path, for as long as the state slides."""
    spans = view_of(run).sliding(run)
    if spans is None or not len(spans):
        return []
    slides = np.searchsorted(spans[:, 0], t, side="right") > np.searchsorted(spans[:, 1], t)
    look: dict[str, Any] = {"color": style.GREY, "alpha": 0.35, "linewidth": 7, "zorder": 2.5}
    return ax.plot(*np.where(slides, seen.T, np.nan), label="sliding", **look)


def _draw_target(ax: Axes, result: Sampled, columns: list[int]) -> list[Line2D]:
    """The path of the outputs target_x and target_y, for variables x and y."""
    names = [f"target_{arc_of(result).names[column]}" for column in columns]
    if result.outputs is None or not set(names) <= set(result.outputs.names):
        return []
    path = lines.points_of(result.outputs.select(*names)).x
    return ax.plot(*path.T, color=style.GREEN, linewidth=4, alpha=0.35, label="target", zorder=1.5)


def _draw_directions(ax: Axes, j: np.ndarray, seen: np.ndarray, parts: list[Part]) -> None:
    """An arrowhead a third of the way along each of the first flows that are long enough to carry one."""
    size = np.fmax.reduce(seen) - np.fmin.reduce(seen)
    unit = np.where(size > 0, size, 1)  # lengths are shares of the picture
    drawn = 0
    for flow in np.unique(j)[:50]:
        path = seen[j == flow]
        lengths = np.cumsum(np.nan_to_num(np.hypot(*(np.diff(path, axis=0) / unit).T)))
        if not len(lengths) or lengths[-1] <= 0.2:
            continue
        k = np.searchsorted(lengths, min(lengths[-1] / 3, 0.6))
        colour = next(look["color"] for own, look in parts if own[j == flow].any())
        head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 14}
        ax.annotate("", path[k + 1], path[k], arrowprops=head, zorder=3)
        drawn += 1
        if drawn == _MOST_ARROWS:
            return
