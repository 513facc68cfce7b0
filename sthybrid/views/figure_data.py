"""What figures need from a model's functions. A saved run keeps it, so that drawing needs no model."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Profile:
    """V and V' at the times t_k + tau of the intervals k, one row an interval, and x* over the whole run."""

    k: np.ndarray
    tau: np.ndarray
    V: np.ndarray
    rate: np.ndarray
    optimum_t: np.ndarray
    optimum_x: np.ndarray
    error: np.ndarray | None = None  # shaped like V, if the run has a max_error


@dataclass(frozen=True, eq=False)
class Plane:
    """The flow set and the jump set on the grid x by y of two variables, as masks with one row for each y.

    A rim is the part of a set that lies on a surface: points (x, y), with a row of NaN between curves.
    """

    x: np.ndarray
    y: np.ndarray
    flow_set: np.ndarray
    jump_set: np.ndarray
    flow_rim: np.ndarray
    jump_rim: np.ndarray
    sliced: bool  # whether the sets move with time or other variables, and so are those at the start


# By the number of the mode. The key None stands for all modes: the only one, or their union in an older run.
Planes = dict[int | None, Plane]
