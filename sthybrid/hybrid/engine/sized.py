"""A plain run as a transformation of JAX needs it, with results whose sizes are known beforehand."""

from typing import NamedTuple

import numpy as np

from sthybrid.compiler.jets import Form, Jet
from sthybrid.core.arc import record_of
from sthybrid.core.status import Status, has_failed
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.events.jumping import jump_width
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.recording import Recording
from sthybrid.hybrid.engine.run import Running


class SizedResult(NamedTuple):
    """The fields of a `TracedResult`, with flat states. What the run has not reached is NaN."""

    status: Status
    j: int
    mode: int
    holds: bool
    edges: np.ndarray  # of the jumps that are recorded
    t: Jet
    x: Jet
    jump_times: Jet
    before: Jet
    after: Jet
    states: Jet
    margin: Jet
    violated_at: Jet

    @classmethod
    def refused(cls, automaton: Automaton, rows: int, time_count: int, form: Form) -> "SizedResult":
        """That of a run that cannot start."""
        size, settings = automaton.spec.layout.size, automaton.settings
        none = lambda *shape: np.full((form.parts, *shape), np.nan)
        return cls(
            status=Status.NON_FINITE,
            j=0,
            mode=list(automaton.modes).index(settings["mode"]),
            holds=False,
            edges=np.zeros(0, int),
            t=form.unknown(float(settings["t0"])),
            x=none(size),
            jump_times=none(rows),
            before=none(rows, size),
            after=none(rows, size),
            states=none(time_count, size),
            margin=none(),
            violated_at=none(),
        )

    def as_far_as_it_matches(self, other: "SizedResult") -> "SizedResult":
        """With no derivatives for what belongs to another course than that of the same run in `other`.

        Each direction has steps of its own. So it may compute one jump more on the way to a Zeno point.
        """
        count = min(len(self.edges), len(other.edges))
        same = int(np.argmin(np.append(self.edges[:count] == other.edges[:count], False)))
        lost: dict[str, slice | tuple[slice, slice]] = {}
        if not same == len(self.edges) == len(other.edges):
            lost |= dict.fromkeys(("jump_times", "before", "after"), np.s_[1:, same:])
        if (self.status, self.mode) != (other.status, other.mode):
            lost |= dict.fromkeys(("t", "x", "states", "margin", "violated_at"), np.s_[1:])
        changed = {name: getattr(self, name).copy() for name in lost}
        for name, place in lost.items():
            changed[name][place] = np.nan
        return self._replace(**changed)


class SizedRun(Running):
    """It keeps its first `rows` jumps, and the states at these `times`, which may lie anywhere."""

    def __init__(self, automaton: Automaton, system: System, rows: int, times: np.ndarray) -> None:
        self._rows_wanted, self._times_wanted = rows, times
        self._first = Recording(automaton, "jumps")
        super().__init__(automaton, system, None)

    def _times_to_read(self) -> np.ndarray:
        return self._times_wanted

    @property
    def _recordings(self) -> list[Recording]:
        is_full = self._first.bytes >= self._rows_wanted * jump_width(self._system.size) * np.float64().nbytes
        return super()._recordings if is_full else [*super()._recordings, self._first]

    def outcome(self) -> SizedResult:
        """Once it has ended."""
        assert self.status is not None
        result, automaton = self.result(dict), self._automaton
        t, x = self._end()
        first = self._first.arc(t, x)
        assert first is not None
        record = record_of(first)
        margin = min((claim.margin for claim in result.claims), default=np.nan)
        if has_failed(result.status, automaton):
            x, margin = np.full_like(x, np.nan), np.nan
        return SizedResult(
            status=self.status,
            j=result.j,
            mode=int(self.carry.mode),
            holds=result.verdict == "holds",
            edges=record.edges[: self._rows_wanted],
            t=np.array([t]),
            x=x[None],
            jump_times=self._padded(record.times[None, 1:-1]),
            before=self._padded(record.ends[None, :-1]),
            after=self._padded(record.starts[None, 1:]),
            states=self._rows[None],
            margin=np.array([margin]),
            violated_at=np.array([result.violated_at], float),
        )

    def _padded(self, rows: Jet, fill: float = np.nan) -> Jet:
        padded = np.zeros(
            (len(rows), self._rows_wanted, *rows.shape[2:])
        )  # which costs nothing until it is read
        if fill != 0:
            padded[:] = fill
        padded[:, : rows.shape[1]] = rows[:, : self._rows_wanted]
        return padded
