"""What the compiled loop writes for the host. It returns to the host when a buffer is full."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from sthybrid.hybrid.engine.events.jumping import jump_width
from sthybrid.hybrid.pieces import piece_width
from sthybrid.numerics.precision import Array


class Rows(NamedTuple):
    """A buffer with `used` rows. Its last row is spare: it takes whatever is written once it is full."""

    rows: Array
    used: Array

    def add(self, row: Array, counts: Array) -> "Rows":
        return Rows(lax.dynamic_update_index_in_dim(self.rows, row, self.used, 0), self.used + counts)

    @property
    def has_room(self) -> Array:
        return self.used < len(self.rows) - 1

    @property
    def filled(self) -> Array:
        return self.rows[: self.used]


class Buffers(NamedTuple):
    pieces: Rows  # of: start, end, j, then the states at the nodes
    jumps: Rows  # as jumping.JumpRows reads them
    slides: Rows  # the times at which sliding begins or ends
    passes: Array

    @classmethod
    def empty(cls, size: int, pieces: int, jumps: int) -> "Buffers":
        shapes, zero = ((pieces, piece_width(size)), (jumps, jump_width(size)), pieces), jnp.zeros((), int)
        return cls(*(Rows(jnp.zeros(shape), zero) for shape in shapes), zero)  # type: ignore[arg-type, call-arg]
