"""The flow sets and the jump sets of an automaton, shaded in a phase plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sthybrid.core.arc import record_of
from sthybrid.core.unsaved import UnsavedFunction
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.result import Result
from sthybrid.views import style
from sthybrid.views.figure_data import Plane, Planes
from sthybrid.views.plane import plane_of
from sthybrid.views.plots.arcs import remark
from sthybrid.views.subjects import arc_of

_HATCHES = ("//", "\\\\", "||", "--", "xx", "..")  # one for each colour
_SAVED_COLUMNS = [0, 1]  # a saved run keeps only the plane of its phase.png


def colours_of_modes(result: Result, mode: str | None) -> dict[int, str]:
    """Those of the modes whose flows are told apart."""
    modes = _with_sets(result, mode)
    if len(record_of(arc_of(result)).mode_names) == 1 or len(modes) > len(style.COLOURS):
        return {}
    return dict(zip(modes, style.COLOURS, strict=False))


def draw_sets(
    ax: Axes, result: Result, columns: list[int], mode: str | None, seen: np.ndarray
) -> Sequence[Artist]:
    """Around the points `seen`. Returns the entries of a legend."""
    modes = _with_sets(result, mode)
    if not modes:
        return []
    if len(modes) > len(style.COLOURS):
        return [remark(f"no sets: choose one of the {len(modes)} modes")]
    planes = _planes(result, columns, modes, seen)
    if not planes:
        return [remark("no sets: they need the model's functions")]
    handles: list[Artist] = []
    alpha = 0.15 / len(planes) ** 1.5  # flow sets may overlap, and their tints add up
    for number, (key, plane) in enumerate(planes.items()):
        name = list(result.model.modes)[key or 0]
        whose = "" if key is None else f" of {style.literal(name, 24)}"
        when = " at the start" if plane.sliced else ""
        flow_colour, jump_colour = style.SKY, style.ORANGE
        if len(modes) > 1 and key is not None:
            flow_colour = jump_colour = style.COLOURS[number]
        if key is None or result.model.modes[name].invariant is not None:
            label = f"flow set{whose}"
            if not plane.flow_set.all():
                label += when
            handles += _shade(ax, plane, plane.flow_set, plane.flow_rim, flow_colour, "", label, alpha)
        label = f"jump set{whose}{when}"
        handles += _shade(ax, plane, plane.jump_set, plane.jump_rim, jump_colour, _HATCHES[number], label)
        ax.set(xlim=plane.x[[0, -1]], ylim=plane.y[[0, -1]])
        ax.grid(False)
    return handles


def _with_sets(result: Result, mode: str | None) -> list[int]:
    """The modes whose sets are wanted: `mode`, or else those of the run that have any."""
    record = record_of(arc_of(result))
    if mode is not None:
        return [record.mode_names.index(mode)]
    having = {edge.source for edge in result.model.edges if edge.guard or edge.crossing}
    having |= {name for name, own in result.model.modes.items() if own.invariant is not None}
    return [k for k in np.unique(record.modes).tolist() if record.mode_names[k] in having]


def _planes(result: Result, columns: list[int], modes: list[int], seen: np.ndarray) -> Planes:
    """Those of these modes. Without the model's functions, there are only those that were saved."""
    automaton = result.model
    keys: Sequence[int | None] = modes if len(automaton.modes) > 1 else [None]
    cached = result.figure_cache.data
    known: Planes = cached if isinstance(cached, dict) and columns == _SAVED_COLUMNS else {}
    if _lacks_functions(automaton):
        return {key: known[key] for key in (*keys, None) if key in known}
    names = list(automaton.modes)
    arc = arc_of(result)
    planes = {key: known.get(key) or plane_of(automaton, arc, columns, names[key or 0], seen) for key in keys}
    if columns == _SAVED_COLUMNS:
        result.figure_cache.data = {key: plane for key, plane in known.items() if key is not None} | planes
    return planes


def _lacks_functions(automaton: Automaton) -> bool:
    functions = [function for mode in automaton.modes.values() for function in (mode.flow, mode.invariant)]
    functions += [value for edge in automaton.edges for value in vars(edge).values()]
    return any(isinstance(function, UnsavedFunction) for function in functions)


def _shade(
    ax: Axes,
    plane: Plane,
    area: np.ndarray,
    rim: np.ndarray,
    colour: str,
    hatch: str,
    label: str,
    alpha: float = 0.15,
) -> list[Artist]:
    """One set, as an entry of a legend if any of it shows."""
    rim_look: dict[str, Any] = {
        "color": colour,
        "linewidth": 4.5 if hatch else 1.0,
        "alpha": 0.45 if hatch else 1.0,
    }
    tint = to_rgba(colour, alpha)
    ax.plot(*rim.T, **rim_look, zorder=2)
    if not area.any():
        return [Line2D([], [], **rim_look, label=label)] if len(rim) else []
    shaded = ax.contourf(
        plane.x, plane.y, area.astype(float), [0.5, 2], colors=[tint], hatches=[hatch], zorder=1
    )
    shaded.set(edgecolor=to_rgba(colour, 0.6), linewidth=0)
    return [Patch(facecolor=tint, edgecolor=colour, hatch=hatch, label=label)]
