"""Event location within one step, from the atoms' values at its nodes.

Each atom is fitted by the polynomial through those values. The Bernstein coefficients of the fit enclose it,
and their differences enclose its slope. A step is *resolved* when every atom provably either keeps clear of
zero or is monotone, with a wide margin for the error of the fit. Then each atom has at most one root, and the
signs at the nodes show it. Any other step is tried again, shorter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from sthybrid.hybrid.pieces import NODES
from sthybrid.numerics import polynomials
from sthybrid.numerics.polynomials import times
from sthybrid.numerics.precision import EPS, TINY
from sthybrid.numerics.tracing.features import PULSE_REACH

# An atom within this many rounding errors of zero is on its surface.
BAND = 8.0

_AT = polynomials.nodes(NODES)
_HUGE = 1e300


class Samples(NamedTuple):
    """The atoms at the nodes, each array (NODES, atoms)."""

    values: Any
    noise: Any
    signs: Any  # 0 within the noise, NaN where the atom is undefined

    @classmethod
    def of(cls, values: Any, magnitudes: Any, first_noise: Any) -> "Samples":
        noise = jnp.where(magnitudes < jnp.inf, BAND * EPS * magnitudes, 0.0) + 1e5 * TINY
        noise += (_AT == 0)[:, None] * first_noise
        signs = jnp.where(jnp.abs(values) <= noise, 0.0, jnp.sign(values))
        return cls(jnp.where(jnp.isnan(values), 1.0, jnp.clip(values, -_HUGE, _HUGE)), noise, signs)

    @property
    def departure(self) -> Any:
        """The node at which each atom is first off its surface; NODES if it never is."""
        return _first(self.signs != 0)

    @property
    def first_side(self) -> Any:
        """The sign of each atom at its departure."""
        return jnp.sum(jnp.where(jnp.arange(NODES)[:, None] == self.departure, self.signs, 0.0), axis=0)


def is_resolved(samples: Samples) -> Any:
    """Whether no root can hide in this step."""
    noise, error, hull = jnp.max(samples.noise, axis=0), _fit_error(samples), _hull(samples.values)
    rises = hull[1:] - hull[:-1]
    # The Bernstein basis magnifies rounding, which decides the first rise of a departure at zero slope.
    slack = jnp.where(samples.signs[0] == 0, 16.0, 1.0) * jnp.min(samples.noise[1:], axis=0)
    monotone = jnp.maximum(jnp.min(rises, axis=0), -jnp.max(rises, axis=0)) >= 30 * error - slack
    hull = hull.at[0].set(jnp.where(samples.signs[0] == 0, hull[1], hull[0]))
    clear = jnp.maximum(jnp.min(hull, axis=0), -jnp.max(hull, axis=0)) > 100 * error + noise
    flat, undefined = (
        jnp.ptp(samples.values, axis=0) <= 2 * jnp.max(samples.noise[1:], axis=0),
        jnp.isnan(samples.signs),
    )
    return jnp.all((monotone | clear | flat) & (jnp.all(undefined, axis=0) | ~jnp.any(undefined, axis=0)))


def first_slope(samples: Samples) -> Any:
    """The sign of each atom's slope at the start of the step, or 0 where the fit cannot tell."""
    hull = _hull(samples.values)
    rise = hull[1] - hull[0]
    return jnp.where(
        jnp.abs(rise) > 30 * _fit_error(samples) + 4 * jnp.max(samples.noise[1:], axis=0), jnp.sign(rise), 0.0
    )


def keeps_pace(paces: Any, is_pulse: Any) -> Any:
    """Whether no wave or pulse can hide between the nodes."""
    hull = _hull(paces)
    low, high = jnp.min(hull, axis=0), jnp.max(hull, axis=0)
    too_fast = (high - low > 1) & ~(is_pulse & ((low > PULSE_REACH) | (high < -PULSE_REACH)))
    return ~jnp.any(too_fast)


