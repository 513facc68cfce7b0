"""Steering towards an x* that may lie on the edge of the feasible set, while x stays strictly inside.

x aims at a point a little inside x*, and moves along with x*. Every `objective` here is an `Objective.kkt`.
Nothing here is proved.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array
from sthybrid.tracking.newton import norm
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.offset import Offset
from sthybrid.tracking.optimum import inwards

_DEPTH = 0.45  # the most by which the aim lies inside x*, in units of max_error
_SHARES = 0.5 ** np.arange(16)  # of the way inwards, for a set that is curved more sharply than that
_CROWDED = 4  # a sample with this many times less room than the aim must move away from the edge
_NEAREST = 8  # a step ends before x has this many times less


def room_at(objective: Objective, x: Array, t: Array, p: Array) -> Array:
    """slack - h, for each inequality."""
    assert objective.constraints is not None
    return objective.constraints.slack(t, p) - _inequalities(objective, x, t, p)


def keeps_clear(objective: Objective, x: Array, t: Array, p: Array, least: Array) -> Array:
    """Whether x has the `least` room that `steered_inside` asked for."""
    return jnp.all(jnp.stack([room_at(objective, x, t, p), -_inequalities(objective, x, t, p)]) >= least)


def steered_inside(
    objective: Objective, at: Offset, x: Array, t: Array, p: Array, radii: Array, alpha: Array
) -> tuple[Array, Array]:
    """The velocity x*' - gain (x - aim), and the least room to keep along it, with and without the slack.

    The gain is alpha, or more if x would otherwise lose room where it is crowded.
    """
    size = objective.variables
    aim = _aim(objective, at.best, t, p, radii)
    pace = at.pace[:size]
    room = lambda x, t: room_at(objective, x, t, p)
    own, opening = jax.jvp(room, (x, t), (pace, jnp.ones_like(t)))
    normals = jax.jacfwd(room)(x, t)
    # An inequality that x satisfies gets no help from its slack.
    bare = -_inequalities(objective, x, t, p)
    bare_opening = -jax.jvp(lambda x, t: _inequalities(objective, x, t, p), (x, t), (pace, jnp.ones_like(t)))[
        1
    ]
    is_met = bare >= 0
    opening = jnp.where(is_met, bare_opening, opening)
    at_aim = jnp.where(is_met, -_inequalities(objective, aim, t, p), room(aim, t))
    enough = jnp.minimum(at_aim, _DEPTH * jax.vmap(norm)(normals * radii))
    relief = normals @ (aim - x)
    is_pressed = (jnp.where(is_met, bare, own) < enough / _CROWDED) & (opening < 0) & (relief > 0)
    extra = jnp.where(is_pressed, -2 * opening / jnp.where(is_pressed, relief, 1.0), 0.0)
    least = jnp.minimum(jnp.stack([own, bare]), enough / _NEAREST)
    least = jnp.where(jnp.stack([np.ones(len(own), bool), is_met]), least, -np.inf)
    return pace - (alpha + jnp.max(extra)) * (x - aim), least


def _aim(objective: Objective, best: Array, t: Array, p: Array, radii: Array) -> Array:
    """The most central of some points on the way inwards from x*."""
    lengths = _DEPTH * radii
    x = best[: objective.variables]
    step = inwards(objective, best, t, p, lengths)
    step = step / jnp.sqrt(jnp.maximum(jnp.sum((step / lengths) ** 2), 1.0))
    centrality = lambda share: jnp.sum(jnp.log(-_inequalities(objective, x + share * step, t, p)))
    scores = jax.lax.stop_gradient(jax.lax.map(centrality, jnp.asarray(_SHARES)))
    # A shorter way is taken only if it gains clearly, so that rounding does not decide.
    scores = jnp.where(jnp.isnan(scores), -np.inf, scores) + np.log(_SHARES) / 8
    return x + step * jnp.sum(jnp.where(np.arange(len(_SHARES)) == jnp.argmax(scores), _SHARES, 0.0))


def _inequalities(objective: Objective, x: Array, t: Array, p: Array) -> Array:
    z = objective.extended(x[: objective.variables])
    return objective.gradient(z, t, p)[objective.size - objective.inequalities :]
