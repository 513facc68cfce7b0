"""Many runs of one small automaton, by the very programs that `simulate` would call for each.

A run is *clean* if it ends before the host's first review, and leaves the host nothing to look into or to
warn of. The others are left to `simulate`.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.compiler.repeating import Chains, for_each_row
from sthybrid.core.status import Status
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine import endings
from sthybrid.hybrid.engine.buffers import Buffers
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.claims.accuracy import Accuracy
from sthybrid.hybrid.engine.claims.findings import Findings
from sthybrid.hybrid.engine.claims.reading import ClaimReader, arguments_of, kernel_of
from sthybrid.hybrid.engine.claims.watch import Watch, Watched
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.timers import NEVER, Moment
from sthybrid.hybrid.engine.monitors.entries import Entries
from sthybrid.hybrid.engine.monitors.ticks import Ticks
from sthybrid.hybrid.engine.options import RUNNING, Options
from sthybrid.hybrid.engine.rows import ENDS, FLOWS, StepRow
from sthybrid.hybrid.engine.solvers import Solvers
from sthybrid.hybrid.engine.steps.taylor import order_for


class TooLarge(Exception):
    """The automaton's loop or its claims are no programs, so its runs cannot be a batch."""


class Recorded(NamedTuple):
    """The rows that the loop has written in one run. They are valid until the next run of the batch."""

    status: int
    t: float
    steps: np.ndarray
    jumps: np.ndarray


