"""The certificate of a finished run: what is proved of V, and of the error if the run has a max_error."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.display import Displayed
from sthybrid.numerics.precision import float64
from sthybrid.tracking.proofs.bisection import Proof, Witness
from sthybrid.tracking.proofs.error import ErrorProof
from sthybrid.tracking.proofs.lyapunov import LyapunovProof
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import trigger_of


@dataclass(frozen=True)
class Certificate(Displayed):
    """What interval arithmetic proves of the bounds of a run, at every time of it."""

    outcome: str  # "proved", "refuted" or "undecided"
    message: str
    witness: Witness | None  # the largest excess that was met, where refuted
    refuted_intervals: list[int]
    undecided_intervals: list[int]
    # The largest allowance for rounding on any interval, in the units of V; 0 without a bound on V.
    slack: float
    left_out: float | None = None  # the time, in all, beside breaks at samples; None if a saved run lacks it


@float64
def certify(result: TrackingResult) -> Certificate:
    """Prove or refute, by interval arithmetic, that a run keeps its guarantee at every time.

    That is |x - x*| <= max_error from `entry_time` on, and the bound on V if the trigger has one. The proof
    reads only the samples and the objective. It trusts neither the constants nor the verdict.

    Args:
        result: The result of a tracking run, with its samples.

    Returns:
        A certificate with an `outcome` ("proved", "refuted" or "undecided"), a `message`, and where refuted a
        `witness`: a time at which the bound fails. `left_out` is the time that the proof does not cover,
        because rounding cannot place a jump of the objective more closely.

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("paper"), route="closed-form", keep="jumps")
        >>> sthybrid.certify(result).outcome
        'proved'
    """
    if not isinstance(result, TrackingResult):
        raise ModelError(f"Only the result of a tracking run can be certified, not {result!r}.")
    if (table := result.table) is None:
        raise ModelError('A certificate needs the samples, which keep="summary" discards. Use keep="jumps".')
    trigger = trigger_of(result.model)
    if not len(table):
        return _not_attempted(table, "Nothing to prove: the run took no sample.")
    if not trigger.promises:
        name = result.model.settings["trigger"]
        return _not_attempted(table, f"Nothing to prove: the {name} trigger promises no bound on V.")
    if result.status == "not_convex" and trigger.radii:
        message = (
            "Undecided: the proof of max_error needs a convex problem, and the run found that this is none."
        )
        return _not_attempted(table, message)
    proofs: list[Proof] = []
    if trigger.bounds_V:
        proofs.append(LyapunovProof(result, table))
    if trigger.radii:
        proofs.append(ErrorProof(result, table))
    for proof in proofs:
        proof.settle()
    is_refuted = np.any([proof.refuted for proof in proofs], axis=0)
    refuted = np.flatnonzero(is_refuted).tolist()
    undecided = np.flatnonzero(np.any([proof.abandoned for proof in proofs], axis=0) & ~is_refuted).tolist()
    if refuted:
        outcome = "refuted"
    elif undecided:
        outcome = "undecided"
    else:
        outcome = "proved"
    found = Certificate(
        outcome=outcome,
        message="",
        witness=next((proof.witness for proof in reversed(proofs) if proof.witness), None),
        refuted_intervals=refuted,
        undecided_intervals=undecided,
        slack=_slack(proofs[0]),
        left_out=max(proof.left_out for proof in proofs),
    )
    return reconciled(dataclasses.replace(found, message=_message(result, found, proofs)), result)


def reconciled(certificate: Certificate, result: TrackingResult) -> Certificate:
    """The certificate, unless it proves a bound that the run's own check found broken at some point."""
    if certificate.outcome != "proved" or not (broken := result.violated_intervals):
        return certificate
    message = (
        f"Internal error: the certificate contradicts the run, in which the bound fails on interval "
        f"{broken[0]}. Rely on neither, and please report this model."
    )
    return dataclasses.replace(certificate, outcome="undecided", message=message, undecided_intervals=broken)


def _not_attempted(table: Samples, message: str) -> Certificate:
    """A certificate that leaves every interval undecided."""
    return Certificate("undecided", message, None, [], list(range(len(table))), slack=0.0, left_out=0.0)


def _slack(proof: Proof) -> float:
    return float(np.max(proof.slack, where=np.isfinite(proof.slack), initial=0.0))


def _message(result: TrackingResult, found: Certificate, proofs: list[Proof]) -> str:
    if found.witness is not None:
        return _refuted_message(result, found.witness)
    if found.undecided_intervals:
        return _undecided_message(result, found.undecided_intervals, proofs)
    return _proved_message(result, found, proofs)


def _refuted_message(result: TrackingResult, witness: Witness) -> str:
    name, value = ("V", witness.V) if witness.error is None else ("the error", witness.error)
    message = (
        f"Refuted by interval arithmetic: at t = {witness.t:.10g}, on interval {witness.k}, {name} is at "
        f"least {value:.6g}, which exceeds its bound by {value - witness.bound:.3g}."
    )
    if result.verdict == "holds":
        message += " The numerical check missed this, so its verdict is wrong."
    return message


def _undecided_message(result: TrackingResult, intervals: list[int], proofs: list[Proof]) -> str:
    first = intervals[0]
    message = (
        f"Undecided: interval arithmetic neither proved nor refuted the bound on {len(intervals)} of "
        f"{result.samples} intervals, first on interval {first}, from t = {proofs[0].table.t[first]:.10g}."
    )
    if any(proof.blurred[first] for proof in proofs):
        message += (
            " The rounding errors there are too large compared with the bound. Measure t and x from a nearer "
            "origin, so that they are smaller numbers."
        )
    return message


def _proved_message(result: TrackingResult, found: Certificate, proofs: list[Proof]) -> str:
    claims = ". ".join(_claim(result, proof) for proof in proofs)
    message = f"Proved by interval arithmetic: {claims}."
    if found.left_out:
        message += (
            f" The proof leaves out {found.left_out:.2g} units of time in all, next to the samples at which "
            "the objective jumps, since the time of a jump is known only to within rounding."
        )
    for check in result.checks:
        if not check.holds and check.name != "ideal":
            message += f" The claim {check.claim} is not covered, and it fails."
    if result.status != "finished":
        message += (
            f" The run ended as {result.status} at t = {result.t:.10g}, so nothing is proved from there to "
            f"t_end = {result.model.settings['t_end']:.10g}."
        )
    return message


def _claim(result: TrackingResult, proof: Proof) -> str:
    # The enclosure of the barrier's gradient is finite only inside the inequalities.
    has_barrier = bool(result.model.inequalities)
    end = f"t = {result.t:.10g}"
    if isinstance(proof, LyapunovProof):
        inside = ", and each inequality holds within its slack," if has_barrier else ""
        return (
            f"V stays under its bound{inside} on every interval up to {end}, with a rounding slack of at "
            f"most {_slack(proof):.2g}"
        )
    if result.entry_time is None:
        return (
            "only the bounds of the first phase, in which x approaches x*, hold, since no sample before "
            f"{end} lies within max_error"
        )
    given = result.model.settings["max_error"]
    claim = "|(x - x*)/max_error| <= 1" if isinstance(given, tuple) else f"|x - x*| <= {given:g}"
    claim += f" at every time from t = {result.entry_time:.10g} to {end}"
    if result.restart_times:
        claim += ", except from each restart until x is within that distance again"
    if (slack := _slack(proof)) > 0:
        claim += f", with a rounding slack of {slack:.2g} times that bound"
    if has_barrier:
        return claim + ", if f and the inequalities are convex. Each inequality holds within its slack"
    return claim + ", if f is convex"
