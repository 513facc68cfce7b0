"""The slack of each inequality h <= 0 at the start of a run.

The barrier needs a gap, slack - h, that is positive. A start inside the inequality has one without a slack. A
start that violates it gets the gap h. On the boundary any gap will do for the mathematics, but a wide one
lets the state out, and a narrow one takes long to open. So it is taken from the objective's own scale of
length, and narrowed until the barrier pushes the state inwards. Neither step depends on the units of x or of
h.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.settings import is_traced
from sthybrid.compiler.kernels import kernel
from sthybrid.numerics.precision import Array
from sthybrid.tracking.barrier import chosen_barrier
from sthybrid.tracking.newton import newton_flow, with_multipliers
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.problem import TrackingProblem

_NARROWER = 4.0
_MOST_NARROWINGS = 20
_DOMINANT = 0.75  # the barrier alone would open the gap at the rate alpha. It must reach this share of that.
_FLAT = 1e-100  # a curvature that counts as none


def parameters_of(objective: Objective, problem: TrackingProblem) -> np.ndarray:
    """The p of the objective that stands for the numbers of `problem`. It is traced if they are."""
    if (constraints := objective.constraints) is None:
        return problem.spec.p
    q = constraints.parameters(problem)
    count = len(constraints.inequalities)
    if not count:
        return q
    if "barrier" not in problem.settings:
        q = constraints.parameters(problem, chosen_barrier(objective, problem))
    slack: Array
    if problem.saved_slack:
        slack = problem.saved_slack(constraints, q)
    else:
        slack = slack_of(objective, problem.spec.x0, q)
    xp: ModuleType = jnp if is_traced(q) or is_traced(slack) else np
    return xp.concatenate([q[:-count], slack])


def slack_of(objective: Objective, x: np.ndarray, q: np.ndarray) -> Array:
    """For a start at x. q is as in `Constraints`, with no slack yet."""
    constraints = objective.constraints
    assert constraints is not None
    count = len(constraints.inequalities)
    if is_traced(x) or is_traced(q) or objective.closes_over_tracers:
        return _slack(objective, x, q)
    if np.all(constraints.at(x, q[-count - 2], q)[0].h < 0):
        return np.zeros(count)
    return np.asarray(kernel(("slack", objective.key), lambda: lambda *at: _slack(objective, *at))(x, q))


def _slack(objective: Objective, x: Array, q: Array) -> Array:
    constraints = objective.constraints
    assert constraints is not None
    fixed = q[: -len(constraints.inequalities)]
    z = objective.extended(x)
    t, alpha = fixed[-2], fixed[-1]
    values = lambda x, t: constraints.values(x, t, q).h
    _, h, _, c = constraints.values(x, t, q)
    normals = jax.jacfwd(values)(x, t)
    with_gap = lambda gap: jnp.concatenate([fixed, jnp.where(h < 0, 0.0, h + jnp.maximum(h, gap))])
    # Over its own length each variable changes f by about 1/c.
    bare = objective.kkt.extended(x), t, q
    slopes = objective.kkt.gradient(*bare)[: len(x)]
    bends = jnp.diag(objective.kkt.hessian(*bare))[: len(x)]
    inverse_lengths = jnp.where(c * bends > _FLAT, c * bends, (c * slopes) ** 2)  # squared
    counts = inverse_lengths > _FLAT
    squares = jnp.sum(normals**2 * counts / jnp.where(counts, inverse_lengths, 1.0), axis=1)
    widest = jnp.sqrt(jnp.where(squares > 0, squares, 1.0))

    def narrowed(_: Array, share: Array) -> Array:
        gap = share * widest
        start = with_multipliers(objective, z, t, own := with_gap(gap))
        velocity = newton_flow(objective, start, t, own, alpha)[: len(x)]
        opening = -alpha * (h + gap) - jax.jvp(values, (x, t), (velocity, jnp.ones_like(t)))[1]
        return jax.lax.stop_gradient(
            jnp.where((gap > h) & (opening < _DOMINANT * alpha * gap), share / _NARROWER, share)
        )

    return with_gap(widest * jax.lax.fori_loop(0, _MOST_NARROWINGS, narrowed, jnp.ones_like(h)))[len(fixed) :]
