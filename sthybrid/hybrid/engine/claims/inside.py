"""Claims inside the compiled loop, for traced runs, which have no host to read the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from sthybrid.hybrid.engine.buffers import Rows
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.events.branches import At
from sthybrid.hybrid.engine.options import RUNNING
from sthybrid.hybrid.engine.readings import Readings
from sthybrid.hybrid.engine.rows import ENDS, StepRow, step_width
from sthybrid.numerics.precision import Array

ROWS = 5  # of the buffer. The last is for the end of the run.


class Watching(NamedTuple):
    """It takes the place of the buffer of pieces, and passes them on to any `readings` too."""

    rows: Rows
    state: Any  # of whatever reads the rows
    readings: Readings | None

    @classmethod
    def start(cls, size: int, state: Any, readings: Readings | None = None) -> "Watching":
        return cls(Rows(jnp.zeros((ROWS, step_width(size))), jnp.zeros((), int)), state, readings)

    @property
    def has_room(self) -> Array:
        return self.rows.has_room

    def add_piece(self, piece: Array, counts: Array, at: At) -> "Watching":
        new = self._replace(rows=self.rows.add(piece, counts))
        if self.readings is None:
            return new
        return new._replace(readings=self.readings.add_piece(piece, counts, at))

    def drained(self, c: Carry, read: Callable[[Any, Array, Array], Any]) -> "Watching":
        """After a pass of the loop that has led to `c`. `read` takes the state, the rows and their count."""
        rows = self.rows.add(StepRow.instant(c.t, c.j, c.mode, c.x, ENDS).flat(), c.status != RUNNING)
        state = read(self.state, rows.rows, rows.used)
        return self._replace(rows=rows._replace(used=jnp.zeros((), int)), state=state)
