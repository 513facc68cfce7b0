"""A tracking problem under each trigger."""

from collections.abc import Collection, Mapping

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import TRIGGERS, goal_of
from sthybrid.core.simulation import simulate_quietly
from sthybrid.core.strategies import Interrupted, Strategies, Wording
from sthybrid.tracking.columns import COMPARISON_COLUMNS
from sthybrid.tracking.periods import best_period
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.setup import trigger_of

_HEADINGS = {
    "trigger": "strategy",
    "samples": "samples",
    "gradient": "gradients",
    "hessian": "Hessians",
    "mixed": "mixed",
    "entry_time": "V <= eps at",
    "worst_error": "worst error",
    "verdict": "verdict",
    "status": "status",
}
_NOTES = {
    "local": "local also computes bounds on third derivatives at each sample. That work is not counted.",
    "lookahead": (
        "lookahead computes several interval bounds per sample, and must know the objective in advance."
    ),
    "event": "event monitors the state continuously, so it cannot run online. It is shown for comparison.",
}
_MAX_ERROR_NOTE = (
    "With a max_error, lookahead and event also solve for x* along each step. That work is not counted."
)


class TrackingStrategies(Strategies[TrackingProblem, TrackingResult]):
    columns = COMPARISON_COLUMNS

    def own(self, model: TrackingProblem) -> str:
        return model.settings["trigger"]

    def names(self, model: TrackingProblem) -> list[str]:
        return list(TRIGGERS)

    def takes_period(self, name: str) -> bool:
        return "period" in TRIGGERS[name].settings

    def budget_from(self, model: TrackingProblem) -> list[str]:
        return [self.own(model), "local", "tight", "third-order", "event"]

    def samples(self, result: TrackingResult) -> int:
        return result.samples

    def run(
        self, model: TrackingProblem, name: str, period: float | None, interrupted: Interrupted
    ) -> TrackingResult:
        """The closed form gives the same samples sooner, and the ideal flow is not needed."""
        predicts = trigger_of(model.replace(trigger=name)).predicts
        route = model.spec.given.get("route", "closed-form") if predicts else "events"
        keep = model.spec.given.get("keep", "jumps")
        return simulate_quietly(
            model, trigger=name, period=period, route=route, keep=keep, progress=interrupted
        )

    def best_period(
        self, model: TrackingProblem, results: Mapping[str, TrackingResult], interrupted: Interrupted
    ) -> float:
        return best_period(model, _settling_time(model, results), interrupted)

    def wording(self, model: TrackingProblem, ran: Collection[str]) -> Wording:
        headings = dict(_HEADINGS)
        notes = [note for name, note in _NOTES.items() if name in ran]
        if "max_error" in model.settings:
            headings["entry_time"] = "within at"
            notes.insert(0, _MAX_ERROR_NOTE)
        goal = goal_of(model.settings)
        explanation = f"The worst error is the largest |x - x*| from the first sample with {goal} onwards."
        return Wording(headings, explanation, goal, notes, "Choose another with --set period=...")

    def override(self, name: str) -> str | None:
        return f"trigger={name}" if name in TRIGGERS else None


def _settling_time(problem: TrackingProblem, results: Mapping[str, TrackingResult]) -> float:
    """A quarter into the run, or when the slower of `lookahead` and `event` has reached its goal."""
    settings = problem.settings
    goal = settings.get("epsilon", settings.get("max_error"))
    if not goal or settings["t0"] == settings["t_end"]:
        raise ModelError(
            "The search for the best period needs a goal, which is a max_error or a positive epsilon, and it "
            "needs t_end > t0."
        )
    peers = [results[name] for name in ("lookahead", "event") if name in results]
    if any(peer.restart_times for peer in peers):
        raise ModelError(f"The objective jumps in time, so no period keeps {goal_of(settings)} throughout.")
    quarter = 0.75 * settings["t0"] + 0.25 * settings["t_end"]
    entries = [peer.entry_time for peer in peers if peer.entry_time is not None]
    return float(max([quarter, *entries]))
