"""Taking an edge, inside the compiled loop."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.core.status import Status
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.events.branches import Branches
from sthybrid.hybrid.engine.events.instants import Decision
from sthybrid.hybrid.engine.events.sensitivity import follow_surface, without_blurred_orders
from sthybrid.hybrid.engine.events.sides import Signs
from sthybrid.hybrid.engine.events.window import StepLimits, Window
from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import Firing, System
from sthybrid.hybrid.engine.options import RUNNING, SUSPECT, Options
from sthybrid.numerics.precision import Array
from sthybrid.numerics.shifts import ARRIVED

# A flow that ends at a discontinuity leaves a uselessly short step, so the next is at least this share of the
# flow. It costs five steps to grow back to the whole.
_LEAST_NEXT_STEP = 4.0**-5


class JumpRows(NamedTuple):
    """Recorded jumps, one entry each."""

    t: np.ndarray
    edge: np.ndarray
    flow_length: np.ndarray  # of the flow before the jump, exact even where t cannot show it
    fleeting: np.ndarray  # see Decision.fleeting
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, rows: Any) -> "JumpRows":
        size = (rows.shape[1] - 4) // 2
        return cls(
            rows[:, 0],
            rows[:, 1].astype("int32"),
            rows[:, 2],
            rows[:, 3],
            rows[:, 4 : 4 + size],
            rows[:, 4 + size :],
        )


def jump_width(size: int) -> int:
    return 4 + 2 * size


def jump(
    system: System,
    c: Carry,
    options: Options,
    window: Window,
    signs: Signs,
    decision: Decision,
    sensitive: bool,
) -> tuple[Carry, Array]:
    """The carry after the jump and its row, or a stopped carry if the reset or a wait is undefined.

    With `sensitive` the derivatives follow the jump as it moves. They do so too for the jump beyond
    max_jumps, which ends the run and is not taken.
    """
    number = decision.edge
    count = system.sizes.watched
    wiring = system.wiring
    edge = wiring.edge(number)
    mode = wiring.mode(c.mode)
    at = c.at(options.p)
    # Under flow priority it is the invariant that sets the time of the jump.
    on_surface = jnp.where(options.flow_first & ~edge.is_timed, mode.bounds, edge.reads) & (
        signs.now[:count] == 0
    )
    arrived = on_surface & (signs.before[:count] != 0)
    if sensitive:
        # At t_end a switch may already have taken the branch that follows, on which the state has not flowed.
        pick = partial(jnp.where, window.at_end & (c.cascade == 0))
        arrival = at._replace(branches=jax.tree.map(pick, c.flowed_on, c.branches))
        watched = lambda moved: calls.events(system, moved._replace(branches=c.branches))[:count]
        if c.stepper.is_stiff:
            arrival = without_blurred_orders(system.flows, arrival, watched, arrived, c.h)
        at = follow_surface(system.flows, arrival, watched, jnp.where(arrived, ARRIVED, 1 * on_surface))
        at = at._replace(branches=c.branches)
    firing = Firing(
        number, jnp.stack([options.seed, c.j.astype(float)]), options.t0, decision.signs, decision.crossed
    )
    landing = system.call(calls.landing, at, firing, c.velocity)
    x = landing.x

    zeno, endless, suspect = c.zeno.after_jump(c, options, window.events, edge, landing, arrived)
    status = jnp.where(endless, int(Status.ZENO), jnp.where(suspect, SUSPECT, RUNNING))
    shortest = lax.stop_gradient(StepLimits.ahead(c, options).shortest)
    new = c._replace(
        t=at.t,
        x=x,
        x_low=jnp.where(x == c.x, c.x_low, 0.0),
        mode=edge.target,
        j=c.j + 1,
        status=jnp.where(edge.stops, int(Status.STOPPED), status),
        due=landing.due,
        elapsed=jnp.zeros(()),
        cascade=c.cascade + 1,
        h=jnp.maximum(jnp.maximum(c.h, shortest), _LEAST_NEXT_STEP * c.elapsed),
        failure=c.failure._replace(nearing_step=np.asarray(np.inf)),
        stepper=c.stepper.after_jump(c.elapsed),
        sides=c.sides.after_jump(signs, window.events, edge, landing.fired, landing.spent),
        fading=c.fading.after_jump(edge),
        branches=Branches.start(system.sizes.switches),
        effort=c.effort._replace(edge=number),
        zeno=zeno,
        notes=c.notes.after_jump(c, signs, window.events, edge, landing),
    )
    # A loop's sample at t_end is no part of its result, and so may lie just beyond the last row of a table.
    is_shown = options.shows_jump(c.t)
    stopped = c._replace(
        t=jnp.where(is_shown, c.t, options.t_end),
        status=jnp.where(is_shown, int(Status.NON_FINITE), int(Status.FINISHED)),
        failure=c.failure._replace(edge=jnp.where(is_shown, number, c.failure.edge)),
    )
    is_taken = jnp.all(jnp.isfinite(x)) & ~jnp.any(jnp.isnan(landing.due))
    if sensitive:
        is_allowed = c.status == RUNNING
        stopped = stopped._replace(x=at.x, t=at.t, status=jnp.where(is_allowed, stopped.status, c.status))
        is_taken &= is_allowed
    row = jnp.concatenate(
        [jnp.stack([at.t, number.astype(float), c.elapsed, decision.fleeting.astype(float)]), at.x, x]
    )
    return jax.tree.map(
        lambda good, bad: good if good is bad else jnp.where(is_taken, good, bad), new, stopped
    ), row
