"""The trigger that keeps the cancellation g'(0) = -alpha g(0)."""

import jax.numpy as jnp

from sthybrid.numerics.precision import Real
from sthybrid.tracking.triggers.base import TIE, Envelope, Trigger
from sthybrid.tracking.triggers.roots import quadratic_root, ratio


class Tight(Trigger):
    """|g(tau)| <= E(tau) = s |1 - alpha tau| + e tau + b tau²/2, so V <= E²/2.

    While V > epsilon, step to the minimum of E; after that, to where E rises through sqrt(2 epsilon).
    """

    def approaching(self, envelope: Envelope) -> Real:
        # Where the bound is exact every sample has V = epsilon, and rounding must not choose the phase.
        return envelope.s > envelope.radius * (1 + TIE)

    def bound(self, envelope: Envelope, tau: Real) -> Real:
        s, _, b, e, _, alpha, *_ = envelope
        return (s * abs(1 - alpha * tau) + (e + b * tau / 2) * tau) ** 2 / 2

    def due(self, envelope: Envelope, tau: Real, phase: int) -> Real:
        s, _, b, e, _, alpha, *_ = envelope
        turned = e + b * tau > alpha * s
        if phase == 1:
            return turned | (alpha * tau >= 1)
        line = s * (1 - alpha * tau)
        drift = (e + b * tau / 2) * tau
        return (turned & (drift + line > envelope.radius)) | (drift - line > envelope.radius)

    def step(self, envelope: Envelope) -> Real:
        size = jnp.where(envelope.s > envelope.radius, envelope.s, envelope.radius)
        unit = 1 / jnp.where(size > 0, size, 1.0)
        s, b, e, radius = (value * unit for value in (envelope.s, envelope.b, envelope.e, envelope.radius))
        alpha = envelope.alpha
        lowest = jnp.minimum(ratio(alpha * s - e, b), 1 / alpha)
        # E is the larger of two parabolas, one for each sign of 1 - alpha tau.
        before = quadratic_root(s - radius, e - alpha * s, b / 2)
        after = quadratic_root(-s - radius, e + alpha * s, b / 2)
        return jnp.where(self.approaching(envelope), lowest, jnp.minimum(before, after))

    def decrease(self, envelope: Envelope, tau: Real) -> Real:
        """Three quarters of what Theorem 1 promises for the paper's triggers."""
        return 3 / 8 * envelope.s * (envelope.alpha * envelope.s - envelope.e) * tau

    def kink(self, envelope: Envelope) -> Real:
        return 1 / envelope.alpha
