"""How a field of a saved run becomes JSON data, and comes back."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sthybrid.runs.numbers import read_number, read_tree, write_number, write_tree


class Codec(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def optional(codec: Codec) -> Codec:
    return Codec(
        lambda value: None if value is None else codec.write(value),
        lambda data: None if data is None else codec.read(data),
    )


def many(codec: Codec, container: type = tuple) -> Codec:
    return Codec(lambda values: list(map(codec.write, values)), lambda data: container(map(codec.read, data)))


def named(codec: Codec) -> Codec:
    return Codec(
        lambda values: {key: codec.write(value) for key, value in values.items()},
        lambda data: {key: codec.read(value) for key, value in data.items()},
    )


# What stands for the fields that earlier releases did not save.
_ABSENT: dict[str, object] = dict.fromkeys(
    ("feasibility", "compiler", "compiler_reason", "guaranteed_share", "left_out", "solvers")
    + ("allowed_error", "hint", "error", "barrier", "doubt")
)
_ABSENT |= {"restart_times": [], "slack": None, "claims": []}


def record(kind: Callable[..., object], **fields: Codec) -> Codec:
    return Codec(
        lambda value: {name: codec.write(getattr(value, name)) for name, codec in fields.items()},
        lambda data: kind(**{name: codec.read((_ABSENT | data)[name]) for name, codec in fields.items()}),
    )


TEXT = Codec(str, str)
WHOLE = Codec(int, int)
TRUTH = Codec(bool, bool)
NUMBER = Codec(write_number, read_number)
TREE = Codec(write_tree, read_tree)
