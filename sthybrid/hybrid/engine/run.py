"""The host's side of a run: start the compiled loop, drain it, and deal with what it cannot settle."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine import endings, zeno
from sthybrid.hybrid.engine.carry import RUNNING, SUSPECT, Carry, Options
from sthybrid.hybrid.engine.loop import Loop
from sthybrid.hybrid.engine.recording import Recording
from sthybrid.hybrid.engine.system import System
from sthybrid.hybrid.engine.traced import is_under_transformation, run_traced
from sthybrid.hybrid.pieces import NODES
from sthybrid.hybrid.result import Result, Status
from sthybrid.numerics.compiling.kernels import kernel
from sthybrid.numerics.compiling.keys import fingerprint
from sthybrid.numerics.interrupts import deferred_interrupt
from sthybrid.numerics.precision import float64

_SECONDS_A_CHUNK = 0.1  # compiled code cannot be interrupted, so each call aims at this long
_FIRST_PASSES, _MOST_PASSES = 256, 1e6  # in one call
_BUFFER_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**17, 16, 4096  # about a megabyte, which stays in the cache
_MOST_BYTES = 4e9
# A run has stalled if this many passes gain less than this share of the span, with no jump, and either many
# of them are rejected or they add little to the time so far. Steps that are short but growing are no stall.
_STALL_PASSES, _STALL_GAIN = 200_000, 1e-7
_MANY_REJECTED, _LITTLE_ADDED = 0.1, 1e-3
_PATIENCE = 8  # after this many false alarms of Zeno behaviour, ever more jumps pass before the next look


@float64
def run_automaton(automaton: Automaton, progress: Callable[[float, int], None] | None = None) -> Any:
    """The Result of the automaton under its own settings, or a TracedResult under a JAX transformation."""
    system = System.of(automaton)
    if system.closes_over_tracers or is_under_transformation(automaton):
        return run_traced(automaton, system)
    with deferred_interrupt(progress) as interrupted:
        return run_until(automaton, interrupted)


def run_until(automaton: Automaton, interrupted: Callable[[float, int], bool]) -> Result:
    """The run of a pinned automaton, which ends early once `interrupted(t, j)` says so."""
    run = _Run(automaton, System.of(automaton))
    while run.status is None:
        run.advance()
        if interrupted(float(run.carry.t), int(run.carry.j)) and run.status is None:
            run.status = Status.INTERRUPTED
    return run.result()


class _Run:
    def __init__(self, automaton: Automaton, system: System) -> None:
        self._automaton, self._settings = automaton, automaton.settings
        solver, automatic = self._settings["solver"], "atol" not in self._settings
        rows = int(np.clip(_BUFFER_NUMBERS // (NODES * system.size), _FEWEST_ROWS, _MOST_ROWS))
        loop = lambda: partial(Loop(system, solver, automatic=automatic).advance, pieces=rows, jumps=rows)
        self._advance = kernel(("loop", system.key, fingerprint(solver), automatic), loop)
        self._system, self._recording = system, Recording(automaton)
        self._options = Options.of(automaton._p, self._settings)
        self.carry = self._start(self._settings["t0"], automaton._x0, self._settings["mode"])
        self.status: Status | None = None
        self._cause = ""
        self._limit: zeno.Limit | None = None
        self._chattered: dict[int, str] = {}  # a warning for each zeno edge that chattering set off
        self._budget, self._false_alarms = _FIRST_PASSES, 0
        self._checkpoint = self.carry
        if any(edge.zeno for edge in automaton.edges):
            self._reset(0, automaton._x0, 0.0)  # compiles now, rather than in the first run to need it

    def advance(self) -> None:
        """Run one chunk, of a length that keeps Ctrl-C prompt."""
        budget = min(self._budget, self._settings["max_steps"] - _passes(self.carry))
        started = time.perf_counter()
        self.carry, buffers = jax.tree.map(
            np.asarray, self._advance(self.carry, self._options, np.asarray(budget))
        )
        rate = buffers.passes / (time.perf_counter() - started)
        self._budget = int(np.clip(rate * _SECONDS_A_CHUNK, max(1, self._budget // 2), _MOST_PASSES))
        self._recording.add(buffers.pieces[: buffers.piece_count], buffers.jumps[: buffers.jump_count])
        if self.carry.status != RUNNING:
            self._settle(int(self.carry.status))
        if self.status is None:
            self._check_limits()

    def result(self) -> Result:
        automaton, c, limit = self._automaton, self.carry, self._limit
        status = Status(self.status or 0)
        t, x = (limit.t, limit.x) if limit is not None and status == Status.ZENO else (float(c.t), c.x)
        return Result(
            status=status.name.lower(),
            message=endings.message(automaton, status, c, limit, self._cause),
            t=t,
            j=int(c.j),
            mode=list(automaton.modes)[int(c.mode)],
            state=automaton._layout.unflatten(x.copy()),
            arc=self._recording.arc(float(c.t), np.asarray(c.x)),
            zeno_time=None if limit is None else limit.t,
            zeno_state=None if limit is None else automaton._layout.unflatten(limit.x.copy()),
            steps=int(c.steps),
            warnings=(*endings.warnings(automaton, self._system, c), *self._chattered.values()),
            model=automaton,
        )

    def _start(self, t: float, x: np.ndarray, mode: str) -> Carry:
        return Carry.start(
            self._system, np.asarray(t), x, list(self._automaton.modes).index(mode), self._options
        )

    def _reset(self, edge: int, x: np.ndarray, t: float) -> np.ndarray:
        reset = kernel(("reset", self._system.key), lambda: self._system.reset)
        return np.asarray(reset(edge, x, t, self._automaton._p))

    def _settle(self, code: int) -> None:
        """Look into a stop of the loop: it may be a Zeno point, and the model may go on from there."""
        c, recent, limit = self.carry, self._recording.recent, None
        if code == Status.ZENO:
            limit = zeno.chatter(recent, int(c.cascade))
        elif code == SUSPECT:
            limit = zeno.geometric(recent)
        elif code == Status.MAX_JUMPS and "max_jumps" not in self._automaton._settings:
            limit = zeno.slow(self._recording.eighths, recent)
            limit = limit if limit is not None and limit.t <= self._settings["t_end"] else None
        if limit is not None:
            self._pass_zeno_point(limit)
        elif code == SUSPECT:
            self._false_alarms += 1
            self.carry = c._replace(
                status=np.asarray(RUNNING),
                quiet_until=np.asarray(c.j + (self._false_alarms // _PATIENCE) ** 2),
            )
        else:
            self.status = Status(code)

    def _pass_zeno_point(self, limit: zeno.Limit) -> None:
        c, edges = self.carry, self._automaton.edges
        repeated, self._limit = self._limit is not None and limit.t <= self._limit.t, limit
        place = lambda k: (edges[k].source, self._automaton._paths[k][:-1])
        visited = set(map(place, limit.edges))
        number = next((k for k, edge in enumerate(edges) if edge.zeno and place(k) in visited), None)
        if (
            number is None
            or repeated
            or limit.t > self._settings["t_end"]
            or c.j >= self._settings["max_jumps"]
        ):
            self.status = Status.ZENO
            return
        after = self._reset(number, limit.x, limit.t)
        if not np.all(np.isfinite(after)):
            self.carry, self.status = c._replace(failed_edge=np.asarray(number)), Status.NON_FINITE
            return
        self._recording.add_zeno_jump((float(c.t), np.asarray(c.x)), (limit.t, limit.x), number, after)
        if limit.chatter and not c.rebounds:
            self._chattered.setdefault(number, endings.hidden_chatter(self._automaton, number, limit))
        names = ("steps", "rejections", "peak", "doubtful_at", "undefined_at", "crossings", "conflicts")
        kept = {name: getattr(c, name) for name in names}
        self.carry = self._start(limit.t, after, edges[number].target)._replace(j=np.asarray(c.j + 1), **kept)
        self._false_alarms = 0

    def _check_limits(self) -> None:
        c, then = self.carry, self._checkpoint
        passes = _passes(c) - _passes(then)
        if _passes(c) >= self._settings["max_steps"]:
            self.status = Status.MAX_STEPS
        elif self._recording.bytes > _MOST_BYTES:
            self.status, self._cause = Status.MAX_STEPS, endings.OUT_OF_MEMORY
        elif passes >= _STALL_PASSES:
            self._checkpoint, gained, t0 = c, c.elapsed - then.elapsed, self._settings["t0"]
            labouring = c.rejections - then.rejections > _MANY_REJECTED * passes or gained < _LITTLE_ADDED * (
                c.t - t0
            )
            if c.j == then.j and labouring and gained < _STALL_GAIN * (self._settings["t_end"] - t0):
                self.status, self._cause = Status.STEP_FAILURE, endings.STALLED


def _passes(c: Carry) -> int:
    """The steps tried so far."""
    return int(c.steps + c.rejections)
