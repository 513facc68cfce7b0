"""The arrays of a saved run. The names here are those of the format, whatever the classes call them."""

import re
from collections.abc import Callable
from typing import TypedDict, TypeVar

import numpy as np

from sthybrid.core.arc import Arc, Record, record_of
from sthybrid.core.pieces import Pieces
from sthybrid.numerics.polynomials import nodes
from sthybrid.tracking.sampling.table import Samples
from sthybrid.views.figure_data import Plane, Planes, Profile

Arrays = dict[str, np.ndarray]
T = TypeVar("T")

_SAMPLES = ("t", "x", "v", "step", "phase", "s", "a", "b", "e", "reach", "ceiling")
_PROFILE = ("k", "tau", "V", "rate", "optimum_t", "optimum_x")
_PROFILE_WITH_ERROR = (*_PROFILE, "error")
_PLANE = ("x", "y", "flow_set", "jump_set", "flow_rim", "jump_rim", "sliced")


class ArcData(TypedDict):
    """What an arc has besides its arrays."""

    variables: list[str]
    modes: list[str]
    edges: list[str]
    j0: int


def write_arc(arc: Arc | None, name: str, arrays: Arrays) -> ArcData | None:
    """Add the arrays of `arc` under the prefix `name`, and return the rest of it as JSON data."""
    if arc is None:
        return None
    record = record_of(arc)
    own = {
        "times": record.times,
        "starts": record.seen(record.starts, record.times[:-1]),
        "ends": record.seen(record.ends, record.times[1:]),
        "modes": record.modes,
        "edges": record.edges,
    }
    if (pieces := record.pieces) is not None:
        count, order, size = pieces.values.shape
        t = pieces.start[:, None] + nodes(order) * (pieces.end - pieces.start)[:, None]
        # At the very end of a step, an output may already read the parameters that `resume` set there.
        t = np.minimum(t, np.nextafter(pieces.end, pieces.start)[:, None])
        values = record.seen(pieces.values.reshape(-1, size), t.ravel()).reshape(count, order, len(arc.names))
        own |= {
            "step_start": pieces.start,
            "step_end": pieces.end,
            "step_flow": pieces.flow,
            "step_values": values,
        }
    arrays.update({f"{name}.{key}": value for key, value in own.items()})
    return {
        "variables": list(arc.names),
        "modes": list(record.mode_names),
        "edges": list(record.edge_names),
        "j0": int(arc.j0),
    }


def read_arc(data: ArcData | None, name: str, arrays: Arrays) -> Arc | None:
    if data is None:
        return None
    pieces = None
    if f"{name}.step_values" in arrays:
        pieces = Pieces(*(arrays[f"{name}.step_{key}"] for key in ("start", "end", "flow", "values")))
    record = Record(
        times=arrays[f"{name}.times"],
        starts=arrays[f"{name}.starts"],
        ends=arrays[f"{name}.ends"],
        modes=arrays[f"{name}.modes"],
        mode_names=tuple(data["modes"]),
        edges=arrays[f"{name}.edges"],
        edge_names=tuple(data["edges"]),
        pieces=pieces,
    )
    return Arc(tuple(data["variables"]), record, data["j0"])


def write_samples(table: Samples | None, arrays: Arrays) -> None:
    if table is not None:
        arrays.update(_fields(table, "samples", _SAMPLES))


def read_samples(arrays: Arrays) -> Samples | None:
    if "samples.t" not in arrays:
        return None
    no_kinks = {"samples.ceiling": np.zeros_like(arrays["samples.t"])}  # a saved run may lack it
    return _built(Samples, "samples", _SAMPLES, no_kinks | arrays)


def write_figure_data(data: Profile | Planes | None, arrays: Arrays) -> None:
    if isinstance(data, Profile):
        keys = _PROFILE if data.error is None else _PROFILE_WITH_ERROR
        arrays.update(_fields(data, "profile", keys))
    elif data is not None:
        for mode, plane in data.items():
            arrays.update(_fields(plane, "plane" if mode is None else f"plane.{mode}", _PLANE))


def read_figure_data(arrays: Arrays) -> Profile | Planes | None:
    if "profile.k" in arrays:
        keys = _PROFILE_WITH_ERROR if "profile.error" in arrays else _PROFILE
        return _built(Profile, "profile", keys, arrays)
    planes: Planes = {}
    for key in arrays:
        if found := re.fullmatch(r"(plane(?:\.(\d+))?)\.x", key):
            name, number = found.groups()
            mode = None if number is None else int(number)
            planes[mode] = _built(Plane, name, _PLANE, arrays)
    return planes or None


def _fields(record: object, name: str, keys: tuple[str, ...]) -> Arrays:
    return {f"{name}.{key}": np.asarray(getattr(record, key)) for key in keys}


def _built(kind: Callable[..., T], name: str, keys: tuple[str, ...], arrays: Arrays) -> T:
    return kind(**{key: arrays[f"{name}.{key}"][()] for key in keys})
