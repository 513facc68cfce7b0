"""Counting what the steps of a run have done."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sthybrid.numerics.precision import Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry


class Effort(NamedTuple):
    """What the steps of a run have done so far."""

    steps: Array
    rejections: Array
    switches: Array  # how many steps have ended at a switch
    slid: Array  # whether the last one did
    edge: Array  # of the last jump

    @classmethod
    def start(cls) -> "Effort":
        none = np.asarray(0)
        return cls(none, none, none, np.asarray(False), none)

    def after_step(self, slid: Array) -> "Effort":
        return self._replace(steps=self.steps + 1, slid=slid)


class RecentWork(NamedTuple):
    """What a run did between two of its points, as means over its steps."""

    step: float
    jumps: float
    switches: float

    @classmethod
    def between(cls, then: "Carry", now: "Carry") -> "RecentWork":
        old, new = then.effort, now.effort
        gains = now.t - then.t, now.j - then.j, new.switches - old.switches
        return cls(*(float(gain) / max(1, int(new.steps - old.steps)) for gain in gains))
