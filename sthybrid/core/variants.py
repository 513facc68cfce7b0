"""A model at the points of a sweep: as one model for each point, or as arrays with one row for each."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import TABLES
from sthybrid.core.axes import Axis, Points, count_of
from sthybrid.core.model import Model

M = TypeVar("M", bound=Model)


class Stacked(NamedTuple):
    """The inputs of a batch, with one row for each run."""

    states: np.ndarray  # flat
    parameters: np.ndarray
    numbers: dict[str, np.ndarray]  # the settings and constants that are not those of the batch's model


def variant_at(model: M, axes: Sequence[Axis], points: Points, k: int) -> M:
    """`model` with these axes set as in point k. In a model from a file, its formulas follow."""
    entries = [axis for axis in axes if "[" in axis.key]
    if model.spec.derivations.formulas and 0 < len(entries) < len(axes):
        # A composition takes arrays whole, so their other entries must have followed by then.
        model = variant_at(model, [axis for axis in axes if "[" not in axis.key], points, k)
        axes = entries
    changes: dict[str, Any] = {}
    for axis in axes:
        value = points[axis.name].item(k)
        if axis.is_setting:
            changes[axis.key] = value
        else:
            changes.setdefault(axis.table, {})[axis.key] = value
    if model.spec.origin is None:  # only a file's model takes flat names, such as x[0]
        for table in ("state", "parameters"):
            if table in changes:
                changes[table] = _as_tree(model, table, changes[table])
    return model.replace(**changes)


def variants_of(model: M, axes: Sequence[Axis], points: Points) -> dict[int, M]:
    """The model at each point that it does not refuse."""
    variants = {}
    for k in range(count_of(points)):
        with contextlib.suppress(ModelError):
            variants[k] = variant_at(model, axes, points, k)
    return variants


def stacked(model: M, variants: Mapping[int, M], numbers_of: Callable[[M], Mapping[str, object]]) -> Stacked:
    """The variants as a batch of `model`. `numbers_of` gives the settings and constants of each."""
    own = numbers_of(model)
    others = [numbers_of(variant) for variant in variants.values()]
    varying = {key for other in others for key in other if other[key] != own.get(key)}
    return Stacked(
        states=np.array([variant.spec.x0 for variant in variants.values()]),
        parameters=np.array([variant.spec.p for variant in variants.values()]),
        numbers={key: np.array([other[key] for other in others]) for key in varying},
    )


def as_batch(model: M, axes: Sequence[Axis], points: Points) -> tuple[np.ndarray, M, Stacked] | None:
    """The points whose settings are valid, the model at the first of them, and the inputs of them all."""
    if is_read(model, axes):  # a model for each point works out its formulas
        variants = variants_of(model, axes, points)
        if not variants:
            return None
        first = next(iter(variants.values()))
        return np.array(list(variants)), first, stacked(first, variants, lambda variant: variant.settings)
    settings = [axis for axis in axes if axis.is_setting]
    is_valid = np.ones(count_of(points), bool)
    for axis in settings:
        is_valid &= [_is_valid(model, axis, value) for value in points[axis.name].tolist()]
    rows = np.flatnonzero(is_valid)
    if not len(rows):
        return None
    valid = {name: values[rows] for name, values in points.items()}
    numbers = {axis.key: valid[axis.name] for axis in settings}
    return rows, variant_at(model, settings, valid, 0), Stacked(*starts_of(model, axes, valid), numbers)


def _is_valid(model: Model, setting: Axis, value: float) -> bool:
    try:
        TABLES[model.kind][setting.table][setting.key](setting.key, value)
    except ModelError:
        return False
    return True


def starts_of(model: Model, axes: Sequence[Axis], points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The flat state and parameters for each point, where no formula reads these axes."""

    def rows_of(table: str) -> np.ndarray:
        values = {axis.key: points[axis.name] for axis in axes if axis.table == table}
        return _filled(model, table, values, count_of(points))

    return rows_of("state"), rows_of("parameters")


def is_read(model: Model, axes: Sequence[Axis]) -> bool:
    """Whether a formula of the model's file, or of a component's, reads one of these axes."""
    read = {name for formula in model.spec.formulas for name in formula.reads}
    # Formulas read parameters and variables, and those have no table of rules.
    readable = [axis for axis in axes if axis.table not in TABLES[model.kind]]
    return any(_whole_name(axis.key) in read for axis in readable)


def _as_tree(model: Model, table: str, values: Mapping[str, float]) -> Any:
    """What `replace` takes for the state or the parameters, to set `values` by their flat names."""
    layout = model.spec.layout if table == "state" else model.spec.parameter_layout
    tree = layout.unflatten(_filled(model, table, values, 1)[0])
    if not model.spec.derivations.formulas:
        return tree
    # What is set follows its formula no more, so the derived entries that do not vary are left out.
    derived = {formula.name for formula in model.spec.derivations.formulas}
    following = derived - {_whole_name(key) for key in values}
    return {name: value for name, value in tree.items() if name not in following}


def _filled(model: Model, table: str, values: Mapping[str, float | np.ndarray], count: int) -> np.ndarray:
    """`count` copies of the flat state or of the flat parameters, with `values` in their places."""
    if table == "state":
        vector, names = model.spec.x0, model.spec.names
    else:
        vector, names = model.spec.p, model.spec.parameter_names
    rows = np.tile(vector, (count, 1))
    for key, value in values.items():
        rows[:, names.index(key)] = value
    return rows


def _whole_name(key: str) -> str:
    """x for x[0]."""
    return key.partition("[")[0]
