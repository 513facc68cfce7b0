"""The error that a step of high order may make, apart from rounding. `tolerance.py` adds that."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from sthybrid.hybrid.engine.options import Options
from sthybrid.numerics.precision import EPS, TINY, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry

# An error of this share of the tolerance does not matter. Hairer and Wanner's code RADAU5 likewise ends
# Newton's method at 0.03 of it or less.
MINOR = 0.01
# An error estimate sums the flow at up to 14 stages and 2 × 9 nodes, each with its own rounding.
STAGE_ROUNDINGS = 32


class Allowance(NamedTuple):
    size: Array  # of each variable at the start of the step
    rtol: Array
    atol: Array
    automatic: Array

    @classmethod
    def at(cls, c: "Carry", options: Options) -> "Allowance":
        return cls(jnp.abs(c.x), options.rtol, options.atol, options.automatic)

    def of(self, motion: Array) -> Array:
        """For variables that move this far. A small motion about a large offset keeps its digits."""
        size = jnp.maximum(self.size, motion)
        scale = jnp.where(self.automatic, jnp.minimum(size, motion * (1 / MINOR)), size)
        return self.rtol * scale + EPS * size + (self.atol + TINY)
