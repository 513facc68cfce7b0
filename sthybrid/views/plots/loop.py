"""The figure of a sampled loop: the states with their ideal twins, the controls, a claim, and the steps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sthybrid.base.errors import ModelError
from sthybrid.core.arc import record_of
from sthybrid.loops.result import LoopResult, sampled_flows
from sthybrid.views import lines, style
from sthybrid.views.pens import pen, styled
from sthybrid.views.plots.claims import claim
from sthybrid.views.plots.tracking import (
    IDEAL,
    MOST_VARIABLES,
    SAMPLED,
    colour_keys,
    draw_steps,
    draw_variables,
)
from sthybrid.views.subjects import arc_of

SIZE = (7.5, 8.5)
HEIGHTS = (3, 2, 2.4, 1.5)


@styled
def loop(result: LoopResult, *variables: str, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Four panels over t: the sampled and the ideal state; the controls; a claim under its bound; the steps.

    Without a claim, the third panel shows the distance between the sampled and the ideal state.

    Args:
        result: The result of simulating a loop.
        *variables: Their names; by default the first four.
        axes: Four axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> axes = sthybrid.plot.loop(sthybrid.simulate(sthybrid.load("relative-error")))
    """
    if not isinstance(result, LoopResult):
        raise ModelError(f"This plot takes the result of simulating a loop, not {result!r}.")
    arc = arc_of(result)
    states, controls, third, steps = axes = style.panels(axes, SIZE, HEIGHTS)
    draw_variables(states, result, variables)
    _draw_controls(controls, result)
    if result.claims:
        claim(result, ax=third).set_xlabel("")
    else:
        _draw_difference(third, result)
    times = arc.domain[sampled_flows(arc), 0]
    draw_steps(steps, times[:-1], np.diff(times))
    return axes


def _draw_controls(ax: Axes, result: LoopResult) -> None:
    if (held := result.controls) is None:
        style.note(ax, "the loop has no control")
        return
    names = held.names[:MOST_VARIABLES]
    has_several = len(names) > 1  # colours then tell the controls apart, and dashes the two loops
    drawn = [(held, pen().line(ax, SAMPLED, "held"))]
    ideal = result.ideal_controls
    if ideal is not None and record_of(ideal).pieces is not None:
        drawn.append((ideal, pen().beside(ax, IDEAL)))
    handles = []
    for arc, look in drawn:
        t, _, u = lines.points_of(arc)
        for k in range(len(names)):
            shown = lines.outline(t, u[:, k])
            own = dict(look)
            if has_several:
                own["color"] = pen().colour(ax, k)
            ax.plot(t[shown], u[shown, k], **own)
        handles.append(Line2D([], [], **look))
        handles[-1].set_color(style.GREY if has_several else look["color"])
    ax.set_ylabel("control" if has_several else style.literal(names[0], 16))
    style.legend(ax, handles + colour_keys(ax, names))


def _draw_difference(ax: Axes, result: LoopResult) -> None:
    ax.set_ylabel("|x − ideal|")
    ideal = result.ideal
    if result.largest_difference is None or ideal is None:
        style.note(ax, 'the difference needs keep="arc", and an ideal loop that runs to the end')
        return
    t, _, x = lines.points_of(arc_of(result))
    gap = np.linalg.norm(x - ideal(np.minimum(t, ideal.t_end)), axis=1)
    shown = lines.outline(t, gap)
    ax.plot(t[shown], gap[shown], **pen().line(ax, SAMPLED))
