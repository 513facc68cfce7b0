"""The ranges of the elementary functions.

The value that XLA or the C library gives is assumed to lie within MARGIN, relatively, of the true one. For
sin, cos and tan the argument may also be off by a few roundings, as a careless reduction leaves it.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.intervals.arithmetic import (
    TINY,
    Interval,
    absolute,
    clipped,
    hull,
    known_if,
    negative,
    widened,
)
from sthybrid.numerics.precision import EPS, Array

MARGIN = 4096 * EPS

Range = Callable[[Interval], Interval]


def rising(
    function: Callable[[Array], Array],
    domain: Callable[[Interval], Array] | None = None,
    least: float = -np.inf,
    most: float = np.inf,
    error: float = TINY,
) -> Range:
    """The range of a rising function with values in [least, most], and with this absolute error."""

    @jax.jit
    def over(u: Interval) -> Interval:
        result = widened(function(u.lo), function(u.hi), MARGIN, error)
        result = result if least == -np.inf else clipped(result, least, most)
        return result if domain is None else known_if(domain(u), result)

    return over


def _meets(u: Interval, phase: float, period: float) -> Array:
    """Whether u may hold a point (phase + k) * period."""
    turns = widened(u.lo * (1 / period) - phase, u.hi * (1 / period) - phase, 8 * EPS, 8 * EPS)
    return jnp.ceil(turns.lo) <= turns.hi


def _wave(function: Callable[[Array], Array], crest: float) -> Range:
    @jax.jit
    def over(u: Interval) -> Interval:
        ends = widened(*hull(function(u.lo), function(u.hi)), MARGIN, 2 * EPS * absolute(u).hi + TINY)
        lo = jnp.where(_meets(u, crest + 0.5, math.tau), -1.0, ends.lo)
        return clipped(Interval(lo, jnp.where(_meets(u, crest, math.tau), 1.0, ends.hi)), -1.0, 1.0)

    return over


def _tan(u: Interval) -> Interval:
    without_pole = lambda u: (u.lo <= u.hi) & ~_meets(u, 0.5, math.pi)
    return rising(lax.tan, without_pole)(widened(*u))


def _softplus(u: Array) -> Array:
    return jnp.maximum(u, 0.0) + jnp.log1p(jnp.exp(-jnp.abs(u)))


def _in_unit(u: Interval) -> Array:
    return (u.lo >= -1) & (u.hi <= 1)


def _of_size(over: Range) -> Range:
    return lambda u: over(absolute(u))


def _mirrored(over: Range) -> Range:
    return lambda u: over(negative(u))


@functools.partial(jax.jit, static_argnums=1)
def power(u: Interval, exponent: float) -> Interval:
    """u^exponent for u > 0, and also at 0 if the exponent is positive."""
    ends = [jnp.sqrt(end) if exponent == 0.5 else lax.pow(end, exponent) for end in u]
    least, most = ends if exponent > 0 else ends[::-1]
    result = clipped(widened(least, most, MARGIN), 0.0)
    return known_if(u.lo >= 0 if exponent > 0 else u.lo > 0, result)


@jax.jit
def variable_power(u: Interval, exponent: Interval) -> Interval:
    """u^exponent. The base may be negative where the exponent is exactly a whole number."""
    size = absolute(u)
    result = clipped(widened(*hull(*(lax.pow(a, b) for a in size for b in exponent)), MARGIN), 0.0)
    whole = (exponent.lo == exponent.hi) & (jnp.floor(exponent.lo) == exponent.lo)
    odd = whole & (jnp.floor(exponent.lo / 2) != exponent.lo / 2)
    signed = Interval(
        jnp.where(odd & ~(u.lo >= 0), -result.hi, result.lo),
        jnp.where(odd & (u.hi <= 0), -result.lo, result.hi),
    )
    return known_if((whole | (u.lo >= 0)) & ((size.lo > 0) | (exponent.lo >= 0)) & (u.lo <= u.hi), signed)


RANGES: dict[str, Range] = {
    "exp": rising(lax.exp, least=0.0),
    "exp2": rising(lax.exp2, least=0.0),
    "expm1": rising(lax.expm1, least=-1.0),
    "log": rising(lax.log, lambda u: u.lo > 0),
    "log2": rising(jnp.log2, lambda u: u.lo > 0),
    "log1p": rising(lax.log1p, lambda u: u.lo > -1),
    "sqrt": lambda u: power(u, 0.5),
    "rsqrt": lambda u: power(u, -0.5),
    "cbrt": rising(lax.cbrt),
    "sin": _wave(lax.sin, 0.25),
    "cos": _wave(lax.cos, 0.0),
    "tan": _tan,
    "asin": rising(lax.asin, _in_unit),
    "acos": _mirrored(rising(lambda u: lax.acos(-u), _in_unit, least=0.0)),
    "atan": rising(lax.atan),
    "sinh": rising(lax.sinh),
    "cosh": _of_size(rising(lax.cosh, least=1.0)),
    "tanh": rising(lax.tanh, least=-1.0, most=1.0),
    "asinh": rising(lax.asinh),
    "acosh": rising(lax.acosh, lambda u: u.lo >= 1, least=0.0),
    "atanh": rising(lax.atanh, lambda u: (u.lo > -1) & (u.hi < 1)),
    "erf": rising(lax.erf, least=-1.0, most=1.0),
    "erfc": _mirrored(rising(lambda u: lax.erfc(-u), least=0.0, most=2.0)),
    "logistic": rising(lambda u: 1 / (1 + jnp.exp(-u)), least=0.0, most=1.0),
    "softplus": rising(_softplus, least=0.0),
    "log_cosh": _of_size(rising(lambda u: u + _softplus(-2 * u) - math.log(2), least=0.0, error=MARGIN)),
}
