"""The pieces on which a certificate works, and the branches that the objective may take on each.

The pieces of an interval cover it whatever the search for breaks has found: that search only proposes where
to cut. The branches come from an enclosure over each piece's own times.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.possible import MOST_CHOICES, Choice
from sthybrid.numerics.precision import EPS, Array
from sthybrid.tracking.breaks import most_left_out
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.proofs.segments import along
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.verify.values import at_points


class Subintervals(NamedTuple):
    """Parts start <= tau <= end of the intervals k."""

    k: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def only(self, chosen: np.ndarray) -> "Subintervals":
        return Subintervals(*(column[chosen] for column in self))

    def cut(self, at: np.ndarray) -> "Subintervals":
        return Subintervals(np.tile(self.k, 2), np.append(self.start, at), np.append(at, self.end))


class BranchCases(NamedTuple):
    """One row for each branch that the objective may take on each of some pieces."""

    owner: np.ndarray  # the number of the piece
    branch: np.ndarray
    is_complete: np.ndarray  # for each piece, whether its rows are all that it may take

    def on_all(self, holds: np.ndarray) -> np.ndarray:
        """For each piece, whether this holds for every branch."""
        return self.is_complete & (np.bincount(self.owner, ~holds, len(self.is_complete)) == 0)


class ExactPath:
    """The sampled arc of a run that ends at `t_end`, for enclosures along it."""

    def __init__(
        self, objective: Objective, p: np.ndarray, table: Samples, t_end: float, alpha: float
    ) -> None:
        self._objective = objective
        self.p = p
        self._table = table
        self._alpha = alpha
        self.held = objective.held
        self._times = np.append(table.t, t_end)
        self.lengths = np.maximum(table.step, _sum(self._times[1:], -table.t).hi)
        self._has_break = np.zeros(len(self._times), bool)  # near each sampling time
        self._span_ends, self._is_decided = np.zeros(0), np.ones(1, bool)  # for the intervals in hand
        self._has_break[[0, -1]] = objective.breaks is not None  # the other side of these is not known

    def pieces(self, rows: np.ndarray) -> Subintervals:
        """These consecutive intervals, cut where a span of `breaks.py` ends."""
        t = self._times
        k, cuts = rows[:0], np.zeros(0)  # the interval of each cut, and its tau
        if breaks := self._objective.breaks:
            ends = np.append(rows, rows[-1] + 1)
            near = most_left_out(t[ends], self._alpha)
            times, is_decided, is_break = breaks.spans(t[ends[0]] - near[0], t[ends[-1]] + near[-1], self.p)
            self._span_ends, self._is_decided = times, np.append(is_decided, True)
            counts = np.searchsorted(times[is_break], [t[ends] - near, t[ends] + near])
            self._has_break[ends] |= counts[0] < counts[1]
            inside = (times > t[rows[0]]) & (times < t[ends[-1]])
            k = np.searchsorted(t, times[inside], "right") - 1
            # Where a tau must be rounded, the undecided span grows and the decided one shrinks.
            cuts = np.where(is_decided[inside], *_sum(times[inside], -t[k]))
        k, start = np.append(rows, k), np.append(np.zeros(len(rows)), cuts)
        order = np.lexsort((start, k))
        k, start = k[order], start[order]
        return Subintervals(
            k, start, np.where(np.diff(k, append=-1) == 0, np.roll(start, -1), self.lengths[k])
        )

    def halved(self, pieces: Subintervals) -> Subintervals:
        """With breaks the cut is at a float of t where it can be, since branches are known float by float."""
        middle = pieces.start / 2 + pieces.end / 2
        t = self._times[pieces.k]
        rounded = (t + middle) - t
        is_usable = (pieces.start < rounded) & (rounded < pieces.end) & (self._objective.breaks is not None)
        return pieces.cut(np.where(is_usable, rounded, middle))

    def cases(self, pieces: Subintervals) -> BranchCases:
        count = len(pieces.k)
        breaks = self._objective.breaks
        owner = np.arange(count)
        is_complete = np.ones(count, bool)
        if breaks is None:
            return BranchCases(owner, np.zeros((count, 0)), is_complete)
        low, high = _sum(self._times[pieces.k], pieces.start).lo, _sum(self._times[pieces.k], pieces.end).hi
        choose = lambda low, high, k, free, p: tuple(
            part.astype(float) for part in breaks.choice(low, high, p, k, free > 0)
        )
        k, free = (np.tile(part, (count, 1)) for part in breaks.first)
        rows: list[tuple[np.ndarray, Array]] = []
        while not rows or (len(owner) and len(rows) < MOST_CHOICES):
            given = low[owner], high[owner], k, free.astype(float)
            choice = Choice(*at_points("choice", self._objective, choose, given, self.p, costly=True))
            rows.append((owner, choice.k))
            is_complete[owner[choice.is_defined == 0]] = False
            # A long piece over many rows of a table is halved at once.
            is_complete[owner[np.any(choice.highest - choice.k > 2, axis=1)]] = False
            more = ~choice.is_last & is_complete[owner]
            owner, k, free = (
                np.asarray(part)[more] for part in (owner, *choice.following(breaks.strides, np))
            )
        is_complete[owner] = False
        owners, branches = map(np.concatenate, zip(*rows, strict=True))
        return BranchCases(owners, branches, is_complete)

    def may_leave_out(self, pieces: Subintervals, cases: BranchCases) -> np.ndarray:
        """Which pieces lie beside a break at a sample, and are either undecided or within rounding of it."""
        is_undecided = ~cases.is_complete | (np.bincount(cases.owner, minlength=len(pieces.k)) > 1)
        # A piece in a decided span may have several branches too, until it has been halved.
        middle = _sum(self._times[pieces.k], pieces.start / 2 + pieces.end / 2).hi
        is_undecided &= ~self._is_decided[np.searchsorted(self._span_ends, middle)]
        found = np.zeros(len(pieces.k), bool)
        for sample, far in ((pieces.k, pieces.end), (pieces.k + 1, self.lengths[pieces.k] - pieces.start)):
            t = self._times[sample]
            most = np.where(
                is_undecided, most_left_out(t, self._alpha), 2 * EPS * (np.abs(t) + self.lengths[pieces.k])
            )
            found |= self._has_break[sample] & (far <= most)
        return found

    def likely_branch(self, k: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The branch that floats choose just after these points, short of a break that ends the interval."""
        if (breaks := self._objective.breaks) is None:
            return np.zeros((len(k), 0))
        t = self._times[k] + np.minimum(tau, self._objective.claimed(self._times[k], self._table.step[k]))
        branch = lambda t, p: (breaks.parameters(t, p)[len(p) :],)
        return at_points("branch", self._objective, branch, (t,), self.p, costly=True)[0]

    def enclosed(self, pieces: Subintervals, branch: np.ndarray, to: np.ndarray) -> list[Interval]:
        """g, g' and g'' on the pieces up to `to`, on each side of every kink that the whole pieces meet."""
        objective = self._objective
        held = self.held
        table = self._table

        def over(
            x: Array, v: Array, t: Array, k: Array, start: Array, end: Array, to: Array, p: Array
        ) -> tuple[Array, ...]:
            enclosed = along(held, x, v, t, jnp.concatenate([p, k]))
            return tuple(jax.tree.leaves(enclosed(Interval(start, to), Interval(start, end))[0]))

        rows = table.x[pieces.k], table.v[pieces.k], table.t[pieces.k], branch, *pieces[1:], to
        ends = at_points("certificate", objective, over, rows, self.p)
        return [Interval(*ends[place : place + 2]) for place in (0, 2, 4)]


def _sum(a: np.ndarray, b: np.ndarray) -> Interval:
    """The floats on either side of a + b, which are equal if the sum is exact. The error is Knuth's."""
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)
    return Interval(
        np.where(error < 0, np.nextafter(total, -np.inf), total),
        np.where(error > 0, np.nextafter(total, np.inf), total),
    )
