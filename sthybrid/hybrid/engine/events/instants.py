"""What happens at one instant: flow on, take an edge, or stop because neither is possible."""

from typing import NamedTuple

import jax.numpy as jnp

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.events.location import signs_after
from sthybrid.hybrid.engine.events.sides import Signs
from sthybrid.hybrid.engine.events.window import Window
from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.numerics.precision import BAND, CLEAR, EPS, TINY, Array


class Cases(NamedTuple):
    """The signs for which each condition is evaluated, or else its value for each of them."""

    now: Array
    after: Array
    # As just after, but with the tolerated functions on their surfaces or back on the side that they came
    # from.
    # One that rests on its surface may have come from either side.
    on_surface: Array
    turned_back: Array
    turned_forth: Array
    # As just after, but with the marginal functions on one side or the other.
    above: Array
    below: Array


class Decision(NamedTuple):
    jumps: Array
    ready: Array  # for each of the mode's exits, whether it is enabled
    edge: Array  # the first of those
    blocked: Array
    doubtful: Array  # a marginal function decides whether an edge is enabled
    fleeting: Array  # the edge is enabled at this instant only, and the state could flow on
    signs: Array  # of the watched functions, with which the edge is enabled: now, or else just after
    crossed: Array  # the direction in which each of those is passing through zero, or 0


def signs_at_start(c: Carry, window: Window) -> Signs:
    """How the event functions stand at the start of the window.

    Where no step can be taken, as at the edge of the flow's domain, one that lies within its error bound of
    its surface counts as passing through it.
    """
    events = window.events
    blind = window.stuck | window.at_end | ~window.accepted
    near = (jnp.abs(events.values[0]) <= window.errors) & ~jnp.isnan(events.signs[0])
    now = jnp.where(window.stuck & near, 0.0, events.signs[0])
    before = c.sides.before(now, c.cascade > 0)
    after = jnp.where(blind, jnp.where(window.stuck & near, -before, now), signs_after(events))
    strays = jnp.where(blind, 0.0, jnp.max(after * events.values, axis=0))
    tolerated = near & (strays <= window.errors) & ~window.stuck
    marginal = ~blind & (c.elapsed > 0) & (before != 0) & ~window.is_last & _lingers_near_zero(c, window)
    return Signs(before, now, after, tolerated, marginal)


def decide(system: System, c: Carry, options: Options, signs: Signs) -> Decision:
    """Apply the semantics to these signs.

    A guard fires if it holds now or just after now, so x > 1 and x >= 1 fire at the same instant. The flow
    may go on if the invariant holds just after now, give or take the error of integration. A timed edge fires
    whatever the priority.
    """
    before, now, after, tolerated, marginal = (row[: system.sizes.watched] for row in signs)
    turned = [jnp.where(tolerated, jnp.where(after == 0, side, -after), after) for side in (before, -before)]
    decided = [jnp.where(marginal, side, after) for side in (1.0, -1.0)]
    cases = jnp.stack(Cases(now, after, jnp.where(tolerated, 0.0, after), *turned, *decided))
    crossings = jnp.where(cases * before < 0, cases, 0.0)
    truths = system.call(calls.truths, c.at(options.p)._replace(branches=None), cases, crossings)
    enabled, holds, crossed = (Cases(*rows) for rows in (*truths, crossings))
    mode = system.wiring.mode(c.mode)

    may_flow = holds.after | holds.on_surface | holds.turned_back | holds.turned_forth
    ready = (enabled.now | enabled.after) & (mode.is_timed | ~(options.flow_first & may_flow))
    jumps, first = jnp.any(ready), jnp.argmax(ready)
    return Decision(
        jumps=jumps,
        ready=ready,
        edge=mode.exits[first],
        blocked=~jumps & ~may_flow,
        doubtful=jnp.any(enabled.above != enabled.below) & ~options.flow_first,
        fleeting=~enabled.after[first] & may_flow & ~options.flow_first,
        signs=jnp.where(enabled.now[first], now, after),
        crossed=jnp.where(crossed.now != 0, crossed.now, crossed.after),
    )


def _lingers_near_zero(c: Carry, window: Window) -> Array:
    """Whether the error of integration could decide the sign of each function, as it turns or creeps to zero.

    That is worth a warning if its error bound is well above rounding, and it was once clear of that bound.
    """
    values = window.events.values
    noise = window.events.noise[0]
    errors = window.errors
    h = window.step.h
    low, high = jnp.min(values, axis=0), jnp.max(values, axis=0)
    # The vertex of the parabola through the first node, the middle one and the last.
    first, middle, last = values[0], values[NODES // 2], values[-1]
    slope = 4 * middle - 3 * first - last
    bend = 2 * (first - 2 * middle + last)
    vertex = jnp.divide(-slope, 2 * bend)
    grazes = (
        (vertex >= 0)
        & (vertex <= 1)
        & (jnp.abs(first + slope * vertex / 2) <= errors)
        & (jnp.abs(bend) > noise)
    )
    # In a step that is too short to show a turn: within its error bound of one, a parabola has about this
    # slope.
    is_slow = (high - low + noise) * c.elapsed <= h * jnp.sqrt(errors * c.sides.swing)
    is_long = h * CLEAR > BAND * c.elapsed
    lingers = (high - low <= BAND * errors) & (is_slow | is_long) & (low <= errors) & (high >= -errors)
    underflows = (low < high) & (jnp.maximum(high, -low) < TINY / EPS)
    is_doubtful = (grazes | lingers) & (errors > BAND / 2 * noise) & (c.sides.swing > CLEAR * errors)
    # One that is still coming nearer may yet fade, and then fires nothing. Its arrival or its turn will tell.
    comes_nearer = jnp.all(jnp.diff(jnp.abs(values), axis=0) <= window.events.noise[1:], axis=0)
    may_fade = comes_nearer | underflows | (c.fading.offset != 0)
    return (is_doubtful | underflows) & (~may_fade | (window.events.signs[0] == 0))
