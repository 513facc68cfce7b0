"""Theorem 2: no step is shorter than a minimum dwell time."""

import math
from typing import NamedTuple

import numpy as np

from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.triggers.base import Envelope, Trigger
from sthybrid.tracking.verify.checks import Check


class StepTally(NamedTuple):
    """What is remembered of some complete intervals, so that their rows can be let go."""

    intervals: int
    mean: float
    variance: float
    longest: float
    shortest: float
    t: float  # of the shortest
    k: int
    a: float  # the largest
    b: float
    e: float
    reach: float  # the smallest

    @classmethod
    def of(cls, table: Samples, offset: int) -> "StepTally":
        step = table.step
        k = int(table.step.argmin())
        spread = step.mean(), step.var(), step.max(), step[k], table.t[k]
        worst = table.a.max(), table.b.max(), table.e.max(), table.reach.min()
        return cls._make([len(step), *map(float, spread), k + offset, *map(float, worst)])

    def joined(self, other: "StepTally") -> "StepTally":
        count = self.intervals + other.intervals
        share = other.intervals / count
        gap = other.mean - self.mean
        return min(self, other, key=lambda tally: tally.shortest)._replace(
            intervals=count,
            mean=self.mean + share * gap,
            variance=(1 - share) * (self.variance + share * gap**2) + share * other.variance,
            reach=min(self.reach, other.reach),
            **{name: max(getattr(self, name), getattr(other, name)) for name in ("longest", "a", "b", "e")},
        )


def minimum_dwell(trigger: Trigger, worst: Envelope) -> float:
    """min(tau_1, 1/(2 alpha), reach), where tau_1 is the first-phase step of `worst` from V = epsilon.

    It bisects the trigger's guard, and so shares nothing with the roots that it is compared with.
    """
    envelope = worst._replace(s=np.float64(worst.radius))
    low, high = 1e-300, min(0.5 / worst.alpha, worst.reach)
    for _ in range(80):
        middle = math.sqrt(low) * math.sqrt(high)
        if trigger.due(envelope, middle, 1):
            high = middle
        else:
            low = middle
    return low


def dwell_check(setup: Setup, steps: StepTally) -> Check | None:
    """The shortest step against the dwell time for the largest a, b and e of the run."""
    trigger = setup.trigger
    numbers = setup.numbers
    if not (trigger.promises and trigger.bounds_bend and numbers.epsilon > 0):
        return None
    dwell = minimum_dwell(trigger, Envelope(0.0, steps.a, steps.b, steps.e, steps.reach, *numbers[:2]))
    margin = steps.shortest - dwell
    tolerance = 1e-10 * dwell + 4 * math.ulp(abs(steps.t) + steps.shortest)
    return Check("dwell", margin >= -tolerance, margin, tolerance, steps.t, steps.k)
