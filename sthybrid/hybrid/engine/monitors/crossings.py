"""Crossings that the semantics drop, or fire, although the user probably meant otherwise."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.hybrid.engine.events.location import Events, first_slope
from sthybrid.hybrid.engine.events.sides import Signs
from sthybrid.hybrid.engine.model.calls import Landing
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.wiring import EdgeRow
from sthybrid.hybrid.engine.monitors.first import first_time, has_happened
from sthybrid.numerics.precision import CLEAR, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry


class Crossings(NamedTuple):
    """What the formula of each crossing has done so far, with one entry for each watched event function."""

    side: Array  # in the last step, or 0 if it has fired since or was not watched
    spent: Array  # the direction in which it fired, for as long as it then stays at zero; else 0
    was_reset: Array  # whether a reset has been applied since then
    away: Array  # whether it was clear of zero in the last step
    visits: Array  # how often it has come to zero
    changed_sign: Array
    noise: Array  # in the last step in which it moved and was clear of zero, or else infinite
    # The first time that it
    slipped_at: Array  # left zero in the direction of its edge without firing,
    carried_at: Array  # was carried across zero in that direction by a reset,
    leapt_at: Array  # or fired by a discontinuity; or else NaN
    fired_at: Array  # the last time, or -inf

    @classmethod
    def start(cls, count: int) -> "Crossings":
        zeros, no, never = np.zeros(count), np.zeros(count, bool), np.full(count, np.nan)
        return cls(zeros, zeros, no, ~no, zeros, no, zeros + np.inf, never, never, never, zeros - np.inf)

    def after_jump(
        self, c: "Carry", signs: Signs, events: Events, edge: EdgeRow, landing: Landing
    ) -> "Crossings":
        """Crossings that have the same formula as one that fired are spent too."""
        count = len(self.side)
        spent = landing.spent != 0
        # A formula that only ever steps, such as floor(t) - 2.5, is meant to fire at a step.
        leaps = (
            landing.fired
            & (signs.now[:count] != 0)
            & (jnp.abs(events.values[0, :count]) > CLEAR * self.noise)
        )
        return self._replace(
            side=jnp.where(spent, 0.0, self.side),
            spent=jnp.where(spent, landing.spent, self.spent),
            was_reset=(self.was_reset & ~spent) | edge.has_reset,
            changed_sign=self.changed_sign | spent | (signs.before * signs.after < 0)[:count],
            leapt_at=first_time(self.leapt_at, leaps, c.t),
            fired_at=jnp.where(landing.fired, c.t, self.fired_at),
        )

    def after_step(self, system: System, c: "Carry", signs: Signs, events: Events) -> "Crossings":
        """`c` is the carry at the start of the step."""
        count = len(self.side)
        wiring = system.wiring
        has_jumped = c.cascade > 0
        before, now, after = (sign[:count] for sign in signs[:3])
        events = Events(*(column[:, :count] for column in events))
        watched = wiring.is_crossing & wiring.mode(c.mode).reads
        direction = wiring.directions
        at_zero = watched & (now == 0)
        noise = jnp.max(events.noise, axis=0)
        clear = jnp.max(jnp.abs(events.values), axis=0) > CLEAR * noise
        leaves = (jnp.abs(after) == 1) & jnp.where(
            before == 0, at_zero | (watched & (c.elapsed > 0)), at_zero & has_jumped & (before == after)
        )
        # A reset that stops the state on the surface, as a plastic impact does, lets it sink through.
        sinks = self.was_reset & clear & (first_slope(events) == 0)
        # An edge for both directions is missed if its formula lay at zero, or if a new flow turns it back.
        either = jnp.where(self.spent == 0, ~self.away, ~self.was_reset)
        missed = jnp.where(
            after == self.spent,
            sinks & (after != -direction),
            jnp.where(direction == 0, either, after == direction),
        )
        carried = watched & has_jumped & (before == 0) & (self.side * now < 0) & (now * direction >= 0)
        return self._replace(
            side=jnp.where(watched, after, 0.0),
            spent=jnp.where(at_zero & (after == 0), self.spent, 0.0),
            away=clear | (self.away & ~at_zero),
            visits=self.visits + (at_zero & self.away),
            changed_sign=self.changed_sign | (watched & (before * after < 0)),
            noise=jnp.where(clear & (events.values[1] != events.values[0]), noise, self.noise),
            slipped_at=first_time(self.slipped_at, leaves & missed, c.t),
            carried_at=first_time(self.carried_at, carried, c.t),
        )

    def faults(self, system: System) -> np.ndarray:
        """Four rows: whether each entry never changed sign, slipped, was carried, or leapt."""
        # A formula that is reset once in each turn is carried back each time, and fires on its way forth.
        is_two_way = system.wiring.directions == 0
        carried = (self.fired_at <= self.carried_at) & ~(is_two_way & (self.fired_at > -np.inf))
        touched = (self.visits > 1 + ~self.away) & ~self.changed_sign  # to settle on zero is not to touch it
        return np.array([touched, has_happened(self.slipped_at), carried, has_happened(self.leapt_at)])

    def warnings(self, system: System) -> list[str]:
        found: dict[str, str] = {}  # one for each edge, however many entries its crossing has
        for slot, fault in zip(*np.nonzero(self.faults(system).T), strict=True):
            name = system.edges[system.slot_edges[slot]].name
            text = self._warning(
                slot, fault, f"crossing of edge {name!r}", not system.wiring.directions[slot]
            )
            found.setdefault(name, text)
        return list(found.values())

    def _warning(self, slot: int, fault: int, crossing: str, is_two_way: bool) -> str:
        if fault == 0:
            return (
                f"The {crossing} reached zero {self.visits[slot]:.0f} times and never changed sign, so it "
                "never fired. Use a formula that changes sign, such as sin(pi*t/T) in place of mod(t, T). "
                "For an edge that fires periodically, write every = T in place of the crossing."
            )
        if fault == 1:
            return (
                f"At t = {self.slipped_at[slot]:.10g} the {crossing} was at zero and left it without firing, "
                "since a crossing fires only when its formula passes from one sign to the other. If the edge "
                "should fire there, give it a guard such as h <= 0 and v < 0, or separate the thresholds by "
                "a small gap (hysteresis). If this is a relay that should slide along its threshold, use one "
                "mode, with if(x > 0, a, b) in its flow."
            )
        if fault == 2:
            return (
                f"At t = {self.carried_at[slot]:.10g} a reset carried the {crossing} over zero, and it never "
                "fired after that. A crossing fires only when its formula changes sign during a flow. If a "
                "reset should fire the edge too, replace the crossing by a guard, such as v >= 1."
            )
        direction = "give the edge a direction, or " if is_two_way else ""
        return (
            f"At t = {self.leapt_at[slot]:.10g} the {crossing} fired where its formula jumps over zero, as "
            "an angle does where atan2 or mod wraps around. If the edge should not fire there, "
            f"{direction}use a continuous formula, such as sin(angle - 1). If it should, replace the "
            "crossing by a guard."
        )
