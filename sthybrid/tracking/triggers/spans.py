"""The walk over an objective with breaks: span by span, on every branch that enclosures cannot exclude."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals.possible import MOST_CHOICES
from sthybrid.numerics.precision import Array, Real
from sthybrid.tracking.breaks import BLUR, Breaks, Span, most_left_out
from sthybrid.tracking.triggers.walk import Walk

# From the parameters of a branch, the walk so far, the tau to reach and the tau up to which V may jump.
OnBranch = Callable[[Array, Walk, Real, Real], Walk]

# The shortest walk so far, the k and `free` of the next choice, and its number, which is 0 after the last.
_Choosing = tuple[Walk, Array, Array, Array]


class Passage(NamedTuple):
    walk: Walk
    last: Real  # the last break that the step reaches, or else its start
    until: Real  # that break if the step ends on it, and else inf


class _Progress(NamedTuple):
    passage: Passage
    reached: Real  # the time, or inf once the step has ended
    may_jump: Real  # whether an undecided span has been passed


def walked_over_breaks(
    breaks: Breaks | None, on_branch: OnBranch, t: Array, p: Array, alpha: Array, first: Walk, left: Array
) -> Passage:
    """The step from t. It may leave out a short undecided span at its start, and another at its end."""
    if breaks is None:
        return Passage(on_branch(p, first, left, 0.0), t, np.inf)

    def over_span(old: _Progress) -> _Progress:
        walk, last, _ = old.passage
        span = breaks.span(old.reached, t + left, p, t, alpha)
        is_behind = breaks.is_behind(span, t, alpha)
        is_near = span.start <= t + most_left_out(t, alpha)
        may_jump = old.may_jump | ~(span.is_decided | is_behind)
        goal = jnp.minimum(span.end - t, left)
        # A time and its tau differ by rounding, so the spans overlap.
        back = jnp.maximum(span.start - t - 2 * BLUR * (jnp.abs(t) + jnp.abs(span.start)), 0.0)
        # So near the sample V has not yet fallen, and stays under its ceiling only if that leaves room.
        start = Walk(
            jnp.minimum(walk.proved, back), walk.width, jnp.maximum(walk.ceiling, may_jump & is_near)
        )
        edge = jnp.where(span.is_decided, (span.start - t) * may_jump, np.inf)
        new = _on_every_branch(breaks, on_branch, span, p, start, goal, edge, is_behind)
        arrives = is_behind | (new.proved >= goal)
        ends_on_break = ~arrives & breaks.is_break(span, alpha)
        proved = jnp.where(ends_on_break, span.change - t, jnp.maximum(new.proved, walk.proved))
        new = jax.tree.map(lambda a, b: jnp.where(is_behind, a, b), walk, new._replace(proved=proved))
        last = jnp.where(ends_on_break | (arrives & (span.change <= span.end)), span.change, last)
        passage = Passage(new, last, jnp.where(ends_on_break, span.change, np.inf))
        return _Progress(passage, jnp.where(arrives, span.end, np.inf), may_jump)

    start = _Progress(Passage(first, t, jnp.inf), t, jnp.asarray(False))
    return jax.lax.while_loop(lambda progress: progress.reached < t + left, over_span, start).passage


def _on_every_branch(
    breaks: Breaks,
    on_branch: OnBranch,
    span: Span,
    p: Array,
    start: Walk,
    goal: Real,
    edge: Real,
    skips: Real,
) -> Walk:
    """The shortest of the walks from `start` towards `goal`, one for each choice of branches on the span."""

    def once(state: _Choosing) -> _Choosing:
        shortest, k, free, count = state
        choice = breaks.choice(span.start, span.end, p, k, free)
        is_last = span.is_decided | choice.is_last
        fails = ~span.is_decided & (~choice.is_defined | (~is_last & (count == MOST_CHOICES)))
        branch = jnp.concatenate([p, jnp.where(span.is_decided, span.k, choice.k)])
        walk = on_branch(branch, start, jnp.where(fails, start.proved, shortest.proved), edge)
        walk = Walk(
            walk.proved, jnp.minimum(walk.width, shortest.width), jnp.maximum(walk.ceiling, shortest.ceiling)
        )
        is_over = is_last | (walk.proved <= start.proved)
        return walk, *choice.following(breaks.strides), jnp.where(is_over, 0, count + 1)

    first: _Choosing = Walk(goal, jnp.inf, jnp.zeros(())), *breaks.first, jnp.where(skips, 0, 1)
    return jax.lax.while_loop(lambda state: state[3] > 0, once, first)[0]
