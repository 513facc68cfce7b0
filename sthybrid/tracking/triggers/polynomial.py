"""The paper's two triggers: a polynomial phi_k >= V', and its integral psi_k >= V."""

import jax.numpy as jnp

from sthybrid.numerics.precision import Array, Real
from sthybrid.tracking.triggers.base import Envelope, Trigger
from sthybrid.tracking.triggers.roots import horner, last_root


class Polynomial(Trigger):
    """Algorithm 1: sample when phi_k reaches 0 if V(t_k) >= epsilon, and else when psi_k reaches epsilon."""

    bounds_rate = True

    def phi(self, envelope: Envelope) -> tuple[Real, Real, Real, Real]:
        """The coefficients of phi_k, lowest power first."""
        raise NotImplementedError

    def psi(self, envelope: Envelope) -> tuple[Array | float, ...]:
        c0, c1, c2, c3 = self.phi(envelope)
        return envelope.s**2 / 2, c0, c1 / 2, c2 / 3, c3 / 4

    def bound(self, envelope: Envelope, tau: Real) -> Real:
        return horner(self.psi(envelope), tau)

    def rate(self, envelope: Envelope, tau: Real) -> Real:
        return horner(self.phi(envelope), tau)

    def due(self, envelope: Envelope, tau: Real, phase: int) -> Real:
        rising = self.rate(envelope, tau) > 0
        return rising if phase == 1 else rising & (self.bound(envelope, tau) >= envelope.epsilon)

    def step(self, envelope: Envelope) -> Real:
        first = self.approaching(envelope)
        # The roots do not depend on the unit of g. This one keeps squares from overflowing.
        size = jnp.where(first, envelope.s, envelope.radius)
        unit = 1 / jnp.where(size > 0, size, 1.0)
        scaled = envelope._replace(**{name: getattr(envelope, name) * unit for name in "sabe"})
        gap = jnp.minimum((scaled.s - 1) * (scaled.s + 1) / 2, 0.0)
        pairs = zip((*self.phi(scaled), 0.0), (gap, *self.psi(scaled)[1:]), strict=True)
        return last_root(tuple(jnp.where(first, phi, psi) for phi, psi in pairs))

    def decrease(self, envelope: Envelope, tau: Real) -> Real:
        """Theorem 1: alpha V(t_k) tau, since phi_k is convex."""
        return -self.phi(envelope)[0] * tau / 2


class SecondOrder(Polynomial):
    """Lemma 1, from |g'| <= a and |g''| <= b."""

    def phi(self, envelope: Envelope) -> tuple[Real, Real, Real, Real]:
        s, a, b, e, _, alpha, *_ = envelope
        return s * (e - alpha * s), a * a + b * s, a * b / 2, 0.0


class ThirdOrder(Polynomial):
    """Lemma 2, from |g'(0)| <= c = alpha s + e and |g''| <= b."""

    def phi(self, envelope: Envelope) -> tuple[Real, Real, Real, Real]:
        s, _, b, e, _, alpha, *_ = envelope
        c = alpha * s + e
        return s * (e - alpha * s), c * c + b * s, 1.5 * c * b, b * b / 2
