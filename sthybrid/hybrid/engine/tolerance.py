"""How large an error a step may make in each variable."""

from typing import TYPE_CHECKING

import jax.numpy as jnp

from sthybrid.hybrid.engine.carry import Carry, Options
from sthybrid.hybrid.engine.location import BAND, AtomValues
from sthybrid.hybrid.engine.system import System
from sthybrid.numerics.precision import EPS, TINY, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.stepping import Integrator

# The error estimate of a step sums several values of the flow, each with its own rounding.
_FLOW_ROUNDINGS = 4
# A solver of at least this order also resolves a variable to this multiple of its change in the step, so that
# a small motion about a large offset keeps its digits. At a lower order that would take too many steps.
_HIGH_ORDER, _MOTION = 5, 100
# An implicit solver solves its equations to rtol of a variable's size, or of this share of its peak.
_NEWTON_FLOOR = 1e-4
# Stiffness damps the rounding of a flow, so an implicit step errs by no more than this share of the state.
_DAMPED_ROUNDING = 1e-13
# An implicit solver stops following a decay at this share of rtol times its peak,
_LET_GO = 1e-3
# unless an atom would then be in doubt by more than this many times rtol of its size.
_BLURRED = 1e4


def resolution(c: Carry, options: Options) -> Array:
    """How closely an implicit solver must solve the equations of a step."""
    size = jnp.maximum(jnp.abs(c.x), _NEWTON_FLOOR * c.peak)
    return options.atol + options.rtol * size + _jitter(c) + TINY


def error_ratio(
    system: System,
    integrator: "Integrator",
    automatic: bool,
    c: Carry,
    options: Options,
    h: Array,
    increments: Array,
    error: Array,
    brief: Array,
) -> Array:
    """The largest ratio of error to tolerance. A `brief` step is at the resolution of time."""
    size = jnp.max(jnp.abs(c.x + increments), axis=0)
    scale, floor = size, options.atol
    if automatic:
        # No step can be more accurate than the rounding of the flow allows.
        floor = _FLOW_ROUNDINGS * EPS * h * system.flow_magnitude(c.mode, c.x, c.t, options.p)
        floor = jnp.where(floor < jnp.inf, floor, 0.0)
        if not integrator.is_explicit:
            floor = (
                jnp.minimum(floor, _DAMPED_ROUNDING * jnp.max(c.peak) + _jitter(c)) + c.negligible * c.peak
            )
        elif integrator.order >= _HIGH_ORDER:
            scale = jnp.minimum(size, _MOTION * jnp.max(jnp.abs(increments), axis=0))
    tolerance = floor + options.rtol * scale + EPS * size + TINY
    # A purely relative test can never be passed at a discontinuity in a variable that is zero there.
    tolerance += jnp.where(brief, jnp.where(c.peak > 0, _FLOW_ROUNDINGS * EPS * c.peak, jnp.inf), 0.0)
    return jnp.max(error / tolerance)


def negligible(c: Carry, atoms: AtomValues, doubt: Array, options: Options) -> Array:
    """The next value of Carry.negligible.

    An implicit solver takes thousands of steps to follow a fast decay down to underflow. So it may stop at a
    small share of the peak. If that would blur an atom, it follows the decay to the end of this flow.
    """
    sizes = jnp.max(jnp.abs(atoms.values) + atoms.noise / (BAND * EPS), axis=0)
    blurs = jnp.any(doubt > _BLURRED * options.rtol * sizes)
    return jnp.where(blurs | ((c.negligible == 0) & (c.elapsed > 0)), 0.0, _LET_GO * options.rtol)


def _jitter(c: Carry) -> Array:
    """How far the state moves within the rounding of t. A stiff state follows that rounding undamped."""
    return BAND * EPS * jnp.abs(c.t) * jnp.abs(c.velocity)
