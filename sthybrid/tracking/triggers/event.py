"""The yardstick: a trigger that watches the true V, and so cannot run online."""

import numpy as np

from sthybrid.numerics.precision import Real
from sthybrid.tracking.triggers.base import TIE, Envelope, Trigger


class Event(Trigger):
    """Sample when V stops falling in the first phase, and when it rises to epsilon in the second."""

    predicts = False

    def approaching(self, envelope: Envelope) -> Real:
        # Every sample of the second phase has V = epsilon, up to the rounding of t and x.
        return envelope.s > envelope.radius * (1 + TIE)

    def bound(self, envelope: Envelope, tau: Real) -> Real:
        return np.maximum(envelope.s**2 / 2, envelope.epsilon) + 0 * tau

    def watch(self, V: Real, rate: Real, epsilon: Real, phase: int) -> Real:
        """The guard of phase 1 or 2, from the true V and V'."""
        return rate >= 0 if phase == 1 else (rate > 0) & (epsilon <= V)
