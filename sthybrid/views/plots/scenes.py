"""What moves in an animation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.arc import Arc, record_of
from sthybrid.tracking.result import TrackingResult
from sthybrid.views import lines, style
from sthybrid.views.plots.arcs import JUMP
from sthybrid.views.plots.tracking import IDEAL, OPTIMAL, SAMPLED, state_paths
from sthybrid.views.subjects import table_of

_LOOKS: dict[str, Any] = {
    "sampled": SAMPLED | {"marker": "o", "label": "sampled", "zorder": 4},
    "ideal": IDEAL | {"marker": "s", "markersize": 8},
    "optimal": OPTIMAL | {"marker": "+", "markersize": 11, "zorder": 5},
}
_SAMPLES = {"marker": "o", "linestyle": "", "color": style.BLUE, "markersize": 3, "zorder": 4}
_MOST_JUMPS = 1000

Stroke = tuple[np.ndarray, dict[str, Any]]  # rows of the time and the two coordinates, and their look


class Stage(NamedTuple):
    paths: list[Stroke]  # each ends in a moving point
    trails: list[Stroke]  # the marks that stay behind
    caption: Callable[[float], str]  # at a time


def tracking_scene(result: TrackingResult, placed: Callable[..., np.ndarray]) -> Stage:
    table = table_of(result)
    return Stage(
        [(placed(*path), _LOOKS[name]) for name, path in state_paths(result).items()],
        [(placed(table.t, lines.drawable(table.x)), _SAMPLES)],
        lambda t: f"samples: {np.searchsorted(table.t, t, side='right'):,}",
    )


def arc_scene(arc: Arc, placed: Callable[..., np.ndarray]) -> Stage:
    if record_of(arc).pieces is None:
        raise ModelError(
            'This run kept only its jumps, so its motion is not known. Simulate with keep="arc".'
        )
    points = lines.points_of(arc)
    modes = arc.flow_modes
    starts = points.jumps[lines.apart(points.t[points.jumps], arc.t_end - arc.t0, _MOST_JUMPS)]
    t, x = np.insert(points.t, starts + 1, points.t[starts]), lines.broken(points.x, starts)
    strokes = np.column_stack([lines.strokes(column, starts) for column in points.x.T])

    def caption(t: float) -> str:
        j = np.searchsorted(arc.jump_times, t, side="right")
        text = f"j = {arc.j0 + j:,}"
        if len(record_of(arc).mode_names) > 1:
            text += f", mode {style.literal(modes[j], 24)}"
        return text

    flows = placed(t, x, np.isnan(x[:, 0])), _LOOKS["sampled"] | {"label": "flow"}
    jumps = (
        placed(np.repeat(points.t[starts], 3), strokes, True),
        JUMP | {"color": style.RED, "label": "jump"},
    )
    return Stage([flows], [jumps] if len(starts) else [], caption)
