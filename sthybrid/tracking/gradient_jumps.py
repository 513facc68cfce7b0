"""Finding the operation at which the gradient jumps, when a run cannot go on."""

import numpy as np

from sthybrid.numerics.tracing.switches import COMPARISONS
from sthybrid.numerics.unstable import jaxpr_as_fun
from sthybrid.tracking.objective import Objective

_NEAR = 1e-7  # relative to x: a run that cannot cross a switch stops far closer to it than this
_STEEPEST = 1e4  # across a kink the gradient changes by less than this many times the distance from it
_SUBSTITUTES = {
    "abs": "sqrt(u^2 + d^2) for abs(u)",
    "max": "d*logsumexp(a/d, b/d) for max(a, b)",
    "min": "-d*logsumexp(-a/d, -b/d) for min(a, b)",
    "clamp": "d*softplus(u/d) for max(u, 0)",
    "sign": "tanh(u/d) for sign(u)",
}
_STEP = "sigmoid(u/d) for a step at u = 0"


def gradient_jump(objective: Objective, x: np.ndarray, t: float, p: np.ndarray) -> str | None:
    """A sentence on the switch at (x, t) across which the gradient jumps, if there is one."""
    held = objective.switches(timed_only=False)
    if not held.count:
        return None
    point = (x, np.array(t), p)
    none = np.zeros(held.count, bool)
    k = np.asarray(jaxpr_as_fun(held.branches)(*point, 0.0 * none, ~none)[0])
    margins = np.abs(jaxpr_as_fun(held.margins)(*point, k, none)[0])
    on = objective.like(lambda x, t, k: jaxpr_as_fun(held.fixed)(x, t, p, k, none)[0], held.count)
    for side, j in np.argwhere(margins <= _NEAR * (1 + np.abs(x).max()))[:16]:
        pair = (-1.0, 1.0) if held.traits.is_sign[j] else (k[j], k[j] + 2 * side - 1)
        first, second = (
            on.gradient(x, np.array(t), np.where(np.arange(len(k)) == j, own, k)) for own in pair
        )
        if (size := float(np.linalg.norm(first - second))) > _STEEPEST * margins[side, j] + 1e-12:
            name = "a comparison" if held.names[j] in COMPARISONS else held.names[j]
            return (
                f"The objective has a kink at this point: its gradient jumps by {size:.3g} at {name}. "
                "The method needs a continuous gradient, so smooth the objective: write "
                f"{_SUBSTITUTES.get(name, _STEP)}, with a small d."
            )
    return None
