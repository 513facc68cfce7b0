"""Every strategy that applies to a tracking problem or a loop, side by side."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import check_span
from sthybrid.core.announcing import announced
from sthybrid.core.model import Model, pinned
from sthybrid.core.run import Run
from sthybrid.core.strategies import Interrupted, Strategies
from sthybrid.numerics.interrupts import deferred_interrupt

BEST = "best-period"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The run of each strategy, by the name of its trigger, and the reason for each that was left out."""

    status: str  # "finished", or "interrupted"
    results: dict[str, Any]  # of the model's own kind, as from `simulate`
    left_out: dict[str, str]
    period: float | None  # of the periodic strategies
    period_from: str | None  # the trigger whose number of samples set it, where the problem has none
    best_period: float | None = None  # that of the row "best-period"

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One dictionary of plain data for each strategy that ran."""
        return [_row(name, result) for name, result in self.results.items()]

    def to_dict(self) -> dict[str, Any]:
        """The comparison as strict JSON data."""
        data = {name: value for name, value in vars(self).items() if name != "results"}
        return data | {"rows": self.rows}

    def __repr__(self) -> str:
        return f"<Comparison {self.status}: {', '.join(self.results)}>"


def compare(
    problem: Model,
    *,
    progress: Callable[[int, int], None] | None = None,
    **settings: object,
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
    strategies = strategies_of(problem)
    problem = pinned(problem.replace(**settings | {"t_eval": None}))
    check_span(problem.settings)
    return announced(lambda: _compared(strategies, problem, progress), _remarks)


def strategies_of(problem: object) -> Strategies[Model, Run]:
    strategies = problem.driver.strategies() if isinstance(problem, Model) else None
    if strategies is None:
        raise ModelError(f"Strategies are compared on a tracking problem or a loop, not on {problem!r}.")
    return strategies


def _row(name: str, result: Run) -> dict[str, object]:
    data = result.to_dict()
    return {"trigger": name} | {column: data[column] for column in strategies_of(result.model).columns}


def _remarks(comparison: Comparison) -> list[str]:
    names = [name for name, result in comparison.results.items() if result.remarks]
    if not names:
        return []
    first = comparison.results[names[0]].remarks[0]
    return [f"These strategies failed or have warnings: {', '.join(names)}. The first says: {first}"]


def _compared(
    strategies: Strategies[Model, Run], problem: Model, progress: Callable[[int, int], None] | None
) -> Comparison:
    results: dict[str, Run] = {}
    left_out: dict[str, str] = {}
    names = [*strategies.names(problem), BEST]
    period = problem.settings.get("period")
    period_from = None
    status = "finished"
    with deferred_interrupt(progress) as interrupted:
        for done, name in enumerate(names):
            takes_period = name != BEST and strategies.takes_period(name)
            if takes_period and period is None:
                period, period_from = _equal_budget(strategies, problem, results)
            report = lambda *_, done=done: interrupted(done, len(names))
            try:
                if interrupted():
                    result = None
                elif name == BEST:
                    result = _best_run(strategies, problem, results, report, interrupted)
                elif report():
                    result = None
                else:
                    result = strategies.run(problem, name, period if takes_period else None, report)
            except ModelError as error:
                left_out[name] = str(error)
                continue
            if result is None or result.status == "interrupted":
                status = "interrupted"
                left_out[name] = "The comparison was interrupted."
            else:
                results[name] = result
    if not results and status == "finished":
        raise ModelError(f"No strategy applies. {left_out[strategies.own(problem)]}")
    best = results[BEST].model.settings["period"] if BEST in results else None
    return Comparison(status, results, left_out, period, period_from, best)


def _best_run(
    strategies: Strategies[Model, Run],
    problem: Model,
    results: Mapping[str, Run],
    report: Interrupted,
    interrupted: Callable[[], bool],
) -> Run | None:
    """None after an interrupt, since a search that was cut short returns a period all the same."""
    period = strategies.best_period(problem, results, report)
    result = strategies.run(problem, "periodic", period, report)
    return None if interrupted() else result


def _equal_budget(
    strategies: Strategies[Model, Run], problem: Model, results: Mapping[str, Run]
) -> tuple[float | None, str | None]:
    """The period that takes as many samples as a self-triggered run did, and the trigger of that run."""
    span = problem.settings["t_end"] - problem.settings["t0"]
    for name in strategies.budget_from(problem):
        if name not in results or results[name].status != "finished":
            continue
        if samples := strategies.samples(results[name]):
            return span / samples, name
    return None, None
