"""V, V' and x* recomputed from the objective, at many points at once.

Each kernel is compiled for one number of points, whatever the trigger and the length of the run.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.compiler.kernels import kernel
from sthybrid.numerics.precision import EPS, Array
from sthybrid.numerics.tracing.rounding import with_magnitude
from sthybrid.numerics.unstable import jaxpr_as_fun
from sthybrid.tracking.newton import minimiser, norm
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.optimum import optimum

_SMALL = 8  # variables. Up to here a loop over the points is a short program, and as fast as arrays of them.


class Lyapunov(NamedTuple):
    """V and V' at points that move with velocity v, and what their rounding errors are made from."""

    V: Array
    rate: Array
    slope: Array  # |g'|
    g_error: Array  # a bound on the rounding error of g, that of x and t included
    slope_error: Array  # the same for g'


def lyapunov(objective: Objective, x: Array, v: Array, t: Array, p: Array) -> Lyapunov:
    (g, slope), (g_size, slope_size) = with_magnitude(objective.along)(x, v, t, p)
    # A sampling time is rounded too, and g moves on in the meantime.
    g_error = EPS * (norm(g_size) + norm(slope) * jnp.abs(t))
    return Lyapunov(jnp.sum(g * g) / 2, jnp.sum(g * slope), norm(slope), g_error, EPS * norm(slope_size))


def lyapunov_at(objective: Objective, x: np.ndarray, v: np.ndarray, t: np.ndarray, p: np.ndarray) -> Lyapunov:
    """`lyapunov` for each row of x, v and t."""
    function = lambda *point: lyapunov(objective, *point)
    return Lyapunov(*at_points("lyapunov", objective, function, (x, v, t), p))


def optimum_at(
    objective: Objective, starts: np.ndarray, t: np.ndarray, p: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """x*(t) and then its multipliers, sought from each row of `starts`; NaN where it is not found.

    `radii` may be empty.
    """
    size = objective.variables
    kkt = objective.kkt

    def function(x: Array, t: Array, p: Array, radii: Array) -> tuple[Array]:
        if kkt.inequalities:
            return (optimum(kkt, x, t, p, radii if len(radii) else jnp.ones(size)).z,)
        return (minimiser(objective, x, t, p, radii if len(radii) else None),)

    return at_points("optimum", objective, function, (starts, t), p, radii, costly=True)[0]


def stationary_at(objective: Objective, starts: np.ndarray, t: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The point at which g = 0. Only a barrier makes it differ from x*."""
    function = lambda x, t, p: (minimiser(objective, x, t, p),)
    return at_points("stationary", objective, function, (starts, t), p, costly=True)[0]


def at_points(
    name: Hashable,
    objective: Objective,
    function: Callable[..., Sequence[Array]],
    arrays: Sequence[Array],
    *shared: np.ndarray,
    costly: bool = False,
) -> list[np.ndarray]:
    """The results of `function(*rows, *shared)` for each row of `arrays`. A `costly` one forms a Hessian."""
    size = objective.size
    count = len(arrays[0])
    width = max(1, 2048 // size**2) if costly else max(64, 4096 // size)

    def build() -> Callable[..., Sequence[Array]]:
        if costly or size <= _SMALL:
            return lambda block, used, shared: _one_by_one(function, block, used, shared)
        mapped = jax.vmap(function, in_axes=(0,) * len(arrays) + (None,) * len(shared))
        return lambda block, used, shared: mapped(*block, *shared)

    compiled = kernel((name, objective.key), build)
    parts = []
    for start in range(0, max(count, 1), width):
        block = [array[start : start + width] for array in arrays]
        if (used := len(block[0])) < width:
            block = [np.concatenate([a, np.zeros((width - used, *a.shape[1:]))]) for a in block]
        parts.append(compiled(block, np.array(used), shared))
    return [np.concatenate(column)[:count] for column in zip(*parts, strict=True)]


def _one_by_one(
    function: Callable[..., Sequence[Array]], block: list[Array], used: Array, shared: Sequence[Array]
) -> list[Array]:
    """A loop over the first `used` rows, so that padding costs nothing."""
    traced = jax.make_jaxpr(function)(*(array[0] for array in block), *shared)

    def body(k: Array, results: list[Array]) -> list[Array]:
        rows = (
            jax.lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False) for a in block
        )
        pairs = zip(results, jaxpr_as_fun(traced)(*rows, *shared), strict=True)
        return [
            jax.lax.dynamic_update_index_in_dim(*pair, k, 0, allow_negative_indices=False) for pair in pairs
        ]

    return jax.lax.fori_loop(
        0, used, body, [jnp.zeros((len(block[0]), *out.shape)) for out in traced.out_avals]
    )
