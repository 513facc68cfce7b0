"""What the saved run of an automaton needs to be resumed. Arrays are named as in the carry."""

from typing import Any

import jax
import numpy as np

from sthybrid.hybrid.engine.carry import Pause
from sthybrid.hybrid.result import Result
from sthybrid.runs.arrays import Arrays


def write_pause(result: Result, arrays: Arrays) -> dict[str, object]:
    """JSON data. The arrays are added to `arrays`."""
    if earlier := result.earlier_parameters:
        arrays["resumed.t"], arrays["resumed.parameters"] = map(np.array, zip(*earlier, strict=True))
    if (pause := result.pause) is None:
        return {}
    named: Any = pause.carry
    if not isinstance(named, dict):  # a loaded run has it by name already
        named = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(named)}
    arrays.update({f"pause{name}": np.asarray(leaf) for name, leaf in named.items()}, recent=pause.recent)
    arrays.update({f"accuracy.{name}": value for name, value in (pause.accuracy or {}).items()})
    return {"pause": {"warnings": list(pause.warnings), "by_hand": int(pause.by_hand)}}


def read_pause(data: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Fields of a result. Its carry stays a dictionary until the run is resumed."""
    times, parameters = (arrays.get(f"resumed.{name}", ()) for name in ("t", "parameters"))
    fields: dict[str, Any] = {"earlier_parameters": tuple(zip(map(float, times), parameters, strict=True))}
    if own := data.get("pause"):
        named: Any = {f".{name}": leaf for name, leaf in _under("pause.", arrays).items()}
        accuracy = _under("accuracy.", arrays)
        warnings = tuple(own["warnings"])
        fields["pause"] = Pause(named, arrays["recent"], warnings, own["by_hand"], accuracy or None)
    return fields


def _under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names have this prefix, by the rest of their names."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
