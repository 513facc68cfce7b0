"""The host's record of a run, which holds no more than the setting `keep` asks for."""

import jax
import numpy as np

from sthybrid.compiler.machine_code import MOST_COPIED
from sthybrid.core.arc import Arc, Record
from sthybrid.core.pieces import NODES, Pieces, piece_width
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.carry import Carry, Pause
from sthybrid.hybrid.engine.events.jumping import JumpRows, jump_width
from sthybrid.hybrid.engine.rows import pieces_of

_RECENT = 16_384  # jumps, enough for four of the longest blocks that `limits.py` tries
_KEPT = 256  # of those, in a result
_FEW = MOST_COPIED // NODES  # variables


class Recording:
    """Rows of pieces and of jumps, as the loop writes them."""

    def __init__(self, automaton: Automaton, keep: str) -> None:
        self._automaton = automaton
        self._keep = keep
        settings = automaton.settings
        self._start = settings["t0"], automaton.spec.x0, list(automaton.modes).index(settings["mode"])
        # A bytearray grows in place, whereas joining a list of chunks would double the peak of memory.
        self._pieces, self._jumps, self._slides = bytearray(), bytearray(), bytearray()
        self._eighth = max(1, automaton.settings["max_jumps"] // 8)
        self._recent = self._eighths = np.zeros((0, jump_width(automaton.spec.layout.size)))
        self._count = self._j0 = 0

    @property
    def bytes(self) -> int:
        return len(self._pieces) + len(self._jumps)

    @property
    def recent(self) -> JumpRows:
        """The latest jumps, since the last Zeno point."""
        return JumpRows.of(self._recent)

    @property
    def eighths(self) -> JumpRows:
        """The jumps whose count is a multiple of an eighth of max_jumps."""
        return JumpRows.of(self._eighths)

    def add(self, steps: np.ndarray, jumps: np.ndarray) -> None:
        if len(jumps):
            self._recent = np.concatenate([self._recent, jumps])[-_RECENT:]
            marked = jumps[(-self._count - 1) % self._eighth :: self._eighth]
            self._eighths = np.concatenate([self._eighths, marked])
            self._count += len(jumps)
        if self._keep == "arc":
            self._pieces.extend(pieces_of(steps, self._automaton.spec.layout.size).ravel().data)
        if self._keep != "summary":
            self._jumps += jumps.tobytes()

    def from_here(self, t: float, x: np.ndarray, mode: int) -> "Recording":
        """An empty record for the rest of the run."""
        rest = Recording(self._automaton, self._keep)
        rest._start = t, x, mode
        rest._count = self._count
        rest._j0 = self._count
        is_sliding = len(self._slides) // 8 % 2 == 1  # the last span has a start and no end
        if is_sliding:
            rest.add_slides(np.full(1, t))
        return rest

    def going_on(self, pause: Pause) -> None:
        """Make this empty record start where another run has ended."""
        c = pause.carry
        self._start = float(c.t), np.array(c.x), int(c.mode)
        self._recent = pause.recent
        self._count = self._j0 = int(c.j)

    def pause(
        self, c: Carry, warnings: tuple[str, ...], by_hand: int, accuracy: dict[str, np.ndarray] | None
    ) -> Pause:
        if len(c.x) > _FEW:  # a large array of the carry shares its memory with the buffers of the loop
            c = jax.tree.map(np.array, c)
        return Pause(c, self._recent[-_KEPT:].copy(), warnings, by_hand, accuracy)

    def add_slides(self, times: np.ndarray) -> None:
        """The times at which sliding began or ended, in turn."""
        if self._keep != "summary":
            self._slides += times.tobytes()

    def sliding(self, t: float) -> np.ndarray | None:
        """The spans of sliding, for a run that ends at t."""
        if self._keep == "summary":
            return None
        times = np.frombuffer(self._slides).copy()
        if len(times) % 2:
            times = np.append(times, t)
        return times.reshape(-1, 2)

    def add_zeno_jump(self, steps: np.ndarray, jump: np.ndarray) -> None:
        """The rows that stand for the jumps that were not computed, and that of the jump from their limit."""
        self.add(steps, jump[None])
        self._recent = self._recent[:0]

    def arc(self, t: float, x: np.ndarray) -> Arc | None:
        """The arc that ends at this point."""
        if self._keep == "summary":
            return None
        automaton = self._automaton
        t0, x0, mode = self._start
        jumps = JumpRows.of(np.frombuffer(self._jumps).reshape(-1, jump_width(len(x))))
        modes = list(automaton.modes)
        targets = np.array([modes.index(edge.target) for edge in automaton.edges], np.int32)
        rows = np.frombuffer(self._pieces).reshape(-1, piece_width(len(x)))
        record = Record(
            np.maximum.accumulate(np.concatenate([[t0], jumps.t, [t]])),
            np.concatenate([x0[None], jumps.after]),
            np.concatenate([jumps.before, x[None]]),
            np.concatenate([[mode], targets[jumps.edge]]).astype(np.int32),
            tuple(modes),
            jumps.edge,
            tuple(edge.name for edge in automaton.edges),
            Pieces.of(rows, len(x), self._j0) if self._keep == "arc" else None,
        )
        return Arc(automaton.spec.layout.names, record, self._j0)
