"""The closed-form route: each step is the root of a polynomial, in a compiled loop."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.hybrid.result import Status
from sthybrid.numerics.compiling.kernels import kernel
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.sampling.sample import (
    RUNNING,
    Stretch,
    advance,
    row_of,
    row_width,
    stretch_length,
    table_of,
    within_run,
)
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.triggers.base import Numbers, Trigger

_CALL_SECONDS = 0.1  # compiled code cannot be interrupted, so each call aims at this long


def sample_loop(
    objective: Objective, trigger: Trigger, x: Any, t: Any, numbers: Numbers, rows: Any, limit: Any
) -> tuple[Any, ...]:
    """Write up to `limit` samples into `rows`, one a column. Return x, t, the status, the count and rows."""

    def body(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, t, _, count, rows = state
        sample, following = advance(objective, trigger, x, t, numbers)
        taken = sample.status == RUNNING
        end = jnp.where(taken, within_run(following, numbers), t)
        rows = jax.lax.dynamic_update_index_in_dim(
            rows, row_of(sample, t, end - t), count, 1, allow_negative_indices=False
        )
        status = jnp.where(end >= numbers.t_end, int(Status.FINISHED), sample.status)
        return jnp.where(taken, sample.x + sample.v * (end - t), x), end, status, count + taken, rows

    def unfinished(state: tuple[Any, ...]) -> Any:
        return (state[2] == RUNNING) & (state[3] < limit)

    return jax.lax.while_loop(unfinished, body, (x, t, RUNNING, 0, rows))


def closed_form_stretch(
    setup: Setup, x: np.ndarray, t: float, most: int, interrupted: Callable[[float, int], bool]
) -> Stretch:
    """Up to `most` samples from (x, t). `interrupted` is told t and the count, and may end it early."""
    objective, trigger = setup.objective, setup.trigger
    shape = (row_width(objective.size), stretch_length(objective.size) // 4)

    def build() -> Callable[..., Any]:
        return lambda x, t, vector, limit: sample_loop(
            objective, trigger, x, t, Numbers.of(vector), jnp.zeros(shape), limit
        )

    loop = kernel(("closed-form", setup.key), build)
    status, taken, parts = RUNNING, 0, []
    limit = max(1, 256 // objective.size)
    while status == RUNNING and taken < most:
        began = time.perf_counter()
        asked = np.int64(min(limit, shape[1], most - taken))
        x, t, status, count, rows = jax.device_get(loop(x, np.float64(t), setup.vector, asked))
        taken += int(count)
        parts.append(rows[:, :count])
        limit = int(np.clip(asked * _CALL_SECONDS / (time.perf_counter() - began), 1, 64 * asked))
        if interrupted(float(t), taken):
            break
    ending = None if status == RUNNING else Status(int(status)).name.lower()
    return Stretch(table_of(np.hstack(parts)), float(t), x, ending)
