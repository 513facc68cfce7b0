"""What is known of a run so far. Each verified stretch is added, and its rows are kept only on request."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sthybrid.tracking.sampling.sample import Stretch
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.checks import Check, Exceeded, worse
from sthybrid.tracking.verify.dwell import StepTally
from sthybrid.tracking.verify.stretch import StretchFindings, shifted, verify


@dataclass(frozen=True, eq=False)
class Totals:
    """The run up to time t, where the state is x. `status` is None while it goes on."""

    t: float
    x: np.ndarray
    status: str | None = None
    message: str = ""
    samples: int = 0
    tables: tuple[Samples, ...] = ()
    findings: tuple[StretchFindings, ...] = ()
    steps: StepTally | None = None
    phase: int = 1
    first_V: float = 0.0  # the largest of the first few, since a run may start on the optimum
    box: tuple[Any, Any] = np.inf, -np.inf  # around the arc
    entry_time: float | None = None
    time_inside: float = 0.0  # for which the guarantee is claimed
    checks: dict[str, Check] = field(default_factory=dict)
    exceeded: dict[str, Exceeded] = field(default_factory=dict)
    left_region: tuple[float, str] | None = None  # when, and in which variable

    def after(self, setup: Setup, stretch: Stretch) -> "Totals":
        """This totals with `stretch` verified and added."""
        previous = self.findings[-1] if self.findings else None
        stretch, findings = verify(setup, stretch, previous)
        table = stretch.table
        moved = dataclasses.replace(
            self, t=stretch.t, x=stretch.x, status=stretch.status, message=stretch.message
        )
        if findings is None:
            return moved
        findings = shifted(findings, self.samples)
        steps = self.steps
        if stretch.complete:
            tally = StepTally.of(table[: stretch.complete], self.samples)
            steps = tally if steps is None else steps.joined(tally)
        states = np.vstack([table.x, stretch.x])
        entry_time = self.entry_time
        if entry_time is None and findings.inside.any():
            entry_time = float(table.t[findings.inside.argmax()])
        checks = {new.name: worse(self.checks.get(new.name), new) for new in findings.checks}
        exceeded = {new.name: _further(self.exceeded.get(new.name), new) for new in findings.exceeded}
        return dataclasses.replace(
            moved,
            samples=self.samples + len(table),
            tables=() if setup.problem.settings["keep"] == "summary" else (*self.tables, table),
            findings=(*self.findings, dataclasses.replace(findings, inside=findings.inside[-1:].copy())),
            steps=steps,
            phase=int(table.phase[-1]),
            first_V=self.first_V if self.samples else float(table[:3].V.max()),
            box=(np.minimum(self.box[0], states.min(axis=0)), np.maximum(self.box[1], states.max(axis=0))),
            entry_time=entry_time,
            time_inside=self.time_inside + float(table.step[findings.inside].sum()),
            checks=self.checks | checks,
            exceeded=self.exceeded | exceeded,
            left_region=self.left_region or _departure(setup, table),
        )


def _further(old: Exceeded | None, new: Exceeded) -> Exceeded:
    return max(old or new, new, key=lambda entry: abs(entry.observed - entry.asserted))


def _departure(setup: Setup, table: Samples) -> tuple[float, str] | None:
    """When the state first leaves the region, if the trigger's constants were derived on it."""
    if not setup.derived or setup.problem.spec.box is None:
        return None
    low, high = setup.problem.spec.box
    with np.errstate(all="ignore"):
        exits = np.where(table.v == 0, np.inf, (np.where(table.v > 0, high, low) - table.x) / table.v)
    exits[(table.x < low) | (table.x > high)] = -np.inf
    leaving = np.flatnonzero(exits.min(axis=1) < table.step)
    if not len(leaving):
        return None
    k = leaving[0]
    variable = setup.problem.spec.layout.names[exits[k].argmin()]
    return float(table.t[k] + max(exits[k].min(), 0.0)), variable
