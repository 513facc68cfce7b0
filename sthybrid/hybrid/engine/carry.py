"""What the solver loop carries from one pass to the next."""

import functools
from typing import NamedTuple

import numpy as np

from sthybrid.hybrid.engine.events.arrival import Arrival
from sthybrid.hybrid.engine.events.branches import At, Branches
from sthybrid.hybrid.engine.events.fading import Fading
from sthybrid.hybrid.engine.events.sides import Sides
from sthybrid.hybrid.engine.model.system import Sizes, System
from sthybrid.hybrid.engine.monitors.effort import Effort
from sthybrid.hybrid.engine.monitors.notes import Notes
from sthybrid.hybrid.engine.monitors.zeno import Zeno
from sthybrid.hybrid.engine.options import RUNNING, Options, number
from sthybrid.hybrid.engine.steps.control import Control
from sthybrid.numerics.precision import Array

_FIRST_STEP = 1e-4  # of the span. It costs a few steps to correct, and decides nothing else.
# The fields that have derivatives, besides the last curve of a stepper. All others only enter decisions.
STATE, CLOCK = ("x", "x_low"), ("t", "t_low", "due")


class Failure(NamedTuple):
    """What is known of a run that may not be able to go on."""

    is_undefined: Array  # the flow was not finite within the resolution of time from here
    retries: Array  # at starting a flow that is undefined at this very point
    edge: Array  # whose reset was not finite, or -1
    nearing_step: Array  # the last step of this flow that brought an event function nearer to zero, or inf


class Carry(NamedTuple):
    """A point of the run. Time and state are compensated sums: t + t_low and x + x_low."""

    t: Array
    t_low: Array
    x: Array
    x_low: Array
    mode: Array
    j: Array
    status: Array
    due: Array  # when each timer next is
    elapsed: Array  # since the last jump
    cascade: Array  # the number of jumps at this instant

    peak: Array  # the largest size of each variable so far
    drift: Array  # an estimate of the error of integration in each variable
    velocity: Array  # at the end of the last step
    h: Array  # the next step to try

    stepper: Control
    sides: Sides
    fading: Fading
    arrival: Arrival
    branches: Branches
    failure: Failure
    effort: Effort
    zeno: Zeno
    notes: Notes
    flowed_on: Branches | None = None  # those of the last step, in the loop of a traced run only

    def at(self, p: Array) -> At:
        return At(self.mode, self.branches, self.x, self.t, p, self.due)

    @property
    def passes(self) -> int:
        """Of the loop so far. Only the host asks."""
        return int(self.effort.steps) + int(self.effort.rejections) + int(self.j)

    @classmethod
    def start(cls, system: System, t: Array, x: Array, mode: int, options: Options, due: Array) -> "Carry":
        blank = _blank(system.sizes, len(system.wiring.components))
        return blank._replace(t=number(t), x=x, mode=np.asarray(mode), due=due, h=number(first_step(options)))


class Pause(NamedTuple):
    """The end of a run, for another to go on from."""

    carry: Carry
    recent: np.ndarray  # the rows of the latest jumps
    warnings: tuple[str, ...] = ()  # those that the carry's notes do not give again
    by_hand: int = 0  # jumps that resuming made. The carry's j leaves them out, so that they shift no draw.
    accuracy: dict[str, np.ndarray] | None = None  # if there are claims, the fields of their `Accuracy`


@functools.lru_cache(64)
def _blank(sizes: Sizes, edges: int) -> Carry:
    zeros, zero, none = np.zeros(sizes.state), np.zeros(()), np.asarray(0)
    return Carry(
        **dict.fromkeys(("t", "t_low", "due", "elapsed", "h"), zero),
        **dict.fromkeys(("x", "x_low", "peak", "drift", "velocity"), zeros),
        **dict.fromkeys(("mode", "j", "cascade"), none),
        status=np.asarray(RUNNING),
        stepper=Control.start(sizes.state),
        sides=Sides.start(sizes.events),
        fading=Fading.start(sizes.events),
        arrival=Arrival.start(sizes.events),
        branches=Branches.start(sizes.switches),
        failure=Failure(np.asarray(False), none, np.asarray(-1), np.asarray(np.inf)),
        effort=Effort.start(),
        zeno=Zeno.start(sizes),
        notes=Notes.start(sizes, edges),
        flowed_on=None,
    )


def first_step(options: Options) -> Array:
    return _FIRST_STEP * (options.t_end - options.t0)
