"""Event functions that fade into their rounding noise, and so must not fire.

Under v' = 1 - v, the function v - 1 never reaches zero, but the computed one does. The trigger of a loop
that settles on a set-point shrinks in the same way, from sample to sample, until its sign means nothing.

Such a function takes about as long over each decade as over the one before. One that really gets to zero,
even at a tangent or at a Zeno point, covers its last decades in next to no time. That tells the two apart.
A function that has faded is given an *offset*, which keeps it on its side until it has passed zero by more
than noise. It loses the offset once it is large again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.events.location import Events
from sthybrid.hybrid.engine.model.wiring import EdgeRow
from sthybrid.numerics import polynomials
from sthybrid.numerics.precision import CLEAR, Array

_AT = polynomials.nodes(NODES)
# A function is large above the first of these multiples of its noise, and small below the second.
_LARGE, _SMALL = CLEAR**2, CLEAR
# One that has never been large counts as such above this. From there a ball still comes to rest in time.
_LARGE_ENOUGH = CLEAR**1.5
# A decay has slowed by far more than this when it fades. A timer at a late time can stay small for long too,
# but it keeps the speed that brought it there.
_SLOWER = 64
# Of the time since it was large, the share for which it has been small. When an exponential decay meets its
# noise, that is 1/2. For a root of order n it is 1/(1 + CLEAR^(1/n)), which stays below _FADED up to n = 10.
# A ball that comes to rest has n = 2. Above _DROPPED, the function became small at a stroke, as by a reset.
_FADING, _FADED, _DROPPED = 0.125, 0.3, 0.8
# The offset, in multiples of the noise. That grows with the step, so this must exceed `control.GROWTH`.
_OFFSET = 8.0


class Fading(NamedTuple):
    """One entry for each event function. All follow the function through the jumps."""

    since_large: Array  # the time since it last was, or inf
    time_small: Array  # for how long it has been
    offset: Array  # added to it; 0 unless it has faded
    fastest: Array  # its largest speed since it was large
    last: Array  # its value after the last step, without the offset; 0 after a jump that the state set off

    @classmethod
    def start(cls, count: int) -> "Fading":
        return cls(np.full(count, np.inf), *np.zeros((4, count)))

    @property
    def is_under_way(self) -> Array:
        """Whether each has faded or is about to, so that its being faint is no sign of Zeno behaviour."""
        return (self.offset != 0) | self.has_been_small_for(_FADING)

    def offsets(self, values: Array, noise: Array) -> Array:
        """Those that still apply at the start of a step, where the functions have these values.

        A function that a timed reset has put exactly on zero has really got there.
        """
        is_put_on_zero = (values == 0) & (jnp.abs(self.last) > 2 * noise)
        is_large = jnp.abs(values) >= _LARGE * jnp.maximum(noise, jnp.abs(self.offset) / _OFFSET)
        return jnp.where(is_large | is_put_on_zero, 0.0, self.offset)

    def aged(self, values: Array, noise: Array, h: Array, at: Array = _AT) -> "Fading":
        """After a move in which the functions had these values, `at` these shares of a step of length h.

        Between two of those points, a doubt is settled against fading.
        """
        sizes = jnp.abs(values)
        end = at[-1]
        following = jnp.append(at[1:], end)
        large = jnp.where(self.since_large < np.inf, _LARGE, _LARGE_ENOUGH) * noise
        last_large = jnp.max(jnp.where(sizes >= large, at[:, None], -np.inf), axis=0)
        speed = jnp.ptp(values, axis=0) / (end * h)
        first_small = jnp.max(jnp.where(sizes >= _SMALL * noise, following[:, None], -np.inf), axis=0)
        return self._replace(
            since_large=jnp.minimum(self.since_large + end * h, (end - last_large) * h),
            time_small=jnp.minimum(self.time_small + end * h, (end - first_small) * h),
            fastest=jnp.where(last_large >= 0, speed, jnp.fmax(self.fastest, speed)),
        )

    def after_step(self, events: Events, offsets: Array, sides: Array, share: Array, h: Array) -> "Fading":
        """After this share of a step. The `events` include the `offsets`.

        `sides` are the sides on which the functions began the step, or 0 for any that must not fade.
        """
        values, noise = _until(events, share)
        noise = jnp.maximum(noise, jnp.abs(offsets) / _OFFSET)
        new = self.aged(values, noise, h, jnp.minimum(_AT, share))
        has_slowed = _SLOWER * (jnp.ptp(values, axis=0) + noise) / (share * h) <= new.fastest
        fades = (offsets == 0) & new.has_been_small_for(_FADED) & has_slowed
        # An offset keeps up with the noise, unless it would pull back a function that has really passed zero.
        keeps_up = offsets * sides > 0
        is_moved = (fades | keeps_up) & (jnp.abs(sides) == 1)
        return new._replace(
            offset=jnp.where(is_moved, sides * _OFFSET * noise, offsets), last=values[-1] - offsets
        )

    def after_jump(self, edge: EdgeRow) -> "Fading":
        """A function that the next mode does not watch is forgotten."""
        unwatched = (0, len(self.offset) - len(edge.heirs))
        heirs, signs = jnp.pad(edge.heirs, unwatched), jnp.pad(edge.heir_signs, unwatched)
        return Fading(
            jnp.where(signs != 0, self.since_large[heirs], np.inf),
            jnp.where(signs != 0, self.time_small[heirs], 0.0),
            signs * self.offset[heirs],
            self.fastest[heirs],
            jnp.where(edge.is_timed, self.last[heirs], 0.0),
        )

    def has_been_small_for(self, share: float) -> Array:
        return (self.time_small > share * self.since_large) & (self.time_small < _DROPPED * self.since_large)


def _until(events: Events, share: Array) -> tuple[Array, Array]:
    """The values at the nodes, with those at `share` in place of all later ones, and the largest noise."""
    weights = polynomials.weights(NODES, share, jnp)
    last_values = jnp.sum(weights[:, None] * events.values, axis=0)
    is_taken = (share >= _AT)[:, None]
    values = jnp.where(is_taken, events.values, last_values)
    return values, jnp.max(jnp.where(is_taken, events.noise, events.noise_at(share)), axis=0)
