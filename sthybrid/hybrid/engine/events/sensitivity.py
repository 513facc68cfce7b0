"""Derivatives of a run, of any order, through the instants at which its flow changes.

In a differentiated run the time t has derivatives, like the state. Together they describe a point on each
nearby solution. These functions slide that point along its solution, and change no value.
"""

from collections.abc import Callable

from sthybrid.hybrid.engine.events import sliding
from sthybrid.hybrid.engine.events.branches import At
from sthybrid.hybrid.engine.model.flows import Flows
from sthybrid.numerics import shifts
from sthybrid.numerics.precision import Array


def follow_surface(flows: Flows, at: At, events: Callable[[At], Array], ranks: Array) -> At:
    """The same point, with the derivatives of a point that stays on the surface g = 0 of a jump or a switch.

    g is the entry of `events(at)` with the highest rank above 0, among those that the flow crosses.
    """
    heights = lambda x, t: events(at._replace(x=x, t=t))
    x, t = shifts.until_surface(_velocity(flows, at), heights, ranks, at.x, at.t)
    return at._replace(x=x, t=t)


def state_at(flows: Flows, at: At, time: Array) -> Array:
    """The same state, with the derivatives of the state at `time`, which equals `at.t` but for its own."""
    return shifts.delayed(_velocity(flows, at), at.x, at.t, time)


def _velocity(flows: Flows, at: At) -> Callable[[Array, Array], Array]:
    return lambda x, t: sliding.velocity(flows, at._replace(x=x, t=t))
