"""The side of its surface on which each event function lies, as discrete state.

A function arrives on its surface at a located root, or together with another that does. It then stays there,
through any jumps, until it is farther from zero than it was on arrival. So a crossing that fires a little
early, beside its neighbour, does not fire again when it really passes zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.events.location import Events, first_change
from sthybrid.hybrid.engine.model.wiring import EdgeRow
from sthybrid.numerics.polynomials import nodes
from sthybrid.numerics.precision import Array


class Signs(NamedTuple):
    """The event functions around an instant."""

    before: Array  # the last side that each was on in this flow, or 0
    now: Array
    after: Array
    tolerated: Array  # it strays across its surface by no more than its error bound
    marginal: Array  # it lingers so near its surface that this error could decide its sign


class Sides(NamedTuple):
    """One entry for each event function, and one for all."""

    side: Array  # the last that it was on, or 0 if it has fired or has been on neither
    band: Array  # within this distance of zero it is still on its surface
    at_jump: Array  # its sign at the last jump
    swing: Array  # its largest size in this flow
    are_firm: Array  # the last decision was to flow, and holds for as long as each stays on its side

    @classmethod
    def start(cls, count: int) -> "Sides":
        return cls(zeros := np.zeros(count), zeros, zeros, zeros, np.asarray(False))

    def before(self, now: Array, has_jumped: Array) -> Array:
        """A crossing that was under way at a jump still is, unless the jump moved it."""
        return jnp.where(has_jumped & (now != self.at_jump), 0.0, self.side)

    def after_step(self, signs: Signs, events: Events, share: Array) -> "Sides":
        """After this share of a step, which ends at its first root if it has one."""
        changed = first_change(events)[1]
        departs = jnp.abs(signs.after) == 1
        # One that arrives, or that never left its surface, is on it within the noise at the end of the move.
        located = jnp.where(changed | (signs.after == 0), events.noise_at(share), 0.0)
        return self._replace(
            side=jnp.where(departs, signs.after, signs.before),
            band=jnp.maximum(jnp.where(departs, 0.0, _band(events)), located),
            are_firm=jnp.all(departs & ~signs.tolerated),
        )

    def with_swing(self, values: Array, share: Array | float) -> "Sides":
        sizes = jnp.where((nodes(NODES) <= share)[:, None], jnp.abs(values), 0.0)
        return self._replace(swing=jnp.maximum(self.swing, jnp.max(sizes, axis=0)))

    def after_jump(self, signs: Signs, events: Events, edge: EdgeRow, fired: Array, spent: Array) -> "Sides":
        """A crossing keeps its side unless it has `fired`, or hands it to its twin unless it is `spent`."""
        count = len(fired)
        old = edge.continues
        whole = lambda watched: jnp.pad(watched, (0, len(self.side) - count))
        is_over = (old < 0) | jnp.where(old == np.arange(count), fired, spent[old] != 0)
        side = jnp.where(is_over, 0.0, signs.before[old])
        band = jnp.where(edge.heirs >= 0, _band(events)[edge.heirs], 0.0)
        return Sides(whole(side), whole(band), whole(signs.now[old]), 0 * self.side, np.asarray(False))


def _band(events: Events) -> Array:
    return jnp.where(events.signs[0] == 0, jnp.abs(events.values[0]), 0.0)
