"""What a sweep varies. Nothing here imports JAX."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

Points = Mapping[str, np.ndarray]  # by the name of each axis, its value in every run


@dataclass(frozen=True)
class Axis:
    """One thing that varies: `key` of `table`, in the column `name`."""

    name: str
    table: str
    key: str
    is_word: bool

    @property
    def is_setting(self) -> bool:
        """Whether `Model.replace` takes it as a keyword, rather than in a dictionary."""
        return self.table in ("run", "sampling")


def count_of(points: Points) -> int:
    """The number of runs. A sweep has at least one axis."""
    return len(next(iter(points.values())))
