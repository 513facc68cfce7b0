"""The phase plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.core.arc import record_of
from sthybrid.core.unsaved import UnsavedFunction
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.result import Result
from sthybrid.tracking.result import TrackingResult
from sthybrid.views import lines, style
from sthybrid.views.figure_data import Plane, Planes
from sthybrid.views.pens import pen, styled
from sthybrid.views.plane import plane_of
from sthybrid.views.plots.arcs import Part, draw_path, mark_end, remark, some_points
from sthybrid.views.plots.feasible import draw_feasible
from sthybrid.views.plots.tracking import draw_states
from sthybrid.views.subjects import Run, Sampled, arc_of, columns_of, shown_of

SIZE = (6.0, 5.0)
_MOST_FLOWS = 2000
_HATCHES = ("//", "\\\\", "||", "--", "xx", "..")  # one for each colour


@styled
def phase(run: Run, *variables: str, mode: str | None = None, ax: Axes | None = None) -> Axes:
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
    arc = shown_of(run) if variables and isinstance(run, Result) else arc_of(run)
    columns = columns_of(arc, variables, 2)
    if len(set(columns)) != 2 or len(columns) != 2:
        names = ", ".join(arc.names[column] for column in columns[:4])
        raise ModelError(
            f"A phase plane takes two different variables, but it was given: {names}. Name two, as in "
            'plot.phase(result, "x", "v").'
        )
    if mode is not None and not isinstance(run, Result):
        raise ModelError(
            "mode= chooses the mode whose flow set and jump set are drawn, so it needs the result of "
            "simulating an automaton."
        )
    record = record_of(arc)
    if mode is not None and mode not in record.mode_names:
        raise ModelError(f"There is no mode {mode!r}. {suggestion(mode, record.mode_names)}")
    ax = style.axes(ax, SIZE)
    earlier = (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else None
    remarks: list[str] = []
    if isinstance(run, Sampled):
        handles = draw_states(ax, run, columns[1], columns[0]) + _draw_target(ax, run, columns)
    else:
        points, remarks = some_points(arc, _MOST_FLOWS)
        seen = points.x[:, columns]
        colours, of_point = _colours(run, mode), record.modes[points.j - arc.j0]
        if pen().beside(ax, {}).get("color"):  # among several runs, each has one colour
            colours = {}
        name = lambda k: f"flow in {style.literal(record.mode_names[k], 24)}"
        parts = [(of_point == k, pen().line(ax, {}, name(k)) | {"color": own}) for k, own in colours.items()]
        rest = {"color": style.GREY, "label": "other modes"} if colours else pen().line(ax, {}, "flow")
        parts.append((~np.isin(of_point, list(colours)), rest))
        handles = draw_path(ax, arc, points, list(seen.T), parts) + _draw_sliding(ax, run, points.t, seen)
        _draw_directions(ax, points.j, seen, parts, dense=record.pieces is not None)
    first, last = lines.drawable(np.array([arc(arc.t0, arc.j0, side="before"), arc(arc.t_end)]))[:, columns]
    handles += ax.plot(*first, "s", color=style.BLACK, markersize=5.5, label="start", zorder=5)
    handles += mark_end(ax, run, *last)
    if isinstance(run, Result) and max(columns) < len(arc_of(run).names):
        handles += _draw_sets(ax, run, columns, mode, seen)
    elif isinstance(run, TrackingResult):
        handles += draw_feasible(ax, run, columns)
    if earlier and not ax.get_autoscale_on():  # the sets have fixed the limits, which must show both runs
        now = ax.get_xlim(), ax.get_ylim()
        ax.axis([end(*old, *new) for old, new in zip(earlier, now, strict=True) for end in (min, max)])  # type: ignore[call-overload]
    ax.set_xlabel(style.literal(arc.names[columns[0]], 30))
    ax.set_ylabel(style.literal(arc.names[columns[1]], 30))
    style.legend(ax, handles + [remark(text) for text in remarks])
    return ax


def _draw_sliding(ax: Axes, run: Run, t: np.ndarray, seen: np.ndarray) -> list[Any]:
    """A broad band under the path, for as long as the state slides."""
    if (spans := getattr(run, "sliding", None)) is None or not len(spans):
        return []
    slides = np.searchsorted(spans[:, 0], t, side="right") > np.searchsorted(spans[:, 1], t)
    look: dict[str, Any] = {"color": style.GREY, "alpha": 0.35, "linewidth": 7, "zorder": 2.5}
    return ax.plot(*np.where(slides, seen.T, np.nan), label="sliding", **look)


def _draw_target(ax: Axes, result: Sampled, columns: list[int]) -> list[Any]:
    """The path of the outputs target_x and target_y, for variables x and y."""
    names = [f"target_{arc_of(result).names[column]}" for column in columns]
    if result.outputs is None or not set(names) <= set(result.outputs.names):
        return []
    path = lines.points_of(result.outputs.select(*names)).x
    return ax.plot(*path.T, color=style.GREEN, linewidth=4, alpha=0.35, label="target", zorder=1.5)


def _with_sets(run: Run, mode: str | None) -> list[int]:
    """The modes whose sets are wanted: `mode`, or else those of the run that have any."""
    record = record_of(arc_of(run))
    if mode is not None:
        return [record.mode_names.index(mode)]
    if not (isinstance(run, Result) and isinstance(automaton := run.model, Automaton)):
        return []
    having = {edge.source for edge in automaton.edges if edge.guard or edge.crossing}
    having |= {name for name, own in automaton.modes.items() if own.invariant is not None}
    return [k for k in np.unique(record.modes).tolist() if record.mode_names[k] in having]


def _colours(run: Run, mode: str | None) -> dict[int, str]:
    """Those of the modes whose flows are told apart."""
    modes = _with_sets(run, mode)
    is_plain = len(record_of(arc_of(run)).mode_names) == 1 or len(modes) > len(style.COLOURS)
    return {} if is_plain else dict(zip(modes, style.COLOURS, strict=False))


def _planes(result: Result, columns: list[int], modes: list[int], seen: np.ndarray) -> Planes | None:
    automaton: Any = result.model
    keys: list[Any] = modes if len(automaton.modes) > 1 else [None] * len(modes)
    cached = result.figure_cache.data
    known: Planes = cached if isinstance(cached, dict) and columns == [0, 1] else {}
    functions = [f for m in automaton.modes.values() for f in (m.flow, m.invariant)]
    functions += [f for e in automaton.edges for f in vars(e).values()]
    if any(isinstance(function, UnsavedFunction) for function in functions):
        return {key: known[key] for key in (*keys, None) if key in known} or None
    names, arc = list(automaton.modes), arc_of(result)
    planes = {key: known.get(key) or plane_of(automaton, arc, columns, names[key or 0], seen) for key in keys}
    if columns == [0, 1]:
        result.figure_cache.data = {key: plane for key, plane in known.items() if key is not None} | planes
    return planes


def _draw_sets(ax: Axes, result: Result, columns: list[int], mode: str | None, seen: np.ndarray) -> list[Any]:
    modes, handles = _with_sets(result, mode), []
    if len(modes) > len(style.COLOURS):
        return [remark(f"no sets: choose one of the {len(modes)} modes")]
    if modes and (planes := _planes(result, columns, modes, seen)) is None:
        return [remark("no sets: they need the model's functions")]
    automaton: Any = result.model
    for number, (key, plane) in enumerate((planes or {}).items() if modes else ()):
        name = list(automaton.modes)[key or 0]
        whose = "" if key is None else f" of {style.literal(name, 24)}"
        when = " at the start" * bool(plane.sliced)
        tints = (
            [style.COLOURS[number]] * 2 if len(modes) > 1 and key is not None else [style.SKY, style.ORANGE]
        )
        if key is None or automaton.modes[name].invariant is not None:
            label = f"flow set{whose}{when * (not plane.flow_set.all())}"
            handles += _shade(
                ax,
                plane,
                plane.flow_set,
                plane.flow_rim,
                tints[0],
                "",
                label,
                0.15 / len(planes or {}) ** 1.5,
            )
        handles += _shade(
            ax, plane, plane.jump_set, plane.jump_rim, tints[1], _HATCHES[number], f"jump set{whose}{when}"
        )
        ax.set(xlim=plane.x[[0, -1]], ylim=plane.y[[0, -1]])
        ax.grid(False)
    return handles


def _shade(
    ax: Axes, plane: Plane, area: Any, rim: Any, colour: str, hatch: str, label: str, alpha: float = 0.15
) -> list[Any]:
    """One set, as an entry of a legend if any of it shows."""
    rim_look: dict[str, Any] = {
        "color": colour,
        "linewidth": 4.5 if hatch else 1.0,
        "alpha": 0.45 if hatch else 1.0,
    }
    tint = to_rgba(colour, alpha)
    ax.plot(*rim.T, **rim_look, zorder=2)
    if not area.any():
        return [Line2D([], [], **rim_look, label=label)] * bool(len(rim))
    shaded = ax.contourf(
        plane.x, plane.y, area.astype(float), [0.5, 2], colors=[tint], hatches=[hatch], zorder=1
    )
    shaded.set(edgecolor=to_rgba(colour, 0.6), linewidth=0)
    return [Patch(facecolor=tint, edgecolor=colour, hatch=hatch, label=label)]


def _draw_directions(ax: Axes, j: np.ndarray, seen: np.ndarray, parts: list[Part], *, dense: bool) -> None:
    """An arrowhead a third of the way along each of the first flows that are long enough to carry one."""
    size = np.fmax.reduce(seen) - np.fmin.reduce(seen)
    left = 4 * dense
    for flow in np.unique(j)[:50]:
        path = seen[j == flow]
        lengths = np.cumsum(np.nan_to_num(np.hypot(*(np.diff(path, axis=0) / np.where(size > 0, size, 1)).T)))
        if left and len(lengths) and lengths[-1] > 0.2:
            left -= 1
            k = np.searchsorted(lengths, min(lengths[-1] / 3, 0.6))
            head = {
                "arrowstyle": "-|>",
                "color": next(look["color"] for own, look in parts if own[j == flow].any()),
                "shrinkA": 0,
                "shrinkB": 0,
                "mutation_scale": 14,
            }
            ax.annotate("", path[k + 1], path[k], arrowprops=head, zorder=3)
