"""Numbers and PyTrees as strict JSON data.

A number that is not finite is the string "nan", "inf" or "-inf". An array is a nested list, and a dictionary
with string keys is an object. Any other container is an object with the keys "$type", "keys" and "items".
"""

import math
from collections import namedtuple
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sthybrid.numerics.layout import Layout


def write_number(value: float | None) -> float | str | None:
    if value is None:
        return None
    return float(value) if math.isfinite(value) else str(float(value))


def read_number(data: float | str | None) -> float | None:
    return None if data is None else float(data)


def write_tree(tree: object) -> object:
    if tree is None:
        return None
    if isinstance(tree, Mapping):
        if all(isinstance(key, str) and key != "$type" for key in tree):
            return {key: write_tree(value) for key, value in tree.items()}
        keys = [key if isinstance(key, int) else str(key) for key in tree]
        return {"$type": "dict", "keys": keys, "items": list(map(write_tree, tree.values()))}
    if (fields := Layout.of(tree).keys) is None:
        array = np.asarray(tree, float)
        return array.tolist() if np.isfinite(array).all() else _spelled(array.tolist())
    if fields and all(isinstance(field, str) for field in fields):
        kind = "record"
    elif isinstance(tree, list):
        kind = "list"
    else:
        kind = "tuple"
    parts = jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)  # its children, whatever they hold
    return {"$type": kind, "keys": list(fields), "items": list(map(write_tree, parts))}


def read_tree(data: Any) -> Any:
    """A class of the user's own, such as a named tuple, comes back as a named tuple with its fields."""
    if data is None:
        return None
    if not isinstance(data, dict):
        return np.array(data, float)[()]
    if "$type" not in data:
        return {key: read_tree(value) for key, value in data.items()}
    keys = data["keys"]
    items = list(map(read_tree, data["items"]))
    if data["$type"] == "dict":
        return dict(zip(keys, items, strict=True))
    if data["$type"] == "record":
        return namedtuple("Record", keys, rename=True)(*items)  # type: ignore[misc]
    return {"list": list, "tuple": tuple}[data["$type"]](items)


def _spelled(values: Any) -> object:
    return list(map(_spelled, values)) if isinstance(values, list) else write_number(values)
