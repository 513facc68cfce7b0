"""How `local` finds its segment and its b together, by branch and bound inside the compiled loop.

The plane of (tau, time) is paved with cells, each with a bound on |g''|. A cell allows any step that ends
before it begins, and also the step that its own bound would give. The least of these allowances is safe, so
the cell that sets it is split, until that step nears the ceiling.

The ceiling is the step that |g''| at single points allows, which no bound can beat. The step itself passes
only through cells that meet the line time = t_k + tau, and those are never left out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.precision import Array, Real

_PARTS = 4  # into which a cell is split
_CLOSE = 0.9  # the share of the ceiling that ends the search
_ROUNDS = 48
# After that many rounds this smaller share will do. A cell that does not allow even that is then narrowed to
# the times at which the step passes through it, or left out if the step does not.
_TOLERABLE = 0.5
_MOST_ROUNDS = 96
# The paving goes a little beyond the ceiling, so that its edge does not cut short a step that is allowed.
_BEYOND = 1.02


class Question(NamedTuple):
    """What the search is told about one sample."""

    now: Array
    run: Interval  # the times to cover
    longest: Array  # the longest step of any use
    bound: Callable[[Interval, Interval], Array]  # on |g''| over a cell (tau, time); NaN for none
    value: Callable[[Array, Array], Array]  # |g''| at a point
    is_foreign: Callable[[Array], Array]  # whether cells around this time may be left out
    step: Callable[[Array | float], Array]  # that a bound b allows; it falls as b rises


class _Cells(NamedTuple):
    """The columns of a table with one row a cell. As one array it compiles much faster than as many."""

    begin: Real
    end: Real
    earliest: Real
    latest: Real
    bound: Real  # 0 for a cell that is left out
    step: Real  # that the bound allows
    on_line: Real
    ceiling: Real  # that one point of the cell imposes


class _State(NamedTuple):
    table: Real
    ceiling: Real
    rounds: Real
    worst: Real  # the row that allows least
    allowed: Real


def pave(question: Question) -> tuple[Array, Array]:
    """b and the reach: |g''| <= b for tau <= reach. The reach is 0 if nothing could be bounded."""
    whole = jnp.stack(_Cells(0.0, question.longest, *question.run, np.inf, 0.0, 1.0, np.inf))
    unused = np.array(_Cells(0.0, 0.0, 0.0, 0.0, 0.0, np.inf, 0.0, np.inf))
    table = jnp.where(jnp.arange(1 + _MOST_ROUNDS * (_PARTS - 1))[:, None] == 0, whole, unused)

    def unfinished(state: _State) -> Array:
        goal = jnp.where(state.rounds < _ROUNDS, _CLOSE, _TOLERABLE) * state.ceiling
        return (state.allowed < goal) & (state.rounds < _MOST_ROUNDS)

    start = _State(table, jnp.minimum(question.longest, question.step(0.0)), 0, 0, 0.0)
    state = jax.lax.while_loop(unfinished, lambda state: _refined(question, state), start)
    cells = _Cells(*state.table.T)
    bounds = jnp.where(_given_up(cells, state), 0.0, cells.bound)
    b = jnp.max(jnp.where(cells.begin < jnp.minimum(state.allowed, state.ceiling), bounds, 0.0))
    edge = jnp.minimum(question.longest, _BEYOND * state.ceiling)
    return b, jnp.minimum(edge, jnp.min(jnp.where(bounds > b, cells.begin, np.inf)))


def _given_up(cells: _Cells, state: _State) -> Array:
    return (state.rounds >= _ROUNDS) & (cells.on_line == 0) & (cells.step < _TOLERABLE * state.ceiling)


def _refined(question: Question, state: _State) -> _State:
    """Split the cell that allows least, in tau or in time, whichever lowers the bounds more."""
    cell = _Cells(*jax.lax.dynamic_index_in_dim(state.table, state.worst, keepdims=False))
    tau = Interval(cell.begin, jnp.minimum(cell.end, _BEYOND * state.ceiling))
    time = Interval(cell.earliest, cell.latest)
    is_late = state.rounds >= _ROUNDS

    def candidate(k: Array) -> Array:
        taus = _either(k < _PARTS, ia.part(tau, k, _PARTS), tau)
        times = _either(k < _PARTS, time, ia.part(time, k - _PARTS, _PARTS))
        return jnp.stack(_bounded(question, taus, times, is_late))

    # One at a time: XLA computes each sine once in scalar code, and many times over in vectorised code.
    rows = jax.lax.map(candidate, np.arange(2.0 * _PARTS))
    parts = _Cells(*rows.T)
    ceiling = jnp.minimum(jnp.min(parts.ceiling), state.ceiling)
    # Bounds count by their order of magnitude, and those that already allow the ceiling count alike.
    merits = jnp.log(jnp.clip(parts.step / ceiling, 1e-100, 1.0))
    gain = jnp.sum(merits * np.repeat([1.0, -1.0], _PARTS))
    in_tau = jnp.where(jnp.abs(gain) > 1e-3, gain > 0, tau.hi - tau.lo > time.hi - time.lo)
    is_thin = time.hi - time.lo < 1e-12 * (jnp.abs(time.hi) + tau.hi)
    rows = jnp.where(in_tau | is_thin | is_late, rows[:_PARTS], rows[_PARTS:])
    table = jax.lax.dynamic_update_slice_in_dim(state.table, rows[:1], state.worst, 0)
    table = jax.lax.dynamic_update_slice_in_dim(table, rows[1:], 1 + state.rounds * (_PARTS - 1), 0)
    return _with_worst(state._replace(table=table, ceiling=ceiling, rounds=state.rounds + 1))


def _with_worst(state: _State) -> _State:
    cells = _Cells(*state.table.T)
    allowances = jnp.where(_given_up(cells, state), np.inf, jnp.maximum(cells.begin, cells.step))
    worst = jnp.argmin(allowances)
    return state._replace(worst=worst, allowed=allowances[worst])


def _either(condition: Array, first: Interval, second: Interval) -> Interval:
    return Interval(jnp.where(condition, first.lo, second.lo), jnp.where(condition, first.hi, second.hi))


def _bounded(question: Question, tau: Interval, time: Interval, only_line: Array) -> _Cells:
    line = ia.add(tau, ia.exact(question.now))
    on_line = ~((line.lo > time.hi) | (line.hi < time.lo))
    time = _either(only_line, line.map(lambda end: jnp.clip(end, *time)), time)
    middle = time.lo / 2 + time.hi / 2
    bound = question.bound(tau, time)
    value = question.value(tau.lo, middle)
    foreign = question.is_foreign(middle)
    bound = jnp.where((foreign | only_line) & ~on_line, 0.0, jnp.where(bound >= 0, bound, np.inf))
    step = question.step(bound)
    step = jnp.where((bound < np.inf) & (step >= 0), step, 0.0)
    # A formula can overflow at a point where its enclosure does not, so a value that is NaN tells nothing.
    ceiling = question.step(value)
    ceiling = jnp.where(~foreign & (ceiling > 0), jnp.maximum(tau.lo, ceiling), np.inf)
    return _Cells(*tau, *time, bound, step, on_line.astype(float), ceiling)
