"""What the loop asks of a stepper: a polynomial for the state, one for each event function, and their errors.

Each polynomial is given by its values at the NODES Chebyshev nodes of the step. A stepper keeps whatever else
it needs in `Carry.stepper`, which no other part reads.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.pieces import NODES
from sthybrid.numerics.polynomials import nodes, times, weights
from sthybrid.numerics.precision import Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry

_FIRST_HALF = weights(NODES, np.asarray(nodes(NODES) / 2))


class Step(NamedTuple):
    h: Array
    increments: Array  # of the state, (NODES, n)
    error: Array  # of each variable
    ratio: Array  # of error to tolerance, at worst; infinite if the step is not finite
    finite: Array
    flow_magnitude: Array  # EPS times this bounds the rounding error of the flow

    @classmethod
    def blank(cls, size: int) -> "Step":
        zero, zeros = np.zeros(()), np.zeros(size)
        return cls(zero, np.zeros((NODES, size)), zeros, zero, np.asarray(False), zeros)

    def first_half(self) -> "Step":
        return self._replace(h=self.h / 2, increments=times(_FIRST_HALF, self.increments))


class Fit(NamedTuple):
    """The event functions along a step."""

    values: Array  # (NODES, functions)
    magnitudes: Array  # likewise. EPS times this bounds the rounding error of a value.
    errors: Array  # how far the error of the state may have moved each, at the start
    paced: Array  # no wave or pulse can hide between the nodes

    @classmethod
    def blank(cls, count: int) -> "Fit":
        zeros = np.zeros((NODES, count))
        return cls(zeros, zeros, zeros[0], np.asarray(False))


class Next(NamedTuple):
    """The fields of the carry that a stepper sets after a move."""

    h: Array
    drift: Array
    stepper: Any


class Stepper(Protocol):
    def attempt(self, c: "Carry", options: Options, h: Array, is_brief: Array) -> tuple[Step, Any]:
        """A step of at most h from `c`, and the new state. A brief h is below the resolution of time."""

    def events(self, c: "Carry", options: Options, step: Step, errors: Array) -> Fit:
        """The event functions along a step or a part of it, from a state that has these errors."""

    def rejected(self, c: "Carry", step: Step) -> "Carry":
        """`c` with a shorter step to try."""

    def accepted(self, c: "Carry", options: Options, step: Step, fit: Fit) -> Next:
        """After a move from `c` along this step, or along a part of it."""
