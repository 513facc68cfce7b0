"""Many runs of one problem through the screen, with one compilation."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base import settings as rules
from sthybrid.base.errors import ModelError
from sthybrid.compiler.kernels import kernel
from sthybrid.core.status import Status
from sthybrid.numerics.precision import Array, float64
from sthybrid.tracking.messages import ENDS_OUTSIDE, ends_outside
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.setup import Setup, lag_fits
from sthybrid.tracking.triggers.base import SCALARS, Numbers
from sthybrid.tracking.verify.hessians import compared_constants
from sthybrid.tracking.verify.screening import Screened, can_screen, screen

BATCHED = (*SCALARS, "m", "max_jumps")  # the settings and constants that can vary in a batch

_TABLES = rules.TABLES["tracking"]
_RULES = _TABLES["run"] | _TABLES["sampling"] | _TABLES["bounds"]
_BLOCK = 128  # runs in one call
_SAMPLES_A_CALL = 100_000  # after these no further run is begun, since a call cannot be interrupted

_Inputs = tuple[Array, Numbers, Mapping[str, Array]]  # those of `screen`, with a first axis for the runs


@float64
def clean_runs(
    problem: TrackingProblem, x: np.ndarray, p: np.ndarray, columns: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Screen one run for each row of the flat starts x and parameters p, and each entry of `columns`.

    Return the numbers of the clean runs, and their fields as in TrackingResult, with NaN for None and a flat
    `state`. The other runs are left to `simulate`. Derived constants must be the same for all runs.
    """
    valid = np.isfinite(x).all(axis=1) & np.isfinite(p).all(axis=1)
    for name, column in columns.items():
        valid &= np.isin(column, [value for value in np.unique(column).tolist() if _allowed(name, value)])
    setup = _setup(problem, {name: float(column[valid.argmax()]) for name, column in columns.items()})
    if setup is None or not valid.any():
        return np.zeros(0, int), {}
    if not (setup.trigger.predicts and can_screen(setup.objective)):
        return np.zeros(0, int), {}
    given = {"m": 0.0, "max_step": np.inf, **setup.problem.settings, **setup.constants, **columns}
    each = lambda value: np.broadcast_to(np.asarray(value, float), len(x))
    names = ("m", "max_jumps", "max_step", *(n for n in compared_constants(setup) if n not in setup.derived))
    limits = {name: each(given[name]) for name in names}
    # As in Setup, a constant that the trigger does not use is 0.
    used = {
        name: c
        for name, c in columns.items()
        if name not in _TABLES["bounds"] or name in setup.trigger.constants
    }
    numbers = Numbers._make([*(each(used.get(n, getattr(setup.numbers, n))) for n in SCALARS), x[:, :0], p])
    rows = np.flatnonzero(valid & (numbers.t0 < numbers.t_end) & lag_fits(numbers, setup.trigger))
    if not len(rows):
        return rows, {}
    runs = _screened(setup, jax.tree.map(lambda array: array[rows], (x, numbers, limits)))
    clean = runs.status == Status.FINISHED
    if setup.derived and (box := setup.problem.spec.box) is not None:
        clean &= np.all((box[0] <= runs.low) & (runs.high <= box[1]), axis=1)
    if setup.objective.has_kinks:
        for k, row in zip(np.flatnonzero(clean), rows[clean], strict=True):
            clean[k] = not setup.objective.concave_kink(x[row], (numbers.t0[row], numbers.t_end[row]), p[row])
    kept = Screened(*(field[clean] for field in runs))
    return rows[clean], _fields(setup, kept, numbers.epsilon[rows[clean]])


def _allowed(name: str, value: float) -> bool:
    try:
        _RULES[name](name, value)
    except ModelError:
        return False
    return True


def _setup(problem: TrackingProblem, values: dict[str, float]) -> Setup | None:
    """The setup with these numbers. Whether the span and the lag fit is left to be decided run by run."""
    bounds = {name: values.pop(name) for name in list(values) if name in _TABLES["bounds"]}
    try:
        return Setup.of(problem.replace(bounds=bounds, **values), check_lag=False)
    except ModelError:
        return None


def _screened(setup: Setup, inputs: _Inputs) -> Screened:
    function = kernel(("batch", setup.key), lambda: _block_function(setup))
    count = len(inputs[0])
    parts = []
    done = 0
    while done < count:
        rows = np.minimum(done + np.arange(_BLOCK), count - 1)
        made, runs = function(
            jax.tree.map(lambda a, rows=rows: a[rows], inputs), np.array(min(_BLOCK, count - done))
        )
        parts.append([np.asarray(field)[: int(made)] for field in runs])
        done += int(made)
    return Screened(*map(np.concatenate, zip(*parts, strict=True)))


def _block_function(setup: Setup) -> Callable[[_Inputs, Array], tuple[int, Screened]]:
    def block(inputs: _Inputs, used: Array) -> tuple[int, Screened]:
        def one(state: tuple[int, Screened, Array | int]) -> tuple[int, Screened, Array | int]:
            k, runs, samples = state
            own = jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, k, keepdims=False), inputs)
            run = screen(setup.objective, setup.trigger, *own)
            enter = lambda field, value: jax.lax.dynamic_update_index_in_dim(
                field, jnp.asarray(value, float), k, 0
            )
            return k + 1, jax.tree.map(enter, runs, run), samples + run.samples

        scalars = jnp.zeros(_BLOCK)
        vectors = jnp.zeros_like(inputs[0])
        start: tuple[int, Screened, Array | int] = (0, Screened(*[scalars] * 8, *[vectors] * 3), 0)
        going = lambda state: (state[0] < used) & (state[2] < _SAMPLES_A_CALL)
        return jax.lax.while_loop(going, one, start)[:2]

    return block


def _fields(setup: Setup, runs: Screened, epsilon: np.ndarray) -> dict[str, np.ndarray]:
    promises = setup.trigger.promises
    count = len(runs.t)
    entered = ~np.isnan(np.asarray(runs.entry_time)) & ("epsilon" in setup.problem.settings)
    fields = {name: np.asarray(field) for name, field in runs._asdict().items()}
    return fields | {
        "status": np.full(count, "finished"),
        "verdict": np.full(count, "holds" if promises else "none"),
        "message": np.where(
            ~entered & ends_outside(setup, runs.final_V, epsilon), ENDS_OUTSIDE, np.array(None)
        ),
        "samples": fields["samples"].astype(int),
        "state": fields["x"],
        "entry_time": np.where(entered, runs.entry_time, np.nan),
        "worst_error": np.where(entered, runs.worst_error, np.nan),
        "margin": np.where(promises, runs.margin, np.nan),
    }
