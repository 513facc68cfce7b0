"""The look ahead from a point of the run: an attempted step, and the atoms along it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.carry import Carry, Options
from sthybrid.hybrid.engine.instants import Signs
from sthybrid.hybrid.engine.location import (
    BAND,
    Samples,
    first_change,
    first_slope,
    is_resolved,
    keeps_pace,
    signs_after,
)
from sthybrid.hybrid.engine.system import System
from sthybrid.hybrid.pieces import NODES
from sthybrid.numerics.polynomials import nodes
from sthybrid.numerics.precision import EPS, TINY

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.stepping import Stepper

_AT = nodes(NODES)


class Window(NamedTuple):
    h: Any
    is_last: Any  # it ends at t_end
    at_end: Any  # it starts there
    increments: Any  # (NODES, n)
    error: Any  # of each variable
    ratio: Any  # of error to tolerance, at worst
    finite: Any
    resolved: Any
    stuck: Any  # no step can be taken from here, however short
    samples: Samples
    doubt: Any  # how far the error of integration may have moved each atom

    @property
    def accepted(self) -> Any:
        return (self.ratio <= 1) & self.resolved


def look_ahead(system: System, stepper: "Stepper", automatic: bool, c: Carry, options: Options) -> Window:
    """Try a step from `c`. With `automatic` there is no atol, and each variable is held to its own scale."""
    left = (options.t_end - c.t) - c.t_low
    h = lax.stop_gradient(jnp.minimum(c.h, options.max_step))
    is_last = (h >= left) & (left > 0)
    h = jnp.where(is_last, left, h)
    # Below this length a step is at the resolution of time, and may pass over a discontinuity.
    shortest = 4 * EPS * c.elapsed + 1e-24 * jnp.minimum(options.t_end - options.t0, 1.0)

    def field(tau: Any, increment: Any) -> Any:
        return system.flow(c.mode, c.x + (c.x_low + increment), c.t + (c.t_low + tau), options.p)

    resolution = options.atol + options.rtol * jnp.maximum(jnp.abs(c.x), 1e-4 * c.peak) + _jitter(c) + TINY
    increments, error = stepper.attempt(field, h, resolution)
    states = lax.stop_gradient(c.x + (c.x_low + increments)).at[0].set(lax.stop_gradient(c.x))
    frozen = lax.stop_gradient((c, options, h, increments, error))
    ratio = _error_ratio(system, stepper, automatic, *frozen, brief=h <= shortest)
    finite = jnp.all(jnp.isfinite(states)) & ~jnp.any(jnp.isnan(error))
    ratio = jnp.where(finite & ~jnp.isnan(ratio), ratio, jnp.inf)
    stuck = (c.h <= 1e-8 * shortest) & (left > 0)

    # The clock itself is known to a few roundings, so timers of different periods can still coincide.
    flown = jnp.where(left <= 0, jnp.maximum(c.elapsed, c.longest), c.elapsed)
    lateness = jnp.minimum(2 * EPS * (c.t - options.t0), 1e-6 * jnp.minimum(flown, h)) * (ratio < 1e6)
    samples, doubt, paces = _sample(system, *frozen[:4], states, stuck, lax.stop_gradient(lateness))
    resolved = keeps_pace(paces, jnp.asarray(system.pulse_table)[c.mode])
    if system.has_atoms:
        node, changed = first_change(samples)
        # The solver must have had stages before a switch in the flow itself.
        unsampled = (node <= 3) & jnp.any(changed & (jnp.asarray(system.owner_table)[c.mode] < 0))
        # Whether one atom leaves its surface before another reaches its own must be plain.
        unordered = (node == 1) & jnp.any(samples.departure == 1)
        resolved &= is_resolved(samples) & ~unsampled & ~unordered
    resolved |= h <= shortest
    return Window(
        h, is_last, left <= 0, increments, frozen[4], ratio, finite, resolved, stuck, samples, doubt
    )


def _jitter(c: Carry) -> Any:
    """How far the state moves in a few roundings of t. A stiff state follows those roundings undamped."""
    return 8 * EPS * jnp.abs(c.t) * jnp.abs(c.velocity)


def _error_ratio(
    system: System,
    stepper: "Stepper",
    automatic: bool,
    c: Carry,
    options: Options,
    h: Any,
    increments: Any,
    error: Any,
    brief: Any,
) -> Any:
    size = jnp.max(jnp.abs(c.x + increments), axis=0)
    scale, floor = size, options.atol
    if automatic:
        # No step can be more accurate than the rounding of the flow allows.
        floor = 4 * EPS * h * system.flow_magnitude(c.mode, c.x, c.t, options.p)
        floor = jnp.where(floor < jnp.inf, floor, 0.0)
        if not stepper.is_explicit:
            floor = jnp.minimum(floor, 1e-13 * jnp.max(c.peak) + _jitter(c))  # stiffness damps that rounding
            floor += c.negligible * c.peak
        elif stepper.order >= 5:
            # A small motion about a large offset deserves its digits too.
            scale = jnp.minimum(size, 100 * jnp.max(jnp.abs(increments), axis=0))
    tolerance = floor + options.rtol * scale + EPS * size + TINY
    # A purely relative test can never be passed at a discontinuity in a variable that is zero there.
    tolerance += jnp.where(brief, jnp.where(c.peak > 0, 4 * EPS * c.peak, jnp.inf), 0.0)
    return jnp.max(error / tolerance)


def _sample(
    system: System,
    c: Carry,
    options: Options,
    h: Any,
    increments: Any,
    states: Any,
    stuck: Any,
    lateness: Any,
) -> tuple[Samples, Any, Any]:
    """The atoms and paces at the nodes, and the doubt: the atoms' noise if the drift were rounding."""
    magnitudes = jnp.abs(states) + _AT[:, None] * jnp.max(jnp.abs(increments), axis=0)
    drift = c.drift + (c.negligible + jnp.where(stuck, 64 * EPS, 0.0)) * c.peak
    rows = jnp.concatenate([states, states[:1]])
    magnitudes = jnp.concatenate([jnp.abs(states[:1]), magnitudes[1:], (jnp.abs(c.x) + drift / EPS)[None]])
    times = c.t + (c.t_low + h * np.append(_AT, 0.0))
    watch = jax.vmap(lambda x, magnitude, t: system.watch(c.mode, x, magnitude, t, options.p))
    values, magnitudes, paces = watch(rows, magnitudes, times)
    if not system.has_atoms:
        return Samples(*np.ones((3, NODES, 1))), np.zeros(1), paces[:-1]
    rounding = Samples.of(values[:-1], magnitudes[:-1], 0.0)
    doubt = jnp.where(magnitudes[-1] < jnp.inf, EPS * magnitudes[-1], 0.0) + rounding.noise[0]
    # The smaller of two secants, since one may span a step in the atom.
    slope = jnp.min(jnp.abs(values[1:3] - values[:2]), axis=0) / (_AT[1] * h)
    # An atom kept from its surface only by the error of integration arrives with one that reaches its own.
    arrived = (rounding.signs[0] == 0) & (c.sides != 0) & ~c.landed
    tie = jnp.minimum(doubt, options.rtol * magnitudes[0]) * (jnp.any(arrived) & ~arrived & (c.sides != 0))
    widening = jnp.where(slope < jnp.inf, slope * lateness, 0.0) + jnp.where(tie < jnp.inf, tie, 0.0)
    samples = Samples.of(values[:-1], magnitudes[:-1], widening)
    return samples, doubt, paces[:-1]


