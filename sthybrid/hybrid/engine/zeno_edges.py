"""The jump from a Zeno point, which the host takes between two calls of the loop."""

import jax.numpy as jnp
import numpy as np

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.model.system import Firing, System
from sthybrid.hybrid.engine.model.timers import Moment
from sthybrid.hybrid.engine.rows import FLOWS, StepRow
from sthybrid.numerics.polynomials import nodes
from sthybrid.numerics.precision import Array


def after_zeno_edge(
    system: System, edge: Array, t: Array, x: Array, due: Array, t0: Array, p: Array, counts: Array
) -> tuple[Array, Array]:
    """The state and the timers after a jump from the limit (t, x). `counts` are the seed and j."""
    none = np.zeros(system.sizes.watched)
    after = system.reset(x, t, p, Firing(edge, counts, t0, none, none))
    ends = [(system.modes.index(own.source), system.modes.index(own.target)) for own in system.edges]
    source, target = jnp.asarray(ends)[edge]
    moment = Moment(after, target, counts + np.array([0.0, 1.0]))
    return after, system.timers.after_jump(due, source, edge, t, t0, p, moment)


def zeno_rows(
    c: Carry, edge: int, t: float, x: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of steps from `c` to the limit (t, x), and the row of the jump from there.

    The steps are a straight line over the jumps that were not computed, and then the instant of the jump.
    """
    length = t - c.t
    instant = StepRow.instant(np.asarray(t), c.j, c.mode, x, edge)
    values = c.x + nodes(NODES)[:, None] * (x - c.x)
    line = instant._replace(start=c.t, values=values, length=length, edge=np.asarray(FLOWS))
    steps = np.stack([line.flat_on_host(), instant.flat_on_host()])
    return steps, np.concatenate([[t, edge, length, 0], x, after])
