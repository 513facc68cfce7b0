"""The periodic strategies that the paper compares with. They promise nothing."""

import jax
import jax.numpy as jnp

from sthybrid.numerics.precision import EPS, Real
from sthybrid.tracking.triggers.base import Envelope, Numbers, Trigger


class Periodic(Trigger):
    """Euler's method on the Newton flow, at t_k = t0 + k period."""

    promises = False

    def next_time(self, envelope: Envelope, t: Real, numbers: Numbers) -> Real:
        """The next point of the grid, counted from t0 so that rounding does not add up."""
        slack = 1e-6 * numbers.period + 4 * EPS * (jnp.abs(t) + jnp.abs(numbers.t0))
        passed = jax.lax.stop_gradient(jnp.floor((t - numbers.t0 + slack) / numbers.period))
        return numbers.t0 + (passed + 1) * numbers.period


class PredictionCorrection(Periodic):
    """Follow v = -H⁻¹ g_t for one period, then take one Newton step on the new objective."""

    corrects = True


class CorrectionOnly(PredictionCorrection):
    """Stand still for one period, then take one Newton step on the new objective."""

    moves = False
