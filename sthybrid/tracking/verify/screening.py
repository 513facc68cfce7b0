"""A quick screen for sweeps: a whole run in one compiled loop, which says only whether the run is clean.

A run is clean if it finishes and `simulate` would have nothing to report. The screen never finds a violation
or gives a warning. At the first doubt it stops, and the run goes to the full verification.

Each interval is covered by panels of nine nodes. A panel passes if no pulse, wave or switch of the objective
can hide between them, and the Bernstein coefficients of the fits show that the claims and the constants hold.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.core.status import Status
from sthybrid.numerics.maximise import NODES, SLACK
from sthybrid.numerics.polynomials import fit_error, hull, nodes, times, to_derivative, weights
from sthybrid.numerics.precision import EPS, TINY, Array
from sthybrid.numerics.tracing.features import keeps_pace
from sthybrid.tracking.messages import DIVERGED, NOTICEABLE_ROUNDING
from sthybrid.tracking.newton import minimiser, norm, solve
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.sampling.loop import Reached, sample_loop
from sthybrid.tracking.sampling.sample import RUNNING, Sample
from sthybrid.tracking.triggers.base import Numbers, Trigger
from sthybrid.tracking.verify.claims import Excess, excesses_along
from sthybrid.tracking.verify.hessians import ACCURACY, BOUNDED, derivatives

_DOUBT = int(Status.STEP_FAILURE)  # any status but FINISHED hands the run over
_FEWEST_PANELS = 16  # over the run
_MOST_HALVINGS = 200  # in one interval
_FIT = 1e-4  # the relative error that a fit may have
_NARROWEST = 1e-9  # a panel this much narrower than the widest may straddle a switch
_NEWTON_STEPS = 3  # towards x*, from each node
_GRID = np.linspace(0, 1, 33)  # where a fit is read for its peak


class Screened(NamedTuple):
    """A run so far, with the fields of TrackingResult. They mean nothing unless the status is FINISHED."""

    status: Array
    samples: Array
    t: Array
    entry_time: Array
    worst_error: Array
    margin: Array
    final_error: Array
    final_V: Array
    x: Array
    low: Array  # the box around the states
    high: Array


class _Seen(NamedTuple):
    """What one node shows."""

    claims: dict[str, Excess]
    derivatives: dict[str, Array]  # by the constant that bounds each
    error: Array  # |x - x*|
    last_step: Array  # of the Newton iteration that found it
    events: Array
    paces: Array
    is_pulse: Array


# The run, the start and the width of the next panel, and the number of halvings so far.
_Covered = tuple[Screened, Array | float, Array, Array | int]


def can_screen(objective: Objective) -> bool:
    """Whether every sudden feature of the objective can be read from its equations."""
    readings = []
    shapes = [jax.ShapeDtypeStruct(shape, np.float64) for shape in objective.shapes]
    jax.eval_shape(lambda *point: readings.append(objective.features(*point)), *shapes)
    return readings[0].is_complete and not (objective.stops_at_breaks or objective.constraints)


def screen(
    objective: Objective, trigger: Trigger, x0: Array, numbers: Numbers, limits: Mapping[str, Array]
) -> Screened:
    """`limits` holds max_jumps, max_step, m (0 if it is not asserted) and the other constants to check."""

    def visit(old: Reached[Screened], sample: Sample, end: Array) -> tuple[Screened, Array]:
        run = old.notes._replace(status=sample.status, samples=old.samples, t=old.t)
        inside = jnp.isnan(run.entry_time) & (sample.envelope.s <= sample.envelope.radius)
        run = run._replace(entry_time=jnp.where(inside, run.t, run.entry_time))
        run = _cover(objective, trigger, numbers, limits, run, sample, end)
        x = sample.x + sample.v * (end - run.t)
        return run._replace(low=jnp.minimum(run.low, x), high=jnp.maximum(run.high, x)), run.status

    run = Screened._make([RUNNING, 0, numbers.t0, jnp.nan, 0.0, jnp.inf, 0.0, 0.0, x0, x0, x0])
    last = sample_loop(objective, trigger, numbers, x0, numbers.t0, limits["max_jumps"] + 1, visit, run)
    run = last.notes._replace(status=last.status, samples=last.samples, t=last.t, x=last.x)
    V = lambda x, t: jnp.sum(objective.gradient(x, t, numbers.p) ** 2) / 2
    first_V, final_V = V(x0, numbers.t0), V(run.x, run.t)
    final_error = norm(run.x - minimiser(objective, run.x, run.t, numbers.p))
    clean = jnp.isfinite(final_error) & (final_V <= DIVERGED * jnp.maximum(first_V, numbers.epsilon))
    return run._replace(status=jnp.where(clean, run.status, _DOUBT), final_error=final_error, final_V=final_V)


def _cover(
    objective: Objective,
    trigger: Trigger,
    numbers: Numbers,
    limits: Mapping[str, Array],
    run: Screened,
    sample: Sample,
    end: Array,
) -> Screened:
    """Pass the panels of one interval from left to right, halving each that fails."""
    step = end - run.t
    kink = trigger.kink(sample.envelope)
    widest = jnp.minimum((numbers.t_end - numbers.t0) / _FEWEST_PANELS, limits["max_step"])
    claims = excesses_along(objective, trigger, numbers, sample, run.t)
    checks_third = not limits.keys().isdisjoint(BOUNDED)

    def look(tau: Array) -> _Seen:
        x, t = sample.x + sample.v * tau, run.t + tau
        return _look(objective, claims(tau), checks_third, x, sample.v, t, numbers.p)

    has_margin = (end < numbers.t_end) | (run.samples == 0)  # an interval cut short by t_end has none
    entered = ~jnp.isnan(run.entry_time)

    def panel(state: _Covered) -> _Covered:
        run, low, width, halvings = state
        high = jnp.minimum(
            low + width, step if kink is None else jnp.where(low < kink, jnp.minimum(kink, step), step)
        )
        seen = jax.vmap(look)(low + nodes(NODES) * (high - low))
        worst = jnp.maximum(run.worst_error, jnp.sqrt(_peak(seen.error**2)))
        passes = (
            (_hides_nothing(seen) | (high - low < _NARROWEST * widest))
            & _claims_hold(seen.claims, numbers.epsilon, low == 0)
            & _constants_hold(seen.derivatives, limits)
            & (~entered | _error_is_known(seen, worst, norm(sample.x)))
        )
        run = run._replace(
            status=jnp.where(halvings < _MOST_HALVINGS, run.status, _DOUBT),
            worst_error=jnp.where(passes & entered, worst, run.worst_error),
        )
        if trigger.promises:
            room = jnp.where(passes & has_margin & (high >= step), -seen.claims["bound"].amount[-1], jnp.inf)
            run = run._replace(margin=jnp.minimum(run.margin, jnp.maximum(room, 0.0)))
        width = jnp.where(passes, jnp.minimum(2 * width, widest), (high - low) / 2)
        return run, jnp.where(passes, high, low), width, halvings + ~passes

    unfinished = lambda state: (state[0].status == RUNNING) & (state[1] < step)
    start: _Covered = (run, 0.0, widest, 0)
    return jax.lax.while_loop(unfinished, panel, start)[0]


def _look(
    objective: Objective, claims: dict[str, Excess], third: bool, x: Array, v: Array, t: Array, p: Array
) -> _Seen:
    tensors = derivatives(objective, third, x, v, t, p)
    gap: Array = jnp.zeros_like(x)
    for _ in range(_NEWTON_STEPS):
        step = solve(objective.hessian(x - gap, t, p), objective.gradient(x - gap, t, p))[0]
        gap = gap + step
    reading = objective.features(x, t, p)
    return _Seen(
        claims,
        dict(zip(BOUNDED, tensors, strict=False)),
        norm(gap),
        norm(step),
        jnp.concatenate([np.ones(1), *reading.events]),
        jnp.concatenate([np.zeros(1), *reading.paces]),
        np.concatenate([[False], *reading.is_pulse]),
    )


def _hides_nothing(seen: _Seen) -> Array:
    fits = hull(seen.events)
    one_sided = jnp.all(fits > 0, axis=0) | jnp.all(fits < 0, axis=0) | jnp.all(fits == 0, axis=0)
    return jnp.all(one_sided) & keeps_pace(seen.paces, seen.is_pulse[0])


def _claims_hold(claims: dict[str, Excess], epsilon: Array, is_first: Array | bool) -> Array:
    V = claims["V"]
    # The full check adds the tolerances of two intervals, and has other nodes.
    holds = jnp.max(V.tolerance) <= NOTICEABLE_ROUNDING / 4 * jnp.maximum(epsilon, jnp.max(V.amount))
    for name, (amount, tolerance) in claims.items():
        noise = SLACK * jnp.max(tolerance)
        holds &= fit_error(amount) <= noise + _FIT * jnp.max(jnp.abs(amount))
        if name != "V":
            # V touches its bound at t_k, so there the second coefficient is nothing but the error of the fit.
            touching = is_first & (np.arange(NODES) == 1) & (name == "bound")
            holds &= jnp.all((amount <= tolerance) & (touching | (hull(amount) <= noise)))
    return holds


def _constants_hold(tensors: dict[str, Array], limits: Mapping[str, Array]) -> Array:
    """Norms are convex, so a fit keeps a bound that all its Bernstein coefficients keep."""
    hessians = tensors["C_xx"]
    allowance = ACCURACY / 4
    holds = _exceeds(hull(hessians), limits["m"] * (1 - allowance) + fit_error(hessians).sum())
    for name in tensors:
        if name not in limits:
            continue
        fits = hull(tensors[name])
        most = limits[name] * (1 + allowance) + TINY - fit_error(tensors[name]).sum()
        if fits.ndim == 2:
            holds &= jnp.all(jax.vmap(norm)(fits) <= most)
        else:
            holds &= _exceeds(fits, -most) & _exceeds(-fits, -most)
    return holds


def _exceeds(matrices: Array, least: Array) -> Array:
    """Whether these symmetric matrices have all their eigenvalues above `least`."""
    size = matrices.shape[-1]
    shifted = matrices.reshape(-1, size, size) - least * np.eye(size)
    definite = jax.vmap(lambda matrix: solve(matrix, jnp.zeros(size))[1])(shifted)
    return jnp.all(definite) & jnp.isfinite(jnp.sum(shifted))


def _error_is_known(seen: _Seen, worst: Array, size: Array) -> Array:
    """Newton's method doubles the digits, so a last step of 1e-3 of the error leaves 1e-6 of it."""
    converged = jnp.max(seen.last_step) <= 1e-3 * worst + EPS * size
    return converged & (fit_error(seen.error**2) <= _FIT * worst**2)


def _peak(values: Array) -> Array:
    """The maximum of the fit, from its Taylor parabola at the highest point of a grid."""
    rows = (weights(NODES, _GRID) @ np.linalg.matrix_power(to_derivative(NODES), k) for k in range(3))
    height, slope, bend = (times(matrix, values) for matrix in rows)
    reach = np.maximum(-_GRID, -_GRID[1]), np.minimum(1 - _GRID, _GRID[1])
    shift = jnp.clip(jnp.where(bend < 0, -slope / bend, 0.0), *reach)
    return jnp.max(jnp.where(height == jnp.max(height), height + shift * (slope + bend * shift / 2), 0.0))
