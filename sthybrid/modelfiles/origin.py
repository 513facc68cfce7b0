"""The link from a model back to its file, by which formulas follow the parameters that they read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import RIVALS, is_traced
from sthybrid.core.derived import Derived
from sthybrid.formulas.arrays import Index, ShapeError, described
from sthybrid.formulas.to_jax import on_arrays
from sthybrid.modelfiles.entries import NAMED, in_order, value_of
from sthybrid.modelfiles.model_file import ModelFile
from sthybrid.modelfiles.overrides import split_index
from sthybrid.modelfiles.places import Key
from sthybrid.numerics.precision import Array, as_array

Pinned = Mapping[Index, Array | float]  # the single entries of an array that were set


@dataclass(frozen=True)
class FileOrigin:
    """`file`, the current value of each of its entries, and those that still follow their formulas."""

    file: ModelFile
    values: Mapping[Key, Any]
    following: tuple[Key, ...]  # each after those that it reads
    pinned: Mapping[Key, Pinned] = field(default_factory=dict)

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
        whole = self._given(changes)
        changes, pinned = self._with_entries(
            changes, {k: own for k, own in self.pinned.items() if k not in whole}
        )
        given = self._given(changes)
        moved = {
            str(key[1]): _like(self.values[key], value) for key, value in given.items() if key[0] in NAMED
        }
        if any(value is None for value in moved.values()):
            return self, dict(changes)  # for the model to refuse, in its own words
        known = {str(key[1]): value for key, value in self.values.items() if key[0] in NAMED} | moved
        following = tuple(key for key in self.following if key[:2] not in whole)
        followed: dict[Key, Any] = {}
        for key in following:
            if any(name in moved for name in self.file.entries[key].names):
                followed[key] = _with(self._value(key, known), pinned.get(key, {}))
                if key[0] in NAMED:
                    known[str(key[1])] = moved[str(key[1])] = followed[key]
        values = {key: known[str(key[1])] if key[0] in NAMED else old for key, old in self.values.items()}
        origin = FileOrigin(self.file, values | followed, following, pinned)
        return origin, origin._merged(changes, followed)

    def formulas(self) -> list[Derived]:
        """Those that still give their entries a value, each after those that it reads."""
        entries = self.file.entries
        return [
            Derived(str(key[0]), str(key[1]), entries[key].text, entries[key].names, partial(self._at, key))
            for key in self.following
        ]

    def _at(self, key: Key, numbers: Mapping[str, object]) -> Array | float:
        """The value of an entry, where its formula reads these numbers in place of the file's."""
        known = {}
        for name in self.file.entries[key].names:
            own = self.values["parameters" if ("parameters", name) in self.values else "state", name]
            known[name] = _like(own, numbers[name])
            if known[name] is None:
                raise ModelError(
                    f"The formula for {key[1]} reads {name}, which must be {described(np.shape(own))}."
                )
        return _with(self._value(key, known), self.pinned.get(key, {}))

    def _with_entries(
        self, changes: Mapping[str, Any], pinned: dict[Key, Pinned]
    ) -> tuple[dict[str, Any], dict[Key, Pinned]]:
        """`changes` with whole arrays in place of entries such as x[0], and all the entries that are set."""
        changes = dict(changes)
        for table in NAMED:
            if not isinstance(changes.get(table), Mapping):
                continue
            own = changes[table] = dict(changes[table])
            for written in [name for name in own if isinstance(name, str)]:
                name, index = split_index(written)
                if index and (key := (table, name)) in self.values:
                    try:
                        shape = index.shape(np.shape(self.values[key]))
                    except ShapeError as error:
                        raise ModelError(f"{table}, {written}: {error}") from None
                    old, new = self.values[key], _like(np.zeros(shape), own.pop(written))
                    if new is None or (old := _like(old, own.get(name, old))) is None:
                        raise ModelError(f"{table}, {written}: expected {described(shape)} that is finite.")
                    own[name] = index(old, new)
                    pinned[key] = {**pinned.get(key, {}), index: new}
        return changes, pinned

    def _given(self, changes: Mapping[str, object]) -> dict[Key, object]:
        """The entries of the file that `changes` sets."""
        given: dict[Key, object] = {}
        for name, value in changes.items():
            if name not in _TABLES:
                given |= {("run", name): value, ("sampling", name): value}
                if name in RIVALS and value is not None:  # setting one of two rivals removes the other
                    given["sampling", RIVALS[name]] = None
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

    def _merged(self, changes: Mapping[str, Any], followed: Mapping[Key, object]) -> dict[str, Any]:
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


def _with(array: Array | float, entries: Pinned) -> Array | float:
    for index, value in entries.items():
        array = index(array, value)
    return array


def _like(old: Array | float, value: object) -> Array | float | None:
    """`value` in floats and in the shape of `old`. It is None if it does not fit, or is not finite."""
    if np.ma.is_masked(value):
        return None
    try:
        array = as_array(value)
        shape = np.shape(old)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind not in "fiub" or not (array.shape == shape or array.size == 1 == np.size(old)):
        return None
    if is_traced(array):
        return array if array.shape == shape else array.reshape(shape)
    if not np.isfinite(array).all():
        return None
    return array.astype(float).reshape(shape) if shape else float(array.item())
