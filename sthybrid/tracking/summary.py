"""A tracking result in words."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sthybrid.base.settings import goal_of
from sthybrid.core.status import has_failed
from sthybrid.core.summaries import state_text
from sthybrid.tracking.setup import epsilon_of, trigger_of
from sthybrid.tracking.verify.checks import Check, Exceeded
from sthybrid.tracking.verify.feasibility import Feasibility

if TYPE_CHECKING:
    from sthybrid.tracking.result import TrackingResult

MANY_SAMPLES = 500
_MOST_MULTIPLIERS = 6


def rows_of(result: "TrackingResult", beside_warnings: bool) -> list[tuple[str, str]]:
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
    rows += [("steps", result.steps.summary())] if result.steps else []
    rows += _level_rows(result)
    alpha = result.model.settings.get("alpha", 0.0)
    goal = goal_of(result.model.settings)
    measure = "the error" if trigger_of(result.model).bounds_error else "V"
    if times := result.restart_times:
        listed = ", ".join(
            [f"{t:.6g}" for t in times[:6]] + [f"... ({len(times)} in all)"] * (len(times) > 6)
        )
        rows.append(("restarts", f"the objective jumps, and {measure} rises, at t = {listed}"))
    if times and result.guaranteed_share is not None:
        rows.append(("guarantee", f"{goal} is claimed for {100 * result.guaranteed_share:.3g}% of the run"))
    errors = (
        (result.worst_error, "at most {:.3g} " + ("while" if times else "once") + f" {goal}"),
        (result.final_error, "{:.3g} at the end"),
    )
    if known := [text.format(error) for error, text in errors if error is not None]:
        rows.append(("tracking error", ", ".join(known)))
    if found := result.feasibility:
        rows += _constraint_rows(found) + _barrier_rows(found, result.model.settings)
    if result.margin is not None:
        where = "at the worst violation" if result.violated_intervals else "at the end of an interval"
        rows.append(("smallest margin", f"{result.margin:.3g} between {measure} and its bound, {where}"))
    rows += [("checks" * (k == 0), _check_text(check)) for k, check in enumerate(result.checks)]
    if not beside_warnings:
        rows += [("exceeded" * (k == 0), exceeded_text(entry)) for k, entry in enumerate(result.exceeded)]
    if result.model.settings["trigger"] == "local" and result.samples >= MANY_SAMPLES:
        rows.append(
            ("hint", 'if the objective is known in advance, trigger = "lookahead" may take fewer samples')
        )
    if measure != "V" and result.samples >= MANY_SAMPLES and result.steps and result.steps.mean * alpha < 0.1:
        rows.append(("hint", "the steps are far shorter than 1/alpha, so a larger alpha takes fewer samples"))
    rows += [("hint", result.hint)] if result.hint else []
    rows.append(("verdict", _verdict_text(result)))
    return rows


def _level_rows(result: "TrackingResult") -> list[tuple[str, str]]:
    """What the run was asked to keep, and from when."""
    problem, settings, trigger = result.model, result.model.settings, trigger_of(result.model)
    entry = "at no sample" if result.entry_time is None else f"first at t = {result.entry_time:.6g}"
    rows = [("V <= epsilon", entry)] * ("epsilon" in settings)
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


def _constraint_rows(found: Feasibility) -> list[tuple[str, str]]:
    largest = sorted(found.multipliers, key=lambda name: -abs(found.multipliers[name]))[:_MOST_MULTIPLIERS]
    texts = [f"{value:.4g} for {name}" for name, value in found.multipliers.items() if name in largest]
    texts += [f"and {len(found.multipliers) - len(largest)} smaller"] * (
        len(found.multipliers) > len(largest)
    )
    rows = [("multipliers" * (k == 0), text) for k, text in enumerate(texts)]
    rows.append(("residual", f"{found.residual:.3g} at the end"))
    if found.gap:
        since = found.feasible_from
        rows.append(("inequalities", "not yet met" if since is None else f"hold from t = {since:.6g} on"))
    return rows


def _barrier_rows(found: Feasibility, settings: Mapping[str, object]) -> list[tuple[str, str]]:
    if not found.gap:
        return []
    if "barrier" not in settings:
        return [("barrier", f"{found.barrier:.3g}, chosen from max_error")]
    rows = [("barrier's gap", f"f at its optimum is at most {found.gap:.3g} above the true minimum")]
    if found.barrier is None:
        rows.append(("", "the errors of this saved run are from that optimum, and not from the true one"))
    return rows


def exceeded_text(entry: Exceeded) -> str:
    change = entry.observed / entry.asserted if entry.asserted else None
    factor = (
        "" if change is None else f" ({change:.3g} times)" if change > 2 else f" ({change * 100 - 100:+.3g}%)"
    )
    place = ", ".join([f"{x:.6g}" for x in entry.x[:4]] + ["..."] * (len(entry.x) > 4))
    return (
        f"{entry.name} = {entry.asserted:.6g}, but the trajectory reaches {entry.observed:.6g}{factor} "
        f"at t = {entry.t:.6g}, x = ({place})"
    )


def margin_text(check: Check) -> str:
    """How a claim stands where it comes nearest to failing, or fails most."""
    place = f"at t = {check.t:.6g}"
    if not check.holds:
        return f"by {-check.margin:.3g} {place}" + f", in interval {check.interval}" * (
            check.interval is not None
        )
    if check.margin > check.tolerance:
        return f"margin {check.margin:.2g} {place}"
    return "within the solver's tolerance" if check.name == "ideal" else "within rounding"


def _check_text(check: Check) -> str:
    return f"{'ok    ' if check.holds else 'FAILS '}{check.claim}: {margin_text(check)}"


def _verdict_text(result: "TrackingResult") -> str:
    if result.verdict == "none":
        if result.status == "not_convex":
            return "none: the problem is not convex"
        if result.checks and has_failed(result.status, result.model):
            return f"none: the run ended early, at t = {result.t:.6g}"
        if any(check.name != "ideal" for check in result.checks):
            if "max_error" in result.model.settings:
                return "none: x* was not found everywhere, or rounding is too large beside max_error"
            return "none: rounding may move V by more than epsilon"
        return "none: " + (
            "this trigger promises nothing" if result.samples else "there is no sample to check"
        )
    text = result.verdict
    if intervals := result.violated_intervals:
        listed = ", ".join([*map(str, intervals[:8])] + ["..."] * (len(intervals) > 8))
        text += f" on {len(intervals)} of {result.samples} intervals: k = {listed}"
    elif result.status != "finished":
        text += f" up to t = {result.t:.6g}"
    return f"{text} (a numerical check, not a proof)"
