"""The flow as the solver sees it: on its held branches, or Filippov's blend of two sides of a surface.

Let f be the flow on the held side of each sliding surface, and f + d_s the flow on the other side of surface
s. The state follows f + the sum of share_s d_s, with the shares that keep it on every surface. It leaves a
surface when that share reaches 0 or 1. With several surfaces this is Filippov's solution only if their
switches enter the flow additively, or if they are the comparisons of one maximum. In that case each share
belongs to one candidate, and the first candidate has what is left of 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.events.branches import At
from sthybrid.hybrid.engine.model.flows import Flows, Holding
from sthybrid.numerics.elimination import eliminate
from sthybrid.numerics.precision import BAND, CLEAR, EPS, ROOT_EPS, TINY, Array
from sthybrid.numerics.tracing.instant import Beside
from sthybrid.numerics.tracing.rounding import Rounded
from sthybrid.numerics.tracing.singular import with_limits

MOST_SURFACES = 64  # on which the state slides at once. Each costs one more evaluation of the flow.
MOST_TIED = 256  # candidates for one maximum. Their shares take time in proportion to the cube of this.
# A share is a quotient of differences of flows. It is taken to lose a fifth of its digits.
_SHARE_MAGNITUDE = EPS**-0.2
_LEAST_MOVE = TINY**0.25  # from a variable that is 0, so that even its fourth power is not


def velocity(flows: Flows, at: At) -> Array:
    def value(at: At, free: Array | bool = False, marks: bool = False) -> Array:
        own = at.holding(flows)
        held = lambda: flows.value(own._replace(free=own.free | free), *at.point, marks=marks)
        if not flows.most_sliding:
            return held()
        return lax.cond(jnp.any(at.branches.slides), lambda: _sides(flows, at).velocity, held)

    # Nearby no kink is held, since x/|x| would have a limit on either branch.
    nearby = lambda x, t, p: value(at._replace(x=x, t=t, p=p), ~flows.traits(at.mode).jumps)
    return with_limits(value(at, marks=True), nearby, *at.point) if flows.may_cancel else value(at)


def held_velocity(flows: Flows, at: At, slides: bool) -> tuple[Array, Array]:
    """The flow with every switch held, as one smooth formula, and its magnitude."""
    own = Holding(at.mode, at.branches.k, np.zeros(flows.count, bool))
    flow = _sides(flows, at, own).velocity if slides else flows.value(own, *at.point)
    return flow, flows.magnitude(own, *at.point)


def margins(flows: Flows, at: At, x_magnitude: Array) -> tuple[Array, Array]:
    """As `Flows.margins`, but a sliding switch has the shares of its other side and its held side."""
    values, magnitudes = flows.margins(at.holding(flows), at.x, x_magnitude, at.t, at.p)
    if not flows.most_sliding:
        return values, magnitudes
    slides = at.branches.slides

    def of_shares() -> Array:
        sides = _sides(flows, at)
        # Where the other side no longer pushes back, the held side alone decides which way the state goes.
        shares = jnp.where(jnp.diag(sides.rates) > 0, sides.shares, jnp.where(sides.drift >= 0, -1.0, 2.0))
        left = 1 - shares - jnp.sum(_overrides(flows, at) * jnp.clip(shares, 0, 1), axis=1)
        own = jnp.sum(jnp.where(_members(flows, at), jnp.stack([shares, left])[..., None], 0.0), axis=1)
        return jnp.where(slides, own, values)

    return lax.cond(jnp.any(slides), of_shares, lambda: values), jnp.where(
        slides, _SHARE_MAGNITUDE, magnitudes
    )


def blend_of_branches(flows: Flows, at: At, function: Callable[[Array], Array]) -> Array:
    """The blend of a vector function of the branches k, with the shares that the flow has."""
    return _blend(_sides(flows, at).shares, jax.vmap(function)(_branches(flows, at)))


def blend_of_sides(flows: Flows, at: At, function: Callable[[Beside], Array]) -> Array:
    """The same for a function that gives a row for each side, from states just beside the surfaces."""
    frozen = lax.stop_gradient(at)
    sides = _sides(flows, frozen)
    x = frozen.x
    away = np.random.default_rng(0).uniform(1, 2, len(x)) * (CLEAR * BAND**2 * EPS * jnp.abs(x) + _LEAST_MOVE)
    back = sides.move(-_sides(flows, frozen._replace(x=x + away)).heights)
    along = Rounded(x + away + back, BAND * (jnp.abs(x) + away + jnp.abs(back)))
    return _blend(jnp.clip(_sides(flows, at).shares, 0, 1), function(Beside(sides.beside(x), along)))


def is_pushed_back(flows: Flows, at: At) -> Array:
    """For each switch, whether it slides and crossing its surface would push the state back."""
    return jnp.any(_members(flows, at) & (jnp.diag(_sides(flows, at).rates) > 0)[:, None], axis=0)


def onto_surfaces(flows: Flows, at: At) -> Array:
    """The change that puts x back on the sliding surfaces, in the directions in which the switches push."""
    sides = _sides(flows, at)
    x = at.x
    change = sides.move(-sides.heights)
    change = jnp.where(jnp.abs(x + change) <= BAND * EPS * jnp.abs(x), -x, change)  # so that v = 0 is exact
    return jnp.where(jnp.all(jnp.isfinite(change)), change, 0.0)


def is_additive(flows: Flows, at: At) -> Array:
    """Whether crossing all the sliding surfaces changes the flow by the sum of what each does alone."""
    sides = _sides(flows, at)
    own = at.holding(flows)
    b = at.branches
    across = flows.value(own._replace(k=jnp.where(b.slides, b.other, b.k)), *at.point)
    pushes = jnp.where(jnp.any(_overrides(flows, at), axis=1, keepdims=True), 0.0, sides.pushes)
    size = ROOT_EPS * jnp.abs(pushes).sum(axis=0) + _SHARE_MAGNITUDE * EPS * flows.magnitude(own, *at.point)
    adds_up = ~jnp.any(jnp.abs(across - sides.flow - pushes.sum(axis=0)) > size)
    if all(held.traits.jumps.all() for held in flows.by_mode):
        return adds_up
    # Nor may crossing one surface carry a switch of another over by way of a kink, as in a >= max(b, c).
    traits = flows.traits(at.mode)
    unheld = own._replace(free=b.slides | ~traits.jumps)
    found = jax.vmap(lambda x: flows.branches(unheld, x, at.t, at.p))(sides.beside(at.x))
    is_plain = b.slides & traits.jumps & ~traits.is_nested & (flows.contests(at.mode) < 0)
    return adds_up & ~jnp.any(is_plain & (jnp.abs(found - _branches(flows, at)) > 0))


def surface_count(flows: Flows) -> int:
    return min(flows.most_sliding, max(MOST_SURFACES, min(flows.longest_contest, MOST_TIED - 1)))


class _Sides(NamedTuple):
    """One entry for each surface. One that is not in use has no push, and the share 0."""

    flow: Array  # on the held side of all of them
    pushes: Array  # what crossing each adds to the flow
    heights: Array  # of the state above each, on the held side
    magnitudes: Array  # of the heights
    drift: Array  # the rate of each height under `flow`
    rates: Array  # row i, column s: what push s adds to the rate of height i

    @property
    def shares(self) -> Array:
        """No rows need be exchanged, since each surface is held by its own push."""
        return eliminate(self.rates, -self.drift)[0]

    @property
    def velocity(self) -> Array:
        return self.flow + jnp.sum(self.shares[:, None] * self.pushes, axis=0)

    def beside(self, x: Array) -> Array:
        """A state just on the held side of all the surfaces, and then one just across each."""
        clear = _SHARE_MAGNITUDE * EPS * self.magnitudes + _LEAST_MOVE
        signs = 1 - 2 * np.eye(len(clear) + 1, len(clear), -1)
        return jax.vmap(lambda sign: x + self.move(sign * clear - self.heights))(signs)

    def move(self, rises: Array) -> Array:
        """The change of the state along the pushes that adds this much to each height."""
        return jnp.sum(eliminate(self.rates, rises)[0][:, None] * self.pushes, axis=0)


def _blend(shares: Array, values: Array) -> Array:
    changes = shares[:, None] * (values[1:] - values[0])
    return values[0] + jnp.sum(jnp.where(values[1:] == values[0], 0.0, changes), axis=0)


def _members(flows: Flows, at: At) -> Array:
    return at.branches.surface == np.arange(surface_count(flows))[:, None]


def _branches(flows: Flows, at: At) -> Array:
    """The held branches, and then those on the other side of each surface."""
    b = at.branches
    return jnp.concatenate([b.k[None], jnp.where(_members(flows, at), b.other, b.k)])


def _overrides(flows: Flows, at: At) -> Array:
    """Row i, column s: whether surface s is a later comparison than surface i in the same maximum."""
    if not flows.has_contests:
        return np.zeros((surface_count(flows),) * 2, bool)
    contests = flows.contests(at.mode)
    members = _members(flows, at) & (contests >= 0)
    contest, place = (
        jnp.max(jnp.where(members, own, -1), axis=1) for own in (contests, np.arange(flows.count))
    )
    return (contest[:, None] == contest) & (place[:, None] < place)


def _sides(flows: Flows, at: At, holding: Holding | None = None) -> _Sides:
    x, t, p = at.point
    b = at.branches
    own = holding or at.holding(flows)
    members = _members(flows, at)
    first = jnp.min(jnp.where(members, np.arange(flows.count), flows.count), axis=1, keepdims=True)

    def heights_at(x: Array, t: Array, part: int = 0) -> Array:
        below, above = flows.margins(own, x, jnp.abs(x), t, p)[part]
        return jnp.sum(
            jnp.where(first == np.arange(flows.count), jnp.where(b.other < b.k, below, above), 0.0), axis=1
        )

    values = jax.vmap(lambda k: flows.value(own._replace(k=k), x, t, p))(_branches(flows, at))
    is_flow = np.arange(len(values)) == 0
    directions = values - jnp.where(is_flow[:, None], 0.0, values[0])
    along = lambda *tangents: jax.jvp(heights_at, (x, t), tangents)
    heights, rates = jax.vmap(along, out_axes=(None, 0))(directions, is_flow.astype(float))
    unused = np.eye(len(members)) * ~jnp.any(members, axis=1)
    return _Sides(values[0], directions[1:], heights, heights_at(x, t, 1), rates[0], rates[1:].T + unused)
