"""What the loop asks of a stepper: a curve for the state, polynomials for the event functions, and errors.

A polynomial is given by its values at the NODES Chebyshev nodes of the step. A stepper keeps whatever else it
needs in `Carry.stepper`, which no other part reads.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.options import Options
from sthybrid.numerics.precision import Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry


class Curve(Protocol):
    """The increment of the state along a step, as a function of the share of that step."""

    @property
    def increments(self) -> Array:
        """At the nodes: (NODES, n)."""

    @property
    def end_slope(self) -> Array: ...

    def at(self, share: Array) -> Array: ...

    def until(self, share: Array) -> "Curve":
        """This first part of the step, as a curve of its own."""


class Step(NamedTuple):
    h: Array
    curve: Curve
    error: Array  # of each variable
    ratio: Array  # of error to tolerance, at worst; infinite if the step is not finite
    finite: Array
    flow_magnitude: Array  # EPS times this bounds the rounding error that the state gathers in unit time

    @classmethod
    def blank(cls, curve: Curve) -> "Step":
        zero, zeros = np.zeros(()), np.zeros(curve.end_slope.shape)
        return cls(zero, curve, zeros, zero, np.asarray(False), zeros)

    @property
    def increments(self) -> Array:
        return self.curve.increments

    def first_half(self) -> "Step":
        return self._replace(h=self.h / 2, curve=self.curve.until(np.asarray(0.5)))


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


class StepMaker(Protocol):
    blank: Step  # of zeros

    def attempt(self, c: "Carry", options: Options, h: Array, is_brief: Array) -> tuple[Step, Any]:
        """A step of at most h from `c`, and the new state. A brief h is below the resolution of time."""

    def events(self, c: "Carry", options: Options, step: Step, errors: Array) -> Fit:
        """The event functions along a step or a part of it, from a state that has these errors."""

    def rejected(self, c: "Carry", step: Step) -> "Carry":
        """`c` with a shorter step to try."""

    def accepted(self, c: "Carry", options: Options, step: Step, fit: Fit) -> Next:
        """After a move from `c` along this step, or along a part of it."""
