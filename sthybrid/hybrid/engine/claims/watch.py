"""The watch over all the claims of an automaton, as a function of the rows that the loop writes."""

from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.compiler.kernels import remembered
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.claims import panels
from sthybrid.hybrid.engine.claims.accuracy import Accuracy
from sthybrid.hybrid.engine.claims.findings import Findings
from sthybrid.hybrid.engine.claims.formulas import Formulas
from sthybrid.hybrid.engine.claims.looks import Path, Subject
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import FLOWS, StepRow
from sthybrid.numerics.precision import Array


class Watched(NamedTuple):
    """The state of a `Watch`."""

    findings: Findings  # with the claims along the first axis
    accuracy: Accuracy
    rows: Array  # how many it has read
    has_flowed: Array  # since the last jump. The end of that flow is then no new point.
    is_over: Array  # what follows is no part of the result


class Watch:
    def __init__(self, system: System, formulas: Formulas) -> None:
        self._system, self.formulas = system, formulas
        self.key = system.key, formulas.key

    @classmethod
    def of(cls, automaton: Automaton, system: System) -> "Watch":
        watch = cls(system, Formulas.of(automaton))
        return remembered(("watch", watch.key), lambda: watch)  # which has been analysed already

    def start(self, t: Array, accuracy: Accuracy, has_flowed: bool = False) -> Watched:
        """In a batch, t and the accuracy have a row for each run."""
        place = self._blank.worst._replace(t=t[..., None] * np.ones(len(self.formulas.numbers)))
        findings = self._blank._replace(worst=place, onset=place)
        return Watched(findings, accuracy, np.asarray(0), np.asarray(has_flowed), np.asarray(False))

    @cached_property
    def _blank(self) -> Findings:
        count, one = len(self.formulas.numbers), Findings.start(np.zeros(()), self.formulas.event_count)
        return jax.tree.map(lambda own: np.stack([own] * count), one)

    def read(self, watched: Watched, rows: Array, count: Array, options: Options) -> Watched:
        """After the first `count` of these rows."""
        once = lambda k, watched: self.after(watched, StepRow.of(rows[k]), options)
        return lax.fori_loop(0, count, once, watched)

    def after(self, watched: Watched, row: StepRow, options: Options) -> Watched:
        flows = row.edge == FLOWS
        is_new = (flows | ~watched.has_flowed) & ~watched.is_over
        watched = lax.cond(is_new, lambda: self._checked(watched, row, options), lambda: watched)
        watched = watched._replace(rows=watched.rows + 1, has_flowed=flows)
        if not self._system.edges:
            return watched
        return lax.cond(row.edge >= 0, lambda: self._jumped(watched, row, options), lambda: watched)

    def _checked(self, watched: Watched, row: StepRow, options: Options) -> Watched:
        accuracy, tolerances = watched.accuracy.after_step(self._system, row, options)

        def of_claim(own: tuple[Array, Findings]) -> Findings:
            subject = Subject(self.formulas, own[0], Path(row, options.p), tolerances)
            return panels.checked(subject, own[1], watched.rows)

        numbers = jnp.asarray(self.formulas.numbers)[:, row.mode]
        return watched._replace(findings=lax.map(of_claim, (numbers, watched.findings)), accuracy=accuracy)

    def _jumped(self, watched: Watched, row: StepRow, options: Options) -> Watched:
        findings = watched.findings._replace(arrived_from=jnp.zeros_like(watched.findings.arrived_from))
        accuracy = watched.accuracy.after_jump(self._system, row, options)
        return watched._replace(findings=findings, accuracy=accuracy, is_over=~options.shows_jump(row.start))
