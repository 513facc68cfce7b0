"""The state at chosen times, read from each piece of the arc before that is thrown away."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.events import sensitivity
from sthybrid.hybrid.engine.events.branches import At
from sthybrid.hybrid.engine.model.flows import Flows
from sthybrid.hybrid.engine.rows import StepRow
from sthybrid.hybrid.pieces import NODES
from sthybrid.numerics.polynomials import weights
from sthybrid.numerics.precision import Array
from sthybrid.times import is_before, rounding_of_time


class Readings(NamedTuple):
    """In a traced run, it takes the place of the buffer of pieces. The times rise, and end in infinity.

    A piece is read at a fixed share of its length, and the flow then gives the derivatives by time. Those of
    the polynomial would lose digits at each order, and all of them in a short piece.
    """

    times: Array
    points: At  # with a row for each time
    used: Array
    t0: Array

    @classmethod
    def at(cls, times: Array, start: At) -> "Readings":
        rows = lambda leaf: jnp.zeros((len(times), *jnp.shape(leaf)), jnp.result_type(leaf))
        return cls(jnp.append(times, jnp.inf), jax.tree.map(rows, _kept(start)), jnp.zeros((), int), start.t)

    @property
    def has_room(self) -> Array:
        return np.asarray(True)

    def add_piece(self, piece: Array, counts: Array, at: At) -> "Readings":
        """`at` has the mode and the branches of the piece.

        A time at the end of the piece waits for the next, which starts after any jumps there.
        """
        start, end, _, values, *_ = StepRow.of(piece)
        next_time = lambda used: lax.dynamic_index_in_dim(self.times, used, keepdims=False)

        def read(state: tuple[At, Array]) -> tuple[At, Array]:
            points, used = state
            share = lax.stop_gradient((next_time(used) - start) / (end - start))
            x = values[0] + jnp.sum(weights(NODES, share, jnp)[:, None] * (values - values[0]), axis=0)
            point = _kept(at._replace(x=x, t=start + share * (end - start)))
            write = lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, used, 0)
            return jax.tree.map(write, points, point), used + 1

        is_inside = lambda state: counts & (end > start) & is_before(next_time(state[1]), end, self.t0)
        points, used = lax.while_loop(is_inside, read, (self.points, self.used))
        return self._replace(points=points, used=used)

    def ended(self, flows: Flows, end: At, has_failed: Array) -> Array:
        """The states of a run that has ended at this point, with NaN for the times that it did not pass."""
        times, slack = self.times[:-1], rounding_of_time(end.t, self.t0)
        is_read = np.arange(len(times)) < self.used

        def state(row: tuple[Array, Array, At]) -> Array:
            time, is_read, point = row
            point = jax.tree.map(lambda own, last: jnp.where(is_read, own, last), point, _kept(end))
            return sensitivity.state_at(flows, point._replace(p=end.p), time)

        is_last = (times <= end.t + slack) & ~has_failed
        is_known = (times >= self.t0 - slack) & (is_read | is_last)
        return jnp.where(is_known[:, None], lax.map(state, (times, is_read, self.points)), jnp.nan)


def _kept(at: At) -> At:
    """What the flow reads of a point, without the parameters, which all points share."""
    return at.for_flow._replace(p=None)
