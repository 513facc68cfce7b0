"""A proof that V stays under its bound on every interval of a finished run, or a point where it does not.

On a piece [a, c] of an interval, Taylor's theorem gives g(a + u) = P(u) + an error of at most R(u), where P
and R are quadratics made from enclosures of g(a), g'(a) and g''([a, c]). So 2V <= |P|² + 2 R max|P| + R².
That and every trigger's bound are polynomials of degree at most 4, and their difference is no less than its
least Bernstein coefficient. The form is exact to second order, which is what equality at t_k needs.
"""

import numpy as np

from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.norms import length
from sthybrid.numerics.polynomials import nodes, to_bernstein
from sthybrid.numerics.precision import EPS
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.proofs.bisection import MOST_SLACK, Proof, Witness
from sthybrid.tracking.proofs.pieces import BranchCases, Subintervals
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import Samples, envelope_of
from sthybrid.tracking.setup import epsilon_of
from sthybrid.tracking.triggers.base import Envelope

_NODES = 5
# More than the rounding of the polynomials on the host, relative to the largest value involved.
_ROUNDING = 1024 * EPS


class LyapunovProof(Proof):
    def __init__(self, result: TrackingResult, table: Samples) -> None:
        super().__init__(result, table, Objective.of(result.model))
        self.epsilon = epsilon_of(result.model, result.constants)

    def _first_pieces(self, rows: np.ndarray) -> Subintervals:
        pieces = self.arc.pieces(rows)
        ends = Subintervals(rows, *[self.arc.lengths[rows]] * 2)
        self.slack[rows] = self._slack(rows)
        self._at_start(ends, self.arc.cases(ends))
        most = MOST_SLACK * np.maximum(self._scale(rows), self.epsilon)
        self.blurred[rows] = self.slack[rows] > most
        self.abandoned[rows] |= ~(self.slack[rows] <= most)
        pieces = pieces.only(~self.abandoned[pieces.k])
        if (kink := self.trigger.kink(self._envelope(pieces.k))) is not None:
            pieces = pieces.cut(np.clip(kink, pieces.start, pieces.end))
            pieces = pieces.only((pieces.start < pieces.end) | (pieces.start == 0))
        return pieces

    def _envelope(self, k: np.ndarray) -> Envelope:
        return envelope_of(self.table, self.settings["alpha"], self.epsilon, k)

    def _bound(self, k: np.ndarray, tau: np.ndarray) -> np.ndarray:
        return self.trigger.bound(self._envelope(k), tau)

    def _scale(self, k: np.ndarray) -> np.ndarray:
        """The largest value of the bound on each interval: it is convex."""
        return np.maximum(self._bound(k, np.zeros(len(k))), self._bound(k, self.table.step[k]))

    def _slack(self, k: np.ndarray) -> np.ndarray:
        """The bound rests on |g(0)| and g'(0) = -alpha g(0), which the run knew only to rounding."""
        step = self.table.step[k]
        at_start, at_end = (
            self.arc.enclosed(Subintervals(k, tau, tau), self.arc.likely_branch(k, tau), tau)
            for tau in (0 * step, step)
        )
        tilt = np.where(self.table.ceiling[k] > 0, 0.0, _radius(at_start[1]))  # a ceiling needs no g'(0)
        error = _radius(at_start[0]) + _radius(at_end[0]) + step * tilt
        if self.trigger.lagged:
            error = error + _radius(at_start[0]) * step / self.settings["lag"]
        error = 8 * error
        scale = self._scale(k)
        return error * (np.sqrt(2 * scale) + error / 2) + 8 * _ROUNDING * scale

    def _at_start(self, pieces: Subintervals, cases: BranchCases) -> list[Interval]:
        """Look for a violation at the start of each piece, on all its branches, and return the enclosures."""
        k, tau, _ = pieces
        at_start = self.arc.enclosed(pieces.only(cases.owner), cases.branch, tau[cases.owner])
        least = self._least(pieces, cases, length(at_start[0]).lo ** 2 / 2 * (1 - 4 * EPS))
        bound = self._bound(k, tau)
        beyond = least > bound + self.slack[k] + _ROUNDING * self._scale(k)
        t = self.table.t[k] + tau
        self._refute(
            k, beyond, least - bound, lambda j: Witness(int(k[j]), *map(float, (t[j], least[j], bound[j])))
        )
        return at_start

    def _proved(self, pieces: Subintervals, cases: BranchCases) -> np.ndarray:
        at_start = self._at_start(pieces, cases)
        pieces = pieces.only(cases.owner)
        g, _, bend = self.arc.enclosed(pieces, cases.branch, pieces.end)
        u = nodes(_NODES)[:, None] * (pieces.end - pieces.start)
        bound = self._bound(pieces.k, pieces.start + u)
        proved = np.zeros(len(pieces.k), bool)
        # On a long piece the plain enclosure of g can be the better one.
        for V, size in (_taylor_bound(at_start[0], at_start[1], bend, u), (length(g).hi ** 2 / 2,) * 2):
            least = np.min(to_bernstein(_NODES) @ (bound - V), axis=0)
            proved |= least + self.slack[pieces.k] >= _ROUNDING * (self._scale(pieces.k) + size)
        return proved


def _radius(vectors: Interval) -> np.ndarray:
    return np.hypot.reduce(vectors.hi / 2 - vectors.lo / 2, -1)


def _taylor_bound(
    g: Interval, slope: Interval, bend: Interval, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray | float]:
    """A quartic that bounds V, at the nodes u of each piece, and the size of the terms that it is made of."""
    terms = list(zip((g, slope, bend), (np.ones_like(u), u, u * u / 2), strict=True))
    P = sum((part.lo / 2 + part.hi / 2) * power[..., None] for part, power in terms)
    R = sum(_radius(part) * power for part, power in terms)
    squares = np.sum(np.square(P), axis=-1)
    size = sum(length(part).hi * power[-1] for part, power in terms) ** 2 / 2
    largest = np.sqrt(np.max(to_bernstein(_NODES) @ squares, axis=0) + _ROUNDING * size)
    return squares / 2 + (largest + R / 2) * R, size
