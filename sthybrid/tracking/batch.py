"""Many runs of one problem with one compilation, for sweeps."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid import settings as rules
from sthybrid.errors import ModelError, suggestion
from sthybrid.hybrid.result import Status
from sthybrid.numerics.compiling import kernel
from sthybrid.numerics.precision import float64
from sthybrid.tracking.glance import glance
from sthybrid.tracking.messages import reason
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.run import run_setup
from sthybrid.tracking.setup import Setup, lag_fits
from sthybrid.tracking.trigger import Numbers

_TABLES = rules.TABLES["tracking"]
_RULES = _TABLES["run"] | _TABLES["sampling"] | _TABLES["bounds"]
_COLUMNS = (*Numbers._fields[:-1], "m", "max_jumps")
_NUMBERS = ("t", "samples", "entry_time", "worst_error", "final_error", "final_V", "margin")
_BLOCK = 128  # runs in one call
_SAMPLES_A_CALL = 100_000  # after these no further run is begun, since a call cannot be interrupted


@float64
def run_batch(
    problem: TrackingProblem,
    *,
    states: np.ndarray | None = None,
    parameters: np.ndarray | None = None,
    numbers: Mapping[str, np.ndarray] | None = None,
    threads: int | None = None,
) -> dict[str, np.ndarray]:
    """Run `problem` once for each row of the flat `states` and `parameters` and entry of `numbers`.

    `numbers` may hold alpha, epsilon, period, lag, t0, t_end, max_jumps and the constants. The result has one
    entry a run in each of: status, message, t, state (flat), samples, entry_time, worst_error, final_error,
    final_V, margin and verdict, as in TrackingResult with NaN for None; and left_region. A run that is
    refused has the status "refused".

    Runs take the closed-form route and are verified in compiled code, which finds worst_error and a negative
    margin to about 1%. One that it cannot decide, or cannot run, goes through the full verification.
    """
    columns = {name: np.asarray(column, float) for name, column in (numbers or {}).items()}
    for name in columns.keys() - set(_COLUMNS):
        raise ModelError(f"{name!r} cannot vary within a batch. {suggestion(name, _COLUMNS)}")
    lengths = {len(part) for part in (states, parameters, *columns.values()) if part is not None}
    if len(lengths) != 1:
        raise ModelError("A batch needs states, parameters or numbers, all of one length.")
    (count,) = lengths
    x, p = (
        np.broadcast_to(
            own if given is None else np.reshape(given, (count, own.size)), (count, own.size)
        ).astype(float)
        for given, own in ((states, problem._x0), (parameters, problem._p))
    )
    table = _blank(x)
    alone = np.ones(count, bool)
    valid = np.isfinite(x).all(axis=1) & np.isfinite(p).all(axis=1)
    for name, column in columns.items():
        valid &= np.isin(column, [value for value in np.unique(column).tolist() if _allowed(name, value)])
    if valid.any() and (setup := _shared_setup(problem, p, columns, int(valid.argmax()))):
        inputs = _inputs(setup, x, p, columns)
        varied = Numbers.of(inputs[:, x.shape[1] + 1 :].T)
        rows = np.flatnonzero(valid & (varied.t0 < varied.t_end) & lag_fits(varied, setup.trigger))
        outputs = _run_rows(setup, inputs[rows], threads or os.cpu_count() or 1)
        m = np.broadcast_to(columns.get("m", setup.constants.get("m", np.nan)), count)
        alone[rows] = _fill(table, rows, setup, outputs, np.sqrt(2 * varied.epsilon[rows]) / m[rows])
    for row in np.flatnonzero(alone).tolist():
        _run_alone(table, row, problem, x[row], p[row], columns)
    return table


def _blank(x: np.ndarray) -> dict[str, np.ndarray]:
    texts = {"status": "refused", "message": "", "verdict": "none"}
    table = {name: np.full(len(x), text, object) for name, text in texts.items()}
    table |= {name: np.full(len(x), np.nan) for name in _NUMBERS}
    return table | {
        "samples": np.zeros(len(x), int),
        "state": x * np.nan,
        "left_region": np.zeros(len(x), bool),
    }


def _allowed(name: str, value: float) -> bool:
    try:
        _RULES[name](name, value)
    except ModelError:
        return False
    return True


def _variant(
    problem: TrackingProblem, x: np.ndarray, p: np.ndarray, values: dict[str, float]
) -> TrackingProblem:
    """The problem with exactly these numbers: a file's formulas are not evaluated again."""
    variant = problem.replace(keep="summary")
    variant._origin = None
    bounds = {name: values.pop(name) for name in list(values) if name in _TABLES["bounds"]}
    route = "events" if problem.settings["trigger"] == "event" else "closed-form"
    state, parameters = problem._layout.unflatten(x), problem._parameter_layout.unflatten(p)
    trigger = problem.settings["trigger"]
    variant = variant.replace(
        state=state, parameters=parameters, bounds=bounds, trigger=trigger, route=route, **values
    )
    rules.check_span(variant.settings)
    return variant


def _shared_setup(
    problem: TrackingProblem, p: np.ndarray, columns: dict[str, np.ndarray], row: int
) -> Setup | None:
    """The setup of one row, if it serves for all of them."""
    values = {name: float(column[row]) for name, column in columns.items()}
    # Whether the span and the lag fit is decided row by row.
    values |= {
        "t_end": max(values.get("t_end", problem.settings.get("t_end", -np.inf)), values.get("t0", -np.inf))
    }
    try:
        setup = Setup.of(_variant(problem, problem._x0, p[row], values), check_lag=False)
    except ModelError:
        return None
    same_constants = np.all(p == p[row]) and not columns.keys() & {"t0", "t_end", "lag"}
    return setup if setup.trigger.predicts and (same_constants or not setup.derived) else None


