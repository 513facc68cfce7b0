"""The breaks of an objective: the times at which it switches formula, whatever x is.

The rows of a table in t are breaks, and so is t = 3 in if(t < 3, a, b). Between two breaks the objective is
on one branch, which a vector k of whole numbers names. Enclosures divide time into spans. On a *decided*
span they prove one branch. Around each break lies an *undecided* span, often a float or two long, on which
they leave several.

Floating-point evaluation only proposes where in an undecided span to take a sample. No proof rests on it.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.compiler.kernels import kernel
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.possible import Choice, possible
from sthybrid.numerics.precision import EPS, Array, Real
from sthybrid.numerics.shifts import until_surface
from sthybrid.numerics.tracing.held import Held
from sthybrid.numerics.unstable import jaxpr_as_fun

if TYPE_CHECKING:
    from sthybrid.tracking.objective import Objective

BLUR = 64 * EPS  # the relative rounding of a sampling time, with room to spare

_FINEST = 1e-30  # the resolution of time near 0, where floats lie far closer
_MOST_ROUNDS = 2000  # of the search for the end of a span, which then ends where it stands
# If by then it has gained less than the first share of the time, the second share counts as undecided.
_STALLED, _GIVEN_UP = 1e-9, 1e-3
_TAIL = 2.0**-10  # an undecided span ends once this last share of it is decided
_AT_ONCE = 1024  # spans in one call from the host


def most_left_out(t: Real, alpha: Real) -> Real:
    """The longest undecided span beside a sample that a proof may leave out.

    Beyond the rounding of t, that of a switch's argument gets a millionth of the method's time constant.
    """
    return BLUR * abs(t) + 1e-6 / alpha


def _next(t: Array, direction: float = 1.0) -> Array:
    neighbour = jnp.nextafter(t, direction * np.inf)
    return jnp.where(jnp.abs(neighbour - t) >= _FINEST, neighbour, t + direction * _FINEST)


class Span(NamedTuple):
    start: Real
    end: Real
    is_decided: Real
    k: Real  # the branch of a decided span
    # The next break, if the span is undecided and floats find one in it or just beyond; else inf.
    change: Real


class _BreakSearch(NamedTuple):
    same: Real  # the span reaches this time
    other: Real  # it does not reach this one
    width: Real
    rounds: Real


_Bracket = tuple[Array, Array]  # a time on the old branch, and one on another
# How many spans have been found, the time reached, the last break, and a row for each span.
_Found = tuple[Array | int, Array, Array, Array]


class Breaks:
    """`held` is the objective on a given branch, with the parameters (p, k), and so has no breaks.

    `right_continuous` is the objective itself, except that at a break it has the formula that follows.
    """

    def __init__(self, objective: "Objective", switches: Held) -> None:
        self._key = objective.key
        self._switches = switches
        self._x = np.zeros(objective.size)
        count = objective.shapes[2][0]
        self._none = np.zeros(switches.count, bool)
        fixed = lambda x, t, q: jaxpr_as_fun(switches.fixed)(x, t, q[:count], q[count:], self._none)[0]
        self.held = objective.like(fixed, count + switches.count)
        self.right_continuous = objective.like(lambda x, t, p: fixed(x, t, self.parameters(t, p)), count)
        self.held.breaks = None
        self.right_continuous.breaks = self
        self.right_continuous.written = objective
        self.first = np.zeros(switches.count), ~self._none  # the k and `free` of the first choice
        # The middle branch of a sign matters only where it has a formula of its own.
        self.strides: np.ndarray = 1.0 + (switches.traits.is_sign & ~switches.traits.reads_zero)
        self._possible = jax.jit(lambda *given: possible(switches, *given))

    def parameters(self, t: Array, p: Array) -> Array:
        """Those of `held`, for the branch that follows t."""
        return jnp.concatenate([p, self._branch(_next(jax.lax.stop_gradient(t)), p)])

    def choice(self, start: Array, end: Array, p: Array, k: Array, free: Array) -> Choice:
        """See `intervals.possible`."""
        return self._possible(Interval(start, end), p, k, free)

    def span(self, start: Array, limit: Array, p: Array, sample: Array, alpha: Array) -> Span:
        """The span from `start`, as far as `limit`. A break counts only after the one at `sample`."""
        end, first = self._end(start, limit, p)
        is_decided = first.is_defined & first.is_last
        farthest = jnp.maximum(end, start + most_left_out(start, alpha))
        find = lambda: self._change(jnp.maximum(start, _next(sample)), end, farthest, p)
        return Span(start, end, is_decided, first.k, jax.lax.cond(is_decided, lambda: jnp.inf, find))

    def is_behind(self, span: Span, sample: Array, alpha: Array) -> Array:
        """Whether the span surrounds a break at the sample, so that a step from there leaves it out."""
        return (
            ~span.is_decided & (span.end <= sample + most_left_out(sample, alpha)) & (span.change > span.end)
        )

    def is_break(self, span: Span, alpha: Array) -> Array:
        """Whether a step that cannot pass the span may leave out its start, and end at `span.change`."""
        return span.change <= span.start + most_left_out(span.start, alpha)

    def first_ahead(self, t: Array, limit: Array, p: Array, alpha: Array) -> Span:
        """The first undecided span that is not behind a sample at t, or else the one that reaches `limit`."""
        passes = lambda span: (span.is_decided | self.is_behind(span, t, alpha)) & (span.end < limit)
        start = Span(t, t, jnp.asarray(True), self.first[0], jnp.inf)
        return jax.lax.while_loop(passes, lambda span: self.span(span.end, limit, p, t, alpha), start)

    def _end(self, start: Array, limit: Array, p: Array) -> tuple[Array, Choice]:
        """How far the same switches are undecided as at `start` or, if none is, the branch stays the same."""
        over = lambda low, high: self.choice(low, high, p, *self.first)
        first = over(start, _next(start))
        is_decided = first.is_defined & first.is_last

        def is_alike(other: Choice) -> Array:
            undecided = jnp.array_equal(other.k < other.highest, first.k < first.highest)
            same = jnp.array_equal(other.k, first.k, equal_nan=True)
            return undecided & (other.is_defined == first.is_defined) & (same | ~is_decided)

        def once(search: _BreakSearch) -> _BreakSearch:
            end = jnp.minimum(
                jnp.minimum(search.same + search.width, limit), search.same / 2 + search.other / 2
            )
            end, is_finest = jnp.maximum(end, _next(search.same)), end <= _next(search.same)
            # At the edge of an undecided span rounding decides float by float, so it goes a little further.
            tail = jnp.minimum(_next(end, -1.0), end - (end - start) * _TAIL * ~is_decided)
            arrives = is_alike(over(tail, end))
            passes = arrives & is_alike(over(jnp.where(is_decided, search.same, start), end))
            return _BreakSearch(
                jnp.where(passes, end, search.same),
                jnp.where(arrives, search.other, end),
                (end - search.same) * jnp.where(passes, 2.0, jnp.where(is_finest, 0.0, 0.5)),
                search.rounds + 1,
            )

        going = lambda search: (search.same < limit) & (search.width > 0) & (search.rounds < _MOST_ROUNDS)
        width = jnp.where(is_decided, limit, _next(start)) - start
        found = jax.lax.while_loop(going, once, _BreakSearch(_next(start), jnp.inf, width, 0))
        scale = jnp.abs(start) + jnp.abs(limit)
        stalls = (found.rounds == _MOST_ROUNDS) & (found.same - start < _STALLED * scale)
        end = jnp.where(stalls, jnp.minimum(start + _GIVEN_UP * scale, limit), found.same)
        return end, first._replace(is_defined=first.is_defined & ~stalls)

    def _change(self, start: Array, end: Array, farthest: Array, p: Array) -> Array:
        """The first float after `start` with another branch, or inf. `end` is that of the undecided span."""
        old = self._branch(start, p)
        has = lambda t, k: jnp.array_equal(self._branch(t, p), k, equal_nan=True)

        def once(ends: _Bracket) -> _Bracket:
            same, other = ends
            tried = jnp.minimum(jnp.minimum(2 * same - start, farthest), same / 2 + other / 2)
            stays = has(tried := jnp.maximum(tried, _next(same)), old)
            return jnp.where(stays, tried, same), jnp.where(stays, other, tried)

        going = lambda ends: (ends[0] < farthest) & (_next(ends[0]) < ends[1])
        first: _Bracket = (start, jnp.asarray(jnp.inf))
        change = jax.lax.while_loop(going, once, first)[1]
        # An argument may equal its threshold for several floats. One sample then serves for both changes.
        later = jnp.minimum(change + BLUR * jnp.abs(change), jnp.where(change <= end, end, np.inf))
        return jnp.where(has(_next(change), self._branch(later, p)), change, later)

    def moving(self, at: Array, p: Array) -> Array:
        """The break `at`, with its derivatives in p, which the implicit function theorem gives."""
        k = self._branch(at - (BLUR * jnp.abs(at) + _FINEST), p)

        def margins(t: Array) -> Array:
            low, high, u = jaxpr_as_fun(self._switches.spans)(self._x, t, p, k, self._none)
            return u - jnp.where(u - low < high - u, low, high)

        margin, rate = jax.lax.stop_gradient(jax.jvp(margins, (at,), (jnp.ones_like(at),)))
        distance = jnp.nan_to_num(jnp.abs(margin / rate), nan=np.inf, posinf=np.inf)
        nearest = (np.arange(len(k)) == jnp.argmin(distance)) & jnp.isfinite(distance)
        # Only the clock flows here, so the state is empty.
        return until_surface(lambda x, t: x, lambda x, t: margins(t), nearest, jnp.zeros(0), at)[1]

    def spans(self, start: float, end: float, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the host: the end of each span, whether it is decided, and whether a break ends it."""

        def build() -> Callable[..., _Found]:
            def some(t: Array, last: Array, end: Array, p: Array) -> _Found:
                def find(state: _Found) -> _Found:
                    count, t, last, rows = state
                    span = self.span(t, end, p, last, np.asarray(np.inf))
                    t = jnp.minimum(span.end, span.change)
                    is_break = span.change <= span.end
                    row = jnp.stack([t, span.is_decided, is_break])
                    rows = jax.lax.dynamic_update_index_in_dim(rows, row, count, 0)
                    return count + 1, t, jnp.where(is_break, t, last), rows

                going = lambda state: (state[0] < _AT_ONCE) & (state[1] < end)
                none: _Found = (0, t, last, jnp.zeros((_AT_ONCE, 3)))
                return jax.lax.while_loop(going, find, none)

            return some

        parts = [np.zeros((0, 3))]
        t = np.float64(start)
        last = np.float64(start)
        while t < end:
            count, t, last, rows = kernel(("spans", self._key), build)(t, last, np.float64(end), p)
            parts.append(np.asarray(rows)[:count])
        ends, is_decided, is_break = np.concatenate(parts).T
        return ends, is_decided > 0, is_break > 0

    def between(self, start: float, end: float, p: np.ndarray) -> np.ndarray:
        """For the host: the breaks after `start`, up to `end`."""
        ends, _, is_break = self.spans(start, end, p)
        return ends[is_break & (ends <= end)]

    def _branch(self, t: Array, p: Array) -> Array:
        t, p = jax.lax.stop_gradient((t, p))
        return jaxpr_as_fun(self._switches.branches)(self._x, t, p, 0.0 * self._none, ~self._none)[0]