def first_change(samples: Samples) -> tuple[Any, Any]:
    """The first node at which an atom has left its first side (NODES if none has), and which have."""
    left = (samples.signs * samples.first_side <= 0) & (jnp.arange(NODES)[:, None] > samples.departure)
    changes = _first(left)
    node = jnp.min(changes)
    return node, changes == node


def signs_after(samples: Samples) -> Any:
    """The signs just after the start. An atom that keeps to its surface until another's root counts as 0."""
    return jnp.where(samples.departure < first_change(samples)[0], samples.first_side, 0.0)


class _Search(NamedTuple):
    low: Any
    high: Any
    at: Any  # the next point to try, or the answer
    nudge: Any  # the last Newton step, which may be too small to add to `at`
    count: Any
    done: Any


def find_root(atoms_at: Callable[[Any], Any], samples: Samples, node: Any, changed: Any) -> tuple[Any, Any]:
    """The first root before `node`, as a fraction of the step and a last small correction to it.

    This is Newton's method on the true atoms with the slopes of their fits, kept inside a bracket. Where an
    atom jumps across zero, the answer is the first point on the far side.
    """
    nodes, values = jnp.asarray(_AT), samples.values
    slopes = times(polynomials.to_derivative(NODES), values - values[0])
    # Scaled so that each changed atom falls by 1 over the bracket; the lowest is then the first to reach 0.
    scale = jnp.where(changed, 1 / (values[node - 1] - values[node]), 0.0)
    noise = samples.noise[node - 1] + samples.noise[node]

    def improve(search: _Search) -> _Search:
        heights = jnp.where(changed, scale * atoms_at(search.at), jnp.inf)
        atom = jnp.argmin(heights)
        height = heights[atom]
        slope = scale[atom] * jnp.sum(polynomials.weights(NODES, search.at, jnp) * slopes[:, atom])
        low, high = (
            jnp.where(height > 0, search.at, search.low),
            jnp.where(height > 0, search.high, search.at),
        )
        step = jnp.where(height == 0, 0.0, -height / slope)
        small = jnp.abs(height) <= jnp.abs(scale[atom]) * noise[atom]
        converged = (small & (jnp.abs(step) <= 1e-9 * search.at)) | (height == 0)
        exhausted = (high - low <= 2 * EPS * high) | (search.count > 120)
        trusted = (
            (low < search.at + step)
            & (search.at + step < high)
            & ((search.count < 8) | (search.count % 2 == 0))
        )
        proposal = jnp.where(trusted, search.at + step, (low + high) / 2)
        at = jnp.where(converged, search.at, jnp.where(exhausted, high, proposal))
        return _Search(
            low, high, at, jnp.where(converged, step, 0.0), search.count + 1, converged | exhausted
        )

    low, high = nodes[node - 1], nodes[node]
    # Where the atoms have reached their surfaces at the node without passing them, the guess is the node.
    guess = low + (high - low) * jnp.minimum(
        1.0, jnp.min(jnp.where(changed, scale * values[node - 1], jnp.inf))
    )
    guess = jnp.where((guess > low) & (guess < high), guess, high)
    search = lax.while_loop(lambda s: ~s.done, improve, _Search(low, high, guess, 0.0 * low, 0, False))
    return search.at, search.nudge


def _fit_error(samples: Samples) -> Any:
    """The last two Chebyshev coefficients, less what is rounding."""
    tail = times(polynomials.to_chebyshev(NODES)[-2:], samples.values - samples.values[0])
    return jnp.maximum(jnp.sum(jnp.abs(tail), axis=0) - jnp.max(samples.noise, axis=0), 0.0)


def _hull(values: Any) -> Any:
    return values[0] + times(polynomials.to_bernstein(NODES), values - values[0])


def _first(flags: Any) -> Any:
    return jnp.min(jnp.where(flags, jnp.arange(NODES)[:, None], NODES), axis=0)
