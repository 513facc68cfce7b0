"""Which runs a sweep makes. Nothing here imports JAX, so that a bad plan is refused at once."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.kinds import entry_for
from sthybrid.base.settings import COUNT, SEED, TABLES, Number, Rule
from sthybrid.core.axes import Axis
from sthybrid.hybrid import columns as automaton_columns
from sthybrid.loops import columns as loop_columns
from sthybrid.modelfiles.overrides import locate
from sthybrid.tracking import columns as tracking_columns

MOST_RUNS = 2_000_000
# A driver imports JAX, and the command line checks a plan before that. So the columns are found by name.
_COLUMNS_OF_KIND = {
    "automaton": automaton_columns.SWEEP_COLUMNS,
    "loop": loop_columns.SWEEP_COLUMNS,
    "tracking": tracking_columns.SWEEP_COLUMNS,
}
_CLAIMED = {"verdict": str, "violated_at": float, "margin": float}  # these follow the status, given claims


@dataclass(frozen=True)
class Names:
    """What a model of this kind lets a sweep vary, besides its settings."""

    kind: str
    parameters: Sequence[str]
    state: Sequence[str]
    modes: Collection[str] = ()
    has_claims: bool = False
    measured: Sequence[str] = ()  # the columns that the user has added

    @property
    def outcomes(self) -> dict[str, type]:
        """The columns that follow those of the varied names."""
        own: dict[str, type] = {"status": str}
        if self.has_claims:
            own |= _CLAIMED
        own |= entry_for(self.kind, _COLUMNS_OF_KIND, "columns for a sweep", "sthybrid/studies/plan.py")
        own["t"] = float
        own |= {f"final.{name}": float for name in self.state}
        for name in self.measured:
            if name in own or name in ("run", "message"):
                raise ModelError(f"Every row already has a column {name!r}. Give yours another name.")
        return own | dict.fromkeys(self.measured, float) | {"message": str}


@dataclass(frozen=True, eq=False)
class Plan:
    """Every draw at every point of the grid. Runs are numbered with the last axis changing fastest."""

    axes: tuple[Axis, ...]
    grid: dict[str, tuple[float | str, ...]]
    draw: dict[str, tuple[float | str, ...]]
    draws: int
    seed: int | None
    points: dict[str, np.ndarray]  # for each axis, its value in every run
    columns: dict[str, type]

    @property
    def runs(self) -> int:
        return math.prod(map(len, self.grid.values())) * self.draws


def plan_of(names: Names, grid: object, draw: object, draws: int | None, seed: int | None) -> Plan:
    """Check the arguments of `sweep`, and lay out its runs."""
    gridded = _entries(grid, "grid")
    drawn = _entries(draw, "draw")
    if not gridded and not drawn:
        raise ModelError(
            'Nothing varies in this sweep. Give a grid, a draw or both, as in --grid k=1,2,3 (grid={"k": [1, '
            "2, 3]} in Python)."
        )
    if bool(drawn) != (draws is not None):
        raise ModelError(
            "For a random sweep, give both draw (what to vary) and draws (how many times), as in --draw "
            'k=0:1 --draws 100. In Python, write draw={"k": (0, 1)}, draws=100.'
        )
    count: int = COUNT("draws", draws) if drawn else 1
    checked_seed: int = SEED("seed", seed) if drawn else 0
    axes = _axes(names, [*gridded, *drawn])
    given = dict(zip(axes, [*gridded.values(), *drawn.values()], strict=True))
    values = {axis.name: _values(names, axis, given[axis]) for axis in axes[: len(gridded)]}
    ranges = {axis.name: _range(names, axis, given[axis]) for axis in axes[len(gridded) :]}
    shape = (*map(len, values.values()), count)
    runs = math.prod(shape)
    if runs > MOST_RUNS:
        raise ModelError(
            f"This sweep would have {runs:,} runs, and it can have {MOST_RUNS:,} at most. Use "
            "fewer values or draws."
        )
    indices = np.unravel_index(np.arange(runs), shape)
    points: dict[str, np.ndarray] = {}
    columns: dict[str, type] = {"run": int}
    for place, axis in enumerate(axes):
        if axis.name in values:
            own = np.array(values[axis.name], object if axis.is_word else float)
            points[axis.name] = own[indices[place]]
        else:  # all that is drawn shares the last index
            own = _drawn(names, axis, ranges[axis.name], count, checked_seed)
            points[axis.name] = own[indices[-1]]
        columns[axis.name] = str if axis.is_word else float
    columns |= names.outcomes
    return Plan(axes, values, ranges, count, checked_seed if drawn else None, points, columns)


def _entries(given: object, what: str) -> Mapping[str, object]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise ModelError(f"{what} must be a dictionary with names for keys, such as {{'alpha': (1, 5)}}.")
    return given


def _axes(names: Names, given: list[str]) -> tuple[Axis, ...]:
    """A column takes the bare name, unless another column has it too."""
    places = [locate(name, names.kind, names.parameters, names.state) for name in given]
    taken = ["run", *names.outcomes, *(key for _, key in places)]
    axes = []
    for table, key in places:
        if places.count((table, key)) > 1:
            raise ModelError(f"{key} is varied twice. Give all its values in one place.")
        if table == "run" and key in ("keep", "t_eval"):
            raise ModelError(
                f"{key} cannot be varied, since a sweep keeps only one row of results for each run."
            )
        name = key if taken.count(key) == 1 else f"{table}.{key}"
        is_word = not isinstance(_rule(names, table, key), Number)
        axes.append(Axis(name, table, key, is_word))
    return tuple(axes)


def _rule(names: Names, table: str, key: str) -> Rule:
    return TABLES[names.kind].get(table, {}).get(key, Number())


def _listed(axis: Axis, given: Any) -> list[object]:
    try:
        if not isinstance(given, str | Mapping | set | frozenset) and len(given) <= MOST_RUNS:
            return given.tolist() if hasattr(given, "tolist") else list(given)
    except TypeError:
        pass
    raise ModelError(f"{axis.name} needs a list of at most {MOST_RUNS:,} values, not {given!r:.60}.")


def _values(names: Names, axis: Axis, given: object) -> tuple[float | str, ...]:
    """A misspelt word is refused here. A number out of range is left for its row to tell."""
    values: list[float | str]
    if axis.is_word:
        values = [_word(names, axis, value) for value in _listed(axis, given)]
    else:
        values = [Number()(axis.name, value) for value in _listed(axis, given)]
    if not values:
        raise ModelError(f"{axis.name} has no values.")
    if len(set(values)) < len(values):
        raise ModelError(f"{axis.name} has the same value twice.")
    return tuple(values)


def _word(names: Names, axis: Axis, given: object) -> str:
    if not isinstance(given, str):
        raise ModelError(f"In a sweep, each value of {axis.name} must be a name in quotes, not {given!r}.")
    if axis.key == "mode" and given not in names.modes:
        raise ModelError(f"Unknown mode {given!r}. {suggestion(given, names.modes)}")
    return str(_rule(names, axis.table, axis.key)(axis.key, given))


def _range(names: Names, axis: Axis, given: object) -> tuple[float | str, ...]:
    if axis.is_word:
        return _values(names, axis, given)
    parts = _listed(axis, given)
    if len(parts) < 2 or parts[2:] not in ([], ["log"]):
        raise ModelError(
            f'To draw {axis.name} at random, give (low, high) or (low, high, "log"), not {given!r:.60}.'
        )
    low, high = (Number()(axis.name, end) for end in parts[:2])
    if parts[2:] == ["log"]:
        if not 0 < low < high:
            raise ModelError(f"A draw of {axis.name} needs 0 < low < high, not {low:g} and {high:g}.")
        return low, high, "log"
    if not low < high:
        raise ModelError(f"A draw of {axis.name} needs low < high, not {low:g} and {high:g}.")
    return low, high


def _drawn(names: Names, axis: Axis, given: tuple[Any, ...], count: int, seed: int) -> np.ndarray:
    """Each name has a stream of its own, so its values do not depend on what else is drawn."""
    # NumPy keeps the raw stream of PCG64 from release to release, and not what Generator makes of it.
    stream = np.random.PCG64([seed, *f"{axis.table}.{axis.key}".encode()])
    unit = (stream.random_raw(count) >> 11) * 2.0**-53  # the top 53 bits, as a number in [0, 1)
    if axis.is_word:
        return np.array(given, object)[(unit * len(given)).astype(int)]
    low, high, *scale = given
    if scale == ["log"]:
        log_low, log_high = np.log([low, high])
        values = np.exp((1 - unit) * log_low + unit * log_high)
    else:
        values = (1 - unit) * low + unit * high
    values = np.clip(values, low, high)  # rounding may have passed an end
    rule = _rule(names, axis.table, axis.key)
    is_whole = isinstance(rule, Number) and rule.whole
    return np.round(values) if is_whole else values
