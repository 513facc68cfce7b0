"""Every strategy that applies to a tracking problem or a loop, side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import TRIGGERS, check_span, goal_of
from sthybrid.core.announcing import announced
from sthybrid.core.model import pinned
from sthybrid.core.simulation import simulate_quietly
from sthybrid.loops.loop import SampledLoop
from sthybrid.loops.result import RULES
from sthybrid.loops.strategies import longest_period, periodic
from sthybrid.numerics.interrupts import deferred_interrupt
from sthybrid.tracking.periods import best_period
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.setup import trigger_of

_FIELDS = (
    *("trigger", "status", "samples", "evaluations", "entry_time", "worst_error", "final_error"),
    *("verdict", "message", "warnings"),
)
_LOOP_FIELDS = (
    "trigger",
    "status",
    "samples",
    "largest_difference",
    "verdict",
    "violated_at",
    "margin",
    "message",
    "warnings",
)
BEST = "best-period"
_STRATEGIES = (*TRIGGERS, BEST)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The run of each strategy, by the name of its trigger, and the reason for each that was left out."""

    status: str  # "finished", or "interrupted"
    results: dict[str, Any]
    left_out: dict[str, str]
    period: float | None  # of the periodic strategies
    period_from: str | None  # the trigger whose number of samples set it, where the problem has none
    best_period: float | None = None  # that of the row "best-period"

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One dictionary of plain data for each strategy that ran."""
        everything = (result.to_dict() | {"trigger": name} for name, result in self.results.items())
        fields = {"loop": _LOOP_FIELDS, "tracking": _FIELDS}
        return [{name: data[name] for name in fields[data["kind"]]} for data in everything]

    def to_dict(self) -> dict[str, Any]:
        """The comparison as strict JSON data."""
        data = {name: value for name, value in vars(self).items() if name != "results"}
        return data | {"rows": self.rows}

    def __repr__(self) -> str:
        return f"<Comparison {self.status}: {', '.join(self.results)}>"


def compare(
    problem: TrackingProblem | SampledLoop,
    *,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Comparison:
    """Run a tracking problem under every trigger that applies, or a loop beside periodic sampling.

    Without a `period`, the periodic strategies get as many samples as the problem's own trigger took. They
    could not know that number in advance. The last row, "best-period", is `periodic` with the fewest samples
    that keep the guarantee after the first quarter of the run, or from when the self-triggered runs do so.

    A loop has a row for its own rule, one for "periodic" sampling with as many samples, and "best-period":
    the longest period found that keeps its claims.

    Args:
        problem: A `TrackingProblem` or a `SampledLoop`.
        progress: Called now and then with the number of strategies done, and of all.
        **settings: Those of `simulate`.

    Returns:
        A comparison with `results` by trigger, `rows` for a table, and the reason for each one `left_out`.
        After Ctrl-C it is the `result` of the KeyboardInterrupt.

    Example:
        >>> comparison = sthybrid.compare(sthybrid.load("paper"))
        >>> [comparison.results[name].samples for name in ("third-order", "local")]
        [53, 28]
    """
    if not isinstance(problem, TrackingProblem | SampledLoop):
        raise ModelError(f"Strategies are compared on a tracking problem or a loop, not on {problem!r}.")
    problem = pinned(problem.replace(**settings | {"t_eval": None}))
    check_span(problem.settings)
    return announced(lambda: _compared(problem, progress), _remarks)


def _remarks(comparison: Comparison) -> list[str]:
    names = [name for name, result in comparison.results.items() if result.remarks]
    if not names:
        return []
    first = comparison.results[names[0]].remarks[0]
    return [f"These strategies failed or have warnings: {', '.join(names)}. The first says: {first}"]


def _compared(
    problem: TrackingProblem | SampledLoop, progress: Callable[[int, int], None] | None
) -> Comparison:
    results: dict[str, Any] = {}
    left_out: dict[str, str] = {}
    own = RULES[problem.rule] if isinstance(problem, SampledLoop) else problem.settings["trigger"]
    names = list(dict.fromkeys((own, "periodic", BEST) if isinstance(problem, SampledLoop) else _STRATEGIES))
    period, source, status = problem.settings.get("period"), None, "finished"
    with deferred_interrupt(progress) as interrupted:
        for done, name in enumerate(names):
            is_periodic = name in TRIGGERS and "period" in TRIGGERS[name].settings
            if is_periodic and period is None:
                period, source = _equal_budget(problem, own, results)
            report = lambda *_, done=done: interrupted(done, len(names))
            try:
                if name == BEST and not interrupted():
                    results[name] = _run(problem, "periodic", _best(problem, results, report), report)
                elif not (interrupted() or report()):
                    results[name] = _run(problem, name, period if is_periodic else None, report)
            except ModelError as error:
                left_out[name] = str(error)
                continue
            if (
                name not in results
                or results[name].status == "interrupted"
                or (name == BEST and interrupted())
            ):
                results.pop(name, None)
                status, left_out[name] = "interrupted", "The comparison was interrupted."
    if not results and status == "finished":
        raise ModelError(f"No strategy applies. {left_out[own]}")
    best = results[BEST].model.settings["period"] if BEST in results else None
    return Comparison(status, results, left_out, period, source, best)


def _best(problem: TrackingProblem | SampledLoop, results: dict[str, Any], report: Any) -> float:
    if isinstance(problem, SampledLoop):
        return longest_period(problem, report)
    return best_period(problem, _settling_time(problem, results), report)


def _run(problem: TrackingProblem | SampledLoop, name: str, period: float | None, progress: Any) -> Any:
    """For tracking, the closed form gives the same samples sooner, and the ideal flow is not needed."""
    if isinstance(problem, SampledLoop):
        if name == "periodic" and period is None:
            raise ModelError(
                "The run with the loop's own sampling rule ended early, so there is no number of samples for "
                "periodic sampling to match."
            )
        is_own = period is None or period == problem.settings.get("period")
        return simulate_quietly(problem if is_own else periodic(problem, period or 0.0), progress=progress)
    predicts = trigger_of(problem.replace(trigger=name)).predicts
    route = problem.spec.given.get("route", "closed-form") if predicts else "events"
    keep = problem.spec.given.get("keep", "jumps")
    return simulate_quietly(problem, trigger=name, period=period, route=route, keep=keep, progress=progress)


def _settling_time(problem: TrackingProblem, results: dict[str, TrackingResult]) -> float:
    """A quarter into the run, or when the slower of `lookahead` and `event` has reached its goal."""
    settings = problem.settings
    if not settings.get("epsilon", settings.get("max_error")) or settings["t0"] == settings["t_end"]:
        raise ModelError(
            "The search for the best period needs a goal, which is a max_error or a positive epsilon, and it "
            "needs t_end > t0."
        )
    peers = [results[name] for name in ("lookahead", "event") if name in results]
    if any(peer.restart_times for peer in peers):
        raise ModelError(f"The objective jumps in time, so no period keeps {goal_of(settings)} throughout.")
    return float(
        max(
            [
                0.75 * settings["t0"] + 0.25 * settings["t_end"],
                *(peer.entry_time for peer in peers if peer.entry_time is not None),
            ]
        )
    )


def _equal_budget(problem: Any, own: str, results: dict[str, Any]) -> tuple[float | None, str | None]:
    """The period that takes as many samples as a self-triggered run did, and the trigger of that run."""
    settings = problem.settings
    for name in (own, "local", "tight", "third-order", "event"):
        if name in results and results[name].status == "finished" and results[name].samples:
            return (settings["t_end"] - settings["t0"]) / results[name].samples, name
    return None, None
