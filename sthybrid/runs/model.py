"""The model of a saved run: its file if it has one, what its functions say, and every number in force."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sthybrid.core.model import Model
from sthybrid.core.unsaved import UnsavedSolver, text_of
from sthybrid.modelfiles.entries import NAMED, in_order
from sthybrid.modelfiles.loading import build
from sthybrid.modelfiles.origin import FileOrigin
from sthybrid.modelfiles.reading import parse
from sthybrid.runs.arrays import Arrays
from sthybrid.runs.functions import read_setting, write_setting
from sthybrid.runs.kinds.table import format_of
from sthybrid.runs.numbers import read_tree, write_tree


def write_model(model: Model, arrays: Arrays) -> dict[str, Any]:
    """The model as JSON data. The rows of its tables are added to `arrays`."""
    data = {
        "name": str(model.name),
        "description": str(model.description),
        **_write_file(model, arrays),
        "state": write_tree(model.state),
        "parameters": write_tree(model.parameters),
        "settings": {key: write_setting(key, value) for key, value in model.settings.items()},
        "defaulted": [key for key in model.settings if key not in model.spec.given],
    }
    return data | format_of(model.kind).write_model(model)


def read_model(kind: str, data: dict[str, Any], arrays: Arrays) -> Model:
    """A model from a file is whole again. One built in Python has stand-ins for its functions."""
    numbers = {"state": read_tree(data["state"]), "parameters": read_tree(data["parameters"])}
    numbers |= format_of(kind).read_numbers(data)
    settings = {key: read_setting(value) for key, value in data["settings"].items()}
    given = {key: value for key, value in settings.items() if key not in data["defaulted"]}
    if data["text"] is None:
        model = format_of(kind).read_outline(data, numbers)
    else:
        model = _from_text(data, numbers, arrays)
    model.name, model.description = data["name"], data["description"]
    model = model.replace(**_differences(model.spec.given, given))
    # A default may have changed since the run.
    former = {key: settings[key] for key in data["defaulted"] if model.settings.get(key) != settings[key]}
    return model.replace(**former)


def _write_file(model: Model, arrays: Arrays) -> dict[str, object]:
    if model.spec.origin is None:
        return {"text": None, "overrides": [], "tables": []}
    file = model.spec.origin.file
    for number, table in enumerate(file.tables.values()):
        arrays[f"tables.{number}"] = np.stack([table.x, table.y])
    return {"text": file.text, "overrides": list(file.overrides), "tables": list(file.tables)}


def _from_text(data: dict[str, Any], numbers: dict[str, Any], arrays: Arrays) -> Model:
    """Only what differs from the file is set, so that its other formulas still follow their parameters."""
    tables = {name: tuple(arrays[f"tables.{k}"]) for k, name in enumerate(data.get("tables", ()))}
    file = parse(data["text"], "the saved model", tables).with_overrides(data["overrides"], runnable=False)
    model: Model = build(file)
    # Each entry comes after those that it reads, since setting them may already give it its value.
    for table, name, *_ in in_order(file.entries):
        if table not in NAMED:
            continue
        origin = model.spec.origin
        assert isinstance(origin, FileOrigin)
        saved = numbers[str(table)][name]
        if np.any(origin.values[table, name] != saved):
            model = model.replace(**{str(table): {name: saved}})
    changes = {}
    for other in numbers.keys() - set(NAMED):
        if change := _differences(getattr(model, other) or {}, numbers[other] or {}):
            changes[other] = change
    return model.replace(**changes)


def _differences(old: Mapping[str, object], new: Mapping[str, object]) -> dict[str, object]:
    """What `replace` takes to turn `old` into `new`."""
    changes = {}
    for key in {**old, **new}:
        is_in_both = key in old and key in new
        if not is_in_both or _comparable(old[key]) != _comparable(new[key]):
            changes[key] = new.get(key)  # None removes it
    return changes


def _comparable(value: object) -> object:
    if callable(value):
        return text_of(value)
    return value if isinstance(value, str | UnsavedSolver) else write_tree(value)
