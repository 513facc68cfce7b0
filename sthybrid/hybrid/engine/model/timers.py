"""The edges `at`, `every` and `after`. Each is the guard t >= due, and every jump brings `due` up to date."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import EDGE_TIMES, is_traced
from sthybrid.base.times import rounding_of_time
from sthybrid.hybrid.automaton import Automaton, Edge
from sthybrid.hybrid.engine.model.functions import scalar
from sthybrid.hybrid.engine.model.wiring import EXITS, numbered, rounded_up
from sthybrid.hybrid.resets import jumping
from sthybrid.numerics.draws import draws
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import TINY, Array, add
from sthybrid.numerics.tracing.functions import trace, with_arguments
from sthybrid.numerics.tracing.instant import at_instant, on_clock
from sthybrid.numerics.tracing.mistakes import FIXED_KEY, draws_with_fixed_key
from sthybrid.numerics.tracing.rounding import Rounded, given
from sthybrid.numerics.tracing.singular import safely
from sthybrid.numerics.tracing.switches import STEPS, may_switch
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun

NEVER = 1e150  # finite, and so is its square
_DRAWS_APART = 2**16  # each wait numbers its draws from a multiple of this, so that none repeats a reset's


class Moment(NamedTuple):
    """Where waits start, for those that read the state or draw."""

    x: Array
    mode: Array
    counts: Array  # the seed, and the number of jumps so far

    @classmethod
    def of(cls, x: Array, mode: Array | int, seed: Array | float, j: Array | int = 0) -> "Moment":
        xp: Any = jnp if is_traced(seed) else np
        return cls(x, np.asarray(mode), xp.asarray([seed, j], float))


class Timers:
    """One timer for each timed edge and its copies in a composition. `of_edge` is -1 for other edges.

    Suppose that two edges, off → on and on → off, both have `every = 1`. At t = 1 only the first must fire.
    So an edge that changes the mode uses up the tick for all the timers that share its number in `groups`.
    """

    def __init__(self, automaton: Automaton) -> None:
        timed = {
            path: edge for edge, path in zip(automaton.edges, automaton.paths, strict=True) if edge.timing
        }
        numbers = {path: number for number, path in enumerate(timed)}
        self.of_edge = np.array([numbers.get(path, -1) for path in automaton.paths] or [-1])
        self._edges = list(timed.values())
        self._resets_restart = automaton.conduct.resets_restart_waits
        self.schedules = [_schedule(automaton, edge) for edge in self._edges]
        self.waits = {
            k: _wait(automaton, edge, k) for k, edge in enumerate(self._edges) if edge.has_varying_wait
        }
        # A fingerprint does not tell one closed-over tracer from another.
        same = lambda schedule: (fingerprint(schedule), *map(id, filter(is_traced, schedule.consts)))
        keys = [
            (path[:-1], edge.timing, same(schedule)) if edge.timing != "after" else path
            for (path, edge), schedule in zip(timed.items(), self.schedules, strict=True)
        ]
        self.groups = numbered(keys)
        self.count, modes = len(numbers), list(automaton.modes)
        self.is_running = np.zeros((len(modes), self.count), bool)
        self._spends = np.zeros((len(self.of_edge), self.count), bool)  # the ticks that each edge uses up
        for k, (edge, number) in enumerate(zip(automaton.edges, self.of_edge, strict=False)):
            if number >= 0:
                self.is_running[modes.index(edge.source), number] = True
                self._spends[
                    k, self.groups == self.groups[number] if edge.source != edge.target else number
                ] = True
        self.kinds = [edge.timing for edge in self._edges]
        # `due` has an entry for each timer, then a tally for each, and then padding. The tally of an `after`
        # is what its sum has lost to rounding. That of an `at` is how many of its times were used up when it
        # last fired, which tells apart the copies of a time that is listed twice.
        self._tallies = self.count if {"after", "at"} & set(self.kinds) else 0
        self.size = rounded_up(self.count + self._tallies, EXITS)

    def draws_in(self, mode: int) -> bool:
        """Whether a wait of this mode is random."""
        return any(draws(traced) for k, traced in self.waits.items() if self.is_running[mode, k])

    def check_waits(self, due: np.ndarray) -> None:
        for k in self.waits:
            if np.isnan(due[k]):
                raise ModelError(
                    f"Edge {self._edges[k].name!r}: after is negative or undefined as its wait starts."
                )

    def check(self, values: list[np.ndarray]) -> None:
        """Raise a ModelError unless the numbers of each timer have a meaning."""
        for edge, value in zip(self._edges, values, strict=True):
            for k, number in enumerate(value.ravel().tolist()):
                key = "first" if k and edge.first is not None else str(edge.timing)
                EDGE_TIMES[key](f"Edge {edge.name!r}: {key}", number)

    def first(self, t0: Array, p: Array, moment: Moment) -> Array:
        """The times that are due at the start of a run."""
        none = np.zeros(self.count, bool)
        return self._due(self._blank, none, ~none, (t0, 0.0), t0, t0, p, moment)

    def with_tallies(self, saved: np.ndarray) -> np.ndarray:
        """The `due` of a saved run, which may have padding in place of the tallies, or end before them."""
        due = np.append(saved, np.full(self.size, NEVER))[: self.size]
        return np.where((due == NEVER) & (self._blank == 0), 0.0, due)

    @property
    def _blank(self) -> np.ndarray:
        """`due` before any time has come."""
        blank = np.full(self.size, -NEVER)
        blank[self.count : self.count + self._tallies] = 0.0
        return blank

    def after_jump(
        self,
        due: Array,
        mode: Array,
        edge: Array,
        t: Array,
        t0: Array,
        p: Array,
        moment: Moment,
        has_reset: Array | bool = True,
    ) -> Array:
        """Those after a jump from `mode`. An `after` starts when its mode is entered, and when it fires.

        `has_reset` tells whether the jump has changed the state.
        """
        if not self.count:
            return due
        fired, own = jnp.asarray(self._spends)[edge], jnp.asarray(self.of_edge)[edge]
        start: Any = t, 0.0
        if "after" in self.kinds:
            # A chain of such edges adds up their lengths, and must not gather the rounding of each sum.
            is_wait = jnp.any(fired & np.array([kind == "after" for kind in self.kinds]))
            start = jnp.where(own >= 0, due[own], t), jnp.where(is_wait, due[self.count + own], 0.0)
        if "at" in self.kinds:
            due = self._tallied(due, fired, own, rounding_of_time(t, t0), p)
        due = jnp.where(jnp.pad(fired, (0, self.size - self.count)), due[own], due)
        restarts = fired | ~jnp.asarray(self.is_running)[mode]
        if self._resets_restart:
            restarts |= has_reset
        return self._due(due, fired, restarts, start, t, t0, p, moment)

    def _tallied(self, due: Array, fired: Array, own: Array, slack: Array, p: Array) -> Array:
        """`due` with one more time used up in each list that has `fired` with the timer `own`."""
        tick, tally = due[own], due[self.count + own]
        for k, (kind, times) in enumerate(zip(self.kinds, self.values(p), strict=True)):
            if kind == "at":
                used = jnp.maximum(tally, _count(times < tick - slack)) + 1
                is_its_tally = np.arange(self.size) == self.count + k
                due = jnp.where(is_its_tally & fired[k], jnp.maximum(due, used), due)
        return due

    def later(self, due: Array, t: Array, t0: Array, p: Array) -> Array:
        """`due` without the ticks before t."""
        none = np.zeros(self.count, bool)
        return self._due(due, none, none, (t, 0.0), t, t0, p)

    def after_change(
        self, due: Array, mode: Array, t: Array, t0: Array, old: Array, p: Array, moment: Moment
    ) -> Array:
        """Those after a pause at t in `mode`, where p replaces `old`. A tick that is over stays so."""
        none, slack = np.zeros(self.count, bool), rounding_of_time(t, t0)
        afresh = lambda t, p: self.later(self._blank, t, t0, p)
        is_over = (afresh(t, old) <= t + slack) & (due > t + slack)
        from_now, from_later = afresh(t, p), afresh(t + 2 * slack + TINY, p)
        for k, (kind, was, value) in enumerate(zip(self.kinds, *map(self.values, (old, p)), strict=True)):
            has_changed, skips = jnp.any(value != was), is_over[k]
            if kind == "at":
                # The pause may lie between the copies of one time. Those that have fired stay used up.
                fired_now = jnp.maximum(due[self.count + k] - _count(was < t - slack), 0.0)
                used, so_far = _count(value < t - slack) + fired_now, _count(value <= t + slack)
                skips |= used >= so_far
                is_its_tally = np.arange(self.size) == self.count + k
                due = jnp.where(is_its_tally & has_changed, jnp.minimum(used, so_far), due)
            if kind == "after":
                new = jnp.maximum(due[k] + (value - was), t)
            else:
                new = jnp.where(skips, from_later[k], from_now[k])
            due = jnp.where((np.arange(self.size) == k) & has_changed, new, due)
        return self._due(due, none, ~jnp.asarray(self.is_running)[mode], (t, 0.0), t, t0, p, moment)

    def _due(
        self,
        due: Array,
        fired: Array,
        restarts: Array,
        start: Any,
        t: Array,
        t0: Array,
        p: Array,
        moment: Moment | None = None,
    ) -> Array:
        missed = t - rounding_of_time(t, t0)
        new: list[Array] = []
        tallies: list[Any] = [np.zeros(1)] * self._tallies
        for k, (kind, value) in enumerate(zip(self.kinds, self.values(p), strict=True)):
            if kind == "after":
                wait = self._wait_at(k, moment, t, t0, p) if moment and k in self.waits else value
                high, low = add(start[0], start[1], wait)
                following = jnp.where(restarts[k], high, due[k])
                tallies[k] = jnp.where(restarts[k], low, due[self.count + k])[None]
            elif kind == "every":
                period, origin, least = (value[0], value[1], 0) if value.shape else (value, t0, 1)
                ticks = jnp.where(
                    fired[k], jnp.round((due[k] - origin) / period) + 1, jnp.ceil((missed - origin) / period)
                )
                following = jnp.where(
                    fired[k] | (due[k] < missed), origin + jnp.maximum(ticks, least) * period, due[k]
                )
            else:
                passed, used = due[k] + rounding_of_time(t, t0), due[self.count + k]
                is_ahead = jnp.where(fired[k], value > passed, value >= jnp.maximum(missed, due[k]))
                following = jnp.min(jnp.where(is_ahead, value, NEVER), initial=NEVER)
                is_listed_again = fired[k] & (_count(value <= passed) > used)
                following = jnp.where(is_listed_again, due[k], following)
                tallies[k] = used[None]
            new.append(following[None])
        return jnp.concatenate([*new, *tallies, np.full(self.size - len(new + tallies), NEVER)])

    def _wait_at(self, k: int, moment: Moment, t: Array, t0: Array, p: Array) -> Array:
        """NaN if it has no meaning, which ends the run. Outside its modes the formula does not matter."""
        traced = self.waits[k]
        p = p[: traced.in_avals[2].size]
        if may_switch(traced, STEPS):  # as in a reset, rounding must not choose the branch
            at = given(moment.x), on_clock(t, t0), given(p), Rounded(moment.counts)
            wait = at_instant(traced, at, {})
        else:
            wait = safely(traced)(moment.x, t, p, moment.counts)
        wait = jnp.where(wait >= 0, jnp.minimum(wait, NEVER), np.nan)
        return jnp.where(jnp.asarray(self.is_running)[moment.mode, k], wait, NEVER)

    def values(self, p: Array) -> list[Array]:
        """The delay, the times or the period of each, or 0 for `waits`. A first tick follows its period."""
        return [jaxpr_as_fun(schedule)(p[: schedule.in_avals[0].size])[0] for schedule in self.schedules]


def _count(flags: Array) -> Array:
    return jnp.sum(jnp.where(flags, 1.0, 0.0))


def _schedule(automaton: Automaton, edge: Edge) -> ClosedJaxpr:
    layout = automaton.spec.parameter_layout
    what = lambda key: f"Edge {edge.name!r}: {key}, as a function of p,"

    def read(key: str, p: Array) -> Array:
        times = 0.0 if edge.has_varying_wait else getattr(edge, key)
        if callable(times):
            times = with_arguments(times, what(key), most=1)(layout.unflatten(p))
        value = jnp.asarray(times, float)
        if key != "at" and value.size != 1:
            raise ModelError(f"Edge {edge.name!r}: {key} must be one number, not {value.size}.")
        return value.ravel() if key == "at" else value.reshape(())

    def flat(p: Array) -> Array:
        value = read(str(edge.timing), p)
        return value if edge.first is None else jnp.stack([value, read("first", p)])

    return trace(flat, what(edge.timing), (layout.size,))


def _wait(automaton: Automaton, edge: Edge, timer: int) -> ClosedJaxpr:
    """An `after` that varies, as a function of (x, t, p) and the `counts` of a moment."""
    states, parameters = automaton.spec.layout, automaton.spec.parameter_layout
    what = f"The wait of edge {edge.name!r}"

    def flat(x: Array, t: Array, p: Array, counts: Array) -> Array:
        with jumping(counts[0], counts[1], None, first_draw=_DRAWS_APART * (timer + 1)):
            wait = with_arguments(edge.after, what)(states.unflatten(x), t, parameters.unflatten(p))
        return scalar(wait, what, boolean=False)

    traced = trace(flat, what, (states.size,), (), (parameters.size,), (2,), unfolds=True)
    if draws_with_fixed_key(traced):
        raise ModelError(f"{what} {FIXED_KEY}")
    return traced
