"""Ending a run where a computed index leaves its array, and saying which function holds that index.

A flow or a reset is NaN there. A condition cannot be, so it lets the state flow on, and makes the flow NaN.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.indices import where_lost
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun, without_unused


class Stray(NamedTuple):
    """A function whose index may leave its array."""

    what: str
    is_lost: ClosedJaxpr  # of (x, t, p)

    @classmethod
    def of(cls, traced: ClosedJaxpr, what: str) -> "Stray | None":
        is_lost = where_lost(traced)
        return None if is_lost is None else cls(what, is_lost)

    def replaced(self, condition: ClosedJaxpr, truth: bool) -> ClosedJaxpr:
        """Its own guard or invariant, with this value where it is lost."""

        def function(*at: Array) -> Array:
            (holds,) = jaxpr_as_fun(condition)(*at)
            (is_lost,) = jaxpr_as_fun(self.is_lost)(*at)
            return holds | is_lost if truth else holds & ~is_lost

        return without_unused(jax.make_jaxpr(function)(*condition.in_avals))


def spoilt(flow: ClosedJaxpr, strays: Sequence[Stray]) -> ClosedJaxpr:
    """The flow, with NaN wherever one of these conditions is lost."""
    if not strays:
        return flow

    def function(*at: Array) -> Array:
        is_lost = jnp.any(jnp.stack([jaxpr_as_fun(stray.is_lost)(*at)[0] for stray in strays]))
        return jnp.where(is_lost, np.nan, jaxpr_as_fun(flow)(*at)[0])

    return without_unused(jax.make_jaxpr(function)(*flow.in_avals))


def culprit(strays: Sequence[Stray], points: Sequence[tuple[Array, ...]]) -> str | None:
    """The first of these functions that is lost at one of the points."""
    for stray in strays:
        if any(jaxpr_as_fun(stray.is_lost)(*point)[0] for point in points):
            return stray.what
    return None
