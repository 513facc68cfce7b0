"""What a kind of model may supply, so that its ways of sampling can be compared."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, TypeVar

from sthybrid.core.model import Model
from sthybrid.core.run import Run

M = TypeVar("M", bound=Model)
R = TypeVar("R", bound=Run)

# Reports progress and says whether to stop. It ignores its arguments, so it can be a run's `progress`.
Interrupted = Callable[..., Any]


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
