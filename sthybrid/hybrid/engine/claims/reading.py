"""The compiled watch, which reads the rows of a run a block at a time."""

import jax
import numpy as np

from sthybrid.compiler.kernels import Kernel, Translated, kernel
from sthybrid.compiler.repeating import Chains
from sthybrid.hybrid.engine.claims.watch import Watch, Watched
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import step_width

_BLOCK = 128  # rows in one call


class Reader:
    """The watch as a program, whose state stays in its memory. It reads `count` runs, one after another.

    A leaf of `start` or `options` may have a row for each.
    """

    def __init__(self, program: Translated, start: Watched, options: Options, count: int) -> None:
        self._tree, state = program.tree, program.tree.num_leaves
        block = np.zeros(program.code.program.arguments[state].shape)
        self._chains = Chains(program.code, jax.tree.leaves((start, block, 0, options)), count, state)
        self._block, self._used = self._chains.argument(state), self._chains.argument(state + 1)
        self.begin, self.end = self._chains.begin, self._chains.end

    def read(self, rows: np.ndarray) -> None:
        for first in range(0, len(rows), _BLOCK):
            own = rows[first : first + _BLOCK]
            self._block[: len(own)] = own
            self._used[...] = len(own)
            self._chains.advance()

    def watched(self) -> Watched:
        """Of the present run, once it has read some rows."""
        return self._tree.unflatten(self._chains.state())

    def results(self) -> Watched:
        """With a row for each run."""
        return self._tree.unflatten(self._chains.results())


class RunReader:
    """The watch over a single run, under either compiler."""

    def __init__(self, watch: Watch, start: Watched, options: Options) -> None:
        self._kernel, self._watched, self._options = _kernel_of(watch), start, options
        self._reader = None
        if (program := program_of(watch, start, options)) is not None:
            self._reader = Reader(program, start, options, 1)
            self._reader.begin(0)

    def read(self, rows: np.ndarray) -> None:
        if self._reader is not None:
            self._reader.read(rows)
            return
        for first in range(0, len(rows), _BLOCK):
            own = rows[first : first + _BLOCK]
            block = np.zeros((_BLOCK, rows.shape[1]))
            block[: len(own)] = own
            self._watched = self._kernel(self._watched, block, np.asarray(len(own)), self._options)

    def watched(self) -> Watched:
        if self._reader is None:
            return jax.tree.map(np.asarray, self._watched)
        return self._reader.watched()


def program_of(watch: Watch, start: Watched, options: Options) -> Translated | None:
    """For runs like this one. It is None if the claims cannot be a program."""
    block = np.empty((_BLOCK, step_width(len(start.accuracy.errors))))
    return _kernel_of(watch).program(start, block, np.asarray(0), options)


def _kernel_of(watch: Watch) -> Kernel:
    return kernel(("claims", watch.key), lambda: watch.read, vectorises=True)
