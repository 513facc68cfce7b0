"""Event location within one step, from the polynomial of each event function.

A polynomial is given by its values at the nodes. Its Bernstein coefficients enclose it, and their differences
enclose its slope. A step is *resolved* when every event function either keeps clear of zero or is monotone,
with a margin for the error of its polynomial. Then each has at most one root, and the signs at the nodes
show it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.core.pieces import NODES
from sthybrid.numerics import polynomials
from sthybrid.numerics.polynomials import times
from sthybrid.numerics.precision import BAND, EPS, ROOT_EPS, TINY, Array, Real

_AT = polynomials.nodes(NODES)
# An error at the nodes moves the Bernstein coefficients, and each of their rises, by up to these multiples.
_HULL_GAIN = np.abs(polynomials.to_bernstein(NODES)).sum(axis=1).max()
_RISE_GAINS = np.abs(np.diff(polynomials.to_bernstein(NODES), axis=0)).sum(axis=1)
# By Markov's inequality, an error e of degree n has a slope of at most 2 n² e. Here n covers the next three
# Chebyshev terms, and a rise is the slope divided by the degree of the polynomial.
_RISE_MARGIN = 2 * (NODES + 2) ** 2 / (NODES - 1)
# Newton's method doubles its digits with each try. If it is slower, every other try bisects.
_NEWTON_TRIES = 8
_BITS = np.finfo(float).nmant


class Events(NamedTuple):
    """The event functions at the nodes, each array (NODES, functions)."""

    values: Array
    noise: Array  # within this distance of zero, a function is on its surface
    signs: Array  # 0 on the surface, NaN where the function is undefined

    @classmethod
    def of(cls, values: Array, noise: Array) -> "Events":
        signs = jnp.where(jnp.abs(values) <= noise, 0.0, jnp.sign(values))
        return cls(jnp.where(jnp.isnan(values), 1.0, jnp.clip(values, -1 / TINY, 1 / TINY)), noise, signs)

    @property
    def departure(self) -> Array:
        """The node at which each is first off its surface; NODES if it never is."""
        return _first(self.signs != 0)

    @property
    def first_side(self) -> Array:
        """The sign of each at its departure."""
        return jnp.sum(jnp.where(jnp.arange(NODES)[:, None] == self.departure, self.signs, 0.0), axis=0)

    @property
    def is_partly_defined(self) -> Array:
        """Whether some function is undefined in one part of the step only."""
        undefined = jnp.isnan(self.signs)
        return jnp.any(jnp.any(undefined, axis=0) & ~jnp.all(undefined, axis=0))

    def noise_at(self, share: Array) -> Array:
        """At the end of a move, which is at the first root or else at the end of the step."""
        node = first_change(self)[0]
        at = jnp.asarray(_AT)
        noise = self.noise
        part = (share - at[node - 1]) / (at[node] - at[node - 1])
        return jnp.where(node < NODES, noise[node - 1] + part * (noise[node] - noise[node - 1]), noise[-1])


def rounding_noise(magnitudes: Array) -> Array:
    """The floor keeps the polynomial of a function near its noise clear of underflow."""
    return jnp.where(magnitudes < jnp.inf, BAND * EPS * magnitudes, 0.0) + _HULL_GAIN**2 * TINY


def is_resolved(events: Events) -> Array:
    """Whether no root can hide in this step."""
    noise = jnp.max(events.noise, axis=0)
    error = _fit_error(events)
    hull = polynomials.hull(events.values)
    rises = hull[1:] - hull[:-1]
    # A function may leave its surface at zero slope, and its first rises are then all rounding.
    slack = jnp.where(events.signs[0] == 0, _RISE_GAINS.max() / BAND, 1.0) * jnp.min(events.noise[1:], axis=0)
    monotone = jnp.maximum(jnp.min(rises, axis=0), -jnp.max(rises, axis=0)) >= _RISE_MARGIN * error - slack
    hull = hull.at[0].set(jnp.where(events.signs[0] == 0, hull[1], hull[0]))
    clear = jnp.maximum(jnp.min(hull, axis=0), -jnp.max(hull, axis=0)) > _HULL_GAIN * error + noise
    flat = jnp.ptp(events.values, axis=0) <= 2 * jnp.max(events.noise[1:], axis=0)
    return jnp.all(monotone | clear | flat) & ~events.is_partly_defined


def stay_clear(sides: Array, values: Array, magnitudes: Array, errors: Array) -> Array:
    """Whether each function stays on its side, by more than its errors and those of its polynomial."""
    rises = jnp.where(values == values[0], 0.0, values - values[0])  # it may be infinite throughout
    noise = rounding_noise(jnp.max(magnitudes, axis=0))
    margin = errors + noise + _HULL_GAIN * jnp.maximum(polynomials.fit_error(rises) - noise, 0.0) + TINY / EPS
    return jnp.all(sides * (values[0] + polynomials.hull(rises)) > margin)


def first_slope(events: Events) -> Array:
    """The sign of each slope at the start of the step, or 0 where the polynomial cannot tell."""
    hull = polynomials.hull(events.values)
    rounding = 2 * _RISE_GAINS[0] / BAND * jnp.max(events.noise[1:], axis=0)
    rise = hull[1] - hull[0]
    return jnp.where(jnp.abs(rise) > _RISE_MARGIN * _fit_error(events) + rounding, jnp.sign(rise), 0.0)


def first_change(events: Events) -> tuple[Array, Array]:
    """The first node at which a function has left its first side (NODES if none has), and which have."""
    left = (events.signs * events.first_side <= 0) & (jnp.arange(NODES)[:, None] > events.departure)
    # A node just short of the surface is passed over if the next is beyond it, so that the true root is
    # found.
    beyond = jnp.concatenate([events.signs[1:] * events.first_side < 0, jnp.zeros_like(left[:1])])
    changes = _first(left & ~(beyond & (events.values * events.first_side > 0)))
    node = jnp.min(changes)
    return node, (changes == node) & (node < NODES)


def signs_after(events: Events) -> Array:
    """The signs just after the start. One that keeps to its surface until another's root counts as 0."""
    return jnp.where(events.departure < first_change(events)[0], events.first_side, 0.0)


