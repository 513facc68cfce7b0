"""Runs inside jax.jit, vmap and differentiation, where results must be arrays of a fixed shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.times import rounding_of_time
from sthybrid.compiler.transformable import transformable
from sthybrid.core import failures
from sthybrid.core.chosen import chosen_times
from sthybrid.core.status import Status
from sthybrid.hybrid.engine.traced import RECORDED_JUMPS
from sthybrid.numerics.polynomials import nodes
from sthybrid.numerics.precision import Array
from sthybrid.tracking.offset import offset
from sthybrid.tracking.sampling.loop import Reached, sample_loop
from sthybrid.tracking.sampling.sample import RUNNING, Sample
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.triggers.base import Numbers
from sthybrid.tracking.verify.claims import excesses_along

_NODES = 16

_Notes = tuple[Array, Array]  # a row for each sample, and the least margin so far


class TracedTracking(NamedTuple):
    """A run as arrays. Those over samples have max_jumps + 1 entries, or 1001, with NaN from `samples` on.

    `margin` is the least of (bound - V) / (max(V(t_k), epsilon) (alpha tau)²) over 16 points an interval.
    Unlike bound - V it is not 0 at every sample, so a search can follow its gradient. A negative margin is a
    violation; a positive one says nothing of the times between the points. It is NaN without a bound.
    For `lookahead` with a max_error it is the least of 1 - error/bound.
    """

    status: Array  # a Status number
    t: Array
    state: Any
    samples: Array
    sample_times: Array
    sample_states: Any  # with the samples along the first axis of every leaf
    V: Array  # at each sample
    final_V: Array
    margin: Array
    states: Any = None  # at the times of t_eval, if that is set


def run_traced(setup: Setup) -> TracedTracking:
    """The closed-form route in one loop. Derivatives are those at a fixed number of samples in each phase."""
    if setup.trigger.name == "event":
        raise ModelError(
            "The event trigger has no closed form for its sampling times, so it cannot run under jit, vmap "
            "or grad. Choose another trigger."
        )
    most = setup.problem.spec.given.get("max_jumps", RECORDED_JUMPS)
    if not isinstance(most, int):
        raise ModelError(
            "max_jumps sets the size of the arrays, so it cannot be traced by jit, vmap or grad. Give it as "
            "a plain Python integer."
        )
    numbers = [
        jnp.asarray(part, float) for part in (setup.objective.extended(setup.problem.spec.x0), setup.vector)
    ]
    limit = setup.problem.settings["max_jumps"]
    key = ("tracking", setup.key, most, limit, "max_jumps" in setup.problem.spec.given)
    run = lambda x, vector: _run(setup, most + 1, limit + 1, x, vector)
    t, x, rows, final_V, margin, ending = transformable(
        run, *numbers, key=key, closes_over_tracers=setup.objective.closes_over_tracers
    )
    ending = jax.lax.stop_gradient(ending)
    padding = failures.padding(t)
    status, samples = ending[1:].astype(np.int32)
    t = failures.time_of_end(ending[0], t)
    rows, velocities = rows[:, : 2 + len(x)], rows[:, 2 + len(x) :]
    rows = jnp.where((np.arange(most + 1) < samples)[:, None], rows, padding)
    states = setup.state_of(rows[:, 2:])
    result = TracedTracking(
        status, t, setup.state_of(x), samples, rows[:, 0], states, rows[:, 1], final_V, margin
    )
    if (times := chosen_times(setup.problem.settings)) is None:
        return result
    k = jnp.maximum(jnp.searchsorted(jnp.nan_to_num(rows[:, 0], nan=jnp.inf), times, side="right") - 1, 0)
    found = rows[k, 2:] + velocities[k] * (times - rows[k, 0])[:, None]
    slack = rounding_of_time(t, rows[0, 0])
    is_known = (times >= rows[0, 0] - slack) & (times <= t + slack) & ((k < most) | (samples <= most + 1))
    is_known &= ~failures.is_failure(status, setup.problem) | (times < t - slack)
    return result._replace(states=setup.state_of(jnp.where(is_known[:, None], found, padding)))


def _run(setup: Setup, size: int, limit: int, x0: Array, vector: Array) -> tuple[Array, ...]:
    """Up to `limit` samples. The first `size` are recorded, and the others all go to one spare row."""
    objective = setup.objective
    trigger = setup.trigger
    numbers = Numbers.of(vector, trigger)
    is_concave = objective.has_concave_kink(x0, jnp.stack([numbers.t0, numbers.t_end]), numbers.p)

    def visit(old: Reached[_Notes], sample: Sample, end: Array) -> tuple[_Notes, Array]:
        rows, least = old.notes
        margin = _margin(setup, numbers, sample, old.t, end - old.t)
        status = jnp.where(
            (sample.status == RUNNING) & jnp.isnan(margin), int(Status.NON_FINITE), sample.status
        )
        status = jnp.where(is_concave, int(Status.NOT_CONVEX), status)
        row = jnp.concatenate([jnp.stack([old.t, sample.envelope.s**2 / 2]), sample.x, sample.v])
        rows = jax.lax.dynamic_update_index_in_dim(rows, row, old.samples.astype(np.int32), 0)
        return (rows, jnp.where((status == RUNNING) & (margin < least), margin, least)), status

    notes: _Notes = jnp.zeros((size + 1, 2 + 2 * objective.size)), jnp.asarray(jnp.inf)
    x, t, status, count, (rows, margin) = sample_loop(
        objective, trigger, numbers, x0, numbers.t0, limit, visit, notes
    )
    status = jnp.where(status == RUNNING, int(Status.MAX_JUMPS), status)
    has_failed = failures.is_failure(status, setup.problem)
    ending = jnp.stack([t, status, count])
    V = jnp.sum(objective.gradient(x, t, numbers.p) ** 2) / 2
    t, x, final_V = (failures.unless(has_failed, value) for value in (t, x, V))
    # A violation before a failure stands, but the lack of one says nothing of the rest of the run.
    margin = failures.unless(has_failed & (margin >= 0), margin)
    return t, x, rows[:size], final_V, margin if trigger.promises else jnp.full((), jnp.nan), ending


def _margin(setup: Setup, numbers: Numbers, sample: Sample, t: Array, step: Array) -> Array:
    """The scaled margin of one interval, with the tolerance on its side; NaN if V is not finite there."""
    tau = nodes(_NODES + 1)[1:] * setup.objective.claimed(t, step)
    if setup.trigger.bounds_error:
        at = lambda tau: offset(
            setup.objective, sample.x + sample.v * tau, sample.v, t + tau, numbers.p, numbers.radii
        )
        return jnp.min(1 - jax.lax.map(at, tau).error / sample.envelope.ceiling)
    claims = jax.vmap(excesses_along(setup.objective, setup.trigger, numbers, sample, t))(tau)
    if not setup.trigger.promises:
        return jnp.sum(claims["V"].amount)
    level = jnp.maximum(sample.envelope.s**2 / 2, numbers.epsilon)
    room = jax.lax.stop_gradient(claims["bound"].tolerance) - claims["bound"].amount
    return jnp.min(room / (jnp.where(level > 0, level, 1.0) * (numbers.alpha * tau) ** 2))
