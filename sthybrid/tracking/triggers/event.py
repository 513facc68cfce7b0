"""The yardstick: a trigger that watches the true V, and so cannot run online."""

from typing import Any

import numpy as np

from sthybrid.tracking.triggers.base import TIE, Envelope, Trigger


class Event(Trigger):
    """Sample when V stops falling in the first phase, and when it rises to epsilon in the second."""

    predicts = False

    def approaching(self, envelope: Envelope) -> Any:
        # Every sample of the second phase has V = epsilon, up to the rounding of t and x.
        return envelope.s > envelope.radius * (1 + TIE)

    def bound(self, envelope: Envelope, tau: Any) -> Any:
        return np.maximum(envelope.s**2 / 2, envelope.epsilon) + 0 * tau

    def watch(self, V: Any, rate: Any, epsilon: Any, phase: int) -> Any:
        """The guard of phase 1 or 2, from the true V and V'."""
        return rate >= 0 if phase == 1 else (rate > 0) & (epsilon <= V)
