"""The closed-form route: each step is the root of a polynomial, in a compiled loop."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.compiler.kernels import kernel
from sthybrid.core.status import Status
from sthybrid.numerics.precision import Array
from sthybrid.tracking.sampling.loop import Reached, sample_loop
from sthybrid.tracking.sampling.sample import (
    RUNNING,
    Sample,
    Stretch,
    row_of,
    row_width,
    stretch_length,
    table_of,
)
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.triggers.base import Numbers

_CALL_SECONDS = 0.1  # compiled code cannot be interrupted, so each call aims at this long


def _write_row(old: Reached[Array], sample: Sample, end: Array) -> tuple[Array, Array]:
    """The notes are the table, with one sample a column."""
    row = row_of(sample, old.t, end - old.t)
    table = jax.lax.dynamic_update_index_in_dim(old.notes, row, old.samples, 1, allow_negative_indices=False)
    return table, sample.status


def closed_form_stretch(
    setup: Setup, x: np.ndarray, t: float, most: int, interrupted: Callable[[float, int], bool]
) -> Stretch:
    """Up to `most` samples from (x, t). `interrupted` is told t and the count, and may end it early."""
    objective = setup.objective
    trigger = setup.trigger
    shape = (row_width(objective.size), stretch_length(objective.size) // 4)

    def build() -> Callable[..., Reached[Array]]:
        return lambda x, t, vector, limit: sample_loop(
            objective, trigger, Numbers.of(vector, trigger), x, t, limit, _write_row, jnp.zeros(shape)
        )

    loop = kernel(("closed-form", setup.key), build)
    status = RUNNING
    taken = 0
    parts = []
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
