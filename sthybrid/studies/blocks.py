"""Cutting the runs of a sweep into blocks, and collecting the blocks as they finish."""

import queue
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from sthybrid.core.axes import Points
from sthybrid.studies.plan import Plan
from sthybrid.studies.pools import F, Pool, WorkersDied
from sthybrid.studies.runner import Runner

# Rows are saved, and Ctrl-C is heeded, between blocks. So each aims at this long.
_SECONDS = 0.25
_MOST_RUNS = 4096
_FASTEST_GROWTH = 16  # from one block to the next, since a few runs foretell little
_LAST_WAITS = 4  # of that length, after Ctrl-C. A block that takes longer to stop is being compiled.


class Blocks:
    """The runs still to be made, in groups that one block may mix.

    A group is shuffled, so that one block foretells the cost of the next, and the rows of an unfinished
    sweep are spread over the whole grid.
    """

    def __init__(self, plan: Plan, runner: Runner, runs: np.ndarray) -> None:
        self._plan = plan
        self._runner = runner
        self._words = [axis.name for axis in plan.axes if axis.is_word]
        self._sizes: dict[tuple[str, ...], int] = {}
        self._total = self._left = len(runs)
        shuffled = np.random.default_rng(0).permutation(runs)
        shared = [plan.points[axis.name] for axis in runner.sweeper.shared(plan.points)]
        self._groups = deque(group for group in _grouped(shuffled, shared) if len(group))

    def finished(
        self, pool: Pool[F], interrupted: Callable[[], bool]
    ) -> Generator[dict[str, list[Any]], None, None]:
        """Yield the columns of each block as it finishes, until all are done or the sweep is interrupted."""
        done: queue.SimpleQueue[F] = queue.SimpleQueue()
        under_way: dict[F, np.ndarray] = {}
        waits = 0
        try:
            while True:
                is_waiting = bool(under_way) and waits < _LAST_WAITS
                if not is_waiting and (not self._groups or interrupted()):
                    break
                room = pool.room()
                if interrupted():
                    pool.stop(list(under_way))
                while self._groups and len(under_way) < room and not interrupted():
                    runs = self._take(room)
                    future = pool.submit(self._points(runs))
                    under_way[future] = runs
                    future.add_done_callback(done.put)
                try:
                    future = done.get(timeout=_SECONDS)
                except queue.Empty:
                    if interrupted():
                        waits += 1
                    continue
                if columns := self._columns(pool, future, under_way.pop(future)):
                    yield columns
        finally:
            pool.stop(list(under_way))

    def _points(self, runs: np.ndarray) -> Points:
        return {name: values[runs] for name, values in self._plan.points.items()}

    def _words_of(self, runs: np.ndarray) -> tuple[str, ...]:
        """Runs with the same words share their compiled code, and so cost about the same."""
        return tuple(self._plan.points[name][runs[0]] for name in self._words)

    def _take(self, room: int) -> np.ndarray:
        group = self._groups.popleft()
        # Blocks shrink towards the end, so that the threads finish together.
        share = max(self._left // room, self._total // (16 * room), 1)
        size = min(self._sizes.get(self._words_of(group), 1), share)
        size = max(size, self._runner.sweeper.fewest_runs(self._points(group[:1])))
        if len(group) > size:
            self._groups.appendleft(group[size:])
        self._left -= min(size, len(group))
        return group[:size]

    def _columns(self, pool: Pool[F], future: F, runs: np.ndarray) -> dict[str, list[Any]] | None:
        try:
            outcomes = pool.outcomes(future)
        except WorkersDied:
            if len(runs) > 1:  # smaller blocks close in on the run that is to blame
                self._groups.extend(np.array_split(runs, min(len(runs), 8)))
                self._left += len(runs)
                return None
            outcomes = self._runner.failure("One worker after another died during this run.")
        if outcomes is None:
            return None
        fitting = len(runs) * min(_SECONDS / outcomes.seconds, _FASTEST_GROWTH)
        self._sizes[self._words_of(runs)] = int(np.clip(fitting, 1, _MOST_RUNS))
        varied = {name: values.tolist() for name, values in self._points(runs).items()}
        return {"run": runs.tolist()} | varied | outcomes.columns


def _grouped(runs: np.ndarray, shared: list[np.ndarray]) -> list[np.ndarray]:
    """The runs in groups that agree in each of these columns. Within a group they keep their order."""
    if not shared:
        return [runs]
    # Words cannot be sorted along with numbers, so each value is replaced by its rank in its column.
    ranks = np.array([np.unique(column[runs], return_inverse=True)[1] for column in shared])
    order = np.lexsort(ranks[::-1])
    differs_from_next = np.diff(ranks[:, order]).any(axis=0)
    return np.split(runs[order], np.flatnonzero(differs_from_next) + 1)
