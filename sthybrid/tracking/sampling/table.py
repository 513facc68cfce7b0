"""The table of samples, in which both routes end."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sthybrid.files.frames import frame_of_arrays
from sthybrid.tracking.triggers.base import Envelope

PHASES = ("approach", "hold")


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """One row for each sample k. On interval k the state is x[k] + v[k] tau, for 0 <= tau <= step[k].

    g is the gradient along that segment. `table[rows]` takes a slice or an array of rows. If the trigger
    bounds the error in place of V, `ceiling` is that bound in units of max_error, and `e` is positive where
    the sample was steered.
    """

    t: np.ndarray
    x: np.ndarray  # one column a variable, and then one for the multiplier of each equality
    v: np.ndarray
    step: np.ndarray  # the last one is cut at the end of the run
    phase: np.ndarray  # 1 or 2
    s: np.ndarray  # |g(0)|
    a: np.ndarray  # the trigger's bound on |g'|
    b: np.ndarray  # the trigger's bound on |g''|
    e: np.ndarray  # the trigger's bound on the error of the backward difference
    reach: np.ndarray  # a and b are claimed for tau <= reach
    ceiling: np.ndarray  # 0, or the bound on |g| that takes their place on a step that may cross a kink

    @property
    def V(self) -> np.ndarray:
        return self.s**2 / 2

    def to_pandas(self) -> Any:
        """A DataFrame with one row a sample."""
        return frame_of_arrays(vars(self) | {"V": self.V}, 1).rename_axis("k")

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice | Sequence[int] | np.ndarray) -> "Samples":
        return Samples(**{name: column[rows] for name, column in vars(self).items()})

    def __repr__(self) -> str:
        return f"<Samples: {len(self)} rows>"

    def until(self, row: int, tau: float) -> "Samples":
        """The table cut at `tau` into interval `row`."""
        return dataclasses.replace(self[: row + 1], step=np.append(self.step[:row], tau))

    @staticmethod
    def joined(parts: Sequence["Samples"]) -> "Samples":
        return Samples(**{name: np.concatenate([vars(p)[name] for p in parts]) for name in vars(parts[0])})


def envelope_of(
    table: Samples, alpha: float, epsilon: float, rows: slice | np.ndarray = slice(None)
) -> Envelope:
    """What the trigger knew at these samples."""
    return Envelope(
        table.s[rows],
        table.a[rows],
        table.b[rows],
        table.e[rows],
        table.reach[rows],
        alpha,
        epsilon,
        table.ceiling[rows],
    )
