"""The model of a saved run: its file if it has one, what its functions say, and every number in force."""

from typing import Any

import numpy as np

from sthybrid.base.settings import EDGE_TIMES
from sthybrid.core.unsaved import UnsavedFunction, UnsavedSolver, text_of
from sthybrid.hybrid.automaton import Automaton, Edge, Mode
from sthybrid.loops.loop import SampledLoop
from sthybrid.modelfiles.entries import NAMED, in_order
from sthybrid.modelfiles.loading import build
from sthybrid.modelfiles.origin import FileOrigin
from sthybrid.modelfiles.reading import parse
from sthybrid.runs.arrays import Arrays
from sthybrid.runs.numbers import read_tree, write_tree
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.views.spelling import spelled

_LOOP_FUNCTIONS = ("plant", "control", "when", "after")
_CONSTRAINTS = ("equalities", "inequalities")


def write_model(model: Any, arrays: Arrays) -> dict[str, Any]:
    """The model as JSON data. The rows of its tables are added to `arrays`."""
    file = model.spec.origin.file if isinstance(model.spec.origin, FileOrigin) else None
    for number, table in enumerate(file.tables.values() if file else ()):
        arrays[f"tables.{number}"] = np.stack([table.x, table.y])
    data = {
        "name": str(model.name),
        "description": str(model.description),
        "text": file and file.text,
        "overrides": list(file.overrides) if file else [],
        "tables": list(file.tables) if file else [],
        "state": write_tree(model.state),
        "parameters": write_tree(model.parameters),
        "settings": {key: _write_setting(key, value) for key, value in model.settings.items()},
        "defaulted": [key for key in model.settings if key not in model.spec.given],
    }
    if isinstance(model, TrackingProblem):
        extras: dict[str, Any] = {"bounds": dict(model.bounds), "region": write_tree(model.region)}
        extras |= {key: list(map(text_of, getattr(model, key))) for key in _CONSTRAINTS}
        return data | {"objective": text_of(model.objective)} | extras
    data["claims"] = {name: text_of(claim) for name, claim in model.claims.items()}
    if isinstance(model, SampledLoop):
        return data | {key: _text(getattr(model, key)) for key in _LOOP_FUNCTIONS}
    model = spelled(model)
    modes = [
        {"name": name, "flow": _text(mode.flow), "invariant": _text(mode.invariant)}
        for name, mode in model.modes.items()
    ]
    return data | {"modes": modes, "edges": [_write_edge(edge) for edge in model.edges]}


def read_model(kind: str, data: dict[str, Any], arrays: Arrays) -> Any:
    """A model from a file is whole again. One built in Python has stand-ins for its functions."""
    numbers = {"state": read_tree(data["state"]), "parameters": read_tree(data["parameters"])}
    if kind == "tracking":
        numbers |= {"bounds": data["bounds"], "region": read_tree(data["region"])}
    settings = {key: _read_setting(value) for key, value in data["settings"].items()}
    given = {key: value for key, value in settings.items() if key not in data["defaulted"]}
    model = _from_outline(kind, data, numbers) if data["text"] is None else _from_text(data, numbers, arrays)
    model.name, model.description = data["name"], data["description"]
    model = model.replace(**_differences(model.spec.given, given))
    # A default may have changed since the run.
    return model.replace(
        **{key: settings[key] for key in data["defaulted"] if model.settings.get(key) != settings[key]}
    )


def _from_text(data: dict[str, Any], numbers: dict[str, Any], arrays: Arrays) -> Any:
    """Only what differs from the file is set, so that its other formulas still follow their parameters."""
    tables = {name: tuple(arrays[f"tables.{k}"]) for k, name in enumerate(data.get("tables", ()))}
    file = parse(data["text"], "the saved model", tables).with_overrides(data["overrides"], runnable=False)
    model: Any = build(file)
    # Each entry comes after those that it reads, since setting them may already give it its value.
    for table, name, *_ in in_order(file.entries):
        if table in NAMED and np.any(
            model.spec.origin.values[table, name] != (value := numbers[str(table)][name])
        ):
            model = model.replace(**{str(table): {name: value}})
    others = numbers.keys() - set(NAMED)
    changes = {table: _differences(getattr(model, table) or {}, numbers[table] or {}) for table in others}
    return model.replace(**{table: change for table, change in changes.items() if change})


def _differences(old: Any, new: Any) -> dict[str, Any]:
    """What `replace` takes to turn `old` into `new`."""
    same = lambda key: key in old and key in new and _comparable(old[key]) == _comparable(new[key])
    return {key: new.get(key) for key in {**old, **new} if not same(key)}


def _comparable(value: Any) -> Any:
    if callable(value):
        return text_of(value)
    return value if isinstance(value, str | UnsavedSolver) else write_tree(value)


def _from_outline(kind: str, data: dict[str, Any], numbers: dict[str, Any]) -> Any:
    if kind == "tracking":
        constraints: dict[str, Any] = {
            key: list(map(UnsavedFunction, data.get(key, ()))) for key in _CONSTRAINTS
        }
        return TrackingProblem(objective=UnsavedFunction(data["objective"]), **constraints, **numbers)
    numbers["claims"] = {name: UnsavedFunction(text) for name, text in data.get("claims", {}).items()}
    if kind == "loop":
        functions: dict[str, Any] = {key: _stand_in(data[key]) for key in _LOOP_FUNCTIONS}
        return SampledLoop(**functions, **numbers)
    modes = {
        mode["name"]: Mode(_stand_in(mode["flow"]), _stand_in(mode["invariant"])) for mode in data["modes"]
    }
    return Automaton(modes=modes, edges=map(_read_edge, data["edges"]), **numbers)


def _write_edge(edge: Edge) -> dict[str, Any]:
    return {
        "name": edge.name,
        "from": edge.source,
        "to": edge.target,
        "guard": _text(edge.guard),
        "crossing": _text(edge.crossing),
        "direction": edge.direction,
        "zeno": bool(edge.zeno),
        "reset": _text(edge.reset),
        "stop": bool(edge.stop),
        "label": str(edge.label),
        **{
            key: {"function": text_of(given)} if callable(given) else given
            for key in EDGE_TIMES
            if (given := getattr(edge, key)) is not None
        },
    }


def _read_edge(data: dict[str, Any]) -> Edge:
    return Edge(
        data["from"],
        data["to"],
        guard=_stand_in(data["guard"]),
        crossing=_stand_in(data["crossing"]),
        direction=data["direction"],
        zeno=data["zeno"],
        reset=_stand_in(data["reset"]),
        name=data["name"],
        stop=data.get("stop", False),
        label=data.get("label", ""),
        **{key: _read_setting(data[key]) for key in EDGE_TIMES if key in data},
    )


def _text(function: Any) -> Any:
    return None if function is None else text_of(function)


def _stand_in(text: Any) -> UnsavedFunction | None:
    return None if text is None else UnsavedFunction(text)


def _write_setting(key: str, value: Any) -> Any:
    if key == "barrier" and callable(value):
        return {"function": text_of(value)}
    return (
        value
        if isinstance(value, str | int | float | tuple | dict)
        else {"object": " ".join(repr(value).split())}
    )


def _read_setting(data: Any) -> Any:
    if not isinstance(data, dict) or "every" in data:
        return data
    return UnsavedFunction(data["function"]) if "function" in data else UnsavedSolver(data["object"])
