"""V, V' and x* recomputed from the objective, at many points at once.

Each kernel is compiled for one number of points, whatever the trigger and the length of the run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.compiling import kernel
from sthybrid.numerics.precision import EPS
from sthybrid.numerics.rounding import with_magnitude
from sthybrid.tracking.newton import minimisers, norm
from sthybrid.tracking.objective import Objective


class Lyapunov(NamedTuple):
    """V and V' at points that move with velocity v, and what their rounding errors are made from."""

    V: Any
    rate: Any
    slope: Any  # |g'|
    g_error: Any  # a bound on the rounding error of g, that of x and t included
    slope_error: Any  # the same for g'


def lyapunov(objective: Objective, x: Any, v: Any, t: Any, p: Any) -> Lyapunov:
    (g, slope), (g_size, slope_size) = with_magnitude(objective.along)(x, v, t, p)
    # A sampling time is rounded too, and g moves on in the meantime.
    g_error = EPS * (norm(g_size) + norm(slope) * jnp.abs(t))
    return Lyapunov(jnp.sum(g * g) / 2, jnp.sum(g * slope), norm(slope), g_error, EPS * norm(slope_size))


def lyapunov_at(objective: Objective, x: np.ndarray, v: np.ndarray, t: np.ndarray, p: np.ndarray) -> Lyapunov:
    """`lyapunov` for each row of x, v and t."""

    def build() -> Callable[..., Any]:
        return jax.vmap(lambda *point: tuple(lyapunov(objective, *point)), in_axes=(0, 0, 0, None))

    function = kernel(("lyapunov", objective.key), build)
    return Lyapunov(*in_blocks(function, gradient_block(objective), (x, v, t), p))


def optimum_at(objective: Objective, starts: np.ndarray, t: np.ndarray, p: np.ndarray) -> np.ndarray:
    """x*(t), sought from each row of `starts`; NaN where it is not found."""
    function = kernel(("optimum", objective.key), lambda: lambda *args: (minimisers(objective, *args),))
    return in_blocks(function, hessian_block(objective), (starts, t), p)[0]


def gradient_block(objective: Objective) -> int:
    """The number of points in one call of a kernel that forms a gradient at each."""
    return max(64, 4096 // objective.size)


def hessian_block(objective: Objective) -> int:
    """The number of points in one call of a kernel that forms a Hessian at each."""
    return int(np.clip(16384 // objective.size**2, 1, 1024))


def in_blocks(function: Callable[..., Any], width: int, arrays: tuple[Any, ...], p: np.ndarray) -> list[Any]:
    """The results of `function(*arrays, p)`, which takes exactly `width` rows at a time."""
    count = len(arrays[0])
    parts = []
    for start in range(0, max(count, 1), width):
        block = [array[start : start + width] for array in arrays]
        if missing := width - len(block[0]):
            filler = [a[-1:] if count else np.zeros((1, *a.shape[1:])) for a in block]
            block = [np.concatenate([a, f.repeat(missing, 0)]) for a, f in zip(block, filler, strict=True)]
        parts.append(function(*block, p))
    return [np.concatenate(column)[:count] for column in zip(*parts, strict=True)]
