"""The hybrid arc: a solution x(t, j) over time t and jump count j."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sthybrid.display import Displayed
from sthybrid.errors import ModelError, suggestion
from sthybrid.hybrid.pieces import Pieces
from sthybrid.settings import Word
from sthybrid.writing import cell, csv_bytes, write_atomically

_SIDES = Word(("after", "before"))


@dataclass(frozen=True, eq=False, repr=False)
class Arc(Displayed):
    """A hybrid arc: flows j = j0, ..., j_end, with one jump between neighbours.

    States are vectors whose entries are named by `names`. Arcs come from `simulate`.
    """

    names: tuple[str, ...]
    _times: np.ndarray  # t0, each jump time, t_end
    _starts: np.ndarray  # the state at the start of each flow
    _ends: np.ndarray
    _modes: np.ndarray  # for each flow, an index into _mode_names
    _mode_names: tuple[str, ...]
    _edges: np.ndarray  # for each jump, an index into _edge_names
    _edge_names: tuple[str, ...]
    _pieces: Pieces | None  # None where only the jumps were kept
    j0: int = 0
    _view: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # of the stored states and times

    @classmethod
    def _piecewise_linear(
        cls,
        names: Sequence[str],
        times: np.ndarray,
        states: np.ndarray,
        modes: np.ndarray,
        mode_names: Sequence[str],
        edge_name: str,
    ) -> "Arc":
        """The continuous arc through `states` at `times`, with a jump at each inner time."""
        flows = len(times) - 1
        corners = np.moveaxis(np.lib.stride_tricks.sliding_window_view(states, 2, axis=0), 2, 1)
        pieces = Pieces(times[:-1], times[1:], np.arange(flows), corners)
        edges = np.zeros(flows - 1, np.int32)
        return cls(
            tuple(names),
            times,
            states[:-1],
            states[1:],
            modes,
            tuple(mode_names),
            edges,
            (edge_name,),
            pieces,
        )

    @property
    def t0(self) -> float:
        return float(self._times[0])

    @property
    def t_end(self) -> float:
        return float(self._times[-1])

    @property
    def j_end(self) -> int:
        return self.j0 + len(self._edges)

    @property
    def jump_times(self) -> np.ndarray:
        return self._times[1:-1].copy()

    @property
    def jump_edges(self) -> list[str]:
        """The name of the edge that each jump took."""
        return [self._edge_names[edge] for edge in self._edges]

    @property
    def before(self) -> np.ndarray:
        """The state just before each jump, one row a jump."""
        return self._seen(self._ends[:-1], self._times[1:-1]).copy()

    @property
    def after(self) -> np.ndarray:
        """The state just after each jump, one row a jump."""
        return self._seen(self._starts[1:], self._times[1:-1]).copy()

    @property
    def domain(self) -> np.ndarray:
        """The hybrid time domain: one row (first t, last t) a flow."""
        return np.column_stack([self._times[:-1], self._times[1:]])

    @property
    def flow_lengths(self) -> np.ndarray:
        return np.diff(self._times)

    @property
    def flow_modes(self) -> list[str]:
        """The name of the mode of each flow."""
        return [self._mode_names[mode] for mode in self._modes]

    def __call__(self, t: Any, j: Any = None, *, side: str = "after") -> np.ndarray:
        """x(t, j), with the variables along a new last axis; t and j may be arrays.

        Without j, `side` chooses at a jump time: "before" the first jump there, or "after" the last.
        """
        side = _SIDES("side", side)
        times, flows = np.broadcast_arrays(np.asarray(t, float), self._flows(np.asarray(t, float), j, side))
        shape, times, flows = times.shape, times.ravel(), flows.ravel()
        first, last = self._times[flows], self._times[flows + 1]
        for k in np.flatnonzero(~((first <= times) & (times <= last))):
            where = "the arc" if j is None else f"flow j = {self.j0 + flows[k]}"
            span = (self.t0, self.t_end) if j is None else (first[k], last[k])
            raise ModelError(f"t = {times[k]:.17g} lies outside {where}, [{span[0]:.17g}, {span[1]:.17g}].")
        at_end = (times == last) & ((times > first) | (side == "after"))
        states = np.where(at_end[:, None], self._ends[flows], self._starts[flows])
        if (inside := (first < times) & (times < last)).any():
            states[inside] = self._dense().evaluate(times[inside], flows[inside])
        return self._seen(states, times).reshape(*shape, len(self.names))

    def select(self, *names: str) -> "Arc":
        """The arc of these variables. The name of a vector or a component stands for all its entries."""
        columns: list[int] = []
        for name in names:
            found = [
                k
                for k, own in enumerate(self.names)
                if own == name or own.startswith((f"{name}[", f"{name}."))
            ]
            if not found:
                raise ModelError(f"The arc has no variable {name!r}. {suggestion(name, self.names)}")
            columns += found
        chosen = tuple(self.names[k] for k in columns)
        return dataclasses.replace(self, names=chosen, _view=lambda x, t: self._seen(x, t)[:, columns])

    def transform(self, function: Callable[..., Any]) -> "Arc":
        """The arc of `function(x)` or `function(x, t)`, which returns a dictionary of new variables.

        x maps each of `names` to a NumPy array of values: `lambda x: {"speed": abs(x["v"])}`.
        """
        from sthybrid.numerics.precision import float64
        from sthybrid.numerics.tracing.functions import with_arguments

        call = float64(with_arguments(function, "The transform", most=2))

        def columns(x: np.ndarray, t: np.ndarray) -> Any:
            return call(dict(zip(self.names, self._seen(x, t).T, strict=True)), t)

        def view(x: np.ndarray, t: np.ndarray) -> np.ndarray:
            return np.column_stack(
                [np.broadcast_to(np.asarray(c, float), t.shape) for c in columns(x, t).values()]
            )

        first = columns(self._starts[:1], self._times[:1])
        if not isinstance(first, dict) or not first:
            raise ModelError('The transform must return a dictionary, such as {"speed": abs(x["v"])}.')
        return dataclasses.replace(self, names=tuple(map(str, first)), _view=view)

    def restrict(self, *, t: tuple[float, float] | None = None, j: tuple[int, int] | None = None) -> "Arc":
        """The part of the arc within these ranges, both ends included."""
        t_low, t_high = (self.t0, self.t_end) if t is None else t
        j_low, j_high = (self.j0, self.j_end) if j is None else j
        counts = self.j0 + np.arange(len(self._modes))
        overlap = (self._times[1:] >= t_low) & (self._times[:-1] <= t_high) & (t_low <= t_high)
        kept = np.flatnonzero(overlap & (j_low <= counts) & (counts <= j_high))
        if not kept.size:
            raise ModelError(
                f"No part of the arc has t in [{t_low:g}, {t_high:g}] and j in [{j_low}, {j_high}]."
            )
        first, stop = int(kept[0]), int(kept[-1]) + 1
        times = np.clip(self._times[first : stop + 1], t_low, t_high)
        starts, ends = self._starts[first:stop].copy(), self._ends[first:stop].copy()
        stored = dataclasses.replace(self, names=("",) * starts.shape[1], _view=None)
        starts[0] = stored(times[0], self.j0 + first, side="before")
        ends[-1] = stored(times[-1], self.j0 + stop - 1)
        return dataclasses.replace(
            self,
            _times=times,
            _starts=starts,
            _ends=ends,
            _modes=self._modes[first:stop],
            _edges=self._edges[first : stop - 1],
            _pieces=self._pieces and self._pieces.within(times[0], times[-1], first, stop),
            j0=self.j0 + first,
        )

    def to_numpy(self, points_per_step: int = 8) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Arrays t, j and x in hybrid-time order: both ends of every flow, and points in each solver step."""
        if points_per_step < 1:
            raise ModelError(f"points_per_step must be at least 1, not {points_per_step}.")
        flows = np.arange(len(self._modes))
        parts = [(self._times[:-1], flows, self._starts)]
        if self._pieces is not None:
            t, flow, x = self._pieces.sample(np.arange(points_per_step) / points_per_step)
            inside = (self._times[flow] < t) & (t < self._times[flow + 1])
            parts.append((t[inside], flow[inside], x[inside]))
        moved = (self.flow_lengths > 0) | np.any(self._starts != self._ends, axis=1)
        parts.append((self._times[1:][moved], flows[moved], self._ends[moved]))
        t, flow, x = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(flow, kind="stable")
        return t[order], self.j0 + flow[order], self._seen(x[order], t[order])

    def to_csv(self, path: str | os.PathLike[str], points_per_step: int = 8) -> None:
        """Write the rows of `to_numpy` under the header t, j, mode and the names."""
        t, j, x = self.to_numpy(points_per_step)
        modes = np.array([cell(name) for name in self._mode_names], object)[self._modes[j - self.j0]]
        write_atomically(path, csv_bytes(["t", "j", "mode", *map(cell, self.names)], [t, j, modes, *x.T]))

    def __repr__(self) -> str:
        domain = f"t in [{self.t0:g}, {self.t_end:g}], j in [{self.j0}, {self.j_end}]"
        return f"<Arc of {', '.join(self.names)}: {domain}>"

    def _seen(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        return states if self._view is None else self._view(states, times)

    def _dense(self) -> Pieces:
        if self._pieces is None:
            raise ModelError(
                'This run kept only its jumps. Simulate with keep="arc" for the states between them.'
            )
        return self._pieces

    def _flows(self, t: np.ndarray, j: Any, side: str) -> np.ndarray:
        if j is None:
            return np.searchsorted(self._times[1:-1], t, side="right" if side == "after" else "left")
        counts = np.asarray(j)
        if counts.dtype.kind not in "iu" or np.any((counts < self.j0) | (counts > self.j_end)):
            raise ModelError(f"j must be a whole number from {self.j0} to {self.j_end}, not {j}.")
        return counts - self.j0
