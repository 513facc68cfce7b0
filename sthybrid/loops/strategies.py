"""A sampled loop beside periodic sampling."""

from collections.abc import Collection, Mapping, Sequence

from sthybrid.base.errors import ModelError
from sthybrid.core.periods import fewest_samples
from sthybrid.core.simulation import simulate_quietly
from sthybrid.core.strategies import Interrupted, Strategies, Wording
from sthybrid.hybrid.engine.run import run_until
from sthybrid.loops.automata import Automata
from sthybrid.loops.columns import COMPARISON_COLUMNS
from sthybrid.loops.loop import SampledLoop
from sthybrid.loops.result import RULES, LoopResult
from sthybrid.numerics.precision import float64

_CLOSELY = 1e-4  # the relative width to which the longest period is closed in


class LoopStrategies(Strategies[SampledLoop, LoopResult]):
    columns = COMPARISON_COLUMNS

    def own(self, model: SampledLoop) -> str:
        return RULES[model.rule]

    def names(self, model: SampledLoop) -> list[str]:
        own = self.own(model)
        return [own] if own == "periodic" else [own, "periodic"]

    def samples(self, result: LoopResult) -> int:
        return result.samples

    def run(
        self, model: SampledLoop, name: str, period: float | None, interrupted: Interrupted
    ) -> LoopResult:
        if name == "periodic" and period is None:
            raise ModelError(
                "The run with the loop's own sampling rule ended early, so there is no number of samples for "
                "periodic sampling to match."
            )
        if period is not None and period != model.settings.get("period"):
            model = _periodic(model, period)
        return simulate_quietly(model, progress=interrupted)

    def best_period(
        self, model: SampledLoop, results: Mapping[str, LoopResult], interrupted: Interrupted
    ) -> float:
        return _longest_period(model, interrupted)

    def wording(self, model: SampledLoop, ran: Collection[str]) -> Wording:
        columns = ("samples", "largest_difference", "verdict", "violated_at", "margin", "status")
        headings = {"trigger": "strategy"} | {name: name.replace("_", " ") for name in columns}
        explanation = (
            "The difference is the distance from the state of the ideal loop, whose control is updated "
            "continuously."
        )
        return Wording(headings, explanation, goal="the claims")

    def judged(self, ran: Sequence[str]) -> Sequence[str]:
        """A loop's claims are meant for its own rule, which runs first. Periodic sampling may break them."""
        return ran[:1]


def _periodic(loop: SampledLoop, period: float) -> SampledLoop:
    """The loop with this period, which its limits on the time between samples then leave alone."""
    return loop.replace(period=period, shortest=None, longest=None, check_every=None)


@float64
def _longest_period(loop: SampledLoop, interrupted: Interrupted) -> float:
    """The longest period found at which all the claims hold."""
    span = loop.settings["t_end"] - loop.settings["t0"]
    if not loop.claims or span == 0:
        raise ModelError(
            "The search for the best period needs claims, which say what a period must achieve, and it needs "
            "t_end > t0."
        )

    def works(period: float) -> bool:
        periodic = _periodic(loop, period).replace(keep="summary")
        run = run_until(Automata.of(periodic).sampled(periodic), interrupted)
        return interrupted() or (run.status, run.verdict) == ("finished", "holds")

    count = fewest_samples(lambda count: works(span / count), loop.settings, "the claims", interrupted)
    good, bad = span / count, span / max(count - 1, 1)
    while bad - good > _CLOSELY * good:
        middle = (good + bad) / 2
        if works(middle):
            good = middle
        else:
            bad = middle
    return float(good)
