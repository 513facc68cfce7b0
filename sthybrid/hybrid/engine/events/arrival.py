"""A jump that needs no step of its own.

To decide what happens at an instant, the loop usually takes a step from it, and looks at the event functions
along that. At most roots, the step that led there has shown all this already: one function passes through
zero, and the others are far from it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.events.location import Events, first_change
from sthybrid.numerics.precision import BAND, CLEAR, Array


class Arrival(NamedTuple):
    """The event functions at the root on which the last step ended."""

    is_plain: Array  # whether these settle the instant
    values: Array
    beyond: Array  # at the next node of that step
    noise: Array

    @classmethod
    def start(cls, count: int) -> "Arrival":
        return cls(np.asarray(False), *np.zeros((3, count)))

    @classmethod
    def of(cls, values: Array, band: Array, events: Events, errors: Array, watched: int) -> "Arrival":
        """`events` are those of the step. Within `band` of zero, a function is on its surface."""
        node, changed = first_change(events)
        before, beyond, side = events.values[node - 1], events.values[node], events.first_side
        passes = changed & (jnp.abs(values) <= band) & (-side * beyond > CLEAR * errors)
        passes &= (events.signs[node] != 0) & (np.arange(len(values)) < watched)
        # Any nearer, and it might count as arriving at this instant too.
        is_far = side * values > CLEAR * errors + BAND / CLEAR * jnp.abs(beyond - before)
        noise = jnp.where(passes, band, events.noise[node])
        return cls(
            jnp.all(passes | is_far) & jnp.any(passes), values, jnp.where(passes, beyond, values), noise
        )

    @property
    def events(self) -> Events:
        """As a step from here would show them, for all that the decision reads."""
        values = jnp.stack([self.values, *[self.beyond] * (NODES - 1)])
        return Events.of(values, jnp.broadcast_to(self.noise, values.shape))
