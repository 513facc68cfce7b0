"""A run in motion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import COUNT
from sthybrid.views import lines, style
from sthybrid.views.pens import pen, styled
from sthybrid.views.subjects import Subject, columns_of, path_of, view_of


class _Animation(FuncAnimation):
    def _repr_html_(self) -> str:
        return self.to_jshtml()


@styled
def animation(result: Subject, *variables: str, frames: int = 80, ax: Axes | None = None) -> FuncAnimation:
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
    arc = path_of(result, variables)
    frames = COUNT("frames", frames)
    columns = columns_of(arc, variables, 2)
    if len(columns) > 2:
        raise ModelError(f"An animation shows one variable or two, not {len(columns)}.")
    ax = style.axes(ax)

    def placed(t: np.ndarray, x: np.ndarray, kept: np.ndarray | bool = False) -> np.ndarray:
        """Rows of the time and the two coordinates, of the points that show or are to be `kept`."""
        shown = lines.outline(t, x[:, columns[0]]) | lines.outline(t, x[:, columns[-1]]) | kept
        across = t if len(columns) == 1 else x[:, columns[0]]
        return np.array([t, across, x[:, columns[-1]]])[:, shown]

    paths, trails, caption = view_of(result).scene(result, arc, placed)
    paths[0] = paths[0][0], pen().line(ax, paths[0][1], paths[0][1].get("label", ""))
    moving = [ax.plot(*path[1:], markevery=[-1], **look)[0] for path, look in paths]
    left = [ax.plot(*trail[1:], **look)[0] for trail, look in trails]
    names = ["t", *(style.literal(arc.names[column], 30) for column in columns)]
    ax.set(xlabel=names[-2], ylabel=names[-1], xlim=ax.get_xlim(), ylim=ax.get_ylim())
    style.legend(ax)
    clock = ax.text(0.99, 0.98, "", transform=ax.transAxes, ha="right", va="top", fontsize=style.small())

    def show(t: float) -> Sequence[Artist]:
        for line, ((times, *coordinates), _) in zip(moving, paths, strict=True):
            line.set_data(*(np.append(c[times <= t], np.interp(t, times, c)) for c in coordinates))
        for line, (trail, _) in zip(left, trails, strict=True):
            line.set_data(*trail[1:, trail[0] <= t])
        clock.set_text(f"t = {t:.4g}, {caption(t)}")
        return [*moving, *left, clock]

    figure: Any = ax.get_figure(root=True)
    return _Animation(figure, show, np.linspace(arc.t0, arc.t_end, frames + 1)[1:], interval=60)
