"""Many runs of one model, and one row for each."""

import contextlib
import itertools
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.announcing import announced
from sthybrid.core.model import Model, pinned
from sthybrid.core.status import has_failed
from sthybrid.files.frames import frame
from sthybrid.numerics.interrupts import deferred_interrupt
from sthybrid.studies.blocks import Blocks
from sthybrid.studies.identity import identity_of
from sthybrid.studies.journal import opened
from sthybrid.studies.measures import Measure, Measures, measures_of
from sthybrid.studies.plan import Plan, plan_of
from sthybrid.studies.pools import pool_for
from sthybrid.studies.runner import WARNED, Runner, names_of

if TYPE_CHECKING:
    from distributed import Client
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The rows of a sweep, in the order of their runs. Each is a dictionary of numbers, text and None."""

    status: str  # "finished", or "interrupted" where rows are missing
    runs: int  # how many rows the whole sweep has
    resumed: int  # how many were found in the folder
    grid: dict[str, tuple[float | str, ...]]  # by the names of their columns
    draw: dict[str, tuple[float | str, ...]]
    rows: list[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        """The sweep as strict JSON data."""
        listed = lambda axes: {name: list(values) for name, values in axes.items()}
        return vars(self) | {"grid": listed(self.grid), "draw": listed(self.draw)}

    def to_pandas(self) -> "DataFrame":
        """The rows as a DataFrame."""
        header = list(self.rows[0]) if self.rows else []
        return frame(header, [[row[name] for row in self.rows] for name in header])

    def summary(self) -> str:
        """A few lines for a person to read."""
        lines = {"runs": f"{len(self.rows)} of {self.runs}"}
        if self.resumed:
            lines["runs"] += f", {self.resumed} resumed"
        for column in ("status", "verdict"):
            if counts := Counter(row[column] for row in self.rows if row.get(column)):
                lines[column] = ", ".join(f"{count} {word}" for word, count in counts.most_common())
        return "\n".join(f"{label:<9}{text}" for label, text in lines.items())

    def __repr__(self) -> str:
        return f"<Sweep {self.status}: {len(self.rows)} of {self.runs} runs>"


def sweep(
    model: Model,
    *,
    grid: Mapping[str, Sequence[float | str] | np.ndarray] | None = None,
    draw: Mapping[str, Sequence[float | str]] | None = None,
    draws: int | None = None,
    seed: int = 0,
    columns: Sequence[str] | Mapping[str, Measure] | None = None,
    out: str | os.PathLike[str] | None = None,
    client: "Client | str | None" = None,
    progress: Callable[[int, int], None] | None = None,
    **settings: object,
) -> Sweep:
    """Run a model over a grid, over random draws, or both, and give one row a run.

    A name is a parameter, a variable (for its start), a setting or a constant.

    Args:
        model: An automaton, a loop or a tracking problem.
        grid: For each name, a list of values. Every combination is run.
        draw: For each name, (low, high), (low, high, "log") or a list of words to draw from.
        draws: How many draws to run at each point of the grid.
        seed: Fixes the draws.
        columns: More columns. A list names definitions or outputs, whose final values they hold. A dictionary
            has for each column a function that takes a result and returns a number.
        out: A folder. Rows are saved there as they finish, and the same call resumes.
        client: A Dask client, or the address of a scheduler. By default the sweep runs on threads.
        progress: Called with the number of rows done, and of all.
        **settings: Those of `simulate`, for every run.

    Returns:
        A sweep whose `rows` are dictionaries. A run that fails or is refused is a row with its reason. After
        Ctrl-C the sweep so far is the `result` of the KeyboardInterrupt.

    Example:
        >>> rows = sthybrid.sweep(sthybrid.load("paper"), grid={"x": [0, 2]}).rows
        >>> [row["verdict"] for row in rows]
        ['holds', 'violated']
    """
    if not isinstance(model, Model):
        raise ModelError(f"sweep takes a model, not {model!r}. To sweep a file: sweep(load(path), ...).")
    model = pinned(model.replace(**settings))
    measures = measures_of(model, columns)
    plan = plan_of(names_of(model, measures), grid, draw, draws, seed)
    varies_end = any((axis.table, axis.key) == ("run", "t_end") for axis in plan.axes)
    if "t_end" not in model.settings and not varies_end:
        raise ModelError("t_end is not set. Give it in [run], or as sweep(model, t_end=...).")
    # Tracing now fixes what the pinned functions compute, for every row and every worker.
    with contextlib.suppress(ModelError):  # each row then gives the reason
        model.driver.key_of_functions(model)
    warned: list[int] = []  # the runs that have warnings
    compute = partial(_swept, model, plan, measures, out, client, progress, warned)
    return announced(compute, partial(_remarks, model, warned))


def failed_rows(model: Model, result: Sweep) -> list[dict[str, Any]]:
    if "max_jumps" in (*result.grid, *result.draw):
        model = model.replace(max_jumps=1)  # the sweep has set it
    return [row for row in result.rows if has_failed(row["status"], model)]


def _remarks(model: Model, runs: list[int], result: Sweep) -> list[str]:
    """One for the whole sweep, in which these `runs` have warnings."""
    failed = failed_rows(model, result)
    warned = [result.rows[run] for run in sorted(runs)]
    if not (failed or warned):
        return []
    first = (failed or warned)[0]
    return [
        f"Of {result.runs} runs, {len(failed)} failed and {len(warned)} have warnings. The column "
        f"message says why, as for run {first['run']}: {first['message']}"
    ]


def _swept(
    model: Model,
    plan: Plan,
    measures: Measures,
    out: str | os.PathLike[str] | None,
    client: "Client | str | None",
    progress: Callable[[int, int], None] | None,
    warned: list[int],
) -> Sweep:
    runner = Runner(model, plan.axes, measures)
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(pool_for(client, runner, model, plan.axes))
        journal = None
        if out is not None:
            journal = stack.enter_context(opened(out, plan, identity_of(model, plan, measures)))
        interrupted = stack.enter_context(deferred_interrupt(progress))
        rows = list(journal.found) if journal else []
        resumed = len(rows)
        missing = np.delete(np.arange(plan.runs), [row["run"] for row in rows])
        blocks = Blocks(plan, runner, missing).finished(pool, interrupted)
        stack.callback(blocks.close)  # which stops those that are under way
        for block in blocks:
            warned += itertools.compress(block["run"], block.pop(WARNED))
            if journal:
                journal.add(block)
            rows += [dict(zip(block, row, strict=True)) for row in zip(*block.values(), strict=True)]
            interrupted(len(rows), plan.runs)
    rows.sort(key=lambda row: row["run"])
    status = "finished" if len(rows) == plan.runs else "interrupted"
    return Sweep(status, plan.runs, resumed, plan.grid, plan.draw, rows)
