"""A run in motion."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import COUNT
from sthybrid.core.arc import Arc, record_of
from sthybrid.hybrid.result import Result
from sthybrid.tracking.result import TrackingResult
from sthybrid.views import lines, style
from sthybrid.views.pens import pen, styled
from sthybrid.views.plots.arcs import JUMP
from sthybrid.views.plots.tracking import IDEAL, OPTIMAL, SAMPLED, state_paths
from sthybrid.views.subjects import Run, arc_of, columns_of, shown_of, table_of

_LOOKS: dict[str, Any] = {
    "sampled": SAMPLED | {"marker": "o", "label": "sampled", "zorder": 4},
    "ideal": IDEAL | {"marker": "s", "markersize": 8},
    "optimal": OPTIMAL | {"marker": "+", "markersize": 11, "zorder": 5},
}
_SAMPLES = {"marker": "o", "linestyle": "", "color": style.BLUE, "markersize": 3, "zorder": 4}
_MOST_JUMPS = 1000
# The paths that end in a moving point, the marks that stay behind, each with its look; and a caption by time.
_Scene = tuple[list[tuple[np.ndarray, Any]], list[tuple[np.ndarray, Any]], Callable[[float], str]]


class _Animation(FuncAnimation):
    def _repr_html_(self) -> str:
        return self.to_jshtml()


@styled
def animation(result: Run, *variables: str, frames: int = 80, ax: Axes | None = None) -> FuncAnimation:
    """The state as time passes: one variable against t, or two in their plane.

    An automaton shows its jumps and its mode. A tracking run shows the sampled, ideal and optimal state.

    Args:
        result: A result of `simulate`, or an `Arc`.
        *variables: Their names; by default the first two.
        frames: How many pictures.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        A matplotlib animation. Keep it while it plays; its `save` writes a GIF.

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("bouncing-ball"))
        >>> sthybrid.plot.animation(result, "h", frames=3).save("ball.gif", writer="pillow")
    """
    arc, frames = (
        shown_of(result) if isinstance(result, Result) and variables else arc_of(result),
        COUNT("frames", frames),
    )
    columns = columns_of(arc, variables, 2)
    if len(columns) > 2:
        raise ModelError(f"An animation shows one variable or two, not {len(columns)}.")
    ax = style.axes(ax)

    def placed(t: np.ndarray, x: np.ndarray, kept: Any = False) -> np.ndarray:
        """Rows of the time and the two coordinates, of the points that show or are to be `kept`."""
        shown = lines.outline(t, x[:, columns[0]]) | lines.outline(t, x[:, columns[-1]]) | kept
        return np.array([t, t if len(columns) == 1 else x[:, columns[0]], x[:, columns[-1]]])[:, shown]

    paths, trails, caption = (
        _of_tracking(result, placed) if isinstance(result, TrackingResult) else _of_arc(arc, placed)
    )
    paths[0] = paths[0][0], pen().line(ax, paths[0][1], paths[0][1].get("label", ""))
    moving = [ax.plot(*path[1:], markevery=[-1], **look)[0] for path, look in paths]
    left = [ax.plot(*trail[1:], **look)[0] for trail, look in trails]
    names = ["t", *(style.literal(arc.names[column], 30) for column in columns)]
    ax.set(xlabel=names[-2], ylabel=names[-1], xlim=ax.get_xlim(), ylim=ax.get_ylim())
    style.legend(ax)
    clock = ax.text(0.99, 0.98, "", transform=ax.transAxes, ha="right", va="top", fontsize=style.small())

    def show(t: float) -> Sequence[Any]:
        for line, ((times, *coordinates), _) in zip(moving, paths, strict=True):
            line.set_data(*(np.append(c[times <= t], np.interp(t, times, c)) for c in coordinates))
        for line, (trail, _) in zip(left, trails, strict=True):
            line.set_data(*trail[1:, trail[0] <= t])
        clock.set_text(f"t = {t:.4g}, {caption(t)}")
        return [*moving, *left, clock]

    figure: Any = ax.get_figure(root=True)
    return _Animation(figure, show, np.linspace(arc.t0, arc.t_end, frames + 1)[1:], interval=60)


def _of_tracking(result: TrackingResult, placed: Callable[..., np.ndarray]) -> _Scene:
    table = table_of(result)
    return (
        [(placed(*path), _LOOKS[name]) for name, path in state_paths(result).items()],
        [(placed(table.t, lines.drawable(table.x)), _SAMPLES)],
        lambda t: f"samples: {np.searchsorted(table.t, t, side='right'):,}",
    )


def _of_arc(arc: Arc, placed: Callable[..., np.ndarray]) -> _Scene:
    if record_of(arc).pieces is None:
        raise ModelError(
            'This run kept only its jumps, so its motion is not known. Simulate with keep="arc".'
        )
    points, modes = lines.points_of(arc), arc.flow_modes
    starts = points.jumps[lines.apart(points.t[points.jumps], arc.t_end - arc.t0, _MOST_JUMPS)]
    t, x = np.insert(points.t, starts + 1, points.t[starts]), lines.broken(points.x, starts)
    strokes = np.column_stack([lines.strokes(column, starts) for column in points.x.T])

    def caption(t: float) -> str:
        j = np.searchsorted(arc.jump_times, t, side="right")
        return f"j = {arc.j0 + j:,}" + f", mode {style.literal(modes[j], 24)}" * (
            len(record_of(arc).mode_names) > 1
        )

    flows = placed(t, x, np.isnan(x[:, 0])), _LOOKS["sampled"] | {"label": "flow"}
    jumps = (
        placed(np.repeat(points.t[starts], 3), strokes, True),
        JUMP | {"color": style.RED, "label": "jump"},
    )
    return [flows], [jumps] * bool(len(starts)), caption
