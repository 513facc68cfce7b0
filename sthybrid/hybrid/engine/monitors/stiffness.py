"""Telling from a stretch of a run whether its flow is stiff.

A flow is stiff where some disturbance dies out far faster than the solution moves. An explicit solver must
then take steps as short as that disturbance, and an implicit one need not.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.compiler.kernels import kernel
from sthybrid.hybrid.engine.model.system import System
from sthybrid.numerics.precision import TINY, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry

IMPLICIT_SOLVER = "kvaerno5"
# Stability holds an explicit step back from the first of these numbers of time constants. The second is the
# length of Dormand and Prince's stability interval, as in the stiffness test of Hairer and Wanner's DOP853.
_HELD_BACK, _STABLE = 0.1, 6
# The flow is stiff if the state takes this many time constants to move by its own size,
_STIFF = 300
# and an implicit solver can gain only if jumps and switches leave it this many explicit steps at a time.
_STEPS_AN_EVENT = 30
_LARGEST = 2000  # variables, beyond which dense linear algebra costs more than it saves


class Effort(NamedTuple):
    """What the steps of a run have done so far."""

    steps: Array
    rejections: Array
    switches: Array  # how many steps have ended at a switch
    travel: Array  # the sum over the steps of the largest change of a variable, as a share of its peak
    slid: Array  # whether the last one did
    edge: Array  # of the last jump

    @classmethod
    def start(cls) -> "Effort":
        none = np.asarray(0)
        return cls(none, none, none, np.zeros(()), np.asarray(False), none)

    def after_step(self, increment: Array, peak: Array, slid: Array) -> "Effort":
        moved = jnp.abs(increment)
        travel = self.travel + jnp.max(moved / (peak + moved + TINY))
        return self._replace(steps=self.steps + 1, travel=travel, slid=slid)


class RecentWork(NamedTuple):
    """What a run did between two of its points, as means over its steps."""

    step: float
    travel: float
    jumps: float
    switches: float

    @classmethod
    def between(cls, then: "Carry", now: "Carry") -> "RecentWork":
        old, new = then.effort, now.effort
        gains = now.t - then.t, new.travel - old.travel, now.j - then.j, new.switches - old.switches
        return cls(*(float(gain) / max(1, int(new.steps - old.steps)) for gain in gains))


def holds_back(system: System, c: "Carry", p: np.ndarray, stretch: RecentWork) -> bool:
    """Whether stiffness has kept the steps of an explicit solver short."""
    if _STIFF * stretch.travel > _STABLE or _STEPS_AN_EVENT * (stretch.jumps + stretch.switches) > 1:
        return False
    return stretch.step * _fastest_decay(system, c, p) > max(_HELD_BACK, _STIFF * stretch.travel)


def has_passed(system: System, c: "Carry", p: np.ndarray, stretch: RecentWork) -> bool:
    """Whether an explicit solver could take the steps that an implicit one has taken."""
    return stretch.step * _fastest_decay(system, c, p) < _STABLE


def _fastest_decay(system: System, c: "Carry", p: np.ndarray) -> float:
    """The largest rate at which a small disturbance of the state dies out, or NaN if that is not known."""
    if system.size > _LARGEST:
        return math.nan
    try:
        jacobian = kernel(("jacobian", system.key), lambda: jax.jacfwd(system.flow, 1))(c.mode, c.x, c.t, p)
        return float(-np.linalg.eigvals(jacobian).real.min())
    except (ModelError, np.linalg.LinAlgError):  # a flow without derivatives, or with infinite ones
        return math.nan
