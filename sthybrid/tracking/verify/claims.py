"""The claims V <= bound and V' <= phi_k with their tolerances, in arithmetic that NumPy and JAX share.

This is the one place where V is set against its bound. `stretch` searches these excesses for their worst
point, and gives the verdict. A sweep's screen and the margin of a traced run read them at fixed nodes.
"""

from collections.abc import Callable
from typing import NamedTuple

from sthybrid.numerics.precision import EPS, Array
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.sampling.sample import Sample
from sthybrid.tracking.triggers.base import Envelope, Numbers, Trigger
from sthybrid.tracking.verify.values import Lyapunov, lyapunov

_SAFETY = 4  # the error bounds are of first order, and take each elementary function as exact to one unit


class Excess(NamedTuple):
    """By how much a quantity is above its limit, and how much of that rounding may explain."""

    amount: Array
    tolerance: Array


def excesses(
    trigger: Trigger, numbers: Numbers, envelope: Envelope, tau: Array, start: Lyapunov, here: Lyapunov
) -> dict[str, Excess]:
    """V itself, and its excess in each claim of the trigger. `start` is at t_k, and `here` at t_k + tau.

    The bounds assume g'(0) = -alpha g(0), which a computed velocity meets only to rounding. So the error in g
    at t_k + tau is its own, that of g(0), and tau times that of g'(0).
    """
    tilt = start.slope_error + envelope.alpha * start.g_error
    if trigger.lagged:
        tilt = tilt + 2 * start.g_error / numbers.lag
    error = _SAFETY * (here.g_error + start.g_error + tau * tilt)
    size = (2 * here.V) ** 0.5 + error
    found = {"V": Excess(here.V, size * error)}
    if not trigger.bounds_V:
        return found
    # The terms of the bounds cancel near tau = 1/alpha, and are each about this large.
    terms = _SAFETY * EPS * envelope.s**2 * (1 + envelope.alpha * tau)
    bound = trigger.bound(envelope, tau)
    rounding = terms * (1 + envelope.alpha * tau) + _SAFETY * EPS * abs(bound)
    found["bound"] = Excess(here.V - bound, found["V"].tolerance + rounding)
    if trigger.bounds_rate:
        limit = trigger.rate(envelope, tau)
        slope_error = _SAFETY * (here.slope_error + tilt)
        rounding = terms * envelope.alpha + _SAFETY * EPS * abs(limit)
        found["rate"] = Excess(here.rate - limit, size * slope_error + here.slope * error + rounding)
    return found


def excesses_along(
    objective: Objective, trigger: Trigger, numbers: Numbers, sample: Sample, t: Array
) -> Callable[[Array], dict[str, Excess]]:
    """`excesses` as a function of tau, on the interval from `sample` at time t. It is for compiled code."""
    at = lambda tau: lyapunov(objective, sample.x + sample.v * tau, sample.v, t + tau, numbers.p)
    start = lyapunov(objective, sample.x, sample.v, t, numbers.p)
    return lambda tau: excesses(trigger, numbers, sample.envelope, tau, start, at(tau))
