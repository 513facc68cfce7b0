"""The smallest margin and the first violation of a traced run, with their first derivatives.

The watch finds both without any derivatives. The steps in which they lie are kept, and at the end of the run
each is computed once more from its step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.claims.findings import Doubt, Place, picked
from sthybrid.hybrid.engine.claims.looks import Path
from sthybrid.hybrid.engine.claims.watch import Watch, Watched
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import StepRow, step_width
from sthybrid.numerics.precision import BAND, ROOT_EPS, Array
from sthybrid.numerics.withholding import first_order_only, with_derivatives_of

# A share of a step. The watch places a corner of the margin far more closely than this.
_BESIDE = 2.0**-22
# A smooth minimum may lie this many times that distance from the node that was found for it.
_FARTHEST = 1e4


class _Kept(NamedTuple):
    """For each claim, the row of a place."""

    rows: Array
    # The time of the next row. Where an event ends the step, only this follows the event as it moves.
    ends: Array

    def after(self, row: Array, number: Array, place: Place) -> "_Kept":
        step = StepRow.of(row)
        ends = jnp.where(place.row == number - 1, step.start, self.ends)
        is_here = place.row == number
        return _Kept(jnp.where(is_here[:, None], row, self.rows), jnp.where(is_here, step.end, ends))


class Followed(NamedTuple):
    watched: Watched
    worst: _Kept
    onset: _Kept

    @classmethod
    def start(cls, watched: Watched, size: int) -> "Followed":
        count = len(watched.findings.margin)
        blank = _Kept(np.zeros((count, step_width(size))), np.zeros(count))
        return cls(watched, blank, blank)

    def read(self, rows: Array, count: Array, *, watch: Watch, options: Options) -> "Followed":
        def once(k: Array, old: Followed) -> Followed:
            watched = _without_derivatives(watch, old.watched, StepRow.of(rows[k]), options)
            number, findings = old.watched.rows, watched.findings
            worst = old.worst.after(rows[k], number, findings.worst)
            return Followed(watched, worst, old.onset.after(rows[k], number, findings.onset))

        return lax.fori_loop(0, count, once, self)

    def figures(self, watch: Watch, p: Array) -> tuple[Array, Array, Array]:
        """Of all the claims together: the margin, the first violation or NaN, and whether they hold."""
        findings = self.watched.findings
        claim = jnp.argmin(findings.margin)
        worst = _Spot(watch, claim, self.worst, findings.worst, p)
        margin = _first_order(findings.margin[claim], worst.least_margin())

        claim = jnp.argmin(jnp.where(findings.is_violated, findings.onset.t, np.inf))
        onset = _Spot(watch, claim, self.onset, findings.onset, p)
        violated_at = _first_order(findings.onset.t[claim], onset.time_of_root())

        is_violated = jnp.any(findings.is_violated)
        holds = ~is_violated & jnp.all(findings.last_doubt == int(Doubt.NONE))
        return margin, jnp.where(is_violated, violated_at, np.nan), holds


def _without_derivatives(watch: Watch, watched: Watched, row: StepRow, options: Options) -> Watched:
    """A claim may also close over a value that is being differentiated."""
    return lax.stop_gradient(watch.after(*lax.stop_gradient((watched, row, options))))


class _FollowedReading(NamedTuple):
    """A claim at one share of a step. The slopes are by that share, and have no derivatives themselves."""

    margin: Array
    values: Array
    margin_slope: Array
    slopes: Array


class _Spot:
    """One claim near one place. The methods give numbers of which only the derivatives matter."""

    def __init__(self, watch: Watch, claim: Array, kept: _Kept, place: Place, p: Array) -> None:
        self._row, self._end, self._share = StepRow.of(kept.rows[claim]), kept.ends[claim], place.share[claim]
        self._formulas, self._path = watch.formulas, Path(self._row, p)
        self._number = jnp.asarray(watch.formulas.numbers)[claim, self._row.mode]
        # At an end of the step both points lie inside it, so that they read the step's own branches.
        middle = jnp.clip(self._share, 2 * _BESIDE, 1 - 2 * _BESIDE)
        shares = middle + np.array([-_BESIDE, _BESIDE])
        # The branches before the place say which event functions there are.
        branches = self._formulas.plain_sample(self._number, self._path.at(shares[0])).branches
        readings = lax.map(lambda share: self._read(share, lax.stop_gradient(branches)), shares)
        self._before, self._after = (jax.tree.map(lambda rows, k=k: rows[k], readings) for k in (0, 1))
        # These weights interpolate or extrapolate the two readings to the place itself.
        self._weight = (self._share - shares[0]) / (2 * _BESIDE)

    def least_margin(self) -> Array:
        before, after = self._before, self._after
        # At a corner or a smooth minimum, the place moves so that a mixture of the two slopes stays 0.
        weight = lax.stop_gradient(before.margin_slope / (before.margin_slope - after.margin_slope))
        inside = _mixed(before.margin, after.margin, jnp.where(jnp.abs(weight) <= _FARTHEST, weight, 0.5))

        # Where the margin jumps, the place follows the root that makes it jump.
        reach = BAND * _BESIDE * (jnp.abs(before.margin_slope) + jnp.abs(after.margin_slope))
        jumps = jnp.abs(after.margin - before.margin) > reach + ROOT_EPS * jnp.abs(before.margin)
        lower = picked(before.margin < after.margin, before, after)
        at_jump = lower.margin + lower.margin_slope * self._shift_of_root()

        slope = _mixed(before.margin_slope, after.margin_slope, self._weight)
        at_end = _mixed(before.margin, after.margin, self._weight) + slope * self._shift_of_end()
        is_at_end = (self._share == 0) | (self._share == 1)
        return jnp.where(is_at_end, at_end, jnp.where(jumps, at_jump, inside))

    def time_of_root(self) -> Array:
        """A violation that begins at the start of a step moves with that, unless a root lies there too."""
        row, shift = self._row, self._shift_of_root()
        return row.start + (self._share + shift) * (row.end - row.start)

    def _shift_of_root(self) -> Array:
        """That of the nearest root of an event function, as a share. It is 0 if none is near."""
        before, after = self._before, self._after
        values = _mixed(before.values, after.values, self._weight)
        slopes = _mixed(before.slopes, after.slopes, self._weight)
        distances = lax.stop_gradient(jnp.abs(values / slopes))
        k = jnp.argmin(jnp.where(jnp.isnan(distances), np.inf, distances))
        is_near = distances[k] <= _BESIDE
        return jnp.where(is_near, -values[k] / jnp.where(is_near, slopes[k], 1.0), 0.0)

    def _shift_of_end(self) -> Array:
        row = self._row
        is_moved = (self._share == 1) & (row.length > 0)
        return jnp.where(is_moved, (self._end - row.end) / jnp.where(is_moved, row.length, 1.0), 0.0)

    def _read(self, share: Array, branches: Array) -> _FollowedReading:
        def both(share: Array) -> tuple[Array, Array]:
            at = self._path.at(share)
            values = self._formulas.plain_sample(self._number, at, branches).values
            return self._formulas.plain_margin(self._number, at, values)[0], values

        found, slopes = jax.jvp(both, (share,), (np.ones(()),))
        return _FollowedReading(*found, *lax.stop_gradient(slopes))


def _mixed(before: Array, after: Array, weight: Array) -> Array:
    return before + weight * (after - before)


def _first_order(value: Array, moving: Array) -> Array:
    """`value`, with the first derivatives of `moving`. The higher ones would be wrong, and are NaN."""
    return with_derivatives_of(value, first_order_only(np.asarray(True), moving))
