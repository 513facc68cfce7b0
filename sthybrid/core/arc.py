"""The hybrid arc: a solution x(t, j) over time t and jump count j."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import Word
from sthybrid.base.times import as_floats, rounding_of_time
from sthybrid.core.display import Displayed
from sthybrid.core.pieces import Pieces
from sthybrid.files.frames import frame
from sthybrid.files.writing import cell, csv_bytes, header_of, write_atomically

if TYPE_CHECKING:
    from pandas import DataFrame


_SIDES = Word(("after", "before"))


@dataclass(frozen=True, eq=False)
class Record:
    """The arrays behind an arc, for the other parts of sthybrid. Flows are counted from 0."""

    times: np.ndarray  # t0, each jump time, t_end
    starts: np.ndarray  # the state at the start of each flow
    ends: np.ndarray
    modes: np.ndarray  # for each flow, an index into mode_names
    mode_names: tuple[str, ...]
    edges: np.ndarray  # for each jump, an index into edge_names
    edge_names: tuple[str, ...]
    pieces: Pieces | None  # None where only the jumps were kept
    view: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # set by `select` and `transform`

    def seen(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The arc's variables at these stored states."""
        return states if self.view is None else self.view(states, times)

    def dense(self) -> Pieces:
        if self.pieces is None:
            raise ModelError(
                'This run kept only its jumps. Simulate with keep="arc" for the states between them.'
            )
        return self.pieces


def record_of(arc: "Arc") -> Record:
    return arc._record  # noqa: SLF001


def viewed(
    arc: "Arc", names: tuple[str, ...], view: Callable[[np.ndarray, np.ndarray], np.ndarray] | None
) -> "Arc":
    """The arc of `view(x, t)`, which takes rows of the stored state."""
    return Arc(names, dataclasses.replace(record_of(arc), view=view), arc.j0)