class RunBatch:
    """One run for each row of the flat starts x and parameters p, with the valid settings in `columns`."""

    def __init__(
        self,
        automaton: Automaton,
        x: np.ndarray,
        p: np.ndarray,
        columns: Mapping[str, np.ndarray],
        keep: str = "summary",
    ) -> None:
        system = System.of(automaton)
        settings = {**automaton.settings, "keep": keep, "jumps_at_end": automaton.conduct.jumps_at_end}
        own = Options.of(automaton.spec.p, settings)
        mode = system.modes.index(settings["mode"])
        example = Carry.start(system, own.t0, automaton.spec.x0, mode, own, np.zeros(system.timers.size))
        solvers = Solvers(automaton, system, example, own)
        # The host watches the steps of Radau's method.
        if solvers.solver == "radau" or (shared := solvers.shared) is None:
            raise TooLarge
        self._automaton = automaton
        self._system = system
        self._example = example
        self._tree = shared.loop.tree

        options = Options.of(p, {**settings, **columns}, bool(automaton.claims))
        due, is_plain = _timers(system, x, mode, options)
        is_plain &= np.isfinite(x).all(axis=1) & np.isfinite(p).all(axis=1) & (options.t0 <= options.t_end)
        is_plain &= np.vectorize(order_for)(options.rtol) == order_for(settings["rtol"])
        budget = np.minimum(solvers.first_review, columns.get("max_steps", settings["max_steps"]))
        start = solvers.prepared(Carry.start(system, options.t0, x, mode, options, due))
        leaves = shared.leaves(start, options, np.where(is_plain, budget, 0))
        self._carry_tree = jax.tree.structure(start)
        self._count = len(x)
        linked = shared.functions, p
        self._chains = Chains(shared.loop.code, leaves, len(x), len(jax.tree.leaves(start)), linked)
        self._budget = self._chains.argument(len(leaves) - len(shared.wiring) - 1)

        self._claims: _Claims | None = None
        if automaton.claims:
            self._claims = _Claims(Watch.of(automaton, system), (example, own), (start, options), len(x))

    def run_all(self) -> None:
        if self._claims is None:
            self._chains.all_at_once()
            return
        for k in range(self._count):
            self.run(k)

    def run(self, k: int) -> Recorded:
        """Make run k, and check its claims."""
        c, buffers = self._live
        self._chains.begin(k)
        earlier = []  # the rows of the calls that have filled a buffer
        while True:
            self._chains.advance()
            self._budget -= buffers.passes
            if c.status != RUNNING or self._budget <= 0:
                break
            earlier.append((buffers.pieces.filled.copy(), buffers.jumps.filled.copy()))
        self._chains.end(k)
        steps, jumps = buffers.pieces.filled, buffers.jumps.filled
        if earlier:
            steps, jumps = map(np.concatenate, zip(*earlier, (steps, jumps), strict=True))

        if self._claims is not None:
            self._claims.check(k, steps, c)
        return Recorded(int(c.status), float(c.t), steps, jumps)

    def outcomes(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Once all the runs are made: which are clean, and their fields as in `CleanRuns`."""
        automaton = self._automaton
        system = self._system
        c = jax.tree.unflatten(self._carry_tree, self._chains.results())
        is_clean = np.isin(c.status, [Status.FINISHED, Status.STOPPED]) & ~c.notes.warn(system)
        if Entries(system).may_warn or Ticks.may_repeat(system):
            is_clean &= ~c.notes.jumped_at_once
        messages = np.full(self._count, None)
        for k in np.flatnonzero(is_clean & (c.status == Status.STOPPED)):
            end = self._example._replace(t=c.t[k], j=c.j[k], mode=c.mode[k], x=c.x[k])
            cause = endings.by_edge(automaton, c.effort.edge[k])
            messages[k] = endings.message(automaton, Status.STOPPED, end, cause)
        fields = {"status": np.where(c.status == Status.FINISHED, "finished", "stopped"), "message": messages}
        fields |= {"t": c.t, "jumps": c.j, "mode": np.array(system.modes)[c.mode], "state": c.x}
        if self._claims is not None:
            fields |= _verdicts(self._claims.findings())
        return is_clean, fields

    @cached_property
    def _live(self) -> tuple[Carry, Buffers]:
        return self._tree.unflatten(self._chains.live_results())


class _Claims:
    """The watch over each run of a batch. `one` has the start of a single run, and `every` those of all."""

    def __init__(
        self, watch: Watch, one: tuple[Carry, Options], every: tuple[Carry, Options], count: int
    ) -> None:
        def arguments(c: Carry, options: Options) -> tuple[Watched, np.ndarray, np.ndarray, Options]:
            return arguments_of(watch.start(c.t, Accuracy.start(c.x, c.drift)), options)

        example = arguments(*one)
        if (program := kernel_of(watch).program(*example)) is None:
            raise TooLarge
        self._tree = program.tree
        self._chains = Chains(program.code, jax.tree.leaves(arguments(*every)), count, self._tree.num_leaves)
        self._reader = ClaimReader(self._chains, example[0])

    def check(self, k: int, steps: np.ndarray, end: Carry) -> None:
        self._chains.begin(k)
        self._reader.read(steps)
        if not len(steps) or steps[-1, -1] != FLOWS:  # or else the last step has shown the end already
            self._reader.read(StepRow.instant(end.t, end.j, end.mode, end.x, ENDS).flat_on_host()[None])
        self._chains.end(k)

    def findings(self) -> Findings:
        return self._tree.unflatten(self._chains.results()).findings


def _verdicts(findings: Findings) -> dict[str, np.ndarray]:
    """Of all the claims together. The findings have a row for each run, and a column for each claim."""
    is_violated = findings.is_violated.any(axis=1)
    is_in_doubt = findings.last_doubt.any(axis=1)
    first = np.where(findings.is_violated, findings.onset.t, np.inf).min(axis=1)
    margin = findings.margin.min(axis=1) + 0.0  # which turns -0 into 0
    return {
        "verdict": np.select([is_violated, is_in_doubt], ["violated", "none"], "holds"),
        "violated_at": np.where(is_violated, first, np.nan),
        "margin": np.where(np.isfinite(margin), margin, np.nan),
    }


def _timers(system: System, x: np.ndarray, mode: int, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """When each is first due in each run, and whether the times are valid."""
    count = len(x)
    timers = system.timers
    if not timers.count:
        return np.full(timers.size, NEVER), np.ones(count, bool)
    counts = np.column_stack([np.broadcast_to(options.seed, count), np.zeros(count)])
    example = np.zeros(()), options.p[0], Moment.of(x[0], mode, 0.0)
    rows = options.t0, options.p, Moment(x, np.asarray(mode), counts)
    due, schedules = for_each_row(system.first_due_kernel, example, rows, count)
    is_valid = ~np.isnan(due).any(axis=1)
    for k in range(count):
        try:
            timers.check([schedule[k] for schedule in schedules])
        except ModelError:
            is_valid[k] = False
    return due, is_valid
