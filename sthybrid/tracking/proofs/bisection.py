"""Settling a claim on every interval of a run, by halving the intervals into pieces."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sthybrid.numerics.precision import EPS, Array
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.proofs.pieces import BranchCases, ExactPath, Subintervals
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import trigger_of
from sthybrid.tracking.slack import parameters_of

# Where rounding calls for a slack above this share of the bound, a proof would say nothing.
MOST_SLACK = 1e-3
_AT_ONCE = 1024  # intervals
# The work limit, in pieces: each interval has the first, or its share of the second if that is more.
_PIECES_EACH = 1024
_PIECES_IN_ALL = 1_000_000
_PIECES_A_CUT = 8  # more, for each cut that the breaks of the interval call for


@dataclass(frozen=True)
class Witness:
    """At time t on interval k, V is proved to be at least `V`: more than `bound` plus the slack.

    If it is the claim on the error that fails, `error` is proved to be more than `bound`, and `V` is 0.
    """

    k: int
    t: float
    V: float
    bound: float
    error: float | None = None

    @property
    def excess(self) -> float:
        return (self.V if self.error is None else self.error) - self.bound


class Proof:
    """The state of each interval of one run. A subclass says what is claimed."""

    def __init__(self, result: TrackingResult, table: Samples, objective: Objective) -> None:
        self.table = table
        self.settings = result.model.settings
        self.trigger = trigger_of(result.model)
        p = parameters_of(Objective.of(result.model), result.model)
        self.arc = ExactPath(objective, p, table, result.t, self.settings["alpha"])
        self.limit = max(_PIECES_EACH, _PIECES_IN_ALL // len(table) // table.x.shape[1])
        self.left_out = 0.0
        self.refuted, self.abandoned, self.blurred = np.zeros((3, len(table)), bool)
        self.slack, self.spent = np.zeros((2, len(table)))
        self.witness: Witness | None = None

    def settle(self) -> None:
        """Halve the intervals until every piece is proved, or its interval is refuted or out of work."""
        with np.errstate(all="ignore"):
            for start in range(0, len(self.table), _AT_ONCE):
                rows = np.arange(start, min(start + _AT_ONCE, len(self.table)))
                self._halve(self._first_pieces(rows))

    def _first_pieces(self, rows: np.ndarray) -> Subintervals:
        """Those that cover the claim on these consecutive intervals."""
        raise NotImplementedError

    def _proved(self, pieces: Subintervals, cases: BranchCases) -> np.ndarray:
        """For each case, whether the claim holds on its piece. It calls `_refute` with what it meets."""
        raise NotImplementedError

    def _halve(self, pieces: Subintervals) -> None:
        np.subtract.at(self.spent, pieces.k, (pieces.start > 0) * _PIECES_A_CUT)
        while len(pieces.k):
            np.add.at(self.spent, pieces.k, 1)
            cases = self.arc.cases(pieces)
            is_open = ~cases.on_all(self._proved(pieces, cases))
            left_out = is_open & self.arc.may_leave_out(pieces, cases)
            self.left_out += float(np.sum(pieces.end - pieces.start, where=left_out))
            pieces = pieces.only(is_open & ~left_out & ~self.refuted[pieces.k])
            short = pieces.end - pieces.start <= EPS * np.maximum(
                pieces.end, EPS**2 * self.table.step[pieces.k]
            )
            hopeless = short | (self.spent[pieces.k] >= self.limit)
            self.abandoned[pieces.k[hopeless]] = True
            pieces = self.arc.halved(pieces.only(~hopeless))

    def _least(self, pieces: Subintervals, cases: BranchCases, lows: Array) -> np.ndarray:
        """For each piece, the lower bound that holds on all its branches, from one for each case."""
        least = np.where(cases.is_complete & ~self.arc.may_leave_out(pieces, cases), np.inf, 0.0)
        np.minimum.at(least, cases.owner, lows)
        return least

    def _refute(
        self, k: np.ndarray, beyond: np.ndarray, excess: np.ndarray, witness: Callable[[int], Witness]
    ) -> None:
        """Note the pieces that are `beyond` the claim, and keep the witness of the largest excess."""
        self.refuted[k[beyond]] = True
        if beyond.any():
            found = witness(int(np.argmax(np.where(beyond, excess, -np.inf))))
            if self.witness is None or found.excess > self.witness.excess:
                self.witness = found
