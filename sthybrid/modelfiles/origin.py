"""The link from a model back to its file, by which formulas follow the parameters that they read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from sthybrid.formulas.to_jax import on_arrays
from sthybrid.modelfiles.entries import NAMED, in_order, value_of
from sthybrid.modelfiles.model_file import ModelFile
from sthybrid.modelfiles.places import Key
from sthybrid.settings import RIVALS, is_traced


@dataclass(frozen=True)
class FileOrigin:
    """`file`, the current value of each of its entries, and those that still follow their formulas."""

    file: ModelFile
    values: Mapping[Key, Any]
    following: tuple[Key, ...]  # each after those that it reads

    @classmethod
    def of(cls, file: ModelFile) -> Self:
        return cls(file, file.values, tuple(key for key in in_order(file.entries) if file.entries[key].names))

    @property
    def text(self) -> str:
        return self.file.text

    def updated(self, changes: Mapping[str, Any]) -> tuple["FileOrigin", dict[str, Any]]:
        """The origin after these changes, and the changes together with all that follows from them.

        An entry that is given a value keeps it from then on.
        """
        given = self._given(changes)
        moved = {str(key[1]): _scalar(value) for key, value in given.items() if key[0] in NAMED}
        if any(value is None for value in moved.values()):
            return self, dict(changes)  # for the model to refuse, in its own words
        known = {str(key[1]): value for key, value in self.values.items() if key[0] in NAMED} | moved
        following = tuple(key for key in self.following if key[:2] not in given)
        followed: dict[Key, Any] = {}
        for key in following:
            if any(name in moved for name in self.file.entries[key].names):
                followed[key] = self._value(key, known)
                if key[0] in NAMED:
                    known[str(key[1])] = moved[str(key[1])] = followed[key]
        values = {key: known[str(key[1])] if key[0] in NAMED else old for key, old in self.values.items()}
        origin = FileOrigin(self.file, values | followed, following)
        return origin, origin._merged(changes, followed)

    def _given(self, changes: Mapping[str, Any]) -> dict[Key, Any]:
        """The entries of the file that `changes` sets."""
        given: dict[Key, Any] = {}
        for name, value in changes.items():
            if name not in _TABLES:
                given |= {("run", name): value, ("sampling", name): value}
                given |= {("sampling", RIVALS[name]): None} if name in RIVALS and value is not None else {}
            elif isinstance(value, Mapping):
                given |= {(name, key): entry for key, entry in value.items()}
            elif name not in NAMED:  # None, which removes all the bounds or the whole region
                given |= {key[:2]: value for key in self.values if key[0] == name}
        keys = {key[:2] for key in self.values}
        return {key: value for key, value in given.items() if key in keys}

    def _value(self, key: Key, known: Mapping[str, Any]) -> Any:
        entry = self.file.entries[key]
        if any(is_traced(known[name]) for name in entry.names):
            if isinstance(entry.value, tuple):
                return tuple(on_arrays([part.value for part in entry.value], known))
            return on_arrays([entry.value], known)[0]
        return value_of(self.file.kind, key, entry, known)

    def _merged(self, changes: Mapping[str, Any], followed: Mapping[Key, Any]) -> dict[str, Any]:
        merged = dict(changes)
        for (table, name, *_), value in followed.items():
            if table == "region":
                value = (self.values[table, name, 0], self.values[table, name, 1])
            if table not in _TABLES:
                merged[str(name)] = value
            elif isinstance(others := merged.get(str(table)), Mapping | None):
                merged[str(table)] = {**(others or {}), name: value}
        return merged


_TABLES = (*NAMED, "bounds", "region")  # what `replace` takes as a dictionary


def _scalar(value: Any) -> Any:
    """`value` as a float or a traced scalar, and None if it is not one finite number."""
    if is_traced(value):
        return jnp.reshape(value, ()) if value.size == 1 else None
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind in "fiub" and array.size == 1 and math.isfinite(array.item()):
        return float(array.item())
    return None
