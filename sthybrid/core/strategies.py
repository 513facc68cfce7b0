"""What a kind of model may supply, so that its ways of sampling can be compared."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from sthybrid.core.model import Model
from sthybrid.core.run import Run

M = TypeVar("M", bound=Model)
R = TypeVar("R", bound=Run)

# Reports progress and says whether to stop. It ignores its arguments, so it can be a run's `progress`.
Interrupted = Callable[..., Any]


class Wording(NamedTuple):
    """What the command `compare` prints around its table."""

    headings: Mapping[str, str]  # by column. The entries of a column of dictionaries count as columns.
    explanation: str  # of those columns
    goal: str  # what the best period keeps
    notes: Sequence[str] = ()  # on the strategies that ran
    period_advice: str = ""  # follows the period, where the comparison chose it


class Strategies(ABC, Generic[M, R]):
    """The ways to sample a model of one kind, by name. One of them is "periodic"."""

    columns: ClassVar[tuple[str, ...]]  # the keys of a result's `to_dict()` that a row shows

    @abstractmethod
    def own(self, model: M) -> str:
        """The strategy that the model itself names."""

    @abstractmethod
    def names(self, model: M) -> list[str]:
        """All that are to be tried, in order. Those that may set the budget come before the periodic ones."""

    def takes_period(self, name: str) -> bool:
        return name == "periodic"

    def budget_from(self, model: M) -> list[str]:
        """Those whose number of samples periodic sampling may be given, in order of preference."""
        return [self.own(model)]

    @abstractmethod
    def samples(self, result: R) -> int:
        """How many the run took."""

    @abstractmethod
    def run(self, model: M, name: str, period: float | None, interrupted: Interrupted) -> R:
        """The run under one strategy. A ModelError says why the strategy does not apply."""

    @abstractmethod
    def best_period(self, model: M, results: Mapping[str, R], interrupted: Interrupted) -> float:
        """The longest period found that achieves the model's goal. `results` has the other strategies."""

    @abstractmethod
    def wording(self, model: M, ran: Collection[str]) -> Wording:
        """For a comparison in which these strategies ran."""

    def judged(self, ran: Sequence[str]) -> Sequence[str]:
        """Those among them whose failure or violation makes the command fail."""
        return ran

    def override(self, name: str) -> str | None:
        """What `--set` takes to run this strategy alone, if anything does."""
        return None
