"""Guards that end a mode as it begins, although its flow would leave them. The host watches for them."""

import numpy as np

from sthybrid.hybrid.engine.events.jumping import JumpRows
from sthybrid.hybrid.engine.model.system import System


class Entries:
    def __init__(self, system: System) -> None:
        self._edges = system.edges
        self._is_on_entry = True
        self._moves = np.array([edge.source != edge.target for edge in system.edges], bool)
        self._ends_mode = np.array([e.guard and (e.source != e.target or e.stop) for e in system.edges], bool)
        self._found: dict[str, str] = {}
        self.may_warn = bool(self._ends_mode.any())

    def add(self, jumps: JumpRows) -> None:
        if not self.may_warn:
            return
        # After each jump: whether the mode has changed since time last passed.
        count = np.arange(len(jumps.t) + 1)
        flowed = jumps.flow_length > 0
        latest = lambda first, flags: np.maximum.accumulate(np.where(np.append(first, flags), count, -1))
        has_entered = latest(self._is_on_entry, self._moves[jumps.edge]) >= latest(True, flowed)
        self._is_on_entry = bool(has_entered[-1])
        at_once = np.flatnonzero(
            has_entered[:-1] & ~flowed & (jumps.fleeting > 0) & self._ends_mode[jumps.edge]
        )
        for k in at_once[np.unique(jumps.edge[at_once], return_index=True)[1]]:
            edge = self._edges[jumps.edge[k]]
            self._found.setdefault(
                edge.name,
                f"At t = {jumps.t[k]:.10g} the guard of edge {edge.name!r} held as mode {edge.source!r} "
                "began, so the edge fired at once and that mode lasted no time. The flow would have made "
                "the guard false immediately afterwards. If the edge should wait until the state comes "
                "back, make the guard strict (x > 1 in place of x >= 1), or use a crossing.",
            )

    def warnings(self) -> list[str]:
        return list(self._found.values())
