"""Newton's method: the linear solve, the Newton flow and the minimiser x*(t)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from sthybrid.numerics.precision import EPS
from sthybrid.tracking.objective import Objective

# Up to this size elimination is written out, since a call to LAPACK stops XLA from fusing the loop around it.
_UNROLLED = 4
_MOST_ITERATIONS = 2000


def norm(vector: Any) -> Any:
    """The 2-norm, with derivative 0 rather than NaN at the origin."""
    if vector.shape == (1,):
        return jnp.abs(vector[0])
    square = jnp.sum(vector * vector)
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def solve(hessian: Any, right: Any) -> tuple[Any, Any]:
    """H⁻¹ right, and whether H is positive definite. A Hessian that is not finite gives NaN and True."""
    size = right.shape[0]
    finite = jnp.isfinite(jnp.sum(hessian))
    if size > _UNROLLED:
        factor = jax.lax.linalg.cholesky(hessian, symmetrize_input=False)
        solution, pivots = cho_solve((factor, True), right), jnp.diagonal(factor) ** 2
    else:
        solution, pivots = _eliminate(hessian, right)
    # A pivot that is all rounding belongs to a singular matrix.
    definite = jnp.all(pivots > 4 * EPS * jnp.abs(jnp.diagonal(hessian)))
    return solution + jnp.where(finite, 0.0, jnp.nan), definite | ~finite


def _eliminate(hessian: Any, right: Any) -> tuple[Any, Any]:
    """Gaussian elimination without exchanges, which is stable for a positive definite matrix."""
    size = right.shape[0]
    rows = [[*hessian[i], right[i]] for i in range(size)]
    for i in range(size):
        for j in range(i + 1, size):
            ratio = rows[i][j] / rows[i][i]
            rows[j][j:] = [own - ratio * above for own, above in zip(rows[j][j:], rows[i][j:], strict=True)]
    for i in reversed(range(size)):
        known = sum(rows[i][j] * rows[j][size] for j in range(i + 1, size))
        rows[i][size] = (rows[i][size] - known) / rows[i][i]
    return jnp.stack([row[size] for row in rows]), jnp.stack([rows[i][i] for i in range(size)])


def newton_flow(objective: Objective, x: Any, t: Any, p: Any, alpha: Any) -> Any:
    """h(x, t) = -H⁻¹ (alpha g + g_t), and NaN where H is not positive definite."""
    right = alpha * objective.defined_gradient(x, t, p) + objective.mixed(x, t, p)
    step, definite = solve(objective.hessian(x, t, p), right)
    return jnp.where(definite, -step, jnp.nan)


def minimisers(objective: Objective, starts: Any, times: Any, p: Any) -> Any:
    """x*(t) for each row of `starts` and each of `times`, or NaN where it is not found.

    Newton's method on g = 0 knows nothing of the flow. A step is halved until it shrinks |g|, which converges
    from any start when f is strongly convex. It ends when the step is lost in rounding.
    """

    def look(x: Any, t: Any) -> tuple[Any, Any]:
        gradient = objective.defined_gradient(x, t, p)
        step, definite = solve(objective.hessian(x, t, p), gradient)
        return jnp.where(definite, norm(gradient), jnp.nan), step

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, size, step, damping, done, count = state
        trial = x - damping[:, None] * step
        new_size, new_step = jax.vmap(look)(trial, times)
        better = (new_size < (1 - 0.1 * damping) * size) & ~done
        x, step = jnp.where(better[:, None], trial, x), jnp.where(better[:, None], new_step, step)
        size = jnp.where(better, new_size, size)
        damping = jnp.where(better, jnp.minimum(1.0, 4 * damping), damping / 2)
        done = done | ~jnp.isfinite(size) | (damping < 1e-18) | small(x, step, jnp.where(better, 1e-15, 1e-9))
        return x, size, step, damping, done, count + 1

    def small(x: Any, step: Any, share: Any) -> Any:
        return jnp.max(jnp.abs(step), axis=1) <= share * jnp.max(jnp.abs(x) + jnp.abs(starts), axis=1)

    def unfinished(state: tuple[Any, ...]) -> Any:
        return ~jnp.all(state[4]) & (state[5] < _MOST_ITERATIONS)

    first = (starts, jnp.full_like(times, jnp.inf), jnp.zeros_like(starts), jnp.ones_like(times))
    x, size, step, *_ = jax.lax.while_loop(unfinished, iterate, (*first, jnp.zeros(times.shape, bool), 0))
    # Without a size of its own, as at x* = 0, a point is accepted by the size of the others.
    scale = jnp.max(jnp.where(jnp.isfinite(size)[:, None], jnp.abs(x) + jnp.abs(starts), 0.0))
    found = jnp.isfinite(size) & (jnp.max(jnp.abs(step), axis=1) <= 1e-6 * scale)
    return jnp.where(found[:, None], x - step, jnp.nan)
