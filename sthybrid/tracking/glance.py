"""A run with its verification in one compiled loop, which returns a few numbers.

Each interval is covered by panels of nine nodes, as in `numerics.maximise`, but a fit need only be good to
four digits, and maxima are read from the fit. What this cannot decide is marked as doubtful.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.hybrid.result import Status
from sthybrid.numerics.maximise import NODES
from sthybrid.numerics.polynomials import nodes, to_bernstein, to_chebyshev, weights
from sthybrid.tracking.inequalities import excesses
from sthybrid.tracking.landmarks import arguments
from sthybrid.tracking.newton import minimiser, norm, solve
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.probes import Lyapunov, lyapunov, sharing_sines
from sthybrid.tracking.sampling import RUNNING, Sample, advance, within_run
from sthybrid.tracking.trigger import Numbers, Trigger

_FEWEST_PANELS = 16  # over the run
_MOST_HALVINGS = 200  # in one interval
_FIT = 1e-4
_FINE = 48  # the points of a panel at which a fit is read for its peak
_FINEST = 1e-9


class Glance(NamedTuple):
    """What is known of a run so far. x is the state at t."""

    status: Any
    samples: Any
    t: Any
    x: Any
    entry_time: Any  # NaN before V <= epsilon
    room: Any  # the least of bound - V at the end of an interval
    excess: Any  # the largest V - bound beyond its tolerance, or 0
    violated: Any
    doubtful: Any
    gap: Any  # the largest squared Newton step since entry_time, which estimates |x - x*|²
    gap_t: Any
    gap_x: Any
    low: Any  # the box around the states
    high: Any


def glance(
    objective: Objective, trigger: Trigger, x0: Any, numbers: Numbers, most: Any
) -> tuple[Glance, Any]:
    """A run of at most `most` samples, and the true |x - x*| where its estimate peaked and at the end."""

    def interval(run: Glance) -> Glance:
        sample, following = advance(objective, trigger, run.x, run.t, numbers)
        taken = sample.status == RUNNING
        inside = taken & jnp.isnan(run.entry_time) & (sample.envelope.s <= sample.envelope.radius)
        run = run._replace(status=sample.status, entry_time=jnp.where(inside, run.t, run.entry_time))
        end = within_run(following, numbers)
        run, reached = _cover(objective, trigger, numbers, run, sample, end)
        x = jnp.where(taken, sample.x + sample.v * reached, run.x)
        going = run.status == RUNNING
        return run._replace(
            status=jnp.where(going & (end >= numbers.t_end), int(Status.FINISHED), run.status),
            samples=run.samples + taken,
            t=jnp.where(going, end, run.t + reached),
            x=x,
            low=jnp.minimum(run.low, x),
            high=jnp.maximum(run.high, x),
        )

    status = jnp.where(numbers.t0 < numbers.t_end, RUNNING, int(Status.FINISHED))
    run = Glance(status, 0, numbers.t0, x0, jnp.nan, jnp.inf, 0.0, False, False, -1.0, numbers.t0, x0, x0, x0)
    run = jax.lax.while_loop(lambda run: (run.status == RUNNING) & (run.samples < most), interval, run)
    points = (jnp.stack([run.gap_x, run.x]), jnp.stack([run.gap_t, run.t]))
    errors = jax.lax.map(lambda at: norm(at[0] - minimiser(objective, at[0], at[1], numbers.p)), points)
    return run._replace(status=jnp.where(run.status == RUNNING, int(Status.MAX_JUMPS), run.status)), errors


def _cover(
    objective: Objective, trigger: Trigger, numbers: Numbers, run: Glance, sample: Sample, end: Any
) -> tuple[Glance, Any]:
    """Check one interval from left to right. Return how far into it the objective is finite and convex."""
    step, widest = end - run.t, (numbers.t_end - numbers.t0) / _FEWEST_PANELS
    start = sharing_sines(functools.partial(lyapunov, objective), run.t)(sample.x, sample.v, run.t, numbers.p)
    kink = trigger.kink(sample.envelope)
    counts = (end < numbers.t_end) | (run.samples == 0)  # an interval cut short by t_end has no margin

    def panel(state: tuple[Any, ...]) -> tuple[Any, ...]:
        run, low, width, halvings = state
        high = jnp.minimum(
            low + width, step if kink is None else jnp.where(low < kink, jnp.minimum(kink, step), step)
        )
        tau = low + nodes(NODES) * (high - low)
        look = functools.partial(_look, objective, trigger, numbers, run.t, sample, start)
        seen = sharing_sines(jax.vmap(look), run.t)(tau)
        run = _note(run, seen, sample, tau)
        # No fit is ever good across a corner.
        settled = _settled(seen, run.violated, low == 0) | (high - low < _FINEST * widest)
        halvings = halvings + ~settled
        going = run.status == RUNNING
        passed = going & (settled | (halvings > _MOST_HALVINGS) | run.doubtful)
        run = run._replace(doubtful=run.doubtful | (passed & ~settled))
        if trigger.promises:
            room = jnp.where(passed & counts & (high >= step), -seen.amounts[1][-1], jnp.inf)
            run = run._replace(room=jnp.minimum(run.room, room))
        width = jnp.where(passed, jnp.minimum(2 * width, widest), (high - low) / 2)
        return run, jnp.where(passed, high, low), width, halvings

    unfinished = lambda state: (state[0].status == RUNNING) & (state[1] < step)
    return jax.lax.while_loop(unfinished, panel, (run, 0.0, widest, 0))[:2]


class _Seen(NamedTuple):
    amounts: list[Any]  # V, then its excess over each bound
    tolerances: list[Any]
    gap: Any  # NaN where the Hessian is not finite, and -1 where it is not positive definite
    saturating: list[Any]  # the arguments of functions that may hide a pulse
    switching: list[Any]


def _look(
    objective: Objective,
    trigger: Trigger,
    numbers: Numbers,
    t: Any,
    sample: Sample,
    start: Lyapunov,
    tau: Any,
) -> _Seen:
    x, t, p = sample.x + sample.v * tau, t + tau, numbers.p
    found = excesses(trigger, numbers, sample.envelope, tau, start, lyapunov(objective, x, sample.v, t, p))
    step, definite = solve(objective.hessian(x, t, p), objective.gradient(x, t, p))
    amounts, tolerances = (list(column) for column in zip(*found.values(), strict=True))
    return _Seen(amounts, tolerances, jnp.where(definite, norm(step), -1.0), *arguments(objective, x, t, p))


def _note(run: Glance, seen: _Seen, sample: Sample, tau: Any) -> Glance:
    """Record what the nodes of one panel show."""
    fine = weights(NODES, np.linspace(0, 1, _FINE))
    finite = jnp.isfinite(jnp.sum(seen.amounts[0] + seen.tolerances[0] + seen.gap))
    status = jnp.where(jnp.min(seen.gap) < 0, int(Status.NOT_CONVEX), run.status)
    run = run._replace(status=jnp.where(finite, status, int(Status.NON_FINITE)))
    if len(seen.amounts) > 1:
        beyond = [
            jnp.where(a > b, a, 0.0).max() for a, b in zip(seen.amounts[1:], seen.tolerances[1:], strict=True)
        ]
        top = jnp.where(beyond[0] > 0, jnp.maximum(beyond[0], jnp.max(_times(fine, seen.amounts[1]))), 0.0)
        run = run._replace(excess=jnp.maximum(run.excess, top), violated=run.violated | (sum(beyond) > 0))
    gaps = _times(fine, seen.gap**2)
    gap = jnp.max(gaps)
    peak = (gap > run.gap) & ~jnp.isnan(run.entry_time)
    at = jnp.max(jnp.where(gaps == gap, _times(fine, tau), 0.0))
    return run._replace(
        gap=jnp.where(peak, gap, run.gap),
        gap_t=jnp.where(peak, run.t + at, run.gap_t),
        gap_x=jnp.where(peak, sample.x + sample.v * at, run.gap_x),
    )


def _settled(seen: _Seen, violated: Any, first: Any) -> Any:
    """Whether the fits are good, leave no room for a violation unless one is known, and hide no pulse."""
    settled = jnp.array(True)
    for place, (amount, tolerance) in enumerate(zip(seen.amounts, seen.tolerances, strict=True)):
        noise = 16 * jnp.max(tolerance)
        tail = jnp.sum(jnp.abs(_times(to_chebyshev(NODES)[-2:], amount)))
        settled &= tail <= noise + _FIT * jnp.max(jnp.abs(amount))
        if place:
            # V touches its bound at t_k, so there the second coefficient is nothing but the error of the fit.
            touching = first & (np.arange(NODES) == 1) & (place == 1)
            settled &= violated | jnp.all(touching | (_times(to_bernstein(NODES), amount) <= noise))
    for u in seen.saturating:
        hull = to_bernstein(NODES) @ u
        low, high = hull.min(axis=0), hull.max(axis=0)
        settled &= jnp.all((low > 40) | (high < -40) | (high - low < 8))
    for u in seen.switching:
        hull = to_bernstein(NODES) @ u
        settled &= jnp.all((hull.min(axis=0) >= 0) | (hull.max(axis=0) <= 0))
    return settled


def _times(matrix: np.ndarray, vector: Any) -> Any:
    return jnp.sum(matrix * vector, axis=1)