@dataclass(frozen=True, eq=False, repr=False)
class Arc(Displayed):
    """A hybrid arc: the solution x(t, j), where j counts the jumps so far. A result has one as `arc`.

    Call it for the state at any time. States are vectors along the last axis. `select`, `transform` and
    `restrict` make other arcs, and `to_numpy`, `to_pandas` and `to_csv` make tables.

    Attributes:
        names: The name of each entry of the state.
        t0, t_end, j0, j_end, domain: The extent in t and in j.
        jump_times, jump_edges, before, after: One entry for each jump.
        flow_lengths, flow_modes: One entry for each flow.

    Example:
        >>> arc = sthybrid.simulate(sthybrid.load("bouncing-ball"), t_end=1).arc
        >>> arc.names, arc(0.5).round(5).tolist()
        (('h', 'v'), [0.77375, -4.905])
    """

    names: tuple[str, ...]
    _record: Record
    j0: int = 0

    @property
    def t0(self) -> float:
        """The first time."""
        return float(self._record.times[0])

    @property
    def t_end(self) -> float:
        """The last time."""
        return float(self._record.times[-1])

    @property
    def j_end(self) -> int:
        """The jump count at the end."""
        return self.j0 + len(self._record.edges)

    @property
    def jump_times(self) -> np.ndarray:
        """The time of each jump."""
        return self._record.times[1:-1].copy()

    @property
    def jump_edges(self) -> list[str]:
        """The name of the edge that each jump took."""
        return [self._record.edge_names[edge] for edge in self._record.edges]

    @property
    def before(self) -> np.ndarray:
        """The state just before each jump, one row a jump."""
        return self._record.seen(self._record.ends[:-1], self._record.times[1:-1]).copy()

    @property
    def after(self) -> np.ndarray:
        """The state just after each jump, one row a jump."""
        return self._record.seen(self._record.starts[1:], self._record.times[1:-1]).copy()

    @property
    def domain(self) -> np.ndarray:
        """The hybrid time domain: one row (first t, last t) a flow."""
        return np.column_stack([self._record.times[:-1], self._record.times[1:]])

    @property
    def flow_lengths(self) -> np.ndarray:
        """How long each flow lasts."""
        return np.diff(self._record.times)

    @property
    def flow_modes(self) -> list[str]:
        """The name of the mode of each flow."""
        return [self._record.mode_names[mode] for mode in self._record.modes]

    def __call__(self, t: ArrayLike, j: ArrayLike | None = None, *, side: str = "after") -> np.ndarray:
        """x(t, j), with the variables along a new last axis; t and j may be arrays.

        Without j, `side` chooses at a jump time: "before" the first jump there, or "after" the last. A
        time that misses a jump or an end of the arc only by rounding counts as that time.
        """
        side = _SIDES("side", side)
        t = self._rounded(as_floats("t", t), side)
        times, flows = np.broadcast_arrays(t, self._flows(t, j, side))
        shape = times.shape
        times = times.ravel()
        flows = flows.ravel()
        first, last = self._record.times[flows], self._record.times[flows + 1]
        slack = rounding_of_time(np.maximum(abs(first), abs(last)), self.t0)
        is_within = (first - slack <= times) & (times <= last + slack)
        if not is_within.all():
            k = np.flatnonzero(~is_within)[0]
            where = "the arc" if j is None else f"flow j = {self.j0 + flows[k]}"
            span = (self.t0, self.t_end) if j is None else (first[k], last[k])
            raise ModelError(f"t = {times[k]:.17g} lies outside {where}, [{span[0]:.17g}, {span[1]:.17g}].")
        times = np.clip(times, first, last)
        # A flow of no length has both its ends at one time, and there `side` chooses between them.
        at_end = (times == last) & ((times > first) | (side == "after"))
        states = np.where(at_end[:, None], self._record.ends[flows], self._record.starts[flows])
        if (inside := (first < times) & (times < last)).any():
            states[inside] = self._record.dense().evaluate(times[inside], flows[inside])
        return self._record.seen(states, times).reshape(*shape, len(self.names))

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
        return viewed(self, chosen, lambda x, t: self._record.seen(x, t)[:, columns])

    def transform(self, function: Callable[..., Mapping[str, ArrayLike]]) -> "Arc":
        """The arc of `function(x)` or `function(x, t)`, which returns a dictionary of new variables.

        x maps each of `names` to a NumPy array of values: `lambda x: {"speed": abs(x["v"])}`.
        """
        from sthybrid.numerics.precision import float64
        from sthybrid.numerics.tracing.functions import with_arguments

        call = float64(with_arguments(function, "The transform", most=2))

        def columns(x: np.ndarray, t: np.ndarray) -> Mapping[str, ArrayLike]:
            return call(dict(zip(self.names, self._record.seen(x, t).T, strict=True)), t)

        def view(x: np.ndarray, t: np.ndarray) -> np.ndarray:
            return np.column_stack(
                [np.broadcast_to(np.asarray(c, float), t.shape) for c in columns(x, t).values()]
            )

        first = columns(self._record.starts[:1], self._record.times[:1])
        if not isinstance(first, dict) or not first:
            raise ModelError('The transform must return a dictionary, such as {"speed": abs(x["v"])}.')
        return viewed(self, tuple(map(str, first)), view)

    def restrict(self, *, t: tuple[float, float] | None = None, j: tuple[int, int] | None = None) -> "Arc":
        """The part of the arc within these ranges, both ends included."""
        t_low, t_high = (self.t0, self.t_end) if t is None else t
        j_low, j_high = (self.j0, self.j_end) if j is None else j
        counts = self.j0 + np.arange(len(self._record.modes))
        overlap = (self._record.times[1:] >= t_low) & (self._record.times[:-1] <= t_high) & (t_low <= t_high)
        kept = np.flatnonzero(overlap & (j_low <= counts) & (counts <= j_high))
        if not kept.size:
            raise ModelError(
                f"No part of the arc has t in [{t_low:g}, {t_high:g}] and j in [{j_low}, {j_high}]."
            )
        first, stop = int(kept[0]), int(kept[-1]) + 1
        times = np.clip(self._record.times[first : stop + 1], t_low, t_high)
        starts, ends = self._record.starts[first:stop].copy(), self._record.ends[first:stop].copy()
        stored = viewed(self, ("",) * starts.shape[1], None)
        starts[0] = stored(times[0], self.j0 + first, side="before")
        ends[-1] = stored(times[-1], self.j0 + stop - 1)
        record = dataclasses.replace(
            self._record,
            times=times,
            starts=starts,
            ends=ends,
            modes=self._record.modes[first:stop],
            edges=self._record.edges[first : stop - 1],
            pieces=self._record.pieces and self._record.pieces.within(times[0], times[-1], first, stop),
        )
        return Arc(self.names, record, self.j0 + first)

    def to_numpy(self, points_per_step: int = 8) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Arrays t, j and x in hybrid-time order: both ends of every flow, and points in each solver step."""
        if points_per_step < 1:
            raise ModelError(f"points_per_step must be at least 1, not {points_per_step}.")
        flows = np.arange(len(self._record.modes))
        parts = [(self._record.times[:-1], flows, self._record.starts)]
        if self._record.pieces is not None:
            t, flow, x = self._record.pieces.sample(np.arange(points_per_step) / points_per_step)
            inside = (self._record.times[flow] < t) & (t < self._record.times[flow + 1])
            parts.append((t[inside], flow[inside], x[inside]))
        moved = (self.flow_lengths > 0) | np.any(self._record.starts != self._record.ends, axis=1)
        parts.append((self._record.times[1:][moved], flows[moved], self._record.ends[moved]))
        t, flow, x = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(flow, kind="stable")
        return t[order], self.j0 + flow[order], self._record.seen(x[order], t[order])

    def to_csv(
        self, path: str | os.PathLike[str], points_per_step: int = 8, *, t: ArrayLike | None = None
    ) -> None:
        """Write t, j, the mode and the variables: the rows of `to_numpy`, or one for each time in `t`."""
        write_atomically(path, csv_bytes(*self._table(points_per_step, t, cell)))

    def to_pandas(self, points_per_step: int = 8, *, t: ArrayLike | None = None) -> "DataFrame":
        """The table of `to_csv` as a DataFrame."""
        return frame(*self._table(points_per_step, t, str))

    def _table(
        self, points_per_step: int, t: ArrayLike | None, text: Callable[[str], str]
    ) -> tuple[list[str], list[np.ndarray]]:
        if t is None:
            t, j, x = self.to_numpy(points_per_step)
        else:
            t = as_floats("t", t).ravel()
            j = self.j0 + self._flows(self._rounded(t, "after"), None, "after")
            x = self(t)
        modes = np.array(list(map(text, self._record.mode_names)), object)[self._record.modes[j - self.j0]]
        return header_of(("t", "j", "mode"), list(map(text, self.names))), [t, j, modes, *x.T]

    def __repr__(self) -> str:
        domain = f"t in [{self.t0:g}, {self.t_end:g}], j in [{self.j0}, {self.j_end}]"
        return f"<Arc of {', '.join(self.names)}: {domain}>"

    def _rounded(self, t: np.ndarray, side: str) -> np.ndarray:
        """Each time that lies within rounding of a jump, but is none, as the last such jump or the first."""
        if not len(jumps := self._record.times[1:-1]):
            return t
        slack = rounding_of_time(np.where(np.isfinite(t), t, 0.0), self.t0)
        first, stop = np.searchsorted(jumps, t - slack), np.searchsorted(jumps, t + slack, side="right")
        is_exact = jumps.take(np.searchsorted(jumps, t), mode="clip") == t
        is_near = first < stop
        chosen = stop - 1 if side == "after" else first
        return np.where(is_near & ~is_exact, jumps.take(chosen, mode="clip"), t)

    def _flows(self, t: np.ndarray, j: ArrayLike | None, side: str) -> np.ndarray:
        if j is None:
            return np.searchsorted(self._record.times[1:-1], t, side="right" if side == "after" else "left")
        counts = np.asarray(j)
        if counts.dtype.kind not in "iu" or np.any((counts < self.j0) | (counts > self.j_end)):
            raise ModelError(f"j must be a whole number from {self.j0} to {self.j_end}, not {j!s}.")
        return counts - self.j0


def held_arc(
    names: Sequence[str],
    times: ArrayLike,
    states: ArrayLike,
    t_end: float,
    *,
    mode: str = "hold",
    edge: str = "step",
    dense: bool = True,
) -> Arc:
    """The piecewise constant arc that holds each row of `states` from its time until the next, or t_end.

    It has one mode, and each later row is a jump along one edge. Unless it is `dense`, it has only its
    jumps, as with keep="jumps".
    """
    ends = np.append(np.asarray(times, float), t_end)
    held = np.array(states, float)
    count = len(ends) - 1
    if count == 0 or held.shape != (count, len(names)):
        raise ModelError(
            f"A held arc needs at least one time, and a row of {len(names)} numbers for each. There are "
            f"{count} times, and the states have the shape {held.shape}."
        )
    if not np.all(np.diff(ends) >= 0):
        raise ModelError("The times of a held arc must not fall, nor lie after t_end.")
    pieces = None
    if dense:  # a constant is the line through two equal nodes
        pieces = Pieces(ends[:-1], ends[1:], np.arange(count), np.stack([held, held], axis=1))
    record = Record(
        times=ends,
        starts=held,
        ends=held,
        modes=np.zeros(count, int),
        mode_names=(mode,),
        edges=np.zeros(count - 1, int),
        edge_names=(edge,),
        pieces=pieces,
    )
    return Arc(tuple(names), record)
