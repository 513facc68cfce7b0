"""One pass through Algorithm 1: what both routes, the stepper and sweeps do at a sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.core.status import Status
from sthybrid.numerics.precision import EPS, Array
from sthybrid.tracking.newton import newton_step, norm, with_multipliers
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.triggers.base import Envelope, Numbers, Trigger

RUNNING = -1  # in place of a Status


class Sample(NamedTuple):
    x: Array
    v: Array
    envelope: Envelope
    phase: Array
    status: Array  # RUNNING, or why no velocity can be given


class Stretch(NamedTuple):
    """Consecutive samples, and the point to which they led. `status` is None if the run goes on."""

    table: Samples
    t: float
    x: np.ndarray
    status: str | None
    message: str = ""  # where the status alone does not tell

    @property
    def complete(self) -> int:
        """How many intervals ended where the next sample was due."""
        return len(self.table) - (self.status not in (None, "max_jumps"))


def take_sample(objective: Objective, trigger: Trigger, x: Array, t: Array, numbers: Numbers) -> Sample:
    """The velocity v = -H⁻¹ (alpha g + g_t) at (x, t), and the envelope that says how long it may be held."""
    p = numbers.p
    definite: Array = jnp.array(True)
    x = with_multipliers(objective, x, t, p)
    gradient = objective.defined_gradient(x, t, p)
    if trigger.corrects:
        correction, definite = newton_step(objective, objective.hessian(x, t, p), gradient)
        x = jnp.where((t > numbers.t0) & definite, x - correction, x)
        gradient = objective.defined_gradient(x, t, p)
    v: Array = jnp.zeros_like(x)
    if trigger.moves:
        drift = _drift(objective, trigger, x, t, numbers)
        step, also = newton_step(
            objective,
            objective.hessian(x, t, p),
            drift + (0 if trigger.corrects else numbers.alpha * gradient),
        )
        v = -step
        definite = definite & also
    s = norm(gradient)
    v, envelope = trigger.course(objective, x, v, t, s, numbers)
    status = jnp.where(jnp.isfinite(envelope.a + envelope.b + envelope.e), RUNNING, int(Status.STEP_FAILURE))
    status = jnp.where(jnp.isfinite(jnp.sum(v * v)), status, int(Status.NON_FINITE))
    status = jnp.where(definite, status, int(Status.NOT_CONVEX))
    status = jnp.where(jnp.isfinite(s * s), status, int(Status.NON_FINITE))
    return Sample(x, v, envelope, jnp.where(trigger.approaching(envelope), 1, 2), status)


def _drift(objective: Objective, trigger: Trigger, x: Array, t: Array, numbers: Numbers) -> Array:
    if not trigger.lagged:
        return objective.mixed(x, t, numbers.p)
    past = t - numbers.lag
    return (objective.gradient(x, t, numbers.p) - objective.gradient(x, past, numbers.p)) / (t - past)


def advance(
    objective: Objective, trigger: Trigger, x: Array, t: Array, numbers: Numbers
) -> tuple[Sample, Array]:
    """The sample at (x, t), and the time of the next in closed form."""
    sample = take_sample(objective, trigger, x, t, numbers)
    following = trigger.next_time(sample.envelope, t, numbers)
    stalled = (sample.status == RUNNING) & ~(following > t)
    return sample._replace(status=jnp.where(stalled, int(Status.STEP_FAILURE), sample.status)), following


def last_instant(numbers: Numbers) -> Array:
    """No sample after the first is taken from this time on: it is t_end, to rounding."""
    return numbers.t_end - 2 * EPS * abs(numbers.t_end)


def row_of(sample: Sample, t: Array, step: Array) -> Array:
    """A row of the table as one vector."""
    scalars = [
        jnp.asarray(value, float)
        for value in (t, step, sample.phase, *sample.envelope[:5], sample.envelope.ceiling)
    ]
    return jax.lax.concatenate([*(scalar[None] for scalar in scalars), sample.x, sample.v], 0)


def row_width(size: int) -> int:
    return 9 + 2 * size


def table_of(columns: np.ndarray) -> Samples:
    """The table whose sample k is columns[:, k], in the order of `row_of`."""
    t, step, phase, s, a, b, e, reach, ceiling = columns[:9]
    x, v = (np.ascontiguousarray(half.T) for half in np.vsplit(columns[9:], 2))
    return Samples(t, x, v, step, phase.astype(np.int8), s, a, b, e, reach, ceiling)


def stretch_length(size: int) -> int:
    """How many samples are gathered before they are verified: a few megabytes."""
    return max(256, 2**20 // row_width(size))
