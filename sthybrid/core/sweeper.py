"""What a kind of model may supply, to make the runs of a sweep many at a time."""

from collections.abc import Iterable, Sequence
from typing import Generic, TypeVar

import numpy as np

from sthybrid.core.axes import Axis, Points
from sthybrid.core.model import Model

M = TypeVar("M", bound=Model)

# The numbers of the points that a batch has settled, and an array for each of their columns. NaN stands for
# None, and "state" holds the flat final states.
CleanRuns = tuple[np.ndarray, dict[str, np.ndarray]]


def no_clean_runs() -> CleanRuns:
    return np.zeros(0, int), {}


class Sweeper(Generic[M]):
    """How one pinned model runs along these axes. As it stands here, it leaves every run to `simulate`."""

    def __init__(self, model: M, axes: Sequence[Axis]) -> None:
        self.model = model
        self.axes = axes

    def keep(self, for_user: str) -> str:
        """The setting `keep` of each run, given the one that the user's own columns need."""
        return for_user

    def shared(self, points: Points) -> list[Axis]:
        """The axes in which the points of a block must agree. Words choose the compiled code."""
        return [axis for axis in self.axes if axis.is_word]

    def settings(self, points: Points) -> dict[str, str]:
        """Those with which `simulate` makes a run of this block just as its batch would."""
        return {}

    def fewest_runs(self, points: Points) -> int:
        """The size below which a block of such points is not worth its setting up."""
        return 1

    def batches(self, points: Points) -> Iterable[CleanRuns]:
        """The *clean* runs of a block: those for which a batch gives the very row that `simulate` would.

        The other runs are made one by one, and so are all that remain after an exception.
        """
        return ()
