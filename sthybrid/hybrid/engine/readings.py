"""The state at chosen times, read from each piece of the arc before that is thrown away."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.times import is_before, rounding_of_time
from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.events import sensitivity
from sthybrid.hybrid.engine.events.branches import At
from sthybrid.hybrid.engine.model.flows import Flows
from sthybrid.hybrid.engine.rows import StepRow
from sthybrid.numerics.polynomials import weights
from sthybrid.numerics.precision import Array


class _Reading(NamedTuple):
    """One state, with two ways to get its derivatives when the time moves against the piece.

    With each order, the polynomial multiplies the error of the state by about NODES² over its length. The
    flow multiplies it by its Jacobian. So the flow is better, unless it is stiff and the piece is long.
    """

    point: At  # at a fixed share of the piece, for the flow to carry to the time
    on_polynomial: Array  # at the time itself
    length: Array  # of the piece

    @classmethod
    def of(cls, at: At, on_polynomial: Array, length: Array) -> "_Reading":
        return cls(at.for_flow._replace(p=np.zeros(0)), on_polynomial, lax.stop_gradient(length))

    @classmethod
    def at_point(cls, at: At) -> "_Reading":
        return cls.of(at, at.x, np.zeros(()))

    def state(self, flows: Flows, time: Array, p: Array, peak: Array) -> Array:
        at = self.point._replace(p=p)
        frozen = lax.stop_gradient(at)
        sizes = jnp.maximum(peak, jnp.abs(frozen.x))
        response = flows.response(frozen.holding(flows), *frozen.point, sizes)
        is_stiff = jnp.any((self.length * response > NODES**2 * sizes) & (sizes > 0))
        return jnp.where(is_stiff, self.on_polynomial, sensitivity.state_at(flows, at, time))


class Readings(NamedTuple):
    """In a traced run, it takes the place of the buffer of pieces. The times rise, and end in infinity."""

    times: Array
    rows: _Reading  # with a row for each time
    used: Array
    t0: Array

    @classmethod
    def at(cls, times: Array, start: At) -> "Readings":
        rows = lambda leaf: jnp.zeros((len(times), *jnp.shape(leaf)), jnp.result_type(leaf))
        blank = jax.tree.map(rows, _Reading.at_point(start))
        return cls(jnp.append(times, jnp.inf), blank, jnp.zeros((), int), start.t)

    @property
    def has_room(self) -> Array:
        return np.asarray(True)

    def add_piece(self, piece: Array, counts: Array, at: At) -> "Readings":
        """`at` has the mode and the branches of the piece.

        A time at the end of the piece waits for the next, which starts after any jumps there.
        """
        start, end, _, values, *_ = StepRow.of(piece)
        next_time = lambda used: lax.dynamic_index_in_dim(self.times, used, keepdims=False)

        def state_at(share: Array) -> Array:
            return values[0] + jnp.sum(weights(NODES, share, jnp)[:, None] * (values - values[0]), axis=0)

        def read(state: tuple[_Reading, Array]) -> tuple[_Reading, Array]:
            rows, used = state
            share = (next_time(used) - start) / (end - start)
            fixed = lax.stop_gradient(share)
            point = at._replace(x=state_at(fixed), t=start + fixed * (end - start))
            write = lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, used, 0)
            return jax.tree.map(write, rows, _Reading.of(point, state_at(share), end - start)), used + 1

        is_inside = lambda state: counts & (end > start) & is_before(next_time(state[1]), end, self.t0)
        rows, used = lax.while_loop(is_inside, read, (self.rows, self.used))
        return self._replace(rows=rows, used=used)

    def ended(self, flows: Flows, end: At, peak: Array, has_failed: Array) -> Array:
        """The states of a run that has ended at this point, with NaN for the times that it did not pass."""
        times, slack = self.times[:-1], rounding_of_time(end.t, self.t0)
        is_read = np.arange(len(times)) < self.used

        def state(row: tuple[Array, Array, _Reading]) -> Array:
            time, is_read, reading = row
            reading = jax.tree.map(partial(jnp.where, is_read), reading, _Reading.at_point(end))
            return reading.state(flows, time, end.p, peak)

        is_last = (times <= end.t + slack) & ~has_failed
        is_known = (times >= self.t0 - slack) & (is_read | is_last)
        return jnp.where(is_known[:, None], lax.map(state, (times, is_read, self.rows)), jnp.nan)
