"""A tracking result in words."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sthybrid.base.settings import goal_of
from sthybrid.core.status import has_failed
from sthybrid.core.summaries import Rows, state_text
from sthybrid.tracking.setup import epsilon_of, trigger_of
from sthybrid.tracking.verify.checks import Check, Exceeded
from sthybrid.tracking.verify.feasibility import Feasibility

if TYPE_CHECKING:
    from sthybrid.tracking.result import TrackingResult

MANY_SAMPLES = 500
_MOST_MULTIPLIERS = 6


def rows_of(result: "TrackingResult", beside_warnings: bool) -> Rows:
    """The last is the verdict."""
    rows = [
        ("status", f"{result.status} at t = {result.t:.10g}, {state_text(result.state)}"),
        ("samples", f"{result.samples}, by the {result.model.settings['trigger']} trigger"),
    ]
    if result.derived:
        values = ", ".join(f"{name} = {result.constants[name]:.5g}" for name in result.derived)
        rows.append(("derived", values))
    if result.left_region is not None and not beside_warnings:
        rows.append(
            ("LEFT THE REGION", f"at t = {result.left_region:.6g}; the derived constants hold only inside")
        )
    if result.steps:
        rows.append(("steps", result.steps.summary()))
    rows += _level_rows(result)
    rows += _restart_rows(result)
    rows += _error_rows(result)
    if found := result.feasibility:
        rows += _constraint_rows(found) + _barrier_rows(found, result.model.settings)
    if result.margin is not None:
        where = "at the worst violation" if result.violated_intervals else "at the end of an interval"
        rows.append(
            ("smallest margin", f"{result.margin:.3g} between {_measure(result)} and its bound, {where}")
        )
    rows += _under_one_label("checks", [_check_text(check) for check in result.checks])
    if not beside_warnings:
        rows += _under_one_label("exceeded", [exceeded_text(entry) for entry in result.exceeded])
    rows += [("hint", hint) for hint in _hints(result)]
    rows.append(("verdict", _verdict_text(result)))
    return rows


def _under_one_label(label: str, texts: list[str]) -> Rows:
    return [(label if k == 0 else "", text) for k, text in enumerate(texts)]


def _first_few(texts: list[str], most: int, rest: str = "...") -> str:
    """The texts with commas between them. `rest` stands for those after the first `most`."""
    shown = texts[:most]
    if len(texts) > most:
        shown.append(rest)
    return ", ".join(shown)


def _measure(result: "TrackingResult") -> str:
    """What the trigger bounds."""
    return "the error" if trigger_of(result.model).bounds_error else "V"


def _restart_rows(result: "TrackingResult") -> Rows:
    times = result.restart_times
    if not times:
        return []
    listed = _first_few([f"{t:.6g}" for t in times], 6, f"... ({len(times)} in all)")
    rows = [("restarts", f"the objective jumps, and {_measure(result)} rises, at t = {listed}")]
    if result.guaranteed_share is not None:
        goal = goal_of(result.model.settings)
        rows.append(("guarantee", f"{goal} is claimed for {100 * result.guaranteed_share:.3g}% of the run"))
    return rows


def _error_rows(result: "TrackingResult") -> Rows:
    texts = []
    if result.worst_error is not None:
        when = "while" if result.restart_times else "once"  # a restart suspends the guarantee
        texts.append(f"at most {result.worst_error:.3g} {when} {goal_of(result.model.settings)}")
    if result.final_error is not None:
        texts.append(f"{result.final_error:.3g} at the end")
    return [("tracking error", ", ".join(texts))] if texts else []


def _hints(result: "TrackingResult") -> list[str]:
    settings = result.model.settings
    hints = []
    if result.samples >= MANY_SAMPLES:
        if settings["trigger"] == "local":
            hints.append('if the objective is known in advance, trigger = "lookahead" may take fewer samples')
        has_short_steps = result.steps and result.steps.mean * settings.get("alpha", 0.0) < 0.1
        if trigger_of(result.model).bounds_error and has_short_steps:
            hints.append("the steps are far shorter than 1/alpha, so a larger alpha takes fewer samples")
    if result.hint:
        hints.append(result.hint)
    return hints


def _level_rows(result: "TrackingResult") -> Rows:
    """What the run was asked to keep, and from when."""
    problem = result.model
    settings = problem.settings
    trigger = trigger_of(problem)
    entry = "at no sample" if result.entry_time is None else f"first at t = {result.entry_time:.6g}"
    rows = []
    if "epsilon" in settings:
        rows.append(("V <= epsilon", entry))
    if result.allowed_error is not None:
        rows.append(("epsilon allows", f"an error |x - x*| of up to about {result.allowed_error:.3g}"))
    if "max_error" not in settings:
        return rows
    if isinstance(given := settings["max_error"], tuple):
        asked = state_text(problem.spec.layout.unflatten(np.array(given))) + " (the axes of an ellipsoid)"
    else:
        asked = f"{given:g}"
    rows.append(("max_error", f"{asked}, reached {entry}"))
    if trigger.bounds_V:
        rows.append(
            ("", f"kept by epsilon = {epsilon_of(problem, result.constants):.6g}, which follows from m")
        )
    if trigger.bounds_error and result.table is not None and (count := np.count_nonzero(result.table.e)):
        rows.append(("steered", f"at {count} of the samples, straight for x* in place of the Newton flow"))
    return rows


def _constraint_rows(found: Feasibility) -> Rows:
    largest = sorted(found.multipliers, key=lambda name: -abs(found.multipliers[name]))[:_MOST_MULTIPLIERS]
    texts = [f"{value:.4g} for {name}" for name, value in found.multipliers.items() if name in largest]
    if left_out := len(found.multipliers) - len(largest):
        texts.append(f"and {left_out} smaller")
    rows = _under_one_label("multipliers", texts)
    rows.append(("residual", f"{found.residual:.3g} at the end"))
    if found.gap:
        since = found.feasible_from
        rows.append(("inequalities", "not yet met" if since is None else f"hold from t = {since:.6g} on"))
    return rows


def _barrier_rows(found: Feasibility, settings: Mapping[str, object]) -> Rows:
    if not found.gap:
        return []
    if "barrier" not in settings:
        return [("barrier", f"{found.barrier:.3g}, chosen from max_error")]
    rows = [("barrier's gap", f"f at its optimum is at most {found.gap:.3g} above the true minimum")]
    if found.barrier is None:
        rows.append(("", "the errors of this saved run are from that optimum, and not from the true one"))
    return rows


def exceeded_text(entry: Exceeded) -> str:
    factor = ""
    if entry.asserted:
        ratio = entry.observed / entry.asserted
        factor = f" ({ratio:.3g} times)" if ratio > 2 else f" ({ratio * 100 - 100:+.3g}%)"
    place = _first_few([f"{x:.6g}" for x in entry.x], 4)
    return (
        f"{entry.name} = {entry.asserted:.6g}, but the trajectory reaches {entry.observed:.6g}{factor} "
        f"at t = {entry.t:.6g}, x = ({place})"
    )


def margin_text(check: Check) -> str:
    """How a claim stands where it comes nearest to failing, or fails most."""
    place = f"at t = {check.t:.6g}"
    if not check.holds:
        if check.interval is not None:
            place += f", in interval {check.interval}"
        return f"by {-check.margin:.3g} {place}"
    if check.margin > check.tolerance:
        return f"margin {check.margin:.2g} {place}"
    return "within the solver's tolerance" if check.name == "ideal" else "within rounding"


def _check_text(check: Check) -> str:
    return f"{'ok    ' if check.holds else 'FAILS '}{check.claim}: {margin_text(check)}"


def _why_no_verdict(result: "TrackingResult") -> str:
    if result.status == "not_convex":
        return "the problem is not convex"
    if result.checks and has_failed(result.status, result.model):
        return f"the run ended early, at t = {result.t:.6g}"
    if any(check.name != "ideal" for check in result.checks):
        if "max_error" in result.model.settings:
            return "x* was not found everywhere, or rounding is too large beside max_error"
        return "rounding may move V by more than epsilon"
    if result.samples:
        return "this trigger promises nothing"
    return "there is no sample to check"


def _verdict_text(result: "TrackingResult") -> str:
    if result.verdict == "none":
        return f"none: {_why_no_verdict(result)}"
    text = result.verdict
    if intervals := result.violated_intervals:
        listed = _first_few([str(k) for k in intervals], 8)
        text += f" on {len(intervals)} of {result.samples} intervals: k = {listed}"
    elif result.status != "finished":
        text += f" up to t = {result.t:.6g}"
    return f"{text} (a numerical check, not a proof)"
