"""Where x stands against the minimiser x*, in floating point and in units of max_error.

Nothing here is proved. It decides when a sample is wanted and which velocity is held, and it serves the
numerical checks. `proofs/tube.py` and `proofs/duality.py` have the proofs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sthybrid.numerics.precision import EPS, Array
from sthybrid.numerics.tracing.rounding import with_magnitude
from sthybrid.tracking.newton import inverse, minimiser, norm
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.optimum import optimum

_STRAY = 0.75  # the share of the wanted approach by which Newton's velocity may differ from the direct one


class Offset(NamedTuple):
    """At a point that moves with velocity v. Everything is NaN if x* is not found."""

    best: Array  # x*, with its multipliers
    pace: Array  # the velocity of x*
    hessian: Array  # at x*. With inequalities, only its columns for x.
    inverse: Array  # empty with inequalities
    blur: Array  # for each entry of x*, a bound on its rounding error
    gap: Array  # x - x*, and 0 for the multipliers
    error: Array  # the norm of (x - x*)/max_error
    rate: Array  # the derivative of error²/2
    rounding: Array  # of the error


def offset(objective: Objective, x: Array, v: Array, t: Array, p: Array, radii: Array) -> Offset:
    """With inequalities, x* and its multipliers are a point of `objective.kkt`."""
    n = objective.variables
    objective = objective.kkt
    if objective.inequalities:
        best, pace, H, blur = optimum(objective, x, t, p, radii)
        W: Array = jnp.zeros((0, 0))
    else:
        best, pace, H, W, blur = _stationary_point(objective, x, t, p, radii)
    gap = x[:n] - best[:n]
    rate = jnp.sum(gap / radii * (v[:n] - pace[:n]) / radii)
    rounding = norm((blur[:n] + EPS * (jnp.abs(x) + jnp.abs(v * t))[:n]) / radii)
    return Offset(best, pace, H, W, blur, objective.extended(gap), norm(gap / radii), rate, rounding)


def _stationary_point(objective: Objective, x: Array, t: Array, p: Array, radii: Array) -> tuple[Array, ...]:
    """The first five fields of `Offset`, for an objective without inequalities."""
    best = minimiser(objective, x, t, p, radii)
    W = inverse(objective, H := objective.hessian(best, t, p))
    pace = -W @ objective.mixed(best, t, p)
    # One more step, with W g taken as derivatives of f along the rows of W, which a stiff term cannot blur.
    slope = lambda way, x, t, p: jax.jvp(lambda x: objective.value(x, t, p), (x,), (way,))[1]
    step, magnitude = with_magnitude(lambda *point: jax.vmap(lambda way: slope(way, *point))(W))(best, t, p)
    return best - step, pace, H, W, EPS * (magnitude + jnp.abs(best) + jnp.abs(pace * t))


def is_crowded(objective: Objective, at: Offset, t: Array, p: Array, times: float) -> Array:
    """Whether x* is this many times as far from the edge of the domain as x is, on the line through both."""
    return ~jnp.isfinite(objective.value(at.best + at.gap * (times / (times - 1)), t, p))


def strain(objective: Objective, at: Offset, v: Array, t: Array, p: Array) -> tuple[Array, Array]:
    """(x - x*) · g(x), which grows without limit towards a barrier, and its derivative in time."""
    closing = objective.extended((v - at.pace)[: objective.variables])
    g, slope = objective.along(at.best + at.gap, at.pace + closing, t, p)
    return at.gap @ g, closing @ g + at.gap @ slope


def steered(
    objective: Objective, at: Offset, newton: Array, t: Array, p: Array, radii: Array, alpha: Array
) -> Array:
    """Newton's velocity, or else the direct one x*' - alpha (x - x*) where Newton's would not do.

    The Newton flow shrinks g. It lets the error grow if the Hessian falls faster than that, and it leaves a
    barrier only slowly. Beside a barrier the direct velocity has its gain raised until the strain falls.
    """
    n = objective.variables
    crowded = is_crowded(objective, at, t, p, 4)
    size, drift = strain(objective, at, at.pace, t, p)
    relief = drift - strain(objective, at, at.pace - at.gap, t, p)[1]
    is_raised = crowded & (drift > 0) & (size > 0)
    gain = alpha + jnp.where(is_raised, 2 * drift / jnp.where(is_raised, relief, 1.0), 0.0)
    stray = norm((newton - at.pace + alpha * at.gap)[:n] / radii)
    serves = ~crowded & (stray <= _STRAY * alpha * jnp.maximum(at.error, 1.0))
    return jnp.where(serves, newton, at.pace - gain * at.gap)
