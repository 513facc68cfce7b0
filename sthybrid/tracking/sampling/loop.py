"""The loop over samples, for compiled code. The closed-form route, traced runs and sweeps all use it."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from sthybrid.core.status import Status
from sthybrid.numerics.precision import Array
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.sampling.sample import RUNNING, Sample, advance, last_instant
from sthybrid.tracking.triggers.base import Numbers, Trigger

Notes = TypeVar("Notes")  # whatever the caller gathers


class Reached(NamedTuple, Generic[Notes]):
    """Where the loop stands. The status is RUNNING if only the limit on samples has stopped it."""

    x: Array
    t: Array
    status: Array
    samples: Array
    notes: Notes


# From the loop before a sample, that sample and the end of its interval, to the new notes and a status.
# Any status but RUNNING stops the loop before the sample.
Visit = Callable[[Reached[Notes], Sample, Array], tuple[Notes, Array]]


def sample_loop(
    objective: Objective,
    trigger: Trigger,
    numbers: Numbers,
    x: Array,
    t: Array,
    most: Array | int,
    visit: Visit[Notes],
    notes: Notes,
) -> Reached[Notes]:
    """Take up to `most` samples from (x, t), and show each to `visit`."""

    def take(old: Reached[Notes]) -> Reached[Notes]:
        sample, following = advance(objective, trigger, old.x, old.t, numbers)
        # Three periods of 0.3 reach t_end = 0.9, although 3 * 0.3 < 0.9.
        end = jnp.where(following < last_instant(numbers), following, numbers.t_end)
        notes, status = visit(old, sample, end)
        taken = status == RUNNING
        return Reached(
            jnp.where(taken, sample.x + sample.v * (end - old.t), old.x),
            jnp.where(taken, end, old.t),
            jnp.where(taken & (end >= numbers.t_end), int(Status.FINISHED), status),
            old.samples + taken,
            notes,
        )

    start = Reached(
        x, t, jnp.where(t < numbers.t_end, RUNNING, int(Status.FINISHED)), jnp.zeros((), int), notes
    )
    return jax.lax.while_loop(lambda now: (now.status == RUNNING) & (now.samples < most), take, start)
