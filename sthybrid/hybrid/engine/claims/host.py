"""The host's side of the claims: it hands the loop's rows to the watch, and words what that has found."""

import dataclasses

import jax
import numpy as np

from sthybrid.base.times import is_before
from sthybrid.core.arc import Arc
from sthybrid.core.claims import UNFINISHED, WHOLE_ENDS, Claim, ClaimCurves
from sthybrid.core.unsaved import text_of
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.carry import Pause
from sthybrid.hybrid.engine.claims.accuracy import Accuracy
from sthybrid.hybrid.engine.claims.curves import curves_along
from sthybrid.hybrid.engine.claims.findings import Doubt, Findings
from sthybrid.hybrid.engine.claims.reading import ClaimReader
from sthybrid.hybrid.engine.claims.watch import Watch
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options


class Claims:
    """Those of one run, which may go on from a pause at which `earlier` had been found."""

    def __init__(
        self, automaton: Automaton, system: System, options: Options, pause: Pause, earlier: tuple[Claim, ...]
    ) -> None:
        self._automaton, self._options = automaton, options
        self._earlier = {claim.name: claim for claim in earlier}
        self._watch = watch = Watch.of(automaton, system)
        c = pause.carry
        accuracy = Accuracy.start(c.x, c.drift) if pause.accuracy is None else Accuracy(**pause.accuracy)
        watched = watch.start(c.t, accuracy, has_flowed=bool(c.elapsed > 0))
        self._reader = ClaimReader.of(watch, watched, options)

    @property
    def findings(self) -> Findings:
        """What the rows so far show, once there are some. The claims lie along the first axis."""
        return self._reader.watched().findings

    def add(self, rows: np.ndarray) -> None:
        self._reader.read(rows)

    def found(
        self, status: str, arc: Arc | None, sliding: np.ndarray | None
    ) -> tuple[tuple[Claim, ...], dict[str, np.ndarray]]:
        """At the end of the run: the claims, and the accuracy for a pause.

        If the run has kept its whole `arc`, the claims get their curves from that.
        """
        watched = self._reader.watched()
        claims = []
        for number, name in enumerate(self._automaton.claims):
            claim = self._claim(name, jax.tree.map(lambda rows, k=number: rows[k], watched.findings))
            if arc is not None:
                claim = dataclasses.replace(claim, curves=self._curves(number, claim, arc, sliding))
            if name in self._earlier:
                claim = _joined(self._earlier[name], claim)
            if claim.verdict == "holds" and status not in WHOLE_ENDS:
                claim = dataclasses.replace(claim, verdict="none", doubt=UNFINISHED)
            claims.append(claim)
        return tuple(claims), watched.accuracy._asdict()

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
        marks = [t for t in (claim.t, claim.violated_at) if t is not None]
        formulas, options = self._watch.formulas, self._options  # the result must not keep the reader alive

        def rows() -> np.ndarray:
            shown = arc
            if not options.jumps_at_end:
                count = np.sum(is_before(arc.jump_times, options.t_end, options.t0))
                shown = arc.restrict(j=(arc.j0, arc.j0 + int(count)))
            return curves_along(formulas, number, np.asarray(options.p), shown, sliding, marks)

        return ClaimCurves([rows])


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
