"""What the checks must know of an objective's breaks: where its claims end, and where they begin again."""

import dataclasses

import numpy as np

from sthybrid.tracking.breaks import BLUR
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import Setup


def breaks_of(setup: Setup, table: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The objective's breaks, where its trigger heeds them, and which samples were taken at one."""
    objective = setup.objective
    blur = 4 * BLUR * (abs(table.t) + np.append(0.0, table.step[:-1]))
    if not (objective.stops_at_breaks and objective.breaks):
        return np.zeros(0), np.zeros(len(table), bool)
    times = objective.breaks.between(table.t[0] - blur[0], table.t[-1] + table.step[-1], setup.numbers.p)
    return times, np.searchsorted(times, table.t - blur) < np.searchsorted(times, table.t + blur, "right")


def where_inside(
    holds: np.ndarray, restarts: np.ndarray, was_inside: np.ndarray | bool = False
) -> np.ndarray:
    """The rows with the guarantee: from one at which it `holds`, up to one that `restarts` without it."""
    deciding = np.where(holds | restarts, np.arange(len(holds)), -1)
    return np.append(holds, was_inside)[np.maximum.accumulate(deciding)]


def as_claimed(setup: Setup, table: Samples) -> Samples:
    """The table, with each step cut to the part for which its bound is claimed."""
    return dataclasses.replace(table, step=setup.objective.claimed(table.t, table.step))
