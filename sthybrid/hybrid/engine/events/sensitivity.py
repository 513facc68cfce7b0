"""Derivatives of a run, of any order, through the instants at which its flow changes.

In a differentiated run the time t has derivatives, like the state. Together they describe a point on each
nearby solution. These functions slide that point along its solution, and change no value.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from sthybrid.hybrid.engine.events import sliding
from sthybrid.hybrid.engine.events.branches import At
from sthybrid.hybrid.engine.model.flows import Flows
from sthybrid.numerics import shifts
from sthybrid.numerics.precision import BAND, EPS, Array
from sthybrid.numerics.withholding import first_order_only

_MOST_BLUR = 0.01  # of the slope, over one step. The bound is about a hundred times the usual error.


def follow_surface(flows: Flows, at: At, events: Callable[[At], Array], ranks: Array) -> At:
    """The same point, with the derivatives of a point that stays on the surface g = 0 of a jump or a switch.

    g is the entry of `events(at)` with the highest rank above 0, among those that the flow crosses.
    """
    heights = lambda x, t: events(at._replace(x=x, t=t))
    x, t = shifts.until_surface(_velocity(flows, at), heights, ranks, at.x, at.t)
    return at._replace(x=x, t=t)


def without_blurred_orders(
    flows: Flows, at: At, events: Callable[[At], Array], arrived: Array, step: Array
) -> At:
    """The same point, with no second derivatives if stiffness would spoil those of the jump's time.

    They need the curvature of the event functions that have `arrived`. The flow gives that only to within the
    rounding of the state, magnified twice by its Jacobian.
    """
    point, step = lax.stop_gradient((at, step))
    magnified = partial(flows.response, point.holding(flows), *point.point)
    blur = magnified(magnified(BAND * EPS * jnp.abs(point.x)))
    heights = lambda x, t: events(point._replace(x=x, t=t))
    along = lambda x, t: jnp.abs(jax.jvp(heights, (point.x, point.t), (x, t))[1])
    slopes = along(sliding.velocity(flows, point), jnp.ones(()))
    is_blurred = jnp.any(arrived & (along(blur, jnp.zeros(())) * step > _MOST_BLUR * slopes))
    return at._replace(x=first_order_only(is_blurred, at.x), t=first_order_only(is_blurred, at.t))


def state_at(flows: Flows, at: At, time: Array) -> Array:
    """The same state, with the derivatives of the state at `time`, which equals `at.t` but for its own."""
    return shifts.delayed(_velocity(flows, at), at.x, at.t, time)


def _velocity(flows: Flows, at: At) -> Callable[[Array, Array], Array]:
    return lambda x, t: sliding.velocity(flows, at._replace(x=x, t=t))
