"""A proof that the error stays under its bound on a run with a max_error, or a point where it does not."""

import jax.numpy as jnp
import numpy as np

from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.precision import Array
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.offset import offset
from sthybrid.tracking.problem import radii_of
from sthybrid.tracking.proofs.bisection import MOST_SLACK, Proof, Witness
from sthybrid.tracking.proofs.duality import error_tube
from sthybrid.tracking.proofs.pieces import BranchCases, Subintervals
from sthybrid.tracking.proofs.tube import most_pieces
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import epsilon_of, unit_of
from sthybrid.tracking.verify.restarts import where_inside
from sthybrid.tracking.verify.values import at_points


class ErrorProof(Proof):
    """Bounds and the slack are in units of max_error. Only a trigger that bounds V can touch its bound."""

    def __init__(self, result: TrackingResult, table: Samples) -> None:
        super().__init__(result, table, Objective.of(result.model).kkt)
        self.radii = radii_of(result.model)
        self.unit = unit_of(result.model)
        self.limit = max(self.limit, 8 * most_pieces(table.x.shape[1]))
        if self.trigger.bounds_V:
            holds = table.s <= np.sqrt(2 * epsilon_of(result.model, result.constants))
            holds &= table.t >= (np.inf if result.entry_time is None else result.entry_time)
            ceiling = np.full(len(table), np.inf)  # its first phase claims nothing of the error
        else:
            holds = table.phase == 2
            ceiling = table.ceiling
        self.bounds = np.where(where_inside(holds, np.isin(table.t, result.restart_times)), 1.0, ceiling)

    def _first_pieces(self, rows: np.ndarray) -> Subintervals:
        pieces = self.arc.pieces(rows)
        return pieces.only(self.bounds[pieces.k] < np.inf)

    def _proved(self, pieces: Subintervals, cases: BranchCases) -> np.ndarray:
        k = pieces.k
        own = pieces.only(cases.owner)
        highest, lowest, rounding = self._tubes(own, cases.branch)
        slack = np.where(
            np.isfinite(highest) & self.trigger.bounds_V, np.minimum(8 * rounding, MOST_SLACK), 0.0
        )
        proved = highest <= self.bounds[own.k] + slack
        np.maximum.at(self.slack, own.k[proved], (highest - self.bounds[own.k])[proved])
        self.blurred[own.k[np.isfinite(highest) & (rounding > MOST_SLACK)]] = True
        least = self._least(pieces, cases, lowest - slack)
        bound = self.bounds[k]
        t = self.table.t[k] + pieces.end
        witness = lambda j: Witness(
            int(k[j]), float(t[j]), 0.0, *(float(a[j] * self.unit) for a in (bound, least))
        )
        self._refute(k, least > bound, least - bound, witness)
        return proved

    def _tubes(self, pieces: Subintervals, branch: np.ndarray) -> list[np.ndarray]:
        held = self.arc.held
        table = self.table

        def over(
            x: Array, v: Array, t: Array, k: Array, start: Array, end: Array, p: Array, radii: Array
        ) -> tuple[Array, ...]:
            p = jnp.concatenate([p, k])
            at = offset(held, x + v * end, v, t + end, p, radii)
            found = error_tube(held, (x, v, t), p, radii, Interval(start, end), at)
            return found.highest, found.at_end.lo, found.rounding

        x, v = table.x[pieces.k], table.v[pieces.k]
        if held.inequalities:
            x, v = held.extended(x[:, : held.variables]), held.extended(v[:, : held.variables])
        rows = x, v, table.t[pieces.k], branch, *pieces[1:]
        return at_points("tube", held, over, rows, self.arc.p, self.radii, costly=True)