class _RootSearch(NamedTuple):
    low: Real
    high: Real
    at: Real  # the next point to try, or the answer
    nudge: Real  # the last Newton step, which may be too small to add to `at`
    count: Real
    done: Real


def find_root(
    values_at: Callable[[Array], Array], events: Events, node: Array, changed: Array
) -> tuple[Array, Array]:
    """The first root before `node`, as a fraction of the step and a last small correction to it.

    This is Newton's method on the true functions with the slopes of their polynomials, kept inside a bracket.
    Where a function jumps across zero, the answer is the first point on the far side.
    """
    nodes = jnp.asarray(_AT)
    values = events.values
    slopes = times(polynomials.to_derivative(NODES), values - values[0])
    # Scaled so that each changed function falls by 1 over the bracket. The lowest is the first to reach 0.
    # One that has not fallen is on its surface only since its noise has grown, and gets there at the node.
    falls = events.first_side * (values[node - 1] - values[node])
    scale = jnp.where(
        changed, events.first_side / jnp.where(falls > 0, falls, jnp.abs(values[node - 1])), 0.0
    )
    noise = events.noise[node - 1] + events.noise[node]

    def improve(search: _RootSearch) -> _RootSearch:
        heights = jnp.where(changed, scale * values_at(search.at), jnp.inf)
        first = jnp.argmin(heights)
        height = heights[first]
        slope = scale[first] * jnp.sum(polynomials.weights(NODES, search.at, jnp) * slopes[:, first])
        low, high = (
            jnp.where(height > 0, search.at, search.low),
            jnp.where(height > 0, search.high, search.at),
        )
        step = jnp.where(height == 0, 0.0, -height / slope)
        small = jnp.abs(height) <= jnp.abs(scale[first]) * noise[first]
        converged = (small & (jnp.abs(step) <= ROOT_EPS * search.at)) | (height == 0)
        exhausted = (high - low <= 2 * EPS * high) | (search.count > 2 * (_NEWTON_TRIES + _BITS))
        inside = (low < search.at + step) & (search.at + step < high)
        trusted = inside & ((search.count < _NEWTON_TRIES) | (search.count % 2 == 0))
        proposal = jnp.where(trusted, search.at + step, (low + high) / 2)
        at = jnp.where(converged, search.at, jnp.where(exhausted, high, proposal))
        return _RootSearch(
            low, high, at, jnp.where(converged, step, 0.0), search.count + 1, converged | exhausted
        )

    low, high = nodes[node - 1], nodes[node]
    # Where the functions have reached their surfaces at the node without passing them, the guess is the node.
    share = jnp.minimum(1.0, jnp.min(jnp.where(changed, scale * values[node - 1], jnp.inf)))
    guess = low + (high - low) * share
    guess = jnp.where((guess > low) & (guess < high), guess, high)
    search = lax.while_loop(lambda s: ~s.done, improve, _RootSearch(low, high, guess, 0.0 * low, 0, False))
    return search.at, search.nudge


def _fit_error(events: Events) -> Array:
    """The error of each polynomial, less what is rounding."""
    return jnp.maximum(polynomials.fit_error(events.values) - jnp.max(events.noise, axis=0), 0.0)


def _first(flags: Array) -> Array:
    return jnp.min(jnp.where(flags, jnp.arange(NODES)[:, None], NODES), axis=0)
