"""A run that carries derivatives along. The host decides by the values, exactly as it does in a plain run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sthybrid.base.times import is_before
from sthybrid.compiler import jets
from sthybrid.compiler.jets import Form, Jet
from sthybrid.compiler.kernels import remembered
from sthybrid.core.status import Status, has_failed
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.buffers import Buffers, Rows
from sthybrid.hybrid.engine.carry import CLOCK, Carry
from sthybrid.hybrid.engine.claims.sensitivity import Followed
from sthybrid.hybrid.engine.claims.watch import Watch
from sthybrid.hybrid.engine.derivatives.limits import point_of
from sthybrid.hybrid.engine.derivatives.loop import OPTIONS, DifferentiatingSolvers
from sthybrid.hybrid.engine.derivatives.readings import Readings, flat
from sthybrid.hybrid.engine.events.jumping import JumpRows, jump_width
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.timers import Moment
from sthybrid.hybrid.engine.monitors.limits import Limit
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import ENDS, StepRow
from sthybrid.hybrid.engine.run import CompiledLoop, Pace
from sthybrid.hybrid.engine.sized import SizedResult, SizedRun
from sthybrid.hybrid.engine.zeno_edges import after_zeno_edge, zeno_rows
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array


class Seeds(NamedTuple):
    """The numbers of a run, with the directions in which they move."""

    form: Form
    x0: Jet
    p: Jet
    t0: Jet
    t_end: Jet
    times: Jet  # of t_eval
    varying: frozenset[str]  # the names of those that move in any run of this derivative


@dataclass
class _Pace:
    speed: float = 0.0


class DifferentiatedRun(SizedRun):
    """Beside each thing that a plain run keeps, it keeps the jet of that."""

    _kind_of_solvers = DifferentiatingSolvers
    _solvers: DifferentiatingSolvers

    def __init__(self, automaton: Automaton, system: System, rows: int, seeds: Seeds) -> None:
        super().__init__(automaton, system, rows, seeds.times[0])
        self._seeds, self._form = seeds, seeds.form
        # What cannot move is given no derivative at all, since a function of it may have none.
        self._moving_options = {name: getattr(seeds, name) for name in OPTIONS if name in seeds.varying}
        has_events = system.sizes.has_events or system.sizes.has_exits
        self._clock_moves = has_events or "t0" in seeds.varying or "t_end" in seeds.varying

        due = self._form.constant(np.asarray(self.carry.due))
        if system.timers.count:
            due = np.array(self._through(_first_due, {"x": seeds.x0}, self.carry.mode))
        self._start_from(seeds.t0, seeds.x0, due)
        self._first_jumps = self._recent = np.zeros((len(due), 0, jump_width(system.size)))
        self._zeno_point = self._form.unknown(np.zeros(1 + system.size))  # its time, and then its state
        self._readings = Readings(system, self._form, seeds.times, self._settings["t0"])
        self._followed = None
        if automaton.claims:
            self._followed = Followed(Watch.of(automaton, system), system.size, self._form)

    def _start_from(self, t: Jet, x: Jet, due: Jet) -> None:
        """Give a carry that has just been started its derivatives."""
        self._fields = {"t": t, "t_low": np.zeros_like(t), "x": x, "x_low": np.zeros_like(x), "due": due}
        self.carry = self.carry._replace(flowed_on=self.carry.branches)

    def _through(self, stage: Callable[..., object], moving: dict[str, Jet], *fixed: object) -> list[Array]:
        """The parts of stage(system, options, what moves, *fixed)."""
        system = self._system

        def with_options(moving: dict[str, Array], options: Options, *fixed: object) -> tuple[object, None]:
            options = options._replace(**{name: moving[name] for name in OPTIONS if name in moving})
            return stage(system, options, moving, *fixed), None

        key, moving = (stage.__name__, system.key), moving | self._moving_options
        return self._form.through(key, lambda: with_options, moving, self._options, *fixed)[0]

    def advance(self) -> None:
        super().advance()
        if self._followed is not None and self._claims is not None:
            self._followed.catch_up(self._claims)

    def _loop(self) -> tuple[CompiledLoop, Pace]:
        key = "pace of derivatives", self._system.key, fingerprint(self._solvers.solver), self._form
        return self._advanced, remembered(key, _Pace)

    def _advanced(self, c: Carry, options: Options, budget: np.ndarray) -> tuple[Carry, Buffers]:
        """The compiled loop as the host knows it. The derivatives stay here."""
        fields = {name: jet for name, jet in self._fields.items() if self._clock_moves or name not in CLOCK}
        chunk = self._solvers.advanced(self._form, c, budget, fields | self._moving_options)
        self._fields = chunk.fields
        self._keep(chunk.steps, chunk.branches, chunk.jumps)
        full = lambda rows: Rows(rows, np.asarray(len(rows)))
        return chunk.carry, Buffers(
            full(chunk.steps[0]), full(chunk.jumps[0]), full(np.zeros(0)), chunk.passes
        )

    def _keep(self, steps: Jet, branches: np.ndarray, jumps: Jet) -> None:
        """What is needed of these new rows."""
        if len(jumps[0]):
            room = self._rows_wanted - len(self._first_jumps[0])
            self._first_jumps = np.concatenate([self._first_jumps, jumps[:, :room]], axis=1)
            self._recent = np.concatenate([self._recent_jumps(), jumps], axis=1)
        self._readings.add(steps, branches)
        if self._followed is not None:
            self._followed.add(steps)

    def _recent_jumps(self) -> Jet:
        """Those that the record has too."""
        return self._recent[:, len(self._recent[0]) - len(self._recording.recent.t) :]

    def _pass_zeno_point(self, limit: Limit) -> None:
        c, before = self.carry, self._fields
        self._zeno_point = point_of(
            self._form, limit, self._recent_jumps(), int(c.cascade), bool(c.zeno.rebounds)
        )
        super()._pass_zeno_point(limit)
        has_jumped = self.carry.j > c.j
        if not has_jumped:
            return
        t, x, edge = self._zeno_point[:, 0], self._zeno_point[:, 1:], self.carry.effort.edge
        parts = self._through(_after_zeno_edge, {"t": t, "x": x, "due": before["due"]}, edge, c.j)
        after, due = map(np.array, zip(*parts, strict=True))
        self._start_from(t, after, due)

        # The line only stands for the jumps that were skipped, so a state on it has no known derivatives.
        starts = zip(before["t"], self._form.unknown(np.asarray(c.x)), strict=True)
        carries = [c._replace(t=start, x=state) for start, state in starts]
        rows = [zeno_rows(own, int(edge), *point) for own, *point in zip(carries, t, x, after, strict=True)]
        steps, jump = map(np.array, zip(*rows, strict=True))
        self._keep(steps, np.array([flat(c.branches)] * len(steps[0])), jump[:, None])

    def outcome(self) -> SizedResult:
        values = super().outcome()
        fails = has_failed(values.status.name.lower(), self._automaton)
        t, x = self._end_jets()
        if fails:  # the time of a failure tells the user where to look, but how it would move is not known
            t = self._form.unknown(t[0])
        if not fails and values.status != Status.ZENO:
            self._readings.end_at(self._last_instant(), self.carry.branches)
        margin, violated_at = self._claim_jets()
        # A jump that a complete run does not make is not made by nearby runs either.
        jumps = [JumpRows.of(part) for part in self._first_jumps]
        padded = lambda rows: self._padded(np.array(rows), np.nan if fails else 0.0)
        return values._replace(
            t=_joined(values.t, t.copy()),
            x=jets.undefined_with_value(_joined(values.x, x.copy())),
            jump_times=_joined(values.jump_times, padded([part.t for part in jumps])),
            before=_joined(values.before, padded([part.before for part in jumps])),
            after=_joined(values.after, padded([part.after for part in jumps])),
            states=jets.undefined_with_value(_joined(values.states, self._states_of(self._readings))),
            margin=jets.undefined_with_value(_joined(values.margin, margin)),
            violated_at=_joined(values.violated_at, violated_at),
        )

    @property
    def _jump_leaves_end(self) -> bool:
        """Whether the last jump falls on t_end, and moves away from it."""
        moves_alike = np.array_equal(self._fields["t"][1:], self._seeds.t_end[1:])
        return self.status == Status.FINISHED and not moves_alike

    def _end_jets(self) -> tuple[Jet, Jet]:
        if self.status == Status.ZENO:
            return self._zeno_point[:, 0], self._zeno_point[:, 1:]
        if not self._jump_leaves_end:
            return self._fields["t"], self._fields["x"]
        t_end = self._seeds.t_end
        readings = Readings(self._system, self._form, t_end[:, None], self._settings["t0"])
        readings.end_at(self._last_instant(), self.carry.branches)
        return t_end, self._states_of(readings)[:, 0]

    def _claim_jets(self) -> tuple[Jet, Jet]:
        """The smallest margin and the first violation. The result has given the claims their last instant."""
        if self._followed is None or self._claims is None:
            return self._form.unknown(np.nan), self._form.unknown(np.nan)
        self._followed.add(self._last_instant()[:, None])
        self._followed.catch_up(self._claims)
        findings = self._claims.findings
        p = self._seeds.p, "p" in self._seeds.varying
        worst_time = findings.worst.t[np.argmin(findings.margin)]
        if self._jump_leaves_end and not is_before(worst_time, self.carry.t, self._settings["t0"]):
            margin = self._followed.margin_at_end(findings, self._instant(*self._end_jets()), *p)
        else:
            margin = self._followed.margin(findings, *p)
        return margin, self._followed.violated_at(findings, *p)

    def _last_instant(self) -> Jet:
        return self._instant(self._fields["t"], self._fields["x"])

    def _instant(self, times: Jet, states: Jet) -> Jet:
        c, points = self.carry, zip(times, states, strict=True)
        return np.array([StepRow.instant(t, c.j, c.mode, x, ENDS).flat_on_host() for t, x in points])

    def _states_of(self, readings: Readings) -> Jet:
        return readings.states(self._seeds.p, "p" in self._seeds.varying, self.carry.peak)


def _joined(values: Jet, derivatives: Jet) -> Jet:
    """The jet of the `derivatives`, which is changed in place."""
    derivatives[0] = values[0]
    return derivatives


def _first_due(system: System, options: Options, moving: dict[str, Array], mode: Array) -> Array:
    moment = Moment.of(moving["x"], 0, options.seed)._replace(mode=mode)
    return system.timers.first(options.t0, options.p, moment)


def _after_zeno_edge(
    system: System, options: Options, moving: dict[str, Array], edge: Array, j: Array
) -> tuple[Array, Array]:
    counts = Moment.of(moving["x"], 0, options.seed, j).counts
    return after_zeno_edge(
        system, edge, moving["t"], moving["x"], moving["due"], options.t0, options.p, counts
    )
