"""Newton's method: the linear solve, the Newton flow and the minimiser x*(t)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from sthybrid.numerics.elimination import eliminate
from sthybrid.numerics.precision import EPS, Array
from sthybrid.numerics.tracing.rounding import with_magnitude
from sthybrid.tracking.objective import Objective

_LOOPED = 24  # unknowns, beyond which LAPACK gains more than a call to it costs
_MOST_ITERATIONS = 2000


class _Search(NamedTuple):
    """Where the search for the minimiser stands."""

    x: Array
    size: Array | float  # of the gradient at x
    step: Array  # Newton's, from x
    damping: Array | float  # the share of that step to try next
    found: Array | bool
    tries: Array | int


def norm(vector: Array) -> Array:
    """The 2-norm, with derivative 0 rather than NaN at the origin."""
    if vector.shape == (1,):
        return jnp.abs(vector[0])
    square = jnp.sum(vector * vector)
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def solve(hessian: Array, right: Array) -> tuple[Array, Array]:
    """H⁻¹ right, and whether H is positive definite. A Hessian that is not finite gives NaN and True."""
    size = right.shape[0]
    finite = jnp.isfinite(jnp.sum(hessian))
    solution: Array
    if size > _LOOPED:
        factor = jax.lax.linalg.cholesky(jnp.asarray(hessian), symmetrize_input=False)
        solution, pivots = cho_solve((factor, True), right), _diagonal(factor) ** 2
    else:
        solution, pivots = eliminate(hessian, right)
    # A pivot that is all rounding belongs to a singular matrix.
    definite = jnp.all(pivots > 4 * EPS * jnp.abs(_diagonal(hessian)))
    return solution + jnp.where(finite, 0.0, jnp.nan), definite | ~finite


def newton_step(objective: Objective, hessian: Array, right: Array) -> tuple[Array, Array]:
    """`solve`, also for the Hessian [[H, Aᵀ], [A, 0]] of a Lagrangian, where A must have independent rows.

    H need only be definite on the null space of A. Adding Aᵀ W times the last rows to the first makes it so.
    """
    if not objective.multipliers:
        return solve(hessian, right)
    n = objective.variables
    H = hessian[:n, :n]
    A = hessian[n:, :n]
    scale = 2 * norm(hessian[:n, :n].ravel())
    weighted = A.T * (jnp.where(scale > 0, scale, 1.0) / jnp.sum(A * A, axis=1))
    columns = jnp.concatenate([(right[:n] + weighted @ right[n:])[None], A])
    found, definite = jax.vmap(solve, (None, 0))(H + weighted @ A, columns)
    multipliers, independent = solve(A @ found[1:].T, A @ found[0] - right[n:])
    return jnp.concatenate([found[0] - multipliers @ found[1:], multipliers]), definite[0] & independent


def inverse(objective: Objective, hessian: Array) -> Array:
    """The inverse of a Hessian that `newton_step` takes."""
    return jax.vmap(lambda unit: newton_step(objective, hessian, unit)[0])(jnp.eye(len(hessian)))


def with_multipliers(objective: Objective, x: Array, t: Array, p: Array) -> Array:
    """x with the multipliers that make V least there. They are only numbers, so a sample may set them."""
    if not objective.multipliers:
        return x
    n = objective.variables
    gradient = lambda multipliers: objective.gradient(jnp.concatenate([x[:n], multipliers]), t, p)[:n]
    none = jnp.zeros(objective.multipliers)
    normals = jax.jacfwd(gradient)(none)
    found, independent = solve(normals.T @ normals, -normals.T @ gradient(none))
    return jnp.concatenate([x[:n], jnp.where(independent, found, 0.0)])


def _diagonal(matrix: Array) -> Array:
    """A strided slice, which compiles to less than jnp.diagonal."""
    return jax.lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def newton_flow(objective: Objective, x: Array, t: Array, p: Array, alpha: Array) -> Array:
    """h(x, t) = -H⁻¹ (alpha g + g_t), and NaN where H is not positive definite."""
    right = alpha * objective.defined_gradient(x, t, p) + objective.mixed(x, t, p)
    step, definite = newton_step(objective, objective.hessian(x, t, p), right)
    return jnp.where(definite, -step, jnp.nan)


def minimiser(objective: Objective, start: Array, t: Array, p: Array, radii: Array | None = None) -> Array:
    """x*(t), or NaN if it is not found.

    Newton's method on g = 0 knows nothing of the flow. A step is halved until it shrinks |g|, which converges
    from any start when f is strongly convex. It ends when g is no larger than its own rounding error.

    With `radii`, the scale of each variable, g is measured by the step that it would cause at the start. A
    stiff term then hides no other.
    """
    weights: Array | None = None
    if radii is not None:
        weights = inverse(objective, objective.hessian(start, t, p))[: len(radii)] / radii[:, None]
    size_of = lambda g, signed=lambda a: a: norm(g if radii is None else signed(weights) @ g)
    length = lambda x: norm(x if radii is None else x[: len(radii)] / radii)

    def iterate(state: _Search) -> _Search:
        x, size, step, damping, _, tries = state
        trial = x - damping * step
        gradient, magnitude = with_magnitude(objective.defined_gradient)(trial, t, p)
        new_step, definite = newton_step(objective, objective.hessian(trial, t, p), gradient)
        new_size = size_of(gradient)
        better = definite & (new_size < (1 - 0.1 * damping) * size)
        is_noise = new_size <= 4 * EPS * size_of(magnitude, jnp.abs)
        found = better & (is_noise | (length(new_step) <= EPS * length(start)))
        return _Search(
            x=jnp.where(better, trial, x),
            size=jnp.where(better, new_size, size),
            step=jnp.where(better, new_step, step),
            damping=jnp.where(better, jnp.minimum(1.0, 4 * damping), damping / 2),
            found=found,
            tries=tries + 1,
        )

    def unfinished(state: _Search) -> Array:
        return jnp.logical_not(state.found) & (state.damping > 1e-18) & (state.tries < _MOST_ITERATIONS)

    first = _Search(start, jnp.inf, jnp.zeros_like(start), 1.0, False, 0)
    x, _, step, _, found, _ = jax.lax.while_loop(unfinished, iterate, first)
    return jnp.where(found, x - step, jnp.nan)
