"""The two kinds of `Curve`: a polynomial by its values at the nodes, and one by its terms."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.core.pieces import NODES
from sthybrid.numerics.polynomials import nodes, times, to_derivative, weights
from sthybrid.numerics.precision import Array


class Interpolant(NamedTuple):
    increments: Array

    @property
    def end_slope(self) -> Array:
        return times(to_derivative(NODES)[-1], self.increments)

    def at(self, share: Array) -> Array:
        """Splitting off the chord makes a clock exact."""
        bends = self.increments - nodes(NODES)[:, None] * (end := self.increments[-1])
        return share[..., None] * end + times(weights(NODES, share, jnp)[..., 1:-1], bends[1:-1])

    def until(self, share: Array) -> "Interpolant":
        return Interpolant(jnp.pad(self.at(share * nodes(NODES)[1:]), ((1, 0), (0, 0))))


class Series(NamedTuple):
    terms: Array  # (order, n), from the first order on

    @property
    def increments(self) -> Array:
        """The smallest terms are added first."""
        powers = nodes(NODES)[1:, None] ** np.arange(len(self.terms), 0, -1)
        return jnp.pad(times(powers, self.terms[::-1]), ((1, 0), (0, 0)))

    @property
    def end_slope(self) -> Array:
        return times(np.arange(len(self.terms), 0.0, -1), self.terms[::-1])

    def at(self, share: Array) -> Array:
        return self.until(share).terms[::-1].sum(axis=0)

    def until(self, share: Array) -> "Series":
        return Series(self.terms * jnp.stack([share**k for k in range(1, len(self.terms) + 1)])[:, None])
