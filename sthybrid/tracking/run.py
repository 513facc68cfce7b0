"""Running a tracking problem: sample a stretch by either route, verify it, and go on."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced
from sthybrid.compiler.kernels import noting_compilers
from sthybrid.core.run import Progress
from sthybrid.core.status import has_failed
from sthybrid.core.summaries import Steps
from sthybrid.numerics.interrupts import abandonable, deferred_interrupt
from sthybrid.tracking import messages
from sthybrid.tracking.breaks import BLUR
from sthybrid.tracking.curvature import concave_point_near
from sthybrid.tracking.ideal import Ideal, compiling_ideal_flow, ideal_flow
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.automaton import event_stretch
from sthybrid.tracking.sampling.closed_form import closed_form_stretch
from sthybrid.tracking.sampling.sample import row_width, stretch_length, table_of
from sthybrid.tracking.sampling.table import PHASES, Samples
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.checks import CLAIMS
from sthybrid.tracking.verify.dwell import dwell_check
from sthybrid.tracking.verify.feasibility import Feasibility, feasibility_at
from sthybrid.tracking.verify.totals import Totals
from sthybrid.tracking.verify.values import optimum_at

if TYPE_CHECKING:
    from sthybrid.tracking.traced import TracedTracking

_NEARBY = 1e-3  # a share of the state, or of the time that is left


def run_tracking(
    problem: TrackingProblem, progress: Progress | None = None
) -> "TrackingResult | TracedTracking":
    """A TrackingResult; or, where any number of the problem is traced, a TracedTracking."""
    setup = Setup.of(problem)
    if is_traced(problem.spec.x0) or is_traced(setup.vector) or setup.objective.closes_over_tracers:
        from sthybrid.tracking.traced import run_traced

        return run_traced(setup)
    with deferred_interrupt(progress) as interrupted, noting_compilers() as compilers:
        return dataclasses.replace(_run(setup, interrupted), **compilers())


def _run(setup: Setup, interrupted: Callable[..., bool]) -> TrackingResult:
    """The run of a problem whose numbers are all known."""
    settings = setup.problem.settings
    has_ideal = settings["keep"] == "arc" and "alpha" in settings
    compiling = compiling_ideal_flow(setup, interrupted) if has_ideal else contextlib.nullcontext()
    with compiling:
        totals = _sample_and_verify(setup, interrupted)
        if totals.steps and (dwell := dwell_check(setup, totals.steps)):
            totals = dataclasses.replace(totals, checks=totals.checks | {"dwell": dwell})
        has_run = totals.samples > 0 and totals.status != "interrupted"
        final_error = _final_error(setup, totals) if has_run else None
    ideal = Ideal(None, None, [])
    if has_ideal and has_run and not interrupted():
        ideal = ideal_flow(setup, totals.t, _ideal_scale(setup, totals), interrupted)
    return _result(setup, totals, ideal, final_error)


def _sample_and_verify(setup: Setup, interrupted: Callable[..., bool]) -> Totals:
    problem = setup.problem
    settings = problem.settings
    if settings["route"] == "closed-form" and not setup.trigger.predicts:
        raise ModelError(
            "The event trigger has no closed form for its sampling times, since it watches V continuously. "
            'Use route = "events".'
        )
    sample = event_stretch if settings["route"] == "events" else closed_form_stretch
    start = setup.objective.extended(problem.spec.x0)
    if settings["t0"] == settings["t_end"]:
        return Totals(settings["t0"], start, "finished")
    totals = Totals(settings["t0"], start, None)
    if fault := messages.concavity(setup):
        return dataclasses.replace(totals, status="not_convex", message=fault)

    def report(t: float, count: int) -> bool:
        return interrupted(t, max(totals.samples + count - 1, 0))

    while totals.status is None:
        left = settings["max_jumps"] + 1 - totals.samples
        before = totals
        totals = dataclasses.replace(before, status="interrupted")  # stands if the stretch is abandoned
        with abandonable():
            length = min(left, stretch_length(len(before.x)))
            stretch = sample(setup, before.x, before.t, length, report)
            if stretch.status is None:
                if len(stretch.table) == left:
                    stretch = stretch._replace(status="max_jumps")
                elif interrupted():
                    stretch = stretch._replace(status="interrupted")
            totals = before.after(setup, stretch)
    if totals.status == "step_failure" and (place := _concave_point(setup, totals)):
        message = f"Stopped at t = {totals.t:.10g}. {messages.reason(setup, 'not_convex', *place)}"
        return dataclasses.replace(totals, status="not_convex", message=message)
    return totals


def _concave_point(setup: Setup, totals: Totals) -> tuple[np.ndarray, float] | None:
    """One so near the end of a run that it explains why the run has stalled."""
    numbers = setup.numbers
    size = np.abs(totals.x[: setup.objective.variables]).max()
    distance = max(2 * numbers.radii.max(initial=0.0), _NEARBY * size)
    duration = _NEARBY * (numbers.t_end - totals.t)
    return concave_point_near(setup.objective, totals.x, totals.t, numbers.p, distance, duration)


def _final_error(setup: Setup, totals: Totals) -> float:
    t = totals.t
    if setup.objective.stops_at_breaks:
        t = t - 2 * BLUR * abs(t)  # before a break at the very end
    numbers = setup.numbers
    optimum = optimum_at(setup.objective, totals.x[None], np.array([t]), numbers.p, numbers.radii)[0]
    size = setup.objective.variables
    return math.hypot(*(totals.x[:size] - optimum[:size]))


def _ideal_scale(setup: Setup, totals: Totals) -> float:
    """The size of the state. That of a run without a guarantee may have diverged, so its start stands in."""
    if setup.trigger.promises:
        size = float(np.abs(totals.box).max())
    else:
        first = totals.tables[0][:2]
        size = float(max(np.abs(first.x).max(), np.abs(first.v * first.step[:, None]).max()))
    if setup.problem.inequalities and setup.trigger.radii and size > 0:
        # A barrier that suits max_error holds the flow about this near the edge, which must be resolved.
        return min(size, float(setup.numbers.radii.min()) ** 2 / size)
    return size


def _result(setup: Setup, totals: Totals, ideal: Ideal, final_error: float | None) -> TrackingResult:
    findings = totals.findings
    steps = totals.steps
    warnings = messages.warnings_of(setup, totals) + ideal.warnings
    was_always_found = all(f.lost is None for f in findings)  # x*, that is
    if final_error is not None and math.isnan(final_error):
        final_error = None
        if was_always_found:  # otherwise there is such a warning already
            warnings.append(
                f"The minimiser x* was not found at the end, t = {totals.t:.6g}. Does the objective have a "
                "minimum there?"
            )
    feasibility = _feasibility(setup, totals)
    if feasibility and feasibility.feasible_from is None and totals.status == "finished":
        warnings.append(
            "The run ends before every inequality holds. They are relaxed by a slack at the start, and that "
            "slack has not yet decayed. Run for longer, or start strictly inside the constraints."
        )
    checks = dict(totals.checks)
    if ideal.check is not None:
        checks["ideal"] = ideal.check
    worst_error = None
    if was_always_found:
        worst_error = max((f.worst_error for f in findings if f.worst_error is not None), default=None)
    return TrackingResult(
        status=str(totals.status),
        message=messages.ending(setup, totals),
        t=float(totals.t),
        mode=PHASES[totals.phase - 1],
        state=setup.state_of(np.array(totals.x)),
        samples=totals.samples,
        table=_table(setup, totals),
        steps=Steps(steps.shortest, steps.mean, steps.variance**0.5, steps.longest) if steps else None,
        verdict=_verdict(setup, totals),
        violated_intervals=[k for f in findings for k in f.violated.tolist()],
        margin=min((f.margin for f in findings if f.margin is not None), default=None),
        checks=tuple(checks[name] for name in CLAIMS if name in checks),
        exceeded=tuple(totals.exceeded.values()),
        constants=setup.constants,
        derived=setup.derived,
        left_region=totals.left_region[0] if totals.left_region else None,
        entry_time=totals.entry_time,
        worst_error=worst_error,
        final_error=final_error,
        final_V=findings[-1].final_V if findings else None,
        evaluations=_evaluations(setup, totals.samples),
        warnings=tuple(warnings),
        ideal=ideal.arc,
        model=setup.problem,
        restart_times=[t for f in findings for t in f.restarts],
        feasibility=feasibility,
        guaranteed_share=_guaranteed_share(setup, totals),
        **_scaling(setup, totals),
    )


def _scaling(setup: Setup, totals: Totals) -> dict[str, Any]:
    """What an epsilon means in the units of x, and a hint if that suits the run badly."""
    if not (setup.problem.settings.get("epsilon") and setup.trigger.promises and totals.findings):
        return {}
    inside = [findings for findings in totals.findings if findings.worst_error is not None]
    relevant = inside or totals.findings  # all of them, if the run never came under the guarantee
    leeways = np.array([findings.leeway for findings in relevant])
    least, most = np.sqrt(2 * setup.numbers.epsilon) * np.array([leeways[:, 0].min(), leeways[:, 1].max()])
    bias = max(findings.bias for findings in relevant)
    span = math.hypot(*(totals.box[1] - totals.box[0])[: setup.objective.variables])
    if not 0 < most < np.inf:
        return {}
    is_at_rest = span == 0 and totals.findings[-1].final_V == 0
    hint = None if is_at_rest else messages.scaling_hint(least, most + bias, span, totals.samples)
    return {"allowed_error": float(most + bias), "hint": hint}


def _guaranteed_share(setup: Setup, totals: Totals) -> float | None:
    if not (setup.trigger.promises and totals.t > setup.numbers.t0):
        return None
    return min(totals.time_inside / float(totals.t - setup.numbers.t0), 1.0)


def _feasibility(setup: Setup, totals: Totals) -> Feasibility | None:
    if (constraints := setup.objective.constraints) is None:
        return None
    times_outside = [f.outside for f in totals.findings if f.outside is not None]
    last_outside = max(times_outside, default=float(setup.numbers.t0))
    feasible_from = last_outside if last_outside < totals.t else None
    return feasibility_at(setup, constraints, totals.x, totals.t, feasible_from)


def _verdict(setup: Setup, totals: Totals) -> str:
    if not all(check.holds for check in totals.checks.values()):
        return "violated"
    if has_failed(str(totals.status), setup.problem):  # the rest of the span is unchecked
        return "none"
    if setup.trigger.radii and any(findings.lost is not None for findings in totals.findings):
        return "none"
    if any(findings.unresolved is not None for findings in totals.findings):
        return "none"
    if not totals.checks:
        return "none"
    blur = messages.blur_of(setup, totals)
    is_sharp = blur is None or blur[0] <= setup.level  # rounding alone cannot decide the comparison
    return "holds" if is_sharp else "none"


def _table(setup: Setup, totals: Totals) -> Samples | None:
    if setup.problem.settings["keep"] == "summary":
        return None
    empty = table_of(np.zeros((row_width(setup.objective.size), 0)))
    return Samples.joined([empty, *totals.tables])


def _evaluations(setup: Setup, samples: int) -> dict[str, int | None]:
    """What the strategy itself needs. The verification and interval enclosures are not counted."""
    trigger = setup.trigger
    if trigger.bounds_error:  # it solves for x*, at each sample and along each step
        return dict.fromkeys(("gradient", "hessian", "mixed"))
    corrections = max(samples - 1, 0) if trigger.corrects else 0
    velocities = samples if trigger.moves else 0
    if trigger.lagged:  # a backward difference of two gradients stands for the mixed derivative
        gradients = corrections + 2 * velocities
    elif trigger.corrects:  # its velocity only predicts, and has no term in the gradient
        gradients = corrections
    else:
        gradients = velocities
    return {
        "gradient": gradients if trigger.predicts else None,
        "hessian": corrections + velocities,
        "mixed": 0 if trigger.lagged else velocities,
    }
