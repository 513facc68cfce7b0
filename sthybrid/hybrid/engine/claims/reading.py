"""The compiled watch, which reads the rows of a run a block at a time."""

from collections import deque

import jax
import numpy as np

from sthybrid.compiler.kernels import Kernel, kernel
from sthybrid.compiler.repeating import Chains, XlaChain, chain_of
from sthybrid.hybrid.engine.claims.watch import Watch, Watched
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import step_width

_BLOCK = 128  # rows in one call


class ClaimReader:
    """It reads into the state of a chain of calls, which has begun from `start`."""

    def __init__(self, chain: Chains | XlaChain, start: Watched) -> None:
        leaves, self._tree = jax.tree.flatten(start)
        self._chain = chain
        self._unread = deque[np.ndarray]()
        self._block = chain.argument(len(leaves))
        self._used = chain.argument(len(leaves) + 1)

    @classmethod
    def of(cls, watch: Watch, start: Watched, options: Options) -> "ClaimReader":
        return cls(chain_of(kernel_of(watch), *arguments_of(start, options)), start)

    def read(self, rows: np.ndarray) -> None:
        """Ctrl-C may leave a call while its program is optimised. The next call then reads what is left."""
        self._unread.extend(rows[first : first + _BLOCK] for first in range(0, len(rows), _BLOCK))
        while self._unread:
            own = self._unread[0]
            self._block[: len(own)] = own
            self._used[...] = len(own)
            self._chain.advance()
            self._unread.popleft()

    def watched(self) -> Watched:
        """Once it has read some rows."""
        return jax.tree.unflatten(self._tree, self._chain.state())


def kernel_of(watch: Watch) -> Kernel:
    return kernel(("claims", watch.key), lambda: watch.read, vectorises=True)


def arguments_of(start: Watched, options: Options) -> tuple[Watched, np.ndarray, np.ndarray, Options]:
    """Of that kernel, with an empty block."""
    size = start.accuracy.low.shape[-1]
    return start, np.zeros((_BLOCK, step_width(size))), np.asarray(0), options
