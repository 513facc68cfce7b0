"""The exact range of every derivative of three bell curves: exp(-u²), sech(u)^p and (1 + u²)^p.

Each derivative is a polynomial times a positive weight, so it turns only at the roots of the next one's
polynomial. Its range is that of its values at the ends and at the turning points in between.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import polynomial

from sthybrid.intervals.arithmetic import TINY, Interval
from sthybrid.intervals.elementary import MARGIN
from sthybrid.numerics.precision import Array


@dataclass(frozen=True)
class Bell:
    """A curve whose derivative of order k is P_k(s(u)) w_k(u), with P_{k+1} = A P_k' + B_k P_k."""

    power: float = 1.0
    first: tuple[int, ...] = (1,)  # P_0, lowest power first

    def recurrence(self, order: int) -> tuple[Sequence[float | Fraction], Sequence[float | Fraction]]:
        """A and B_k."""
        raise NotImplementedError

    def terms(self, order: int, coefficients: list[float], u: Array, xp: ModuleType) -> list[Array]:
        """The terms of P_k(s(u)) w_k(u)."""
        raise NotImplementedError

    def places(self, roots: np.ndarray) -> np.ndarray:
        """The u at which s(u) takes these values."""
        return roots

    def coefficients(self, order: int) -> list[float]:
        """P_k, computed exactly and then rounded."""
        exactly = lambda numbers: np.array([Fraction(number) for number in numbers], object)
        current = exactly(self.first)
        for k in range(order):
            a, b = map(exactly, self.recurrence(k))
            slope = exactly([j * c for j, c in enumerate(current)][1:] or [0])
            current = polynomial.polyadd(np.convolve(a, slope), np.convolve(b, current))
        return [float(c) for c in current]


class Gaussian(Bell):
    """exp(-u²), with s = u."""

    def recurrence(self, order: int) -> tuple[Sequence[float | Fraction], Sequence[float | Fraction]]:
        return [1], [0, -2]

    def terms(self, order: int, coefficients: list[float], u: Array, xp: ModuleType) -> list[Array]:
        weight = xp.exp(-u * u)
        return [c * u**j * weight for j, c in enumerate(coefficients) if c]


class Sech(Bell):
    """sech(u)^p, with s = tanh u."""

    def recurrence(self, order: int) -> tuple[Sequence[float | Fraction], Sequence[float | Fraction]]:
        return [1, 0, -1], [0, -self.power]

    def terms(self, order: int, coefficients: list[float], u: Array, xp: ModuleType) -> list[Array]:
        decay = xp.exp(-xp.abs(u))
        s = xp.tanh(u)
        weight = (2 * decay / (1 + decay * decay)) ** int(self.power)
        return [c * s**j * weight for j, c in enumerate(coefficients) if c]

    def places(self, roots: np.ndarray) -> np.ndarray:
        return np.arctanh(roots[np.abs(roots) < 1])


class Algebraic(Bell):
    """P_0(u) (1 + u²)^p, with s = u and w_k = (1 + u²)^(p - k)."""

    def recurrence(self, order: int) -> tuple[Sequence[float | Fraction], Sequence[float | Fraction]]:
        return [1, 0, 1], [0, 2 * (Fraction(self.power) - order)]

    def terms(self, order: int, coefficients: list[float], u: Array, xp: ModuleType) -> list[Array]:
        # In the sine and cosine of atan(u), so that the weight does not underflow before the product does.
        radius = xp.where(xp.abs(u) > 1e100, xp.abs(u), xp.sqrt(1 + u * u))
        degree = len(coefficients) - 1
        exponent = 2 * (self.power - order) + degree
        exponent = int(exponent) if float(exponent).is_integer() else exponent
        weight = radius**exponent if exponent >= 0 else (1 / radius) ** -exponent
        sine, cosine = u / radius, 1 / radius
        return [c * sine**j * cosine ** (degree - j) * weight for j, c in enumerate(coefficients) if c]


@functools.partial(jax.jit, static_argnums=(0, 1))
def bell_range(bell: Bell, order: int, u: Interval) -> Interval:
    coefficients = bell.coefficients(order)

    def at(point: Array, xp: ModuleType) -> tuple[Array | float, Array | float]:
        terms = bell.terms(order, coefficients, point, xp) or [0 * point]
        size = sum(xp.abs(term) for term in terms)
        error = size * (MARGIN * math.ceil(1 + abs(bell.power) / 16)) + TINY
        return sum(terms) - error, sum(terms) + error

    lows, highs = zip(at(u.lo, jnp), at(u.hi, jnp), strict=True)
    lo, hi = jnp.minimum(*lows), jnp.maximum(*highs)
    # The real parts of complex roots do no harm, and a double root may come out as a complex pair.
    for place in bell.places(np.unique(np.roots(bell.coefficients(order + 1)[::-1]).real)):
        inside = (u.lo <= place) & (place <= u.hi)
        least, most = at(place, np)
        lo = jnp.where(inside, jnp.minimum(lo, least), lo)
        hi = jnp.where(inside, jnp.maximum(hi, most), hi)
    return Interval(lo, hi)
