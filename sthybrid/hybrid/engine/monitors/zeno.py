"""Watching the jumps for signs of Zeno behaviour. The host then looks for their limit: see `limits.py`."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.events.location import Events, first_slope, signs_after
from sthybrid.hybrid.engine.model.calls import Landing
from sthybrid.hybrid.engine.model.system import Sizes
from sthybrid.hybrid.engine.model.wiring import EdgeRow
from sthybrid.hybrid.engine.options import Options
from sthybrid.numerics.precision import BAND, EPS, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry
    from sthybrid.hybrid.engine.events.window import Window

# A cascade that never repeats a state is taken for endless after this many jumps at one instant.
LONGEST_CASCADE = 100_000
# Jumps may be accumulating once a flow is this share of the longest so far, and the next should lift its
# event function by only a few times its noise. Rounding swamps a slow decline sooner, so that needs more
# room. The host then ends the run if the flows shrink geometrically, so it must not be called any earlier.
_SHRUNK, _SLOW_DECLINE, _FAINT_IF_SLOW = 0.01, 0.9, 1000


class Zeno(NamedTuple):
    anchor: Array  # a state and mode of this cascade, to recognise a cycle by
    anchor_mode: Array
    longest: Array  # of the flows so far
    clarity: Array  # how far above its noise each watched event function rose before it last set off a jump
    swing: Array  # the largest size of each since then, up to the last jump
    quiet_until: Array  # the jump count before which nothing is suspected
    came_from: Array  # for the crossing that fired last, the side that it left; 0 for other event functions
    rebounds: Array  # whether that crossing has been seen to turn back

    @classmethod
    def start(cls, sizes: Sizes) -> "Zeno":
        state, watched, none = np.zeros(sizes.state), np.zeros(sizes.watched), np.asarray(0)
        return cls(state, np.asarray(-1), np.zeros(()), watched, watched, none, watched, np.asarray(False))

    def at_instant(self, c: "Carry", window: "Window") -> tuple["Zeno", Array]:
        """The new state, and whether the rebound from the crossing that has just fired is lost.

        It is lost if it is too low to show above rounding, so that the state seems to pass straight through.
        """
        events = window.events
        count = len(self.came_from)
        came_from = jnp.where((c.cascade > 0) & (events.signs[0, :count] == 0), self.came_from, 0.0)
        turns = self.rebounds | (
            (window.step.ratio <= 1) & jnp.any(first_slope(events)[:count] * came_from > 0)
        )
        is_lost = turns & window.accepted & jnp.any(signs_after(events)[:count] * came_from < 0)
        return self._replace(rebounds=turns), is_lost

    def after_jump(
        self,
        c: "Carry",
        options: Options,
        events: Events,
        edge: EdgeRow,
        landing: Landing,
        arrived: Array,
    ) -> tuple["Zeno", Array, Array]:
        """The new state, whether this cascade is endless, and whether the jumps may be accumulating."""
        # After such a jump a run does not repeat itself, even if its state does.
        is_novel = edge.is_random | (edge.is_timed & jnp.any(landing.due != c.due))
        # Brent's cycle detection: compare with the state that was saved at the last power of two.
        x = landing.x
        cascade = c.cascade + 1
        anchor_mode = jnp.where(is_novel, -1, self.anchor_mode)
        cycles = (cascade > 2) & (edge.target == anchor_mode) & jnp.all(x == self.anchor)
        saves = (cascade & (cascade - 1)) == 0

        # The jumps of others may cut its approach into short flows, which says nothing about its own decline.
        swing = jnp.maximum(self.swing, c.sides.swing[: len(arrived)])
        clarity = jnp.min(jnp.where(arrived, swing / events.noise[0, : len(arrived)], jnp.inf))
        # On a surface at 0 the noise may be anything down to TINY, which must not look like a decline.
        clarity = jnp.minimum(clarity, 1 / EPS)
        ratio = jnp.minimum(1.0, clarity / jnp.min(jnp.where(arrived, self.clarity, jnp.inf)))
        faint = ratio * clarity < jnp.where(ratio > _SLOW_DECLINE, _FAINT_IF_SLOW, BAND / 2)
        faint &= ~jnp.any(arrived & c.fading.is_under_way[: len(arrived)])
        brief = c.elapsed <= 2 * EPS * jnp.maximum(jnp.abs(c.t), c.t - options.t0)
        shrunk = (c.elapsed > 0) & (c.elapsed < _SHRUNK * self.longest)
        new = self._replace(
            anchor=jnp.where(saves, lax.stop_gradient(x), self.anchor),
            anchor_mode=jnp.where(saves, edge.target, anchor_mode),
            longest=jnp.maximum(self.longest, c.elapsed),
            swing=jnp.where(edge.heirs >= 0, jnp.where(arrived, 0.0, swing)[edge.heirs], 0.0),
            clarity=jnp.where(arrived & (c.elapsed > 0), clarity, self.clarity),
            came_from=jnp.where(landing.fired, -landing.spent, 0.0),
            rebounds=np.asarray(False),
        )
        return (
            new,
            cycles | (cascade >= LONGEST_CASCADE),
            shrunk & (brief | faint) & (c.j >= self.quiet_until),
        )
