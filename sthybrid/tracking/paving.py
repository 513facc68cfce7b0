"""How `local` finds its segment and its b together, by branch and bound inside the compiled loop.

The plane of (tau, time) is paved with cells, each with a bound on |g''|. A cell allows any step that ends
before it begins, and also the step that its own bound would give. The least of these allowances is safe, so
the cell that sets it is split, until that step is close to the ceiling which values of |g''| at points impose.

The step itself passes only through cells that meet the line time = t_k + tau. Those are never left out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval

_PARTS = 4
_CLOSE = 0.9  # the share of the ceiling that ends the search
_ROUNDS = 48
# After that many rounds a smaller share will do, and cells off the line that still forbid it are left out.
_TOLERABLE = 1 / 8
_MOST_ROUNDS = 96
# The paving goes a little beyond the ceiling, so that its edge does not cut short a step that is allowed.
_BEYOND = 1.02


class Survey(NamedTuple):
    """What the search is told about one sample."""

    now: Any
    run: Interval  # the times to cover
    longest: Any  # the longest step of any use
    bound: Callable[[Interval, Interval], Any]  # on |g''| over cells (tau, time); NaN for none
    probe: Callable[[Any, Any], tuple[Any, Any]]  # |g''| at points (tau, time), and which times are foreign
    step: Callable[[Any], Any]  # that a bound b allows; it falls as b rises


class Cells(NamedTuple):
    tau: Interval
    time: Interval
    bound: Any  # 0 for a cell that is left out
    allowance: Any
    on_line: Any


class _State(NamedTuple):
    cells: Cells
    ceiling: Any
    rounds: Any


def pave(survey: Survey) -> tuple[Any, Any]:
    """b and the reach: |g''| <= b for tau <= reach. The reach is 0 if nothing could be bounded."""
    first = np.arange(1 + _MOST_ROUNDS * (_PARTS - 1)) == 0
    everywhere = lambda value: jnp.full(first.shape, value, float)
    tau = Interval(everywhere(0.0), everywhere(survey.longest))
    unknown = jnp.where(first, np.inf, 0.0), jnp.where(first, 0.0, np.inf)
    cells = Cells(tau, survey.run.map(everywhere), *unknown, jnp.asarray(first))

    def unfinished(state: _State) -> Any:
        goal = jnp.where(state.rounds < _ROUNDS, _CLOSE, _TOLERABLE) * state.ceiling
        return (jnp.min(_allowances(state)) < goal) & (state.rounds < _MOST_ROUNDS)

    start = _State(cells, jnp.minimum(survey.longest, survey.step(0.0)), jnp.zeros((), int))
    state = jax.lax.while_loop(unfinished, lambda state: _refined(survey, state), start)
    allowances, begins = _allowances(state), state.cells.tau.lo
    bounds = jnp.where(_given_up(state), 0.0, state.cells.bound)
    b = jnp.max(jnp.where(begins < jnp.minimum(jnp.min(allowances), state.ceiling), bounds, 0.0))
    edge = jnp.minimum(survey.longest, _BEYOND * state.ceiling)
    return b, jnp.min(jnp.where(bounds > b, jnp.minimum(begins, edge), edge))


def _given_up(state: _State) -> Any:
    cells = state.cells
    return (state.rounds >= _ROUNDS) & ~cells.on_line & (cells.allowance < _TOLERABLE * state.ceiling)


def _allowances(state: _State) -> Any:
    return jnp.where(_given_up(state), np.inf, state.cells.allowance)


def _refined(survey: Survey, state: _State) -> _State:
    """Split the cell that allows least, in tau or in time, whichever lowers the bounds more."""
    worst = jnp.argmin(_allowances(state))
    tau, time = (side.map(lambda end: end[worst]) for side in state.cells[:2])
    tau = Interval(tau.lo, jnp.minimum(tau.hi, _BEYOND * state.ceiling))
    both = lambda first, second: Interval(*map(jnp.append, first, second))
    whole = lambda side: side.map(lambda end: jnp.full(_PARTS, end))
    parts, ceiling = _surveyed(survey, both(_split(tau), whole(tau)), both(whole(time), _split(time)))
    ceiling = jnp.minimum(ceiling, state.ceiling)

    # Bounds count by their order of magnitude, and those that already allow the ceiling count alike.
    steps = jnp.clip(_step(survey, parts.bound), 1e-100 * ceiling, ceiling)
    gain = jnp.sum(jnp.log(steps[:_PARTS] / steps[_PARTS:]))
    in_tau = jnp.where(jnp.abs(gain) > 1e-3, gain > 0, tau.hi - tau.lo > time.hi - time.lo)

    def stored(column: Any, candidates: Any) -> Any:
        chosen = jnp.where(in_tau, candidates[:_PARTS], candidates[_PARTS:])
        column = jax.lax.dynamic_update_slice(column, chosen[:1], (worst,))
        return jax.lax.dynamic_update_slice(column, chosen[1:], (1 + state.rounds * (_PARTS - 1),))

    return _State(jax.tree.map(stored, state.cells, parts), ceiling, state.rounds + 1)


def _split(side: Interval) -> Interval:
    inner = side.lo + (side.hi - side.lo) * (np.arange(1, _PARTS) / _PARTS)
    # Neighbours must share an edge to the last bit, so XLA may not compute it twice.
    inner = jax.lax.optimization_barrier(inner)
    return Interval(jnp.append(side.lo, inner), jnp.append(inner, side.hi))


def _surveyed(survey: Survey, tau: Interval, time: Interval) -> tuple[Cells, Any]:
    """These cells with their bounds, and the ceiling that a point in each imposes."""
    line = ia.add(tau, ia.exact(survey.now))
    on_line = ~((line.lo > time.hi) | (line.hi < time.lo))
    values, foreign = survey.probe(tau.lo, time.lo / 2 + time.hi / 2)
    bounds = survey.bound(tau, time)
    bounds = jnp.where(foreign & ~on_line, 0.0, jnp.where(bounds >= 0, bounds, np.inf))
    allowances = jnp.maximum(tau.lo, _step(survey, bounds))
    # A formula can overflow at a point where its enclosure does not, so a value that is NaN tells nothing.
    ceilings = jnp.where(foreign | ~jnp.isfinite(values), np.inf, jnp.maximum(tau.lo, _step(survey, values)))
    return Cells(tau, time, bounds, allowances, on_line), jnp.min(ceilings)


def _step(survey: Survey, bounds: Any) -> Any:
    steps = survey.step(bounds)
    return jnp.where(jnp.isfinite(bounds) & (steps >= 0), steps, 0.0)
