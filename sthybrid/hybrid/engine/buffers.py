"""What the compiled loop writes for the host. It returns to the host when a buffer is full."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.events.branches import At
from sthybrid.hybrid.engine.events.jumping import jump_width
from sthybrid.hybrid.engine.rows import step_width
from sthybrid.numerics.precision import Array

_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**17, 16, 4096  # about a megabyte, which stays in the cache


class Rows(NamedTuple):
    """A buffer with `used` rows. Its last row is spare: it takes whatever is written once it is full."""

    rows: Array
    used: Array

    def add(self, row: Array, counts: Array) -> "Rows":
        """With one more row, if it `counts`.

        The write is a loop of at most one pass. XLA takes two plain writes to large buffers for work that
        threads should share, and then does not make the run one native function (see compiler/native.py).
        """
        used = self.used + counts
        write = lambda old: Rows(lax.dynamic_update_index_in_dim(old.rows, row, old.used, 0), old.used + 1)
        return lax.while_loop(lambda old: old.used < used, write, self)

    def add_piece(self, piece: Array, counts: Array, at: At) -> "Rows":
        """As in a differentiated loop. A plain run has no use for the branches in `at`."""
        return self.add(piece, counts)

    @property
    def has_room(self) -> Array:
        """A buffer of the spare row alone keeps nothing, and so never fills."""
        return np.asarray(True) if len(self.rows) == 1 else self.used < len(self.rows) - 1

    @property
    def filled(self) -> np.ndarray:
        """For the host."""
        return np.asarray(self.rows)[: int(self.used)]


class Buffers(NamedTuple):
    pieces: Rows  # as rows.StepRow reads them
    jumps: Rows  # as jumping.JumpRows reads them
    slides: Rows  # the times at which sliding begins or ends
    passes: Array

    @classmethod
    def empty(cls, size: int, pieces: int, jumps: int, new: Callable[..., Array]) -> "Buffers":
        rows = lambda *shape: Rows(new(shape, jnp.float64), jnp.zeros((), int))
        return cls(
            rows(pieces, step_width(size)), rows(jumps, jump_width(size)), rows(pieces), jnp.zeros((), int)
        )


def row_count(size: int) -> int:
    """Of each buffer, for a state of this size."""
    return min(max(_NUMBERS // (NODES * size), _FEWEST_ROWS), _MOST_ROWS)
