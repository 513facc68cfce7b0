"""What the loop notices that could make its answer wrong, or other than the user meant.

The run then warns. Nothing here changes a run.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.hybrid.engine.events.location import Events
from sthybrid.hybrid.engine.events.sides import Signs
from sthybrid.hybrid.engine.model.calls import Landing
from sthybrid.hybrid.engine.model.system import Sizes, System
from sthybrid.hybrid.engine.model.wiring import EdgeRow
from sthybrid.hybrid.engine.monitors.crossings import Crossings
from sthybrid.hybrid.engine.monitors.first import first_time, has_happened
from sthybrid.hybrid.engine.options import Options
from sthybrid.numerics.precision import EPS, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry
    from sthybrid.hybrid.engine.events.instants import Decision


class Conflicts(NamedTuple):
    """In a composition, one entry for each edge of a component."""

    due: Array  # it was enabled when another component jumped, at this instant
    last_edge: Array  # of that jump, one number for all
    disabled_at: Array  # the first time that such a jump disabled it, or NaN
    disabled_by: Array

    @classmethod
    def start(cls, count: int) -> "Conflicts":
        return cls(np.zeros(count, bool), np.asarray(0), np.full(count, np.nan), np.zeros(count, int))

    def at_instant(self, system: System, c: "Carry", options: Options, decision: "Decision") -> "Conflicts":
        originals = system.wiring.edges.original
        components = system.wiring.components
        exits = jnp.asarray(originals)[system.wiring.mode(c.mode).exits]
        enabled = jnp.any(decision.ready[:, None] & (exits[:, None] == np.arange(len(components))), axis=0)
        is_other = components != jnp.asarray(components)[system.wiring.edge(decision.edge).original]
        disabled = self.due & ~enabled
        return Conflicts(
            decision.jumps & ~options.flow_first & enabled & is_other,
            decision.edge,
            first_time(self.disabled_at, disabled, c.t),
            jnp.where(disabled & jnp.isnan(self.disabled_at), self.last_edge, self.disabled_by),
        )

    def warnings(self, system: System) -> list[str]:
        edges = system.edges
        originals = system.originals.tolist()
        return [
            (
                f"At t = {self.disabled_at[k]:.10g} edge {edges[originals.index(k)].name!r} was due, but "
                f"edge {edges[self.disabled_by[k]].name!r} fired first and disabled it. Components jump in "
                "the order in which they are listed. If both edges should fire, change that order, or give "
                "each component its own variable to test."
            )
            for k in np.flatnonzero(has_happened(self.disabled_at))
        ]


class Notes(NamedTuple):
    """Each time is the first at which the thing happened, or NaN."""

    doubtful_at: Array  # see Decision.doubtful
    undefined_at: Array  # a condition was NaN
    jumped_at_once: Array  # a timed or a fleeting edge has fired with no time since the last jump
    crossings: Crossings | None
    conflicts: Conflicts | None

    @classmethod
    def start(cls, sizes: Sizes, edges: int) -> "Notes":
        never = np.asarray(np.nan)
        crossings = Crossings.start(sizes.watched) if sizes.has_crossings else None
        conflicts = Conflicts.start(edges) if sizes.has_components else None
        return cls(never, never, np.asarray(False), crossings, conflicts)

    def at_instant(
        self,
        system: System,
        c: "Carry",
        options: Options,
        signs: Signs,
        decision: "Decision",
        is_settled: Array,
    ) -> "Notes":
        undefined = jnp.any(jnp.isnan(signs.now[: system.sizes.watched]) & system.wiring.mode(c.mode).reads)
        conflicts = self.conflicts
        is_notable = decision.fleeting | system.wiring.edge(decision.edge).is_timed
        if conflicts is not None:
            pairs = zip(conflicts.at_instant(system, c, options, decision), conflicts, strict=True)
            conflicts = Conflicts(*(jnp.where(is_settled, new, old) for new, old in pairs))
        return self._replace(
            doubtful_at=first_time(self.doubtful_at, decision.doubtful, c.t),
            undefined_at=first_time(self.undefined_at, undefined, c.t),
            jumped_at_once=self.jumped_at_once
            | (decision.jumps & is_notable & (c.elapsed <= 2 * EPS * jnp.abs(c.t))),
            conflicts=conflicts,
        )

    def after_step(self, system: System, c: "Carry", signs: Signs, events: Events) -> "Notes":
        return self._replace(crossings=self.crossings and self.crossings.after_step(system, c, signs, events))

    def after_jump(
        self, c: "Carry", signs: Signs, events: Events, edge: EdgeRow, landing: Landing
    ) -> "Notes":
        return self._replace(
            crossings=self.crossings and self.crossings.after_jump(c, signs, events, edge, landing)
        )

    def warn(self, system: System) -> np.ndarray:
        """For notes with a row for each run: which of those runs have `warnings`."""
        found = has_happened(self.doubtful_at) | has_happened(self.undefined_at)
        if self.crossings:
            found |= self.crossings.faults(system).any(axis=(0, 2))
        return found | (has_happened(self.conflicts.disabled_at).any(axis=1) if self.conflicts else False)

    def warnings(self, system: System) -> list[str]:
        found = []
        if has_happened(self.doubtful_at):
            found.append(
                f"Near t = {float(self.doubtful_at):.10g} a guard or crossing stays closer to its threshold "
                "than the error of integration. Whether and when its edge fires there depends on that error, "
                "so do not rely on it."
            )
        if has_happened(self.undefined_at):
            found.append(
                f"At t = {float(self.undefined_at):.10g} part of a guard, crossing or invariant is "
                "undefined (NaN). A comparison with NaN counts as false."
            )
        return found + [
            text for own in (self.crossings, self.conflicts) if own for text in own.warnings(system)
        ]
