"""What a kind of model must supply, so that `simulate`, `resume` and studies need not ask for its kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from sthybrid.core.arc import Arc
from sthybrid.core.axes import Axis
from sthybrid.core.model import Model
from sthybrid.core.run import Progress, Run
from sthybrid.core.strategies import Strategies
from sthybrid.core.sweeper import Sweeper
from sthybrid.numerics.keys import Key

if TYPE_CHECKING:
    from sthybrid.hybrid.automaton import Function
    from sthybrid.hybrid.result import Result


M = TypeVar("M", bound=Model)
R = TypeVar("R", bound=Run)


class Columns(NamedTuple):
    header: list[str]
    values: Sequence[np.ndarray]


@dataclass(frozen=True)
class ModelParts:
    """What only some kinds of model have, as far as a sweep reads it."""

    modes: tuple[str, ...] = ()
    edges: tuple[tuple[str, bool], ...] = ()  # the source of each, and whether it leaves a Zeno point
    claims: tuple[str, ...] = ()
    bounds: Mapping[str, float] = field(default_factory=dict)  # the constants that the user asserts


class Candidate(NamedTuple):
    """A candidate Lyapunov function, along the run of the automaton that stands behind a model."""

    run: "Result | None"  # None if it was not kept
    V: "Function | Mapping[str, Function]"  # of that automaton's state, for all its modes or for each
    state_of: Callable[[Any], object]  # the part of that state which the user knows


class Driver(ABC, Generic[M, R]):
    title: str  # what a reader calls such a model

    @abstractmethod
    def run(self, model: M, progress: Progress | None) -> R | tuple[object, ...]:
        """The run of a pinned model, which is a named tuple of arrays under jit, vmap or grad."""

    @abstractmethod
    def resumed(self, result: R, changes: dict[str, object], progress: Progress | None) -> R:
        """The whole run after going on with these changes. `resumption.py` has the steps that kinds share."""

    @abstractmethod
    def key_of_functions(self, model: M) -> Key:
        """The `fingerprint` of their traces. A sweep holds its saved rows and its workers to it."""

    def keys_of_claims(self, model: M) -> dict[str, Key]:
        return {}

    def traceable(self, model: M) -> M:
        """The model with a stand-in for any setting that those keys need, and that a sweep may yet supply."""
        return model

    def parts(self, model: M) -> ModelParts:
        return ModelParts()

    def sweeper(self, model: M, axes: Sequence[Axis]) -> Sweeper[M]:
        """How the pinned model runs in a sweep along these axes."""
        return Sweeper(model, axes)

    def strategies(self) -> Strategies[M, R] | None:
        """The ways of sampling that `compare` tries, or None for a kind that has none."""
        return None

    def candidate(self, result: R, V: "Function | Mapping[str, Function]") -> Candidate | None:
        """The user's V as `check_lyapunov` reads it, or None for a kind that it cannot check."""
        return None

    @abstractmethod
    def arcs(self, result: R) -> dict[str, Arc | None]:
        """Those that get a CSV file, by its stem. The first is "arc"."""

    def samples(self, result: R) -> Columns | None:
        """A table with one row for each sample."""
        return None
