"""Moving along an accepted step, to its first root or else to its end."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.times import is_before
from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.events.arrival import Arrival
from sthybrid.hybrid.engine.events.branches import At, Branches
from sthybrid.hybrid.engine.events.fading import Fading
from sthybrid.hybrid.engine.events.location import find_root, first_change
from sthybrid.hybrid.engine.events.sides import Signs
from sthybrid.hybrid.engine.events.window import StepLimits, Window, ways_out
from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import FLOWS, StepRow
from sthybrid.hybrid.engine.steps.base import Curve, Step
from sthybrid.numerics import polynomials
from sthybrid.numerics.precision import BAND, CLEAR, EPS, ROOT_EPS, Array, add


class Part(NamedTuple):
    """The part of a step that is taken."""

    share: Array  # where it ends, as a fraction of the step
    nudge: Array  # a last correction to that, which may be too small to add to it
    increments: Array  # at its own nodes
    slope: Array  # at its end, by the fraction

    @classmethod
    def whole(cls, curve: Curve) -> "Part":
        return cls(np.ones(()), np.zeros(()), curve.increments, curve.end_slope)


def flow(
    system: System, c: Carry, options: Options, window: Window, signs: Signs
) -> tuple[Carry, Array, Array]:
    """The carry after the move, the row of its piece of the arc, and its share of the step."""
    part = _until_root(system, c, options, window)
    events = window.events
    new, piece = moved(system, c, options, window.step, part, window.is_last & (part.share == 1))
    new = new._replace(
        cascade=jnp.zeros_like(c.cascade),
        failure=c.failure._replace(retries=jnp.zeros_like(c.failure.retries)),
    )
    if system.sizes.has_events:
        branches = _branches(system, c.branches, window, signs, new.elapsed)
        new = new._replace(
            sides=c.sides.after_step(signs, events, part.share).with_swing(events.values, part.share),
            fading=_fading(system, c, window, signs, part.share),
            branches=branches,
            effort=new.effort._replace(switches=c.effort.switches + jnp.any(branches.leaving != 0)),
            notes=c.notes.after_step(system, c, signs, events),
            failure=new.failure._replace(nearing_step=_nearing_step(c, window)),
        )
    if system.sizes.has_events and system.sizes.has_exits:
        new = new._replace(arrival=_arrival(system, *lax.stop_gradient((new, options, window, part.share))))
    return new, piece, part.share


def _fading(system: System, c: Carry, window: Window, signs: Signs, share: Array) -> Fading:
    """The margins of switches do not fade. They have a rule of their own, in `_branches`."""
    is_watched = np.arange(system.sizes.events) < system.sizes.watched
    offsets = jnp.where(is_watched, window.offsets, 0.0)
    sides = jnp.where(is_watched, signs.after, 0.0)
    return c.fading.after_step(*lax.stop_gradient((window.events, offsets, sides, share, window.step.h)))


def _nearing_step(c: Carry, window: Window) -> Array:
    """This step, if it brings some event function nearer to zero, or else the last one that did.

    A gain that is lost in the rounding of the function's earlier values does not count.
    """
    first, last = window.events.values[0], window.events.values[-1]
    nears = jnp.sign(first) * (first - last) > EPS * c.sides.swing
    return jnp.where(jnp.any(nears), lax.stop_gradient(window.step.h), c.failure.nearing_step)


def _arrival(system: System, c: Carry, options: Options, window: Window, share: Array) -> Arrival:
    """`c` is the carry after the move."""
    at_root = lambda: Arrival.of(
        system.call(calls.events, c.at(options.p)),
        c.sides.band,
        window.events,
        window.errors,
        system.sizes.watched,
    )
    span = StepLimits.ahead(c, options)
    h = window.step.h
    is_inside = (share < 1) & (h > span.shortest) & (CLEAR * span.left > h)
    # The root of a function that has faded may have moved with its offset.
    is_plain = is_inside & jnp.all(c.fading.offset == 0)
    return lax.cond(is_plain, at_root, lambda: Arrival.start(system.sizes.events))


def moved(
    system: System, c: Carry, options: Options, step: Step, part: Part, arrives: Array
) -> tuple[Carry, Array]:
    """The carry at the end of `part`, which is t_end if it `arrives`, and the row of its piece."""
    h = step.h
    slides = jnp.any(c.branches.slides)
    elapsed = lax.stop_gradient(c.elapsed + part.share * h)
    t, t_low = add(*add(c.t, c.t_low, part.share * h), part.nudge * h)
    t, t_low = jnp.where(arrives, options.t_end, t), jnp.where(arrives, 0.0, t_low)
    x, x_low = _landing(c, part, elapsed / h)
    if system.sizes.may_slide:
        back = lambda: system.call(
            calls.onto_surfaces, lax.stop_gradient(At(c.mode, c.branches, x, t, options.p).for_flow)
        )
        change = lax.cond(slides, back, lambda: jnp.zeros_like(x))
        x, x_low = x + change, jnp.where(change == 0, x_low, 0.0)
    peak = jnp.maximum(c.peak, jnp.abs(lax.stop_gradient(c.x)))
    new = c._replace(
        t=t,
        t_low=t_low,
        x=x,
        x_low=x_low,
        elapsed=elapsed,
        peak=peak,
        velocity=jnp.nan_to_num(lax.stop_gradient(part.slope / h)),
        effort=c.effort.after_step(slides),
    )
    # The error of a part falls at least in proportion to its length.
    errors = part.share * step.error
    values = c.x + part.increments
    row = StepRow(c.t, t, c.j, values, errors, part.share * h, c.mode, slides, np.asarray(FLOWS))
    return new, row.flat()


def _until_root(system: System, c: Carry, options: Options, window: Window) -> Part:
    whole = lambda: Part.whole(window.step.curve)
    if not system.sizes.has_events:
        return whole()
    start, p, step = lax.stop_gradient((c, options.p, window.step))
    node, changed = first_change(window.events)

    def values_at(share: Array) -> Array:
        x = start.x + (start.x_low + step.curve.at(share))
        t = start.t + (start.t_low + share * step.h)
        return system.call(calls.events, start.at(p)._replace(x=x, t=t)) + window.offsets

    def cut() -> Part:
        share, nudge = find_root(values_at, window.events, node, changed)
        is_final = _is_final_switch(system, start, options, window, changed, share)
        share, nudge = jnp.where(is_final, 1.0, share), jnp.where(is_final, 0.0, nudge)
        curve = window.step.curve.until(share)
        return Part(share, nudge, curve.increments, curve.end_slope / share)

    return lax.cond(node < NODES, cut, whole)


def _is_final_switch(
    system: System, c: Carry, options: Options, window: Window, changed: Array, share: Array
) -> Array:
    """Whether the root is only that of a switch, and differs from t_end by rounding.

    The run then ends on the old branch. Three rows of 0.7 last until t_end = 2.1, although 3*0.7 < 2.1.
    """
    is_switch = ~jnp.any(changed[: system.sizes.watched])
    is_at_end = ~is_before(c.t + share * window.step.h, options.t_end, options.t0)
    is_sliver = 1 - share <= ROOT_EPS  # at late times the rounding of t may be much of a step
    return window.is_last & is_switch & is_at_end & is_sliver


def _landing(c: Carry, part: Part, steps_elapsed: Array) -> tuple[Array, Array]:
    """The state at the end of `part`, as a compensated sum, placed exactly on the surface where it can be.

    The last Newton step is taken on the state itself, and so lands x >= 1 on 1 exactly. A variable that was
    once far larger, and passes zero within the rounding of the time, is set to zero. That does the same for x
    <= 0.
    """
    x, x_low = add(c.x, c.x_low, part.increments[-1])
    nudged = part.nudge != 0
    x, x_low = (
        x + lax.stop_gradient(jnp.where(nudged, part.nudge * part.slope, 0.0)),
        jnp.where(nudged, 0.0, x_low),
    )
    towards_zero = (jnp.sign(x) != jnp.sign(part.slope)) | (jnp.sign(x) != jnp.sign(c.x)) & (c.x != 0)
    within_rounding = jnp.abs(x) <= BAND * EPS * jnp.abs(part.slope) * steps_elapsed
    vanishes = towards_zero & (CLEAR * jnp.abs(x) <= c.peak) & within_rounding
    return jnp.where(vanishes, x - lax.stop_gradient(x), x), jnp.where(vanishes, 0.0, x_low)


def _branches(system: System, b: Branches, window: Window, signs: Signs, elapsed: Array) -> Branches:
    """The branches at the end of the move."""
    if not (count := system.sizes.switches):
        return b
    events = window.events
    node, changed = first_change(window.events)
    margins = lambda row: row[system.sizes.watched :].reshape(2, count)
    # An argument that only tends to an end, as x' = 1 - x does to 1, never comes to rest there. It shows by
    # its speed: in all the time of this flow, that would not have carried it clear of its rounding noise.
    span = jnp.asarray(np.diff(polynomials.nodes(NODES)))[node - 1] * lax.stop_gradient(window.step.h)
    creeps = (events.values[node - 1] - events.values[node]) * elapsed <= CLEAR * events.noise[node] * span
    keeps = b.keeps_branch & ~jnp.all(margins(signs.after) > 0, axis=0)
    return b.moved()._replace(
        # A margin that is plainly negative beyond its root has been crossed, which saves a look ahead.
        leaving=ways_out(system, changed & (events.signs[node] < 0)),
        keeps_branch=jnp.where(
            jnp.any(margins(changed), axis=0), jnp.any(margins(changed & creeps), axis=0), keeps
        ),
    )