def negligible(c: Carry, window: Window, options: Options) -> Any:
    """The next value of Carry.negligible.

    An implicit solver takes thousands of steps to follow a fast decay down to underflow. So it may stop at a
    small share of the peak, unless that share would blur an atom, which holds it to the end of the flow.
    """
    sizes = jnp.max(jnp.abs(window.samples.values) + window.samples.noise / (BAND * EPS), axis=0)
    blurs = jnp.any(window.doubt > 1e4 * options.rtol * sizes)
    return jnp.where(blurs | ((c.negligible == 0) & (c.elapsed > 0)), 0.0, 1e-3 * options.rtol)


def rebounds(c: Carry, window: Window) -> tuple[Any, Any]:
    """Whether the crossing that has just fired is known to turn back, and whether that rebound is lost.

    It is lost if it is too low to show above rounding, so that the state seems to pass straight through.
    """
    samples, on_surface = window.samples, c.landed & (window.samples.signs[0] == 0)
    turns = c.rebounds | (
        (window.ratio <= 1) & jnp.any(on_surface & (first_slope(samples) * c.came_from > 0))
    )
    return turns, turns & window.accepted & jnp.any(on_surface & (signs_after(samples) * c.came_from < 0))


def signs_at_start(c: Carry, window: Window) -> Signs:
    """How the atoms stand at the start of the window.

    Where no step can be taken, as at the edge of the flow's domain, an atom within the doubt of its surface
    counts as passing through it.
    """
    samples, blind = window.samples, window.stuck | window.at_end | ~window.accepted
    near = jnp.abs(samples.values[0]) <= window.doubt
    near &= ~jnp.isnan(samples.signs[0])
    now = jnp.where(window.stuck & near, 0.0, samples.signs[0])
    # A crossing that was under way at a jump still is, unless the jump moved it.
    before = jnp.where(c.landed & (now != c.signs_at_jump), 0.0, c.sides)
    after = jnp.where(blind, jnp.where(window.stuck & near, -before, now), signs_after(samples))
    strays = jnp.where(blind, 0.0, jnp.max(after * samples.values, axis=0))
    tolerated = near & (strays <= window.doubt) & ~window.stuck

    values = samples.values
    low, high = jnp.min(values, axis=0), jnp.max(values, axis=0)
    turns = high - low > jnp.abs(values[-1] - values[0])
    lingers = (high - low <= 10 * window.doubt) & (turns | (window.h > 1e-3 * c.elapsed))
    reaches = (low <= window.doubt) & (high >= -window.doubt) & (window.doubt > 4 * samples.noise[0])
    underflows = (low < high) & (low > -1e10 * TINY) & (high < 1e10 * TINY)
    marginal = (
        ~blind
        & (c.elapsed > 0)
        & (before != 0)
        & (reaches & lingers & (c.swings > 1e4 * window.doubt) | underflows)
        & ~window.is_last
    )
    return Signs(before, now, after, tolerated, marginal)
