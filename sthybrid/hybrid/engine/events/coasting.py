"""The common step: while no event function comes near zero, a small loop only steps and records."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.buffers import Rows
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.events.flowing import Part, moved
from sthybrid.hybrid.engine.events.instants import Cases
from sthybrid.hybrid.engine.events.location import rounding_noise, stay_clear
from sthybrid.hybrid.engine.events.window import StepLimits
from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import step_width
from sthybrid.hybrid.engine.steps.base import Fit, Step, StepMaker
from sthybrid.numerics.precision import BAND, EPS, Array

# The fields of the carry that such a step changes, besides the swing of the event functions.
_MOVING = ("t", "t_low", "x", "x_low", "elapsed", "peak", "drift", "velocity")
_CHANGING = (*_MOVING, "h", "stepper", "effort", "fading")


class Coast(NamedTuple):
    """How far the state has come, and its last attempt at a step."""

    changed: dict[str, Any]
    swing: Array
    pieces: Rows
    passes: Array
    step: Step
    fit: Fit
    has_moved: Array  # along that step, which is then of no more use

    @classmethod
    def start(cls, system: System, stepper: StepMaker, c: Carry, pieces: Rows, passes: Array) -> "Coast":
        blank = stepper.blank, Fit.blank(system.sizes.events)
        return cls(_changing(c), c.sides.swing, pieces, passes, *blank, np.asarray(False))

    def carry(self, c: Carry) -> Carry:
        return c._replace(**self.changed, sides=c.sides._replace(swing=self.swing))


def coasted(
    system: System,
    stepper: StepMaker,
    start: Carry,
    options: Options,
    may_go_on: Callable[[Rows, Array], Array],
    last: Coast,
    halves: Array,
) -> Coast:
    """Take steps until one needs a closer look. With `halves`, only try the first half of the last one."""
    is_calm = _is_calm(system, start) & ~halves

    def once(last: Coast) -> Coast:
        span = StepLimits.ahead(c := last.carry(start), options)
        attempt = lambda: stepper.attempt(c, options, span.h, span.is_brief)
        step, state = lax.cond(halves, lambda: (last.step.first_half(), c.stepper), attempt)
        c = c._replace(stepper=state)
        # Where a run is stuck, a variable is known only to the rounding of its peak over BAND steps.
        errors = c.drift + jnp.where(span.stuck, BAND**2 * EPS, 0.0) * c.peak
        fit = stepper.events(*lax.stop_gradient((c, options, step, errors)))
        is_quiet = is_calm & (step.ratio <= 1) & fit.paced & (step.h > span.shortest) & (step.h < span.left)
        is_quiet &= _stays_clear(system, c, options, fit)

        def taken() -> tuple[dict[str, Any], Array, Array]:
            new, piece = moved(system, c, options, step, Part.whole(step.curve), np.asarray(False))
            new = new._replace(**lax.stop_gradient(stepper.accepted(c, options, step, fit))._asdict())
            if system.sizes.has_events:
                noise = rounding_noise(jnp.max(fit.magnitudes, axis=0))
                new = new._replace(fading=c.fading.aged(fit.values, noise, lax.stop_gradient(step.h)))
            return _changing(new), c.sides.with_swing(fit.values, 1.0).swing, piece

        left = lambda: (_changing(c), last.swing, jnp.zeros(step_width(system.sizes.state)))
        changed, swing, piece = lax.cond(is_quiet, taken, left)
        pieces = last.pieces.add_piece(piece, is_quiet & options.keep_pieces, c.at(options.p))
        return Coast(changed, swing, pieces, last.passes + is_quiet, step, fit, is_quiet)

    def going(last: Coast) -> Array:
        return last.has_moved & may_go_on(last.pieces, last.passes) & ~last.changed["stepper"].rival.is_ahead

    return lax.while_loop(going, once, last._replace(has_moved=np.asarray(True)))


def _changing(c: Carry) -> dict[str, Any]:
    return {name: getattr(c, name) for name in _CHANGING}


def _is_calm(system: System, c: Carry) -> Array:
    """Whether the last decision was to flow, and nothing is left to settle or to note."""
    is_calm = (c.elapsed > 0) & ~c.failure.is_undefined
    b = c.branches
    if system.sizes.has_events:
        is_calm &= c.sides.are_firm & jnp.all(c.fading.offset == 0)
    if system.sizes.switches:
        is_plain = jax.tree.map(lambda own, plain: jnp.all(own == plain), b, b.moved())
        # Whether several surfaces add up is checked anew at each step.
        is_single = jnp.all(~b.slides | (b.surface == jnp.max(b.surface)))
        is_calm &= jnp.all(jnp.stack(is_plain)) & is_single & (jnp.any(b.slides) == c.effort.slid)
    return is_calm


def _stays_clear(system: System, c: Carry, options: Options, fit: Fit) -> Array:
    if system.sizes.has_events:
        return stay_clear(c.sides.side, fit.values, fit.magnitudes, fit.errors)
    ones = np.ones((len(Cases._fields), system.sizes.watched))
    enabled, holds = system.call(calls.truths, c.at(options.p)._replace(branches=None), ones, 0 * ones)
    return holds[0] & ~jnp.any(enabled[0])
