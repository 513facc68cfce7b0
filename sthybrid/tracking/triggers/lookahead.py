"""The trigger for an objective that is known in advance: each sample proves its own step."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array, Real
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.proofs.segments import Enclosed, along
from sthybrid.tracking.triggers.base import Envelope, Numbers, anchored, horizon
from sthybrid.tracking.triggers.event import Level
from sthybrid.tracking.triggers.spans import Passage, walked_over_breaks
from sthybrid.tracking.triggers.walk import Walk, first_piece, walked


class Lookahead(Level):
    """Hold the velocity for as long as V provably falls or, in the second phase, stays under epsilon.

    The step is the envelope's `reach`. From the sample or the last break it is a sum of powers of 2, and so
    constant near almost every input.
    """

    is_continuous: ClassVar[bool] = True  # whether the enclosures of a smooth objective join up

    def envelope(
        self, objective: Objective, x: Array, v: Array, t: Array, s: Array, numbers: Numbers
    ) -> Envelope:
        blank = Envelope(s, 0.0 * s, 0.0, 0.0 * s, jnp.inf, numbers.alpha, numbers.epsilon)
        walk, last, until = self._walk(objective, *jax.lax.stop_gradient((x, v, t, numbers, blank)))
        reach = anchored(objective, walk.proved, t, last, numbers.p)
        return blank._replace(
            b=jnp.where(reach > 0, 0.0, jnp.nan), reach=reach, ceiling=walk.ceiling, until=until
        )

    def due(self, envelope: Envelope, tau: Real, phase: int) -> Real:
        return False

    def step(self, envelope: Envelope) -> Real:
        return np.inf

    def _along(self, objective: Objective, x: Array, v: Array, t: Array, p: Array) -> Enclosed:
        return along(objective, x, v, t, p)

    def _walk(
        self, objective: Objective, x: Array, v: Array, t: Array, numbers: Numbers, at: Envelope
    ) -> Passage:
        holding = ~self.approaching(at)
        left = horizon(t, numbers)
        first = first_piece(numbers.alpha, left)
        unjoined = 0.0 if self.is_continuous else np.inf

        def on_branch(p: Array, walk: Walk, left: Real, edge: Real) -> Walk:
            enclosed = self._along(objective.held, x, v, t, p)
            return walked(enclosed, len(x), t, at, holding, walk, left, edge + unjoined)

        return walked_over_breaks(objective.breaks, on_branch, t, numbers.p, numbers.alpha, first, left)
