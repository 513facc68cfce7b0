"""Where in time an objective may do something sudden, read from its own equations.

The pulse exp(-((t - 3)/1e-6)²) is zero at almost every node of a grid, but the argument u of exp is smooth.
A search that also maximises -u² is led to the pulse. The same goes for tanh, for max(a, b) with u = a - b,
and so on.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from sthybrid.numerics.jaxprs import apply, walk
from sthybrid.numerics.precision import EPS
from sthybrid.numerics.rounding import is_real, with_magnitude
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.probes import at_points

# These are flat unless |u| is about 1 or less.
_SATURATING = {"exp", "exp2", "expm1", "cosh", "tanh", "logistic", "erf", "erfc"}
# These switch where their operands are equal.
_SWITCHING = {"max", "min", "lt", "le", "gt", "ge", "abs", "sign"}
_MOST = 32


def arguments(objective: Objective, x: Any, t: Any, p: Any) -> tuple[list[Any], list[Any]]:
    """The arguments u that depend on t, each flat: those of saturating functions, and those of switches."""
    saturating: list[Any] = []
    switching: list[Any] = []

    def rule(equation: JaxprEqn, operands: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        name, values = equation.primitive.name, [value for value, _ in operands]
        timed = any(flag for _, flag in operands)
        if timed and name in _SATURATING | _SWITCHING and is_real(values[0]):
            u = jnp.ravel(values[0] - values[1] if len(values) == 2 else values[0])
            if u.size + sum(other.size for other in saturating + switching) <= _MOST:
                (saturating if name in _SATURATING else switching).append(u)
        return [(result, timed) for result in apply(equation, values)]

    walk(objective._traced, [(x, False), (t, True), (p, False)], rule, lambda value: (value, False))
    return saturating, switching


@functools.lru_cache(maxsize=16)
def landmarks(objective: Objective) -> Callable[..., tuple[np.ndarray, np.ndarray]] | None:
    """The function of points (x, t, p) that gives each -u² and its tolerance, or None if there is no u."""
    shapes = (jax.ShapeDtypeStruct(shape, np.float64) for shape in objective._shapes)
    saturating, switching = jax.eval_shape(lambda *point: arguments(objective, *point), *shapes)
    if not saturating + switching:
        return None
    # A saturating function is seen once u² <= 1, and the search overlooks 16 tolerances.
    floors = np.repeat([1 / 16, 0], [sum(u.size for u in kind) for kind in (saturating, switching)])

    def flat(x: Any, t: Any, p: Any) -> Any:
        return jnp.concatenate(jax.tree.leaves(arguments(objective, x, t, p)))

    def guides(x: Any, t: Any, p: Any) -> tuple[Any, Any]:
        u, size = with_magnitude(flat)(x, t, p)
        usable = jnp.isfinite(u * u + size * size)
        tolerance = floors + 1e-6 * u * u + 4 * EPS * size * (jnp.abs(u) + EPS * size)
        return jnp.where(usable, -u * u, -1e300), jnp.where(usable, tolerance, 1e300)

    def at(x: np.ndarray, t: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, tolerances = at_points("landmarks", objective, guides, (x, t), p)
        return values.T, tolerances.T

    return at
