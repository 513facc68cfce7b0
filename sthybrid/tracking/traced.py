"""Runs inside jax.jit, vmap and differentiation, where results must be arrays of a fixed shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.errors import ModelError
from sthybrid.hybrid.result import Status
from sthybrid.numerics.compiling.transformable import transformable
from sthybrid.numerics.polynomials import nodes
from sthybrid.tracking.sampling.sample import RUNNING, Sample, advance, within_run
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.triggers.base import Numbers
from sthybrid.tracking.verify.claims import excesses
from sthybrid.tracking.verify.values import lyapunov

_DEFAULT_JUMPS = 1000
_NODES = 16


class TracedTracking(NamedTuple):
    """A run as arrays. Those over samples have max_jumps + 1 entries, and hold NaN from entry `samples` on.

    `margin` is the least of (bound - V) / (max(V(t_k), epsilon) (alpha tau)²) over 16 points an interval.
    Unlike bound - V it is not 0 at every sample, so a search can follow its gradient. A negative margin is a
    violation; a positive one says nothing of the times between the points. It is NaN without a bound.
    """

    status: Any  # a Status number
    t: Any
    state: Any
    samples: Any
    sample_times: Any
    sample_states: Any  # with the samples along the first axis of every leaf
    V: Any  # at each sample
    final_V: Any
    margin: Any


def run_traced(setup: Setup) -> TracedTracking:
    """The closed-form route in one loop. Derivatives are those at a fixed number of samples in each phase."""
    if not setup.trigger.predicts:
        raise ModelError("The event trigger has no closed form, so it cannot run under jit, vmap or grad.")
    layout, most = setup.problem._layout, setup.problem._settings.get("max_jumps", _DEFAULT_JUMPS)
    if not isinstance(most, int):
        raise ModelError("max_jumps sets the size of the arrays, so it cannot be traced.")
    numbers = [jnp.asarray(part, float) for part in (setup.problem._x0, setup.vector)]
    key = ("tracking", setup.key, most)
    run = lambda x, vector: _run(setup, most + 1, x, vector)
    t, x, rows, final_V, margin, counts = transformable(
        run, *numbers, key=key, closes_over_tracers=setup.objective.closes_over_tracers
    )
    status, samples = jax.lax.stop_gradient(counts).astype(np.int32)
    rows = jnp.where((np.arange(most + 1) < samples)[:, None], rows, jnp.nan)
    states = layout.unflatten(rows[:, 2:])
    return TracedTracking(
        status, t, layout.unflatten(x), samples, rows[:, 0], states, rows[:, 1], final_V, margin
    )


def _run(setup: Setup, size: int, x0: Any, vector: Any) -> tuple[Any, ...]:
    objective, trigger, numbers = setup.objective, setup.trigger, Numbers.of(vector)

    def body(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, t, _, count, rows, least = state
        sample, following = advance(objective, trigger, x, t, numbers)
        end = within_run(following, numbers)
        margin = _margin(setup, numbers, sample, t, end - t)
        status = jnp.where(
            (sample.status == RUNNING) & jnp.isnan(margin), int(Status.NON_FINITE), sample.status
        )
        taken = status == RUNNING
        row = jnp.concatenate([jnp.stack([t, sample.envelope.s**2 / 2]), sample.x])
        return (
            jnp.where(taken, sample.x + sample.v * (end - t), x),
            jnp.where(taken, end, t),
            jnp.where(taken & (end >= numbers.t_end), int(Status.FINISHED), status),
            count + taken,
            jax.lax.dynamic_update_index_in_dim(rows, row, count.astype(np.int32), 0),
            jnp.where(taken & (margin < least), margin, least),
        )

    first = jnp.where(numbers.t0 < numbers.t_end, RUNNING, int(Status.FINISHED))
    start = (x0, numbers.t0, first, 0, jnp.zeros((size, 2 + objective.size)), jnp.inf)
    x, t, status, count, rows, margin = jax.lax.while_loop(
        lambda s: (s[2] == RUNNING) & (s[3] < size), body, start
    )
    counts = jnp.stack([jnp.where(status == RUNNING, int(Status.MAX_JUMPS), status), count]).astype(float)
    final_V = jnp.sum(objective.gradient(x, t, numbers.p) ** 2) / 2
    return t, x, rows, final_V, margin if trigger.promises else jnp.full((), jnp.nan), counts


def _margin(setup: Setup, numbers: Numbers, sample: Sample, t: Any, step: Any) -> Any:
    """The scaled margin of one interval, with the tolerance on its side; NaN if V is not finite there."""
    tau, envelope = nodes(_NODES + 1) * step, sample.envelope
    probe = lambda tau: lyapunov(setup.objective, sample.x + sample.v * tau, sample.v, t + tau, numbers.p)
    values = jax.vmap(probe)(tau)
    start, here = (
        jax.tree.map(lambda column, part=part: column[part], values) for part in (0, slice(1, None))
    )
    if not setup.trigger.promises:
        return jnp.sum(here.V)
    excess = excesses(setup.trigger, numbers, envelope, tau[1:], start, here)["bound"]
    level = jnp.maximum(envelope.s**2 / 2, numbers.epsilon)
    room = jax.lax.stop_gradient(excess.tolerance) - excess.amount
    return jnp.min(room / (jnp.where(level > 0, level, 1.0) * (numbers.alpha * tau[1:]) ** 2))
