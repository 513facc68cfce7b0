"""Verifying a stretch of samples against the objective itself, between the samples as well as at them."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sthybrid.numerics.maximise import Maxima, Panels
from sthybrid.numerics.precision import EPS, Array
from sthybrid.tracking.sampling.sample import Stretch
from sthybrid.tracking.sampling.table import Samples, envelope_of
from sthybrid.tracking.setup import Setup, unit_of
from sthybrid.tracking.triggers.base import TIE
from sthybrid.tracking.verify.checks import Check, Exceeded
from sthybrid.tracking.verify.claims import Excess, excesses
from sthybrid.tracking.verify.error import ErrorSearch, search_errors
from sthybrid.tracking.verify.feasibility import first_nonconvex, slack_has_decayed, worst_constraints
from sthybrid.tracking.verify.hessians import HessianChecks, check_hessians, derivative_sizes
from sthybrid.tracking.verify.restarts import as_claimed, breaks_of, where_inside
from sthybrid.tracking.verify.search import SearchPoints, search
from sthybrid.tracking.verify.values import Lyapunov, lyapunov_at

_PANELS = 8192  # the run is covered by at least this many in low dimension, whatever its samples

_Entry = TypeVar("_Entry", Check, Exceeded)


class _Fault(NamedTuple):
    """Where the objective is not finite or not convex: on interval k at tau = `bad`, just after `good`."""

    k: int
    good: float
    bad: float


@dataclass(frozen=True, eq=False)
class StretchFindings:
    """What one stretch shows. Intervals are counted from its own first row."""

    checks: list[Check]
    violated: np.ndarray
    margin: float | None  # as in the result
    exceeded: list[Exceeded]
    inside: np.ndarray  # for each row, whether V <= epsilon or |x - x*| <= max_error is claimed on it
    restarts: list[float]  # the times at which a jump of the objective began the first phase again
    worst_error: float | None
    final_V: float
    unresolved: float | None  # a time near which the search ran out of budget
    # The largest tolerance on a V or an error that may be under its level, and when.
    blur: tuple[float, float]
    lost: float | None  # a time at which x* was not found
    leeway: tuple[float, float]  # as in HessianChecks
    bias: float  # likewise
    final_error: float = np.nan  # in units of max_error, if the run has one
    outside: float | None = None  # the end of the last interval on which an inequality is broken


def verify(
    setup: Setup, stretch: Stretch, before: StretchFindings | None
) -> tuple[Stretch, StretchFindings | None]:
    """The stretch, cut where the objective first fails between two samples, and what it shows.

    `before` are the findings of the stretch before it.
    """
    table = stretch.table
    if setup.problem.inequalities and len(table):
        k = first_nonconvex(setup, table)
        if k is not None:
            stretch = Stretch(table[:k], float(table.t[k]), table.x[k], "not_convex")
    with np.errstate(all="ignore"):
        while len(stretch.table):
            found = _examine(setup, stretch, before)
            if isinstance(found, StretchFindings):
                return stretch, _with_constraints(setup, stretch, found)
            stretch = _cut(setup, stretch.table, *found)
    return stretch, None


def _cut(setup: Setup, table: Samples, k: int, good: float, bad: float) -> Stretch:
    """The stretch up to `good` in interval k, since at `bad` the objective is not finite or not convex."""
    at = SearchPoints.on(table, np.array([k]), np.array([[bad]]))
    finite = np.isfinite(np.array(lyapunov_at(setup.objective, at.x, at.v, at.t, setup.numbers.p))).all()
    concave = (
        finite and derivative_sizes(setup.objective, at.x, at.v, at.t, setup.numbers.p, False)["m"][0] <= 0
    )
    kept = table.until(k, good) if good > 0 else table[:k]
    x = table.x[k] + table.v[k] * good
    return Stretch(kept, float(table.t[k] + good), x, "not_convex" if concave else "non_finite")


def _examine(setup: Setup, stretch: Stretch, before: StretchFindings | None) -> StretchFindings | _Fault:
    """The findings, or else the first fault."""
    table = stretch.table
    numbers = setup.numbers
    breaks, follows_break = breaks_of(setup, table)
    table = as_claimed(setup, table)
    start = lyapunov_at(setup.objective, table.x, table.v, table.t, numbers.p)

    def measure(points: SearchPoints) -> tuple[list[Array], list[Array]]:
        claims = _claims(setup, table, start, points).values()
        return [claim.amount for claim in claims], [claim.tolerance for claim in claims]

    panels = _panels(setup, table, breaks, setup.objective.size)
    maxima = search(setup, table, measure, panels, budget=64 * len(panels.segment) + 10_000)
    if fault := _first_fault(maxima):
        return fault
    errors = None
    if setup.trigger.radii:
        errors = search_errors(setup, table, _panels(setup, table, breaks, setup.objective.size**2))
    restarts = follows_break & (table.phase == 1)
    was_inside = before is not None and before.inside[-1]
    inside = where_inside(_holds(setup, table, errors), restarts, was_inside)
    around = check_hessians(setup, table, inside & (errors is None), _suspects(maxima, inside))
    if fault := _first_fault(around.maxima):
        return fault
    earlier = np.inf if before is None else before.final_V
    stretch = stretch._replace(table=table)
    findings = _findings(setup, stretch, start, inside, maxima, around, follows_break, earlier)
    if errors is None:
        return findings
    return _with_errors(setup, stretch, findings, errors, restarts, before)


def _holds(setup: Setup, table: Samples, errors: ErrorSearch | None) -> np.ndarray:
    """The samples at which the run is within its epsilon or its max_error."""
    if setup.trigger.bounds_error:
        return table.phase == 2
    if errors is not None and not setup.trigger.promises:
        return errors.start.error <= 1
    if errors is None and "epsilon" not in setup.problem.settings:  # a baseline need not have a level
        return np.zeros(len(table), bool)
    holds = table.s <= np.sqrt(2 * setup.numbers.epsilon)
    if errors is not None and setup.problem.inequalities:
        holds &= slack_has_decayed(setup, table)
    return holds


def _claims(setup: Setup, table: Samples, start: Lyapunov, points: SearchPoints) -> dict[str, Excess]:
    numbers = setup.numbers
    here = lyapunov_at(setup.objective, points.x, points.v, points.t, numbers.p)
    here = Lyapunov(*(column.reshape(points.tau.shape) for column in here))
    envelope = envelope_of(table, numbers.alpha, numbers.epsilon, points.k)
    first = Lyapunov(*(column[points.k] for column in start))
    return excesses(setup.trigger, numbers, envelope, points.tau, first, here)


def _findings(
    setup: Setup,
    stretch: Stretch,
    start: Lyapunov,
    inside: np.ndarray,
    maxima: Maxima,
    around: HessianChecks,
    follows_break: np.ndarray,
    earlier: float,
) -> StretchFindings:
    table = stretch.table
    rows = np.arange(len(stretch.table))
    at_ends = _claims(setup, table, start, SearchPoints.on(table, rows, table.step[None]))
    ends = {name: Excess(amount[0], tolerance[0]) for name, (amount, tolerance) in at_ends.items()}
    worst = {name: Excess(maxima.value[c], maxima.tolerance[c]) for c, name in enumerate(ends)}
    checks = [_check(n, table, worst[n], maxima.position[c], rows) for c, n in enumerate(worst) if n != "V"]
    violated = rows[:0]
    margin = None
    if setup.trigger.bounds_V:
        checks += _decrease(setup, table, start, ends["V"])
        checks += _once_inside(setup, table, rows[inside], maxima, around.maxima, ends["V"])
        violated = np.flatnonzero(worst["bound"].amount > worst["bound"].tolerance)
        room = max(0.0, float(-ends["bound"].amount[: max(stretch.complete, 1)].max()))
        margin = float(-worst["bound"].amount[violated].max()) if len(violated) else room
    rose = np.append(earlier, ends["V"].amount[:-1]) * (1 + TIE) < table.V
    return StretchFindings(
        checks=checks,
        violated=violated,
        margin=margin,
        exceeded=around.exceeded,
        inside=inside,
        restarts=table.t[follows_break & rose & (table.phase == 1)].tolist(),
        worst_error=float(np.sqrt(around.maxima.value[0].max())) if inside.any() else None,
        final_V=float(ends["V"].amount[-1]),
        unresolved=_first_unresolved(table, maxima),
        blur=_blur(table, start, worst["V"], ends["V"], setup.numbers.epsilon),
        lost=around.lost,
        leeway=around.leeway,
        bias=around.bias,
    )


def _with_errors(
    setup: Setup,
    stretch: Stretch,
    findings: StretchFindings,
    errors: ErrorSearch,
    restarts: np.ndarray,
    before: StretchFindings | None,
) -> StretchFindings:
    """The findings of a run with a max_error. Its margins are in the units of `unit_of`."""
    table = stretch.table
    inside = findings.inside
    unit = unit_of(setup.problem)
    error, tolerance = errors.highest
    position = errors.maxima.position[0]
    bound = np.where(inside, 1.0, table.ceiling if setup.trigger.bounds_error else np.inf)
    excess = Excess((error - bound) * unit, tolerance * unit)
    changes: dict[str, Any] = {
        "worst_error": float(np.sqrt(errors.maxima.value[1][inside].max())) if inside.any() else None,
        "final_error": float(errors.end.error[-1]),
        "lost": errors.lost,
    }
    if setup.trigger.promises:
        claimed = {"ceiling": ~inside & (bound < np.inf), "error": inside}
        checks = [
            _check(n, table, excess, position, np.flatnonzero(k)) for n, k in claimed.items() if k.any()
        ]
        violated = np.union1d(findings.violated, np.flatnonzero(excess.amount > excess.tolerance))
        changes |= {"checks": findings.checks + checks, "violated": violated}
    if setup.trigger.bounds_error:
        room = np.fmin.reduce((bound - errors.end.error)[: max(stretch.complete, 1)], initial=np.inf) * unit
        earlier = np.append(np.inf if before is None else before.final_error, errors.end.error[:-1])
        blurs = np.where(errors.start.error - errors.start.rounding <= 1, errors.start.rounding, 0.0)
        changes |= {
            "margin": float(-excess.amount[violated].max() if len(violated) else max(room, 0.0)),
            "restarts": table.t[restarts & (earlier * (1 + TIE) < errors.start.error)].tolist(),
            "unresolved": _first_unresolved(table, errors.maxima),
            "blur": (float(blurs.max()), float(table.t[blurs.argmax()])),
        }
    return dataclasses.replace(findings, **changes)


def _with_constraints(setup: Setup, stretch: Stretch, findings: StretchFindings) -> StretchFindings:
    if (constraints := setup.objective.constraints) is None:
        return findings
    table = as_claimed(setup, stretch.table)
    rows = np.arange(len(table))
    worst = worst_constraints(setup, constraints, table)
    checks = []
    outside = None
    if "outside" in worst:
        checks.append(_check("feasible", table, *worst["feasible"], rows))
        ends = np.append(table.t[1:], stretch.t)
        outside = max(ends[worst["outside"].excess.amount > 0].tolist(), default=None)
    kept = next((check for check in findings.checks if check.name == "kept"), None)
    if kept is not None and "residual" in worst:  # V <= epsilon bounds the residual, which is a part of g
        (amount, tolerance), position = worst["residual"]
        radius = np.sqrt(2 * setup.numbers.epsilon)
        tolerance = tolerance + np.sqrt(radius**2 + 2 * max(kept.tolerance, findings.blur[0])) - radius
        checks.append(
            _check("residual", table, Excess(amount - radius, tolerance), position, rows[findings.inside])
        )
    if not setup.trigger.promises:  # a baseline claims nothing of the constraints either
        return dataclasses.replace(findings, outside=outside)
    return dataclasses.replace(findings, checks=findings.checks + checks, outside=outside)


def _blur(
    table: Samples, start: Lyapunov, highest: Excess, end: Excess, epsilon: float
) -> tuple[float, float]:
    """The tolerance is that of `_once_inside`, and counts wherever it leaves room for V <= epsilon."""
    tolerance = np.maximum(highest.tolerance, end.tolerance) + np.append(end.tolerance[0], end.tolerance[:-1])
    tolerance = np.where(start.V - tolerance <= epsilon, tolerance, 0.0)
    return float(tolerance.max()), float(table.t[tolerance.argmax()])


def _panels(setup: Setup, table: Samples, breaks: np.ndarray, cost: int) -> Panels:
    numbers = setup.numbers
    count = np.clip(4 * _PANELS // cost, 32, _PANELS)
    # A run that stops early is covered as densely as one that finishes.
    width = min(
        (table.t[-1] + table.step[-1] - numbers.t0) / count, setup.problem.settings.get("max_step", np.inf)
    )
    panels = Panels.covering(table.step, max(width, table.step.sum() / 4e6))
    k = np.maximum(np.searchsorted(table.t, breaks, "right") - 1, 0)
    panels = panels.marked(k, breaks - table.t[k])
    kink = setup.trigger.kink(envelope_of(table, numbers.alpha, numbers.epsilon))
    return panels if kink is None else panels.cut(kink)


def _first_unresolved(table: Samples, maxima: Maxima) -> float | None:
    """The start of the first interval on which the search ran out of budget."""
    times = table.t[~maxima.resolved]
    return float(times[0]) if len(times) else None


def _first_fault(maxima: Maxima) -> _Fault | None:
    faulty = np.flatnonzero(np.isfinite(maxima.undefined))
    if not len(faulty):
        return None
    k = int(faulty[0])
    return _Fault(k, float(maxima.defined[k]), float(maxima.undefined[k]))


def _suspects(maxima: Maxima, inside: np.ndarray) -> Panels:
    """The worst violations, alternating with the highest points of V once it has reached epsilon."""
    heights = np.where(inside, maxima.value[0], -1.0)
    excess = maxima.value[-1] - maxima.tolerance[-1]
    high = _top(heights)
    broken = _top(excess)
    broken = broken[(excess[broken] > 0) & (len(maxima.value) > 1)]
    order = np.argsort(np.concatenate([np.arange(len(broken)), np.arange(len(high))]), kind="stable")
    at = np.concatenate([maxima.position[-1, broken], maxima.position[0, high]])
    return Panels(np.concatenate([broken, high]), at, at).take(order)


def _top(scores: np.ndarray, count: int = 512) -> np.ndarray:
    rows = np.argpartition(-scores, min(count, len(scores)) - 1)[:count]
    return rows[np.argsort(-scores[rows])]


def _check(name: str, table: Samples, excess: Excess, position: np.ndarray, rows: np.ndarray) -> Check:
    """The worst of these rows: among those that fail, if any do."""
    failing = rows[excess.amount[rows] > excess.tolerance[rows]]
    if len(failing):
        rows = failing
    k = int(rows[excess.amount[rows].argmax()])
    margin = 0.0 - float(excess.amount[k])  # a plain minus would turn 0 into -0
    t = float(table.t[k] + position[k])
    return Check(name, not len(failing), margin, float(excess.tolerance[k]), t, k)


def _decrease(setup: Setup, table: Samples, start: Lyapunov, end: Excess) -> list[Check]:
    promised = setup.trigger.decrease(
        envelope_of(table, setup.numbers.alpha, setup.numbers.epsilon), table.step
    )
    rows = np.flatnonzero(table.phase == 1)
    if promised is None or not len(rows):
        return []
    tolerance = end.tolerance + 4 * (table.s * start.g_error + EPS * start.V)
    return [_check("decrease", table, Excess(end.amount - start.V + promised, tolerance), table.step, rows)]


def _once_inside(
    setup: Setup, table: Samples, rows: np.ndarray, maxima: Maxima, around: Maxima, end: Excess
) -> list[Check]:
    """That V <= epsilon is kept on these rows and, given m, that x stays near x*."""
    if not len(rows):
        return []
    epsilon = setup.numbers.epsilon
    # An interval starts with the error that the one before it was allowed at its end.
    inherited = np.append(end.tolerance[0], end.tolerance[:-1])
    kept = Excess(maxima.value[0] - epsilon, maxima.tolerance[0] + inherited + 4 * EPS * epsilon)
    checks = [_check("kept", table, kept, maxima.position[0], rows)]
    # With a barrier, V says how far x is from the barrier's optimum, and not from x*.
    if (m := setup.constants.get("m")) and not setup.trigger.radii and not setup.problem.inequalities:
        radius = np.sqrt(2 * epsilon)
        rounding = (np.sqrt(2 * (epsilon + kept.tolerance)) - radius * (1 - 4 * EPS)) / m
        tolerance = rounding + 16 * EPS * np.linalg.norm(table.x, axis=1)
        distance = Excess(np.sqrt(around.value[0].clip(0)) - radius / m, tolerance)
        checks.append(_check("distance", table, distance, around.position[0], rows))
    return checks


def shifted(findings: StretchFindings, offset: int) -> StretchFindings:
    """The findings with intervals counted from the start of the run, `offset` rows earlier."""

    def moved(entries: list[_Entry]) -> list[_Entry]:
        return [
            entry if entry.interval is None else dataclasses.replace(entry, interval=entry.interval + offset)
            for entry in entries
        ]

    return dataclasses.replace(
        findings,
        checks=moved(findings.checks),
        exceeded=moved(findings.exceeded),
        violated=findings.violated + offset,
    )
