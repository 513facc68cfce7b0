"""The guides of an objective: what leads a search to the times at which it may do something sudden."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from sthybrid.numerics.tracing.guides import guides
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.verify.values import at_points

_MOST = 32


@functools.lru_cache(maxsize=16)
def guides_of(objective: Objective) -> Callable[..., tuple[np.ndarray, np.ndarray]] | None:
    """The function of points (x, t, p) that gives each guide and its tolerance, or None if there is none."""
    function = functools.partial(guides, functools.partial(objective.features, timed_only=True), _MOST)
    shapes = (jax.ShapeDtypeStruct(shape, np.float64) for shape in objective.shapes)
    if not jax.eval_shape(function, *shapes)[0].size:
        return None

    def at(x: np.ndarray, t: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, tolerances = at_points("guides", objective, function, (x, t), p)
        return values.T, tolerances.T

    return at
