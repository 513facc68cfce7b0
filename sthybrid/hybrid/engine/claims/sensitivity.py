"""The smallest margin and the first violation of a traced run, with their first derivatives.

The watch finds both without any derivatives. The steps in which they lie are kept, and at the end of the run
each is computed once more from its step.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.compiler.jets import Form, Jet
from sthybrid.hybrid.engine.claims.findings import Findings, Place, picked
from sthybrid.hybrid.engine.claims.host import Claims
from sthybrid.hybrid.engine.claims.looks import Path
from sthybrid.hybrid.engine.claims.watch import Watch
from sthybrid.hybrid.engine.rows import StepRow, step_width
from sthybrid.numerics.precision import BAND, ROOT_EPS, Array

# A share of a step. The watch places a corner of the margin far more closely than this.
_BESIDE = 2.0**-22
# A smooth minimum may lie this many times that distance from the node that was found for it.
_FARTHEST = 1e4


class _Kept:
    """For each claim, the row of a place."""

    def __init__(self, count: int, size: int, form: Form) -> None:
        self.rows: Jet = np.zeros((form.parts, count, step_width(size)))
        # The time of the next row. Where an event ends the step, only this follows the event as it moves.
        self.ends: Jet = np.zeros((form.parts, count))

    def update(self, steps: Jet, first: int, places: Place) -> None:
        """After these rows, of which the first has this number."""
        for claim, k in enumerate(np.asarray(places.row) - first):
            if k >= 0:
                self.rows[:, claim], self.ends[:, claim] = steps[:, k], steps[:, k, 1]
            if 0 <= k + 1 < steps.shape[1]:
                self.ends[:, claim] = steps[:, k + 1, 0]


class Followed:
    """It is given the jets of all the rows that the watch reads."""

    def __init__(self, watch: Watch, size: int, form: Form) -> None:
        self._watch, self._form = watch, form
        self._worst, self._onset = (_Kept(len(watch.formulas.numbers), size, form) for _ in range(2))
        self._unread: list[Jet] = []
        self._count = 0  # of the rows before those

    def add(self, steps: Jet) -> None:
        self._unread.append(steps)

    def catch_up(self, claims: Claims) -> None:
        """Keep only the rows that their findings point to. They must have been given the same rows."""
        steps, self._unread = np.concatenate(self._unread, axis=1), []
        if not steps.size:
            return
        findings = claims.findings
        self._worst.update(steps, self._count, findings.worst)
        self._onset.update(steps, self._count, findings.onset)
        self._count += steps.shape[1]

    def margin(self, findings: Findings, p: Jet, p_varies: bool) -> Jet:
        """The smallest of all the claims. Only its derivatives count."""
        claim = int(np.argmin(findings.margin))
        return self._figure(_Spot.least_margin, claim, self._worst, findings.worst, p, p_varies)

    def margin_at_end(self, findings: Findings, end: Jet, p: Jet, p_varies: bool) -> Jet:
        """The same where it lies at t_end, from the row of that instant, which a jump moves away from.

        If the jump changes the margin, that has no derivatives.
        """
        claim = int(np.argmin(findings.margin))
        kept = copy.deepcopy(self._worst)
        kept.rows[:, claim], kept.ends[:, claim] = end, end[:, 1]
        places = findings.worst._replace(share=np.zeros_like(findings.worst.share))
        figure = self._figure(_Spot.least_margin, claim, kept, places, p, p_varies)
        if np.isclose(figure[0], findings.margin[claim], rtol=ROOT_EPS, atol=0):
            return figure
        return self._form.unknown(np.nan)

    def violated_at(self, findings: Findings, p: Jet, p_varies: bool) -> Jet:
        """The first violation of any claim. Only its derivatives count."""
        if not np.any(findings.is_violated):
            return self._form.unknown(np.nan)
        claim = int(np.argmin(np.where(findings.is_violated, findings.onset.t, np.inf)))
        return self._figure(_Spot.time_of_root, claim, self._onset, findings.onset, p, p_varies)

    def _figure(
        self, read: Callable[["_Spot"], Array], claim: int, kept: _Kept, places: Place, p: Jet, p_varies: bool
    ) -> Jet:
        """Its higher derivatives would be wrong, and are NaN."""
        watch = self._watch

        def stage(moving: dict[str, Array], claim: Array, share: Array, p: Array) -> tuple[Array, None]:
            return read(_Spot(watch, claim, moving["row"], moving["end"], share, moving.get("p", p))), None

        given = {"row": kept.rows[:, claim], "end": kept.ends[:, claim]}
        if p_varies:
            given["p"] = p
        figure, fixed = self._form.unknown(np.nan), (claim, places.share[claim], p[0])
        for part in (k for k in range(self._form.parts) if self._form.order_of(k) == 1):
            moving = {name: jet[[0, part]] for name, jet in given.items()}
            (figure[0], figure[part]), _ = Form(1).through(
                (read.__name__, watch.key), lambda: stage, moving, *fixed
            )
        return figure


class _FollowedReading(NamedTuple):
    """A claim at one share of a step. The slopes are by that share, and have no derivatives themselves."""

    margin: Array
    values: Array
    margin_slope: Array
    slopes: Array


class _Spot:
    """One claim near one place. The methods give numbers of which only the derivatives matter."""

    def __init__(self, watch: Watch, claim: Array, row: Array, end: Array, share: Array, p: Array) -> None:
        self._row, self._end, self._share = StepRow.of(row), end, share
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
