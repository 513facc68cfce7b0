"""Telling whether an explicit or an implicit solver would have done the recent steps with less work.

A flow is stiff where some disturbance dies out far faster than the solution moves. An explicit solver must
then take steps as short as that disturbance, and an implicit one need not.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.hybrid.engine.model.system import System
from sthybrid.numerics.precision import Array

_STABLE = 6  # time constants that one explicit step can span
_LONGER = 1.3  # where only accuracy limits it, an explicit step is this many times as long as Radau's
_WORTH_CHANGING = 500  # explicit steps still to come. Fewer take less time than changing does.
_EVALUATIONS = 40  # of the flow in a step of either kind
_FLOW_SPEED = 16  # operations of a flow in the time of one product of a sparse factorisation
_OVERHEAD = 16  # such products that an explicit step costs for each variable, whatever the flow


def implicit_price(system: System, has_series: bool) -> float:
    """The work of one step of Radau's method, in explicit steps. It is infinite without a Jacobian."""
    if not system.flows.are_differentiable:
        return np.inf
    systems = system.shifted_systems
    flow = system.flows.operations / _FLOW_SPEED
    explicit = _EVALUATIONS * flow + _OVERHEAD * system.size
    implicit = explicit + systems.directions * flow + systems.operations + _OVERHEAD * system.size
    return (2 if has_series else 1) * implicit / explicit


class Rival(NamedTuple):
    """How much work the other kind of solver would have saved since the last change, in explicit steps."""

    saving: Array  # on the last attempt
    total: Array
    least: Array  # the lowest that the total has been
    patience: Array  # the loop stops once the total has risen by this much
    price: Array  # of an implicit step

    @classmethod
    @functools.lru_cache(64)
    def start(cls, patience: float = np.inf, price: float = 1.0) -> "Rival":
        zero = np.zeros(())
        return cls(zero, zero, zero, np.asarray(float(patience)), np.asarray(float(price)))

    def after_explicit(
        self, is_held_back: Array, h: Array, left: Array, work: Array | float = 1.0
    ) -> "Rival":
        """After an attempt of length h, which stability may have limited, with this much time `left`."""
        return self._replace(saving=jnp.where(is_held_back & (left > _WORTH_CHANGING * h), work, -1.0))

    def after_implicit(self, time_constants: Array) -> "Rival":
        """After an attempt that spans this many of the shortest."""
        # The limit keeps the total finite and exact.
        explicit_steps = jnp.clip(jnp.nan_to_num(time_constants) * (1 / _STABLE), 1 / _LONGER, 1e6)
        return self._replace(saving=self.price - explicit_steps)

    def counted(self, counts: Array) -> "Rival":
        """With the last attempt. One that failed its error test counts, since it too has cost work."""
        total = self.total + jnp.where(counts, self.saving, 0.0)
        return self._replace(total=total, least=jnp.minimum(self.least, total))

    @property
    def is_ahead(self) -> Array:
        return self.total - self.least > self.patience
