"""The feasible set of a tracking problem in the plane of two variables, at a few times of the run."""

import jax.numpy as jnp
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sthybrid.core.unsaved import UnsavedFunction
from sthybrid.numerics.precision import float64
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.slack import parameters_of
from sthybrid.tracking.verify.values import at_points
from sthybrid.views import style
from sthybrid.views.plots.arcs import remark
from sthybrid.views.subjects import arc_of

_GRID = 160
_MOMENTS = 4
_BORDER = 0.25  # around the path, as a share of its extent


@float64
def draw_feasible(ax: Axes, result: TrackingResult, columns: list[int]) -> list[Artist]:
    """The edge of the set at each time, with the state at that time. The last set is shaded.

    Other variables have their values of that time. Returns the entries of a legend.
    """
    if not result.feasibility:
        return []
    if isinstance(result.model.objective, UnsavedFunction):
        return [remark("no feasible set: it needs the model's functions")]
    objective = Objective.of(result.model)
    arc = arc_of(result)
    constraints = objective.constraints
    assert constraints is not None
    sides = [
        np.linspace(a - _BORDER * (b - a), b + _BORDER * (b - a), _GRID)
        for a, b in (ax.get_xlim(), ax.get_ylim())
    ]
    plane = np.stack(np.meshgrid(*sides), -1).reshape(-1, 2)
    q = parameters_of(objective, result.model)
    largest = lambda *point: (
        constraints.values(*point).e,
        jnp.max(constraints.values(*point).h, initial=-1e300),
    )
    handles: list[Artist] = []
    times = np.unique(np.linspace(arc.t0, arc.t_end, _MOMENTS))
    for t, colour in zip(times[::-1], (style.GREEN, style.PINK, style.SKY, style.GREY), strict=False):
        points = np.tile(arc(t), (len(plane), 1))
        points[:, columns] = plane
        e, h = at_points("feasible set", objective, largest, (points, np.full(len(plane), t)), q)
        h = np.nan_to_num(h, nan=1e300).reshape(_GRID, _GRID)
        edges = [u for u in (h, *e.T.reshape(-1, _GRID, _GRID)) if u.min() < 0 < u.max()]
        for u in edges:
            ax.contour(
                *sides,
                u,
                [0],
                colors=[colour],
                linewidths=1.0,
                linestyles="-" if u is h else "--",
                zorder=1.5,
            )
        ax.plot(*arc(t)[columns], "D", color=colour, markeredgecolor="white", markersize=6, zorder=6)
        handles.append(
            Line2D(
                [],
                [],
                color=colour,
                linewidth=1.0,
                marker="D",
                markersize=4,
                label=f"constraints at t = {t:.3g}",
            )
        )
        if t == times[-1] and constraints.inequalities and h.min() < 0:
            tint = to_rgba(colour, 0.12)
            ax.contourf(*sides, h, [h.min() - 1, 0], colors=[tint], zorder=1)
            handles.insert(0, Patch(facecolor=tint, label="inequalities hold at the end"))
    ax.set(xlim=sides[0][[0, -1]], ylim=sides[1][[0, -1]])
    return handles[::-1]
