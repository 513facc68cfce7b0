"""Changing the branches of the switches, at an instant.

A switch that leaves its branch takes the next one. If the new flow sends it straight back, both sides push
onto its surface, and it begins to slide. The look ahead tells which way a switch goes, so a tangent needs no
rule of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.events import sliding
from sthybrid.hybrid.engine.events.branches import At, Branches, Trouble
from sthybrid.hybrid.engine.events.sensitivity import follow_surface
from sthybrid.hybrid.engine.model.flows import Flows
from sthybrid.numerics.precision import BAND, EPS, ROOT_EPS, TINY, Array

# A switch this many times its magnitude beyond its branch is still on the surface. A root is located to the
# rounding at two nodes, each of which holds that of the state and that of the increment.
_NEAR = 4 * BAND * EPS
# To settle at one instant, a switch may be renewed, leave, return, slide, be let go and rest: six changes. It
# may do so twice, as when several blocks start from rest.
_CHANGES_EACH = 12
_FINISHED, _RENEW, _CHANGE, _SLIDE = range(4)


def settle(flows: Flows, at: At, peak: Array, elapsed: Array, sensitive: bool) -> At:
    """`at` with every switch on the branch in which its argument lies, or on which it is leaving."""
    most = _CHANGES_EACH * (flows.count + 1)
    traits = flows.traits(at.mode)

    def once(state: tuple[At, jax.Array]) -> tuple[At, jax.Array]:
        at = _with_ties_broken(flows, state[0])
        b = at.branches
        frozen = lax.stop_gradient(at)
        gaps, magnitudes = sliding.margins(
            flows, frozen.changed(unheld=False), jnp.maximum(jnp.abs(frozen.x), peak)
        )
        near = _NEAR * jnp.where(magnitudes < np.inf, magnitudes, 0.0)
        outside = ~(gaps >= -near)
        leaving = jnp.where(jnp.where(b.leaving < 0, gaps[0] <= near[0], gaps[1] <= near[1]), b.leaving, 0.0)
        leaving = jnp.where(b.slides & jnp.any(outside, axis=0), jnp.where(outside[0], -1.0, 1.0), leaving)
        stale = ~b.slides & (jnp.any(outside, axis=0) | jnp.isnan(b.k))
        returning = (leaving * b.entered < 0) & ~b.slides & traits.may_slide
        at, frozen = at.changed(leaving=leaving), frozen.changed(leaving=leaving)

        def renewed() -> At:
            k = flows.branches(frozen.holding(flows)._replace(free=stale), *frozen.point)
            clear = lambda marks: jnp.where(stale, 0.0, marks)
            return at.changed(k=k, leaving=clear(leaving), entered=clear(b.entered))

        slid = lambda: at._replace(branches=_sliding(flows, frozen, returning, peak, elapsed))
        actions = [
            lambda: at,
            renewed,
            lambda: _changed(flows, at, ~jnp.any(outside, axis=0), elapsed, sensitive),
        ]
        # A branch that is NaN stays so while its argument is undefined, so it is renewed once for each
        # change.
        renews = jnp.any(stale & ~jnp.isnan(b.k)) | (jnp.any(stale) & (state[1] != _RENEW))
        action = jnp.where(jnp.any(returning), _SLIDE, jnp.where(jnp.any(leaving != 0), _CHANGE, _FINISHED))
        action = jnp.where(renews, _RENEW, action)
        if flows.most_sliding:
            actions.append(slid)
        new = lax.switch(action, actions)
        return new.changed(changes=b.changes + (action != _FINISHED))._replace(p=None), action

    unsettled = lambda state: (state[1] != _FINISHED) & (state[0].branches.changes <= most)
    with_p = lambda state: once((state[0]._replace(p=at.p), state[1]))
    new = lax.while_loop(unsettled, with_p, (at._replace(p=None), jnp.asarray(_CHANGE)))[0]._replace(p=at.p)  # type: ignore[arg-type]
    trouble = jnp.where(new.branches.changes > most, int(Trouble.UNSETTLED), new.branches.trouble)
    if flows.most_sliding > sliding.surface_count(flows):
        is_full = jnp.any(new.branches.surface == sliding.surface_count(flows) - 1)
        trouble = jnp.where(is_full & (trouble == int(Trouble.UNSETTLED)), int(Trouble.TOO_MANY), trouble)
    if flows.most_sliding > 1:
        is_additive = lambda: sliding.is_additive(flows, lax.stop_gradient(new))
        additive = lax.cond(jnp.max(new.branches.surface) > 0, is_additive, lambda: True)
        trouble = jnp.where(additive, trouble, int(Trouble.NOT_ADDITIVE))
    return new.changed(trouble=trouble)


def _with_ties_broken(flows: Flows, at: At) -> At:
    """In an exact tie every candidate counts as the largest, and that flow is no blend of the others.

    So the earlier candidate leads at first. If that leaves the tie as it is, it comes back to rest there.
    """
    if not flows.has_contests:
        return at
    b = at.branches
    is_tie = (flows.contests(at.mode) >= 0) & (b.k == 0) & ~b.keeps_branch
    return at.changed(k=jnp.where(is_tie, 1.0, b.k))


def resting_places(flows: Flows, at: At) -> Array:
    """The branch that each switch takes if its argument comes to rest on the lower end, or on the upper one.

    The level of a tank that has run dry rests on the end of the branch h > 0, and that end belongs to h = 0.
    """
    b = at.branches
    holding = at.holding(flows)
    may_rest = ~b.slides & ~b.keeps_branch & ~holding.free
    if flows.has_contests:  # the shares of those that slide leave nothing for a further winner
        is_contest = flows.contests(at.mode) >= 0
        may_rest &= ~(is_contest & jnp.any(is_contest & b.slides))
    return jnp.where(may_rest, flows.owners(holding, *at.point), b.k)


def recognised(flows: Flows, mode: Array, x: Array, t: Array, p: Array, peak: Array, accuracy: Array) -> At:
    """A point of an arc, with the switches set sliding on whose surfaces it lies and is pushed back.

    The point is known to `accuracy` times `peak`. The branches are those of a point just beside it.
    """
    at = At(mode, Branches.start(flows.count), x, t, p)
    way = np.random.default_rng(0).uniform(-1, 1, len(x))
    at = at.changed(k=flows.branches(at.holding(flows), x + way * (accuracy * peak + TINY**0.25), t, p))
    gaps, magnitudes = flows.margins(at.holding(flows), x, peak, t, p)
    near = (gaps <= accuracy * magnitudes) & flows.traits(mode).may_slide
    at = at.changed(leaving=jnp.where(near[0], -1.0, jnp.where(near[1], 1.0, 0.0)))

    def join(b: Branches) -> Branches:
        new = _sliding(flows, at._replace(branches=b), b.leaving != 0, peak, np.ones(()))
        is_done = new.slides | (np.arange(flows.count) == jnp.argmax(b.leaving != 0))
        return new._replace(leaving=jnp.where(is_done, 0.0, b.leaving))

    at = at._replace(branches=lax.while_loop(lambda b: jnp.any(b.leaving != 0), join, at.branches))
    return at.changed(surface=jnp.where(sliding.is_pushed_back(flows, at), at.branches.surface, -1.0))


def _next_branch(flows: Flows, at: At) -> Array:
    """A sign goes from one side straight to the other."""
    b = at.branches
    return jnp.where(flows.traits(at.mode).is_sign, b.leaving, b.k + b.leaving)


def _changed(flows: Flows, at: At, is_on_end: Array, elapsed: Array, sensitive: bool) -> At:
    """`at` after leaving switches take their next branches, or after one surface is let go.

    `is_on_end` tells the switches that have come to an end of their branch from those thrown beyond it.
    """
    b = at.branches
    lets_go = b.slides & (b.leaving != 0)
    # One surface at a time, since letting go of one changes what the others must bear.
    released = b.slides & jnp.any(lets_go) & (b.surface == b.surface[jnp.argmax(lets_go)])
    moves = (b.leaving != 0) & ~jnp.any(lets_go)
    if sensitive:
        # Each switch adds its own term to the derivatives, so they are taken in turn.
        moves &= np.arange(flows.count) == jnp.argmax(moves)
        # Where sliding ends because a share runs out, the flow is continuous but its slope is not.
        ends = (moves | (released & is_on_end)) & (elapsed > 0)
        arrived = jnp.concatenate([ends & (b.leaving < 0), ends & (b.leaving > 0)])
        margins = lambda at: sliding.margins(flows, at, at.x)[0].ravel()
        at = follow_surface(flows, at, margins, arrived.astype(float))
    from_surface = flows.traits(at.mode).is_sign & (b.k == 0)
    leaving = jnp.where(moves | jnp.any(lets_go), 0.0, b.leaving)
    if flows.has_contests:
        # A candidate that meets a tie tries sliding at once. If it first took the lead alone, all the others
        # would be let go, and would then come back one by one.
        leaving = jnp.where(moves & ~from_surface & _is_in_sliding_contest(flows, at), -b.leaving, leaving)
        # Any change may bring a load onto a tie that was at rest.
        at = at.changed(keeps_branch=b.keeps_branch & ~(from_surface & (flows.contests(at.mode) >= 0)))
    return at.changed(
        k=jnp.where(moves, _next_branch(flows, at), jnp.where(released & (b.leaving > 0), b.other, b.k)),
        leaving=leaving,
        entered=jnp.where(moves & ~from_surface, b.leaving, jnp.where(jnp.any(lets_go), 0.0, b.entered)),
        surface=jnp.where(released, -1.0, b.surface),
    )


def _is_in_sliding_contest(flows: Flows, at: At) -> Array:
    contests = flows.contests(at.mode)
    return (contests >= 0) & jnp.any((contests[:, None] == contests) & at.branches.slides, axis=1)


def _sliding(flows: Flows, at: At, returning: Array, peak: Array, elapsed: Array) -> Branches:
    """Set the first of the `returning` switches sliding, along with all that leave the same surface."""
    b = at.branches

    def height(x: Array, t: Array) -> Array:
        below, above = flows.margins(at.holding(flows), x, x, t, at.p)[0]
        return jnp.where(b.leaving < 0, below, above)

    # Gradients that are parallel have one ratio of their slopes in any two directions, and others do not.
    weights = np.random.default_rng(0).uniform(1, 2, (2, len(at.x) + 1))
    scales = jnp.append(jnp.where(peak > 0, peak, 1.0), jnp.where(elapsed > 0, elapsed, 1.0))
    one, two = jax.vmap(lambda way: jax.jvp(height, (at.x, at.t), (way[:-1], way[-1]))[1])(weights * scales)
    first = jnp.argmax(returning)
    parallel = jnp.abs(one * two[first] - two * one[first]) <= ROOT_EPS * jnp.abs(one * two[first])
    unused = ~jnp.any(b.surface == np.arange(sliding.surface_count(flows))[:, None], axis=1)
    joins = (b.leaving != 0) & ~b.slides & parallel & jnp.any(unused)
    k, other = b.k, jnp.where(joins, _next_branch(flows, at), b.other)
    if flows.has_contests:
        # In a maximum the earlier candidate is the one that is held, so that earlier comparisons still count.
        turns = joins & jnp.any(joins & (flows.contests(at.mode) >= 0) & (other > k))
        k, other = jnp.where(turns, other, k), jnp.where(turns, k, other)
    return b._replace(
        k=k,
        surface=jnp.where(joins, jnp.argmax(unused), b.surface),
        other=other,
        leaving=jnp.zeros_like(b.leaving),
        entered=jnp.where(joins, 0.0, b.entered),
    )
