"""The host's side of a run: start the compiled loop, drain it, and deal with what it cannot settle."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from sthybrid.compiler.kernels import kernel, noting_compilers
from sthybrid.core.arc import Arc
from sthybrid.core.chosen import chosen_times, fill
from sthybrid.core.claims import Claim
from sthybrid.core.status import Status
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine import endings
from sthybrid.hybrid.engine.buffers import Buffers
from sthybrid.hybrid.engine.carry import Carry, Pause
from sthybrid.hybrid.engine.claims.host import Claims
from sthybrid.hybrid.engine.events.jumping import JumpRows
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.timers import Moment
from sthybrid.hybrid.engine.monitors import growth, limits
from sthybrid.hybrid.engine.monitors.effort import RecentWork
from sthybrid.hybrid.engine.monitors.entries import Entries
from sthybrid.hybrid.engine.monitors.ticks import Ticks
from sthybrid.hybrid.engine.options import HANDS_OVER, RUNNING, SUSPECT, Options
from sthybrid.hybrid.engine.recording import Recording
from sthybrid.hybrid.engine.rows import ENDS, StepRow
from sthybrid.hybrid.engine.solvers import Solvers
from sthybrid.hybrid.engine.steps.control import UNRESTRAINED, Restraint
from sthybrid.hybrid.engine.zeno_edges import after_zeno_edge, zeno_rows
from sthybrid.hybrid.result import Result
from sthybrid.numerics.interrupts import abandonable
from sthybrid.numerics.precision import Array

R = TypeVar("R", bound="Running")
_SECONDS_A_CHUNK = 0.1  # compiled code cannot be interrupted, so each call aims at this long
_FIRST_PASSES, _MOST_PASSES = 256, 1e6  # in one call, before its speed is known and at 0.1 µs a pass
_PART = 16e6  # bytes of the record that chosen times read at once
_MOST_BYTES = 4e9  # of record, which is half the memory of a small laptop
# A run has stalled if this many passes gain less than this share of the span, with no jump, and either many
# of them are rejected or they add little to the time so far. Steps that are short but growing are no stall.
_STALL_PASSES, _STALL_GAIN = 200_000, 1e-7
_MANY_REJECTED, _LITTLE_ADDED = 0.1, 1e-3
_PATIENCE = 8  # after this many false alarms of Zeno behaviour, ever more jumps pass before the next look


CompiledLoop = Callable[[Carry, Options, np.ndarray], tuple[Carry, Buffers]]


class Pace(Protocol):
    """What outlasts a run, and tells the next how fast its loop is."""

    speed: float  # in passes a second


def run_until(automaton: Automaton, interrupted: Callable[[float, int], bool], old: Any = None) -> Result:
    """The run of a pinned automaton, which ends early once `interrupted(t, j)` says so.

    Given an `old` result, it starts from the pause of that. Its arc and its sliding are then the new part.
    """
    with noting_compilers() as compilers:
        return ended(partial(Running, automaton, System.of(automaton), old), interrupted).result(compilers)


def ended(start: Callable[[], R], interrupted: Callable[[float, int], bool] = lambda t, j: False) -> R:
    """The run that `start` makes, at its end. It starts again if its steps turn out to have been too long."""
    run, is_new, restraint = start(), True, UNRESTRAINED
    while run.status is None:
        with abandonable():
            if is_new:
                run.prepare(restraint)
            run.advance()
        is_new = False
        if interrupted(float(run.carry.t), int(run.carry.j)) and run.status is None:
            run.status = Status.INTERRUPTED
        elif run.stricter is not None:
            restraint = run.stricter
            run, is_new = start(), True
    return run


class Running:
    """A run under way. It has ended once it has a `status`."""

    _kind_of_solvers = Solvers

    def __init__(self, automaton: Automaton, system: System, old: Result | None) -> None:
        self._automaton, self._settings = automaton, automaton.settings
        self._system, self._recording = system, Recording(automaton, self._settings["keep"])
        self._times = self._times_to_read()
        self._rows = np.full((0 if self._times is None else len(self._times), system.size), np.nan)
        # Chosen times read the arc part by part, whatever is kept of it.
        self._unread = Recording(automaton, "arc") if len(self._rows) else None
        keep = "arc" if self._unread else self._settings["keep"]
        settings = {**self._settings, "keep": keep, "jumps_at_end": automaton.conduct.jumps_at_end}
        self._options = Options.of(automaton.spec.p, settings, bool(automaton.claims))
        due = self._first_due(is_resumed=old is not None)
        self._monitors: tuple[Ticks, Entries] = Ticks(system), Entries(system)
        self.carry = self._start(self._settings["t0"], automaton.spec.x0, self._settings["mode"], due)
        self._pause = old.pause if old and old.pause else Pause(self.carry, np.zeros(0))
        self.carry = self._pause.carry
        for recording in self._recordings if old else ():
            recording.going_on(self._pause)
        self._claims: Claims | None = None
        if automaton.claims:
            self._claims = Claims(automaton, system, self._options, self._pause, old.claims if old else ())
        self._solvers = self._kind_of_solvers(
            automaton, system, self.carry, self._options, old.solvers if old else None
        )
        self.status: Status | None = None
        self.stricter: Restraint | None = None  # once this is set, the run is void
        self._cause = ""
        self._limit: limits.Limit | None = None
        self._chattered: dict[int, str] = {}  # a warning for each zeno edge that chattering set off
        self._budget, self._false_alarms = _FIRST_PASSES, 0
        self._reviewed, self._reviews, self._unstalled = self.carry, 0, self.carry
        if any(edge.zeno for edge in automaton.edges):
            self._after_zeno_edge(0, self._settings["t0"], automaton.spec.x0)  # compiles now, ahead of need

    def _times_to_read(self) -> np.ndarray | None:
        """Those of t_eval, unless the result can read them from its own arc."""
        return None if self._settings["keep"] == "arc" else chosen_times(self._settings)

    def _first_due(self, is_resumed: bool) -> np.ndarray:
        """A resumed run has its timers running already, and only their numbers are checked."""
        spec, system = self._automaton.spec, self._system
        moment = Moment.of(spec.x0, system.modes.index(self._settings["mode"]), self._options.seed)
        due, values = system.first_due(self._options.t0, spec.p, moment)
        system.timers.check(values)
        if not is_resumed:
            system.timers.check_waits(due)
        return due

    def prepare(self, restraint: Restraint) -> None:
        """Choose the first solver, which may take compiling."""
        self._solvers.restraint = restraint
        self.carry = self._solvers.prepared(self.carry)

    def advance(self) -> None:
        """Run one chunk, of a length that keeps Ctrl-C prompt."""
        loop, pace = self._loop()
        budget = max(self._budget, min(pace.speed * _SECONDS_A_CHUNK, _MOST_PASSES) if pace else 0)
        budget = min(budget, self._until_review(), self._steps_left(), self._solvers.passes_left(self.carry))
        started = time.perf_counter()
        self.carry, buffers = loop(self.carry, self._options, np.asarray(int(budget)))
        speed = int(buffers.passes) / (time.perf_counter() - started)
        self._budget = int(min(max(speed * _SECONDS_A_CHUNK, 1, self._budget // 2), _MOST_PASSES))
        if pace:
            pace.speed = speed
        if self._solvers.solver == "radau":
            steps = buffers.pieces.filled
            self.stricter = growth.restraint_for(self._system, self._options, steps, self._solvers.restraint)
        for recording in self._recordings:
            recording.add(buffers.pieces.filled, buffers.jumps.filled)
            recording.add_slides(buffers.slides.filled)
        if self._claims is not None:
            self._claims.add(buffers.pieces.filled)
        for monitor in self._monitors if buffers.jumps.used else ():
            monitor.add(JumpRows.of(buffers.jumps.filled))
        if self.carry.status != RUNNING:
            self._settle(int(self.carry.status))
        if self.status is None:
            self._review()
        if self.status is None and self._unread and self._unread.bytes > _PART:
            self._read()

    def _loop(self) -> tuple[CompiledLoop, Pace | None]:
        return self._solvers.loop, self._solvers.shared

    def _read(self) -> None:
        t, x = float(self.carry.t), np.array(self.carry.x)
        if self._unread is None or (arc := self._unread.arc(t, x)) is None:
            return
        if self._times is not None:
            fill(self._rows, arc, self._times, self._settings["t0"])
        self._unread = self._unread.from_here(t, x, int(self.carry.mode))

    @property
    def _recordings(self) -> list[Recording]:
        return [self._recording, *filter(None, [self._unread])]

    def result(self, compilers: Callable[[], dict[str, Any]]) -> Result:
        automaton, c, limit = self._automaton, self.carry, self._limit
        status = Status(self.status or 0)
        t, x = self._end()
        if status == Status.STOPPED:
            self._cause = endings.by_edge(automaton, c.effort.edge)
        if status == Status.NON_FINITE:
            self._cause = endings.stray_index(automaton, self._system, c, self._options)
        watched = [text for monitor in self._monitors for text in monitor.warnings()]
        warnings = tuple(dict.fromkeys([*self._pause.warnings, *watched, *self._chattered.values()]))
        j = c.j + self._pause.by_hand
        self._read()
        arc, sliding = self._recording.arc(float(c.t), np.asarray(c.x)), self._recording.sliding(float(c.t))
        claims, accuracy = self._found_of_claims(status, arc, sliding)
        cause = self._cause or endings.cause(automaton, status, c, limit)
        return Result(
            status=status.name.lower(),
            message=endings.message(automaton, status, c._replace(j=j), cause),
            cause=cause,
            kept_states=None if self._times is None else self._rows,
            t=t,
            j=int(j),
            mode=list(automaton.modes)[int(c.mode)],
            state=automaton.spec.layout.unflatten(x.copy()),
            arc=arc,
            zeno_time=None if limit is None else limit.t,
            zeno_state=None if limit is None else automaton.spec.layout.unflatten(limit.x.copy()),
            steps=int(c.effort.steps),
            warnings=(*c.notes.warnings(self._system), *warnings),
            sliding=sliding,
            model=automaton,
            solvers=self._solvers.steps(c),
            claims=claims,
            pause=self._recording.pause(c, warnings, self._pause.by_hand, accuracy),
            **compilers(),
        )

    def _end(self) -> tuple[float, np.ndarray]:
        if self._limit is not None and self.status == Status.ZENO:
            return self._limit.t, self._limit.x
        return float(self.carry.t), np.asarray(self.carry.x)

    def _found_of_claims(
        self, status: Status, arc: Arc | None, sliding: np.ndarray | None
    ) -> tuple[tuple[Claim, ...], dict[str, np.ndarray] | None]:
        """The claims of the result, and what they need in order to go on."""
        if self._claims is None:
            return (), None
        c = self.carry
        self._claims.add(StepRow.instant(c.t, c.j, c.mode, c.x, ENDS).flat_on_host()[None])
        whole_arc = arc if self._settings["keep"] == "arc" else None
        return self._claims.found(status.name.lower(), whole_arc, sliding)

    def _start(self, t: float, x: np.ndarray, mode: str, due: Array) -> Carry:
        return Carry.start(
            self._system, np.asarray(t), x, list(self._automaton.modes).index(mode), self._options, due
        )

    def _after_zeno_edge(self, edge: int, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The state and the timers after a jump from this limit."""
        jump = kernel(("zeno edge", self._system.key), lambda: partial(after_zeno_edge, self._system))
        counts = np.array([self._options.seed, self.carry.j], float)
        after, due = jump(np.asarray(edge), t, x, self.carry.due, self._options.t0, self._options.p, counts)
        return np.asarray(after), np.asarray(due)

    def _settle(self, code: int) -> None:
        """Look into a stop of the loop: it may be a Zeno point, and the model may go on from there."""
        c, recent, limit = self.carry, self._recording.recent, None
        if code == HANDS_OVER:
            self.carry = self._solvers.handed_over(c)
            self._budget = min(self._budget, self._solvers.passes_worth(_FIRST_PASSES))
            return
        if code == Status.ZENO:
            limit = limits.chatter(recent, int(c.cascade))
        elif code == SUSPECT:
            limit = limits.geometric(recent)
        elif code == Status.MAX_JUMPS and "max_jumps" not in self._automaton.spec.given:
            limit = limits.slow(self._recording.eighths, recent)
            limit = limit if limit is not None and limit.t <= self._settings["t_end"] else None
        if limit is not None:
            self._pass_zeno_point(limit)
        elif code == SUSPECT:
            self._false_alarms += 1
            quiet_until = np.asarray(c.j + (self._false_alarms // _PATIENCE) ** 2)
            self.carry = c._replace(status=np.asarray(RUNNING), zeno=c.zeno._replace(quiet_until=quiet_until))
        else:
            self.status = Status(code)

    def _pass_zeno_point(self, limit: limits.Limit) -> None:
        c, edges = self.carry, self._automaton.edges
        repeated, self._limit = self._limit is not None and limit.t <= self._limit.t, limit
        place = lambda k: (edges[k].source, self._automaton.paths[k][:-1])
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
        after, due = self._after_zeno_edge(number, limit.t, limit.x)
        if not np.all(np.isfinite(after)) or np.isnan(due).any():
            self.carry = c._replace(failure=c.failure._replace(edge=np.asarray(number)))
            self.status = Status.NON_FINITE
            return
        self._record_zeno_jump(limit, number, after)
        if limit.chatter and not c.zeno.rebounds:
            self._chattered.setdefault(number, endings.hidden_chatter(self._automaton, number, limit))
        self.carry = self._start(limit.t, after, edges[number].target, due)._replace(
            j=np.asarray(c.j + 1),
            peak=c.peak,
            effort=c.effort._replace(edge=np.asarray(number)),
            notes=c.notes,
        )
        self.carry = self._solvers.prepared(self.carry)
        self._false_alarms, self.status = 0, Status.STOPPED if edges[number].stop else None

    def _record_zeno_jump(self, limit: limits.Limit, edge: int, after: np.ndarray) -> None:
        steps, jump = zeno_rows(self.carry, edge, limit.t, limit.x, after)
        for recording in self._recordings:
            recording.add_zeno_jump(steps, jump)
        if self._claims is not None:
            self._claims.add(steps)

    def _until_review(self) -> int:
        """Each review comes after twice as many passes as the last."""
        between = min(self._solvers.first_review * 2**self._reviews, _STALL_PASSES)
        return self._reviewed.passes + between - self.carry.passes

    def _steps_left(self) -> int:
        return self._settings["max_steps"] - int(self.carry.effort.steps + self.carry.effort.rejections)

    def _review(self) -> None:
        """End a run that cannot reach t_end."""
        c, stretch = self.carry, RecentWork.between(self._reviewed, self.carry)
        if self._recording.bytes > _MOST_BYTES:
            self._give_up(Status.MAX_STEPS, endings.OUT_OF_MEMORY, stretch)
        elif self._steps_left() <= 0:
            self._give_up(
                Status.MAX_STEPS, f"the run has used max_steps = {self._settings['max_steps']}", stretch
            )
        elif self._until_review() <= 0:
            self._reviewed, self._reviews = c, self._reviews + 1
            if self._has_stalled():
                self._give_up(Status.STEP_FAILURE, endings.STALLED, stretch)
        if self.status is None and self._solvers.passes_left(c) <= 0:
            self.carry = self._solvers.with_series(self.carry)

    def _has_stalled(self) -> bool:
        c, then, t0 = self.carry, self._unstalled, self._settings["t0"]
        if (passes := c.passes - then.passes) < _STALL_PASSES:
            return False
        self._unstalled, gained = c, c.elapsed - then.elapsed
        labouring = (
            c.effort.rejections - then.effort.rejections > _MANY_REJECTED * passes
            or gained < _LITTLE_ADDED * (c.t - t0)
        )
        return bool(c.j == then.j and labouring and gained < _STALL_GAIN * (self._settings["t_end"] - t0))

    def _give_up(self, status: Status, cause: str, stretch: RecentWork) -> None:
        is_stiff = self._solvers.is_held_back(self.carry, stretch.step)
        self.status, self._cause = (
            status,
            cause + endings.advice(status, self._solvers.solver, stretch, is_stiff),
        )
