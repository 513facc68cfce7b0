"""Timed edges that fire more often than the user probably meant. The host watches them."""

import numpy as np

from sthybrid.hybrid.engine.events.jumping import JumpRows
from sthybrid.hybrid.engine.model.system import System


class Ticks:
    def __init__(self, system: System) -> None:
        self._system = system
        # For each schedule that several timers share: the time and the edge of its last jump.
        self._last = {int(group): (np.nan, 0) for group in Ticks.may_repeat(system)}
        self._repeated: dict[frozenset[str], str] = {}

    @staticmethod
    def may_repeat(system: System) -> list[int]:
        """The schedules that several timers share."""
        groups = system.timers.groups.tolist()
        return sorted({group for group in groups if groups.count(group) > 1})

    def add(self, jumps: JumpRows) -> None:
        system, timers = self._system, self._system.timers
        for group, last in self._last.items():
            own = np.append(timers.groups, -1)[timers.of_edge[jumps.edge]] == group
            t = np.append(last[0], jumps.t[own])
            edges = np.concatenate([[last[1]], jumps.edge[own]])
            self._last[group] = t[-1], edges[-1]
            again = np.flatnonzero(t[1:] == t[:-1])
            if not len(again):  # as is usual, and np.unique is slow even then
                continue
            pairs = [edges[again], edges[again + 1]]
            first_of_each = np.unique(pairs, axis=1, return_index=True)[1]
            for k in again[first_of_each]:
                first, second = system.edges[edges[k]], system.edges[edges[k + 1]]
                if first.source != first.target:
                    continue  # it has used up the tick, so the second jump is for a time that is listed twice
                if not timers.is_running[system.modes.index(first.source), timers.of_edge[edges[k + 1]]]:
                    self._repeated.setdefault(
                        frozenset([first.name, second.name]),
                        f"The timer tick at t = {t[k]:.10g} fired edge {first.name!r} in mode "
                        f"{first.source!r}, and then edge {second.name!r} in mode {second.source!r}, which "
                        "was entered at that instant. If only one jump should happen at each tick, replace "
                        "the two by one edge that has from = \"*\" and no 'to' key. In Python that is "
                        'Edge("*", every=...).',
                    )

    def warnings(self) -> list[str]:
        return list(self._repeated.values())
