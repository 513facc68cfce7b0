"""The host's side of the claims: it hands the loop's rows to the watch, and words what that has found."""

import dataclasses
from functools import partial

import jax
import numpy as np

from sthybrid.base.times import is_before
from sthybrid.compiler.kernels import kernel
from sthybrid.core.arc import Arc
from sthybrid.core.claims import UNFINISHED, WHOLE_ENDS, Claim, ClaimCurves
from sthybrid.core.unsaved import text_of
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.carry import Pause
from sthybrid.hybrid.engine.claims.accuracy import Accuracy
from sthybrid.hybrid.engine.claims.curves import curves_along
from sthybrid.hybrid.engine.claims.findings import Doubt, Findings
from sthybrid.hybrid.engine.claims.watch import Watch
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options

_BLOCK = 128  # rows in one call


class Claims:
    """Those of one run, which may go on from a pause at which `earlier` had been found."""

    def __init__(
        self, automaton: Automaton, system: System, options: Options, pause: Pause, earlier: tuple[Claim, ...]
    ) -> None:
        self._automaton, self._options = automaton, options
        self._earlier = {claim.name: claim for claim in earlier}
        self._watch = watch = Watch.of(automaton, system)
        self._read = kernel(("claims", watch.key), lambda: watch.read)
        c = pause.carry
        accuracy = Accuracy.start(c.x, c.drift) if pause.accuracy is None else Accuracy(**pause.accuracy)
        self._watched = watch.start(c.t, accuracy, has_flowed=bool(c.elapsed > 0))
        self._unread: list[np.ndarray] = []

    @property
    def accuracy(self) -> dict[str, np.ndarray]:
        """For a pause."""
        return {name: np.array(value) for name, value in self._watched.accuracy._asdict().items()}

    @property
    def findings(self) -> Findings:
        """What all the rows so far show, with the claims along the first axis."""
        if self._unread:
            self._catch_up()
        return jax.tree.map(np.asarray, self._watched.findings)

    def add(self, rows: np.ndarray) -> None:
        """A call has a fixed cost, so a few rows wait for more."""
        self._unread.append(rows.copy())  # or they would keep the whole buffer alive
        if sum(map(len, self._unread)) >= _BLOCK:
            self._catch_up()

    def found(self, status: str, arc: Arc | None, sliding: np.ndarray | None) -> tuple[Claim, ...]:
        """At the end of the run. If it has kept its whole `arc`, the claims get their curves from that."""
        findings = self.findings
        claims = []
        for number, name in enumerate(self._automaton.claims):
            claim = self._claim(name, jax.tree.map(lambda rows, k=number: rows[k], findings))
            if arc is not None:
                claim = dataclasses.replace(claim, curves=self._curves(number, claim, arc, sliding))
            if name in self._earlier:
                claim = _joined(self._earlier[name], claim)
            if claim.verdict == "holds" and status not in WHOLE_ENDS:
                claim = dataclasses.replace(claim, verdict="none", doubt=UNFINISHED)
            claims.append(claim)
        return tuple(claims)

    def _catch_up(self) -> None:
        rows, self._unread = np.concatenate(self._unread), []
        for first in range(0, len(rows), _BLOCK):
            own = rows[first : first + _BLOCK]
            block = np.zeros((_BLOCK, rows.shape[1]))
            block[: len(own)] = own
            self._watched = self._read(self._watched, block, np.asarray(len(own)), self._options)

    def _claim(self, name: str, findings: Findings) -> Claim:
        verdict, violated_at, doubt = "holds", None, None
        if findings.is_violated:
            verdict, violated_at = "violated", float(findings.onset.t)
        elif findings.last_doubt != Doubt.NONE:
            verdict, doubt = "none", Doubt(int(findings.last_doubt)).name.lower()
        return Claim(
            name=name,
            text=str(text_of(self._automaton.claims[name])),
            verdict=verdict,
            violated_at=violated_at,
            margin=float(findings.margin) + 0.0,  # which turns -0 into 0
            t=float(findings.worst.t),
            tolerance=float(findings.tolerance),
            doubt=doubt,
        )

    def _curves(self, number: int, claim: Claim, arc: Arc, sliding: np.ndarray | None) -> ClaimCurves:
        if not self._automaton.conduct.jumps_at_end:
            count = np.sum(is_before(arc.jump_times, self._options.t_end, self._options.t0))
            arc = arc.restrict(j=(arc.j0, arc.j0 + int(count)))
        marks = [t for t in (claim.t, claim.violated_at) if t is not None]
        p = np.asarray(self._options.p)
        return ClaimCurves([partial(curves_along, self._watch.formulas, number, p, arc, sliding, marks)])


def _joined(old: Claim, new: Claim) -> Claim:
    """What two consecutive parts of a run show together."""
    if old.doubt == UNFINISHED:
        old = dataclasses.replace(old, verdict="holds", doubt=None)
    graver = min(old, new, key=lambda claim: ("violated", "none", "holds").index(claim.verdict))
    closer = min(old, new, key=lambda claim: claim.margin)
    curves = None
    if old.curves is not None and new.curves is not None:
        curves = old.curves.followed_by(new.curves)
    return dataclasses.replace(
        closer, verdict=graver.verdict, violated_at=graver.violated_at, doubt=graver.doubt, curves=curves
    )