def _inputs(setup: Setup, x: np.ndarray, p: np.ndarray, columns: dict[str, np.ndarray]) -> np.ndarray:
    """One row a run: x, max_jumps and the Numbers."""
    used = {
        name: column
        for name, column in columns.items()
        if name not in _TABLES["bounds"] or name in setup.trigger.constants
    }
    shared = setup.numbers._asdict() | {"max_jumps": setup.problem.settings["max_jumps"]} | used
    scalars = [np.broadcast_to(shared[name], len(x)) for name in ("max_jumps", *Numbers._fields[:-1])]
    return np.column_stack([x, *scalars, p])


def _run_rows(setup: Setup, inputs: np.ndarray, threads: int) -> np.ndarray:
    function = kernel(("batch", setup.key), lambda: _block_function(setup))

    @float64
    def call(rows: np.ndarray) -> np.ndarray:
        block = np.concatenate([rows, np.zeros((_BLOCK - len(rows), rows.shape[1]))])
        done, outputs = function(block, np.array(len(rows)))
        return np.asarray(outputs)[: int(done)]

    outputs = np.zeros((len(inputs), 10 + 3 * setup.objective.size))
    pending = np.arange(len(inputs))
    pool = ThreadPoolExecutor(threads)
    try:
        while len(pending):
            blocks = np.array_split(pending, max(-(-len(pending) // _BLOCK), min(threads, len(pending))))
            left = []
            for block, part in zip(blocks, pool.map(call, (inputs[block] for block in blocks)), strict=True):
                outputs[block[: len(part)]] = part
                left.append(block[len(part) :])
            pending = np.concatenate(left)
    finally:
        pool.shutdown(cancel_futures=True)
    return outputs


def _block_function(setup: Setup) -> Callable[..., Any]:
    objective, trigger, size = setup.objective, setup.trigger, setup.objective.size

    def block(inputs: Any, used: Any) -> tuple[Any, Any]:
        def one(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            k, outputs, samples = state
            row = jax.lax.dynamic_index_in_dim(inputs, k, keepdims=False)
            numbers = Numbers.of(row[size + 1 :])
            run, errors = glance(objective, trigger, row[:size], numbers, row[size] + 1)
            final_V = jnp.sum(objective.gradient(run.x, run.t, numbers.p) ** 2) / 2
            margin = jnp.where(run.excess > 0, -run.excess, jnp.maximum(run.room, 0.0))
            scalars = [
                run.status,
                run.violated,
                run.doubtful,
                run.t,
                run.samples,
                run.entry_time,
                *errors,
                final_V,
                margin,
            ]
            found = jnp.concatenate([jnp.stack(scalars), run.x, run.low, run.high])
            return k + 1, jax.lax.dynamic_update_index_in_dim(outputs, found, k, 0), samples + run.samples

        start = (0, jnp.zeros((_BLOCK, 10 + 3 * size)), 0)
        return jax.lax.while_loop(lambda state: (state[0] < used) & (state[2] < _SAMPLES_A_CALL), one, start)[
            :2
        ]

    return block


def _fill(
    table: dict[str, np.ndarray], rows: np.ndarray, setup: Setup, outputs: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Enter the compiled runs, and return which of them need the full verification."""
    code, violated, doubtful, *numbers = outputs[:, :10].T
    found = dict(zip(_NUMBERS, numbers, strict=True))
    checked = (found["samples"] > 0) & setup.trigger.promises
    if "epsilon" not in setup.problem.settings:
        found["entry_time"][:] = np.nan
    found["worst_error"][np.isnan(found["entry_time"])] = np.nan
    found["margin"][~checked | np.isinf(found["margin"])] = np.nan
    for name in ("final_error", "final_V"):
        found[name][found["samples"] == 0] = np.nan
    for name, column in found.items():
        table[name][rows] = column
    table["state"][rows], low, high = np.hsplit(outputs[:, 10:], 3)
    table["status"][rows] = np.array([status.name.lower() for status in Status], object)[code.astype(int)]
    table["verdict"][rows] = np.where(checked, np.where(violated > 0, "violated", "holds"), "none")
    if setup.derived and (box := setup.problem._box) is not None:
        table["left_region"][rows] = np.any((low < box[0]) | (high > box[1]), axis=1)
    for row in rows[code != Status.FINISHED]:
        table["message"][row] = reason(setup, table["status"][row], f"t = {table['t'][row]:.6g}")
    return checked & (violated == 0) & ((doubtful > 0) | (found["worst_error"] > radius * (1 + 1e-9)))


def _run_alone(
    table: dict[str, np.ndarray],
    row: int,
    problem: TrackingProblem,
    x: np.ndarray,
    p: np.ndarray,
    columns: dict[str, np.ndarray],
) -> None:
    try:
        result = run_setup(
            Setup.of(_variant(problem, x, p, {name: float(c[row]) for name, c in columns.items()}))
        )
    except ModelError as error:
        table["message"][row] = str(error)
        return
    if result.status == "interrupted":
        raise KeyboardInterrupt
    for name in (*_NUMBERS, "status", "verdict"):
        table[name][row] = np.nan if getattr(result, name) is None else getattr(result, name)
    table["message"][row] = "" if result.status == "finished" else result.message
    table["state"][row] = problem._layout.flatten(result.state, "state")
    table["left_region"][row] = result.left_region is not None
