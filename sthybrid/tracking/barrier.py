"""The weight c of the barrier in a run with a max_error.

The barrier moves the optimum away from x* by a *gap*, which may take up half of max_error. If f is strongly
convex with the constant m, then m gap² <= inequalities/c. Without m the gap is measured along the run.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced
from sthybrid.compiler.kernels import kernel
from sthybrid.numerics.precision import Array, Real
from sthybrid.tracking.newton import norm
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.optimum import barrier_gap, optimum
from sthybrid.tracking.problem import DEFAULT_BARRIER, TrackingProblem, radii_of

# How a trigger that bounds V spends max_error.
GAP_SHARE = 0.5
GRADIENT_SHARE = 0.4
SLACK_SHARE = 0.1

_SPARE = 2.0  # a measured c is raised by this factor, for the times that the search did not see
_TIMES = 33  # over the run
_ZOOMS, _ZOOM = 6, 4  # so often the search closes in on the worst time, by this factor
_SECANTS = 5  # steps towards the c that gives the allowed gap


def chosen_barrier(objective: Objective, problem: TrackingProblem) -> Real:
    """The c for a problem with inequalities and a max_error."""
    assert objective.constraints is not None
    if "m" in problem.bounds:
        return _from_convexity(objective, problem)
    kkt = objective.kkt
    search = lambda x, t0, t_end, q, radii: _highest(lambda t: _sufficient(kkt, x, t, q, radii), t0, t_end)[0]
    given = problem.spec.x0, *_span(problem), objective.constraints.parameters(problem), radii_of(problem)
    if any(map(is_traced, given)) or objective.closes_over_tracers:
        found = search(*jax.lax.stop_gradient(given))
        return jax.lax.stop_gradient(jnp.where(found > 0, found, DEFAULT_BARRIER))
    weight = float(kernel(("barrier", kkt.key), lambda: search)(*given))
    # Where x* is never found, the run ends at once and says why.
    return weight if weight > 0 else DEFAULT_BARRIER


def check_barrier(objective: Objective, problem: TrackingProblem) -> None:
    """Refuse a given barrier that is too weak for max_error. No number of the problem may be traced."""
    gap, t = _largest_gap(objective, problem)
    if gap <= GAP_SHARE * (1 + 1e-6):
        return
    enough = _rounded_up(float(chosen_barrier(objective, problem)))
    while _largest_gap(objective, problem, enough)[0] > GAP_SHARE * (1 + 1e-6):
        enough = _rounded_up(2 * enough)
    barrier = problem.settings["barrier"]
    name = "The barrier" if callable(barrier) else f"barrier = {barrier:g}"
    moves = "m allows it to move" if "m" in problem.bounds else "it moves"
    raise ModelError(
        f"{name} is too weak for max_error: at t = {t:.4g} {moves} the optimum by {gap:.3g} times max_error, "
        f"and at most {GAP_SHARE:g} times is allowed. barrier = {enough:g} would do. Or leave barrier out, "
        "so that it is chosen from max_error."
    )


def _largest_gap(objective: Objective, problem: TrackingProblem, other: float = 0.0) -> tuple[float, float]:
    """In units of max_error, and its time. It is that of the given barrier, or else of the weight `other`."""
    constraints = objective.constraints
    kkt = objective.kkt
    assert constraints is not None
    has_m = "m" in problem.bounds

    def search(
        x: Array, t0: Array, t_end: Array, q: Array, radii: Array, enough: Array, other: Array
    ) -> tuple[Array, Array]:
        def gap(t: Array) -> Array:
            c = jnp.where(other > 0, other, constraints.values(x, t, q).c)
            if has_m:
                return GAP_SHARE * jnp.sqrt(enough / c)
            return norm(barrier_gap(kkt, optimum(kkt, x, t, q, radii).z, t, q, radii, c) / radii)

        return _highest(gap, t0, t_end)

    enough = np.float64(_from_convexity(objective, problem) if has_m else 0.0)
    given = problem.spec.x0, *_span(problem), constraints.parameters(problem), radii_of(problem), enough
    gap, t = kernel(("barrier's gap", objective.key, has_m), lambda: search)(*given, np.float64(other))
    return float(gap), float(t)


def _from_convexity(objective: Objective, problem: TrackingProblem) -> Real:
    return objective.kkt.inequalities / (problem.bounds["m"] * (GAP_SHARE * radii_of(problem).min()) ** 2)


def _sufficient(kkt: Objective, x: Array, t: Array, q: Array, radii: Array) -> Array:
    """A c whose gap at time t is well within its share."""
    best = optimum(kkt, x, t, q, radii)
    size = kkt.variables
    force = kkt.gradient(kkt.extended(best.z[:size]), t, q)[:size]
    # 1/c is at most the change of f over one max_error, however far away the inequalities are.
    weakest = 1 / (norm(force * radii) + jnp.sum(jnp.abs(best.slopes[:size]) * np.eye(size) * radii**2))

    def refined(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The secant method on logarithms. The gap falls as c to a power between -1/2 and -1."""
        level, old_level, old_excess = state
        gap = norm(barrier_gap(kkt, best.z, t, q, radii, weakest * jnp.exp(level)) / radii)
        excess = jnp.log(jnp.maximum(gap / GAP_SHARE, 1e-3))
        has_moved = jnp.abs(level - old_level) > 1e-3
        power = jnp.where(
            has_moved, (old_excess - excess) / jnp.where(has_moved, level - old_level, 1.0), 0.5
        )
        return jnp.maximum(level + excess / jnp.clip(power, 0.5, 1.0), 0.0), level, excess

    level = jax.lax.fori_loop(0, _SECANTS, refined, (jnp.zeros(()),) * 3)[0]
    return _SPARE * weakest * jnp.exp(level)


def _highest(function: Callable[[Array], Array], t0: Array, t_end: Array) -> tuple[Array, Array]:
    """The largest value found of a positive function, and its time. A value that is NaN counts as 0.

    A gap peaks briefly where an inequality becomes active, so the search closes in on its best time.
    """
    around = np.delete(np.linspace(-1, 1, 2 * _ZOOM + 1), _ZOOM)
    shares = jnp.asarray(np.concatenate([np.linspace(0, 1, _TIMES), np.tile(around, _ZOOMS)]))

    def look(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        highest, at, centre = state
        zoom, place = jnp.divmod(k - _TIMES, len(around))
        centre = jnp.where(place == 0, at, centre)
        reach = (t_end - t0) / (_TIMES - 1) * jnp.exp(-math.log(_ZOOM) * zoom)
        t = jnp.clip(
            jnp.where(k < _TIMES, t0 + (t_end - t0) * shares[k], centre + reach * shares[k]), t0, t_end
        )
        value = function(t)
        is_higher = (value > highest * (1 + 1e-6)) & jnp.isfinite(value)  # so that rounding breaks no tie
        return jnp.where(is_higher, value, highest), jnp.where(is_higher, t, at), centre

    return jax.lax.fori_loop(0, len(shares), look, (jnp.zeros(()), t0, t0))[:2]


def _span(problem: TrackingProblem) -> tuple[Array, Array]:
    """t0 and t_end. A stepper may have no t_end."""
    t0 = problem.settings["t0"]
    ends = t0, problem.settings.get("t_end", t0)
    first, last = (jnp.asarray(end, float) if is_traced(end) else np.asarray(end, float) for end in ends)
    return first, last


def _rounded_up(number: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(number)) - 1)
    return math.ceil(number / unit - 1e-6) * unit
