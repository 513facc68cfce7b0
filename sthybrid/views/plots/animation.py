"""The sampled run beside the ideal flow, in motion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from sthybrid.errors import ModelError
from sthybrid.settings import COUNT
from sthybrid.tracking.result import TrackingResult
from sthybrid.views import lines, style
from sthybrid.views.plots.tracking import IDEAL, OPTIMAL, SAMPLED, state_paths
from sthybrid.views.subjects import arc_of, columns_of, table_of

_LOOKS: dict[str, Any] = {
    "sampled": SAMPLED | {"marker": "o", "label": "sampled", "zorder": 4},
    "ideal": IDEAL | {"marker": "s", "markersize": 8},
    "optimal": OPTIMAL | {"marker": "+", "markersize": 11, "zorder": 5},
}


class _Animation(FuncAnimation):
    def _repr_html_(self) -> str:
        return self.to_jshtml()


def animation(
    result: TrackingResult, *variables: str, frames: int = 80, ax: Axes | None = None
) -> FuncAnimation:
    """The sampled, ideal and optimal state as time passes: one variable against t, or two in their plane.

    Args:
        result: The result of a tracking run.
        *variables: Their names; by default the first two.
        frames: How many pictures.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        A matplotlib animation. Keep it while it plays; its `save` writes a GIF.

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("paper"))
        >>> sthybrid.plot.animation(result, frames=3).save("paper.gif", writer="pillow")
    """
    table, arc, frames = table_of(result), arc_of(result), COUNT("frames", frames)
    columns = columns_of(arc, variables, 2)
    if len(columns) > 2:
        raise ModelError(f"An animation shows one variable or two, not {len(columns)}.")
    ax = style.axes(ax)

    def placed(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Rows of the time and the two coordinates."""
        shown = lines.outline(t, x[:, columns[0]]) | lines.outline(t, x[:, columns[-1]])
        return np.array([t, t if len(columns) == 1 else x[:, columns[0]], x[:, columns[-1]]])[:, shown]

    paths = {name: placed(*path) for name, path in state_paths(result).items()}
    drawn = {name: ax.plot(*path[1:], markevery=[-1], **_LOOKS[name])[0] for name, path in paths.items()}
    samples = placed(table.t, lines.drawable(table.x))
    (dots,) = ax.plot(*samples[1:], "o", color=style.BLUE, markersize=3, zorder=4)
    names = ["t", *(style.literal(arc.names[column], 30) for column in columns)]
    ax.set(xlabel=names[-2], ylabel=names[-1], xlim=ax.get_xlim(), ylim=ax.get_ylim())
    style.legend(ax, list(drawn.values()))
    clock = ax.text(0.99, 0.98, "", transform=ax.transAxes, ha="right", va="top", fontsize=9)

    def show(t: float) -> Sequence[Any]:
        for name, (times, *coordinates) in paths.items():
            drawn[name].set_data(*(np.append(c[times <= t], np.interp(t, times, c)) for c in coordinates))
        dots.set_data(*samples[1:, samples[0] <= t])
        clock.set_text(f"t = {t:.4g}, samples: {np.searchsorted(table.t, t, side='right'):,}")
        return [*drawn.values(), dots, clock]

    figure: Any = ax.get_figure(root=True)
    return _Animation(figure, show, np.linspace(arc.t0, arc.t_end, frames + 1)[1:], interval=60)
