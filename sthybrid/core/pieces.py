"""Dense output: the flows of an arc as polynomial pieces, one a solver step."""

from dataclasses import dataclass

import numpy as np

from sthybrid.numerics.polynomials import interpolate, nodes

NODES = 9  # of the polynomial that the solver loop makes of each step


def piece_width(size: int) -> int:
    """The length of a piece's row: its start, its end, its flow, and the state at each node."""
    return 3 + NODES * size


@dataclass(frozen=True, eq=False)
class Pieces:
    """Piece k covers [start[k], end[k]] in flow number flow[k], counted from the first of its arc."""

    start: np.ndarray
    end: np.ndarray
    flow: np.ndarray
    values: np.ndarray  # (pieces, nodes, variables), at the Chebyshev-Lobatto nodes of each piece

    @classmethod
    def of(cls, rows: np.ndarray, size: int, j0: int = 0) -> "Pieces":
        """From rows of `piece_width(size)`, whose first flow has the number j0."""
        return cls(rows[:, 0], rows[:, 1], rows[:, 2].astype(int) - j0, rows[:, 3:].reshape(-1, NODES, size))

    def evaluate(self, t: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """The states at the times `t`, each strictly inside its flow."""
        first, stop = np.searchsorted(self.flow, flow), np.searchsorted(self.flow, flow, side="right")
        piece = np.clip(np.searchsorted(self.end, t), first, stop - 1)
        return interpolate(self.values[piece], self._fractions(piece, t[:, None]))[:, 0]

    def sample(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, flows and states at these fractions of every piece."""
        t = self.start[:, None] + fractions * (self.end - self.start)[:, None]
        x = interpolate(self.values, np.broadcast_to(fractions, t.shape))
        return t.ravel(), np.repeat(self.flow, len(fractions)), x.reshape(-1, self.values.shape[2])

    def within(self, t_low: float, t_high: float, first: int, stop: int) -> "Pieces":
        """The pieces of flows first to stop - 1, cut to [t_low, t_high]."""
        kept = np.flatnonzero(
            (first <= self.flow) & (self.flow < stop) & (self.end > t_low) & (self.start < t_high)
        )
        start, end = np.maximum(self.start[kept], t_low), np.minimum(self.end[kept], t_high)
        values = self.values[kept]
        cut = (start > self.start[kept]) | (end < self.end[kept])
        times = start[cut, None] + nodes(values.shape[1]) * (end - start)[cut, None]
        values[cut] = interpolate(values[cut], self._fractions(kept[cut], times))
        return Pieces(start, end, self.flow[kept] - first, values)

    def _fractions(self, piece: np.ndarray, t: np.ndarray) -> np.ndarray:
        start = self.start[piece, None]
        length = (self.end[piece] - self.start[piece])[:, None]
        return (t - start) / np.where(length > 0, length, 1.0)
