"""The numbers and words that a file sets: parameters, initial values, settings and the region."""

import contextlib
import graphlib
import math
import sys
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sthybrid.errors import ModelError, suggestion
from sthybrid.formulas.formula import Formula, Step
from sthybrid.formulas.parser import parse_formula
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.tokens import DECIMAL_COMMA, FormulaError
from sthybrid.modelfiles.places import Key, refusal
from sthybrid.settings import TABLES, Number, NumberOrEach, NumberOrFunction, Rule

NAMED = ("parameters", "state")  # the tables whose keys are names that formulas can use


@dataclass(frozen=True)
class Entry:
    """A formula, a tuple of entries or a word, and the place that gave it."""

    value: Any
    place: str

    @property
    def names(self) -> tuple[str, ...]:
        """What it needs before the run. A formula of t reads its parameters during the run instead."""
        if isinstance(self.value, tuple):
            return tuple(dict.fromkeys(name for part in self.value for name in part.names))
        return self.value.names if self.is_fixed_formula else ()

    @property
    def text(self) -> str:
        """That of its formulas."""
        return (
            ", ".join(part.text for part in self.value) if isinstance(self.value, tuple) else self.value.text
        )

    @property
    def is_fixed_formula(self) -> bool:
        return isinstance(self.value, Formula) and "t" not in self.value.names


def read_formula(
    given: Any, place: str, scope: Scope, level: str = "dynamics", *, condition: bool | None = False
) -> Formula:
    """The formula that a TOML value stands for."""
    if isinstance(given, str):
        try:
            return parse_formula(given, scope, level, condition=condition)
        except FormulaError as error:
            raise refusal(place, error.message, given, error.start, error.end) from None
    if condition:
        if not isinstance(given, bool):
            raise refusal(place, f'Expected a condition in quotes, such as "x >= 0", not {described(given)}.')
        return Formula(str(given).lower(), (Step("constant", value=given),))
    if isinstance(given, bool) or not isinstance(given, int | float):
        advice = " Each name holds one number: write x1, x2 and so on." if isinstance(given, list) else ""
        raise refusal(place, f"Expected a number or a formula in quotes, not {described(given)}.{advice}")
    if not abs(given) <= sys.float_info.max:
        raise refusal(place, "Every number must be finite, and below the limit of 1.8e308.")
    return Formula(repr(given), (Step("constant", value=float(given)),))


def described(given: Any) -> str:
    """A TOML value in a few words."""
    if isinstance(given, dict | list):
        return "a table" if isinstance(given, dict) else "a list"
    if isinstance(given, int):
        return str(given).lower() if abs(given) < 1e30 else "a number"
    return repr(given[:60]) if isinstance(given, str) else str(given)


def read_entry(kind: str, key: Key, given: Any, place: str, scope: Scope) -> Entry:
    """The entry for the TOML value that is given at `key`."""
    if not isinstance(_rule(kind, key), Number):
        if isinstance(given, int) and not isinstance(given, bool):
            given = described(given)  # the name of a mode such as [modes.1]
        return Entry(given, place)
    if isinstance(_rule(kind, key), NumberOrEach) and (each := _for_each(given, place, scope)):
        return Entry(tuple(Entry(read_formula(one, place, scope, "parameter"), place) for one in each), place)
    level = "time" if isinstance(_rule(kind, key), NumberOrFunction) else "parameter"
    return Entry(read_formula(given, place, scope, "start" if key[0] == "state" else level), place)


def _for_each(given: Any, place: str, scope: Scope) -> list[Any]:
    """The values of a list or a table with one for each variable, or none if `given` is neither."""
    if isinstance(given, str) and given.startswith(("[", "{")):  # as from --set
        with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
            given = tomllib.loads(f"value = {given}")["value"]
    if not isinstance(given, list | dict):
        return []
    if isinstance(given, dict):
        for name in (name for name in given if scope.find(name) not in scope.state):
            raise refusal(place, f"{name!r} is not in [state]. {suggestion(name, scope.state)}")
        named = {scope.find(name): value for name, value in given.items()}
        given = [named[name] for name in scope.state if name in named]
    if len(given) != len(scope.state):
        raise refusal(place, f"Give one number, or one for each of {', '.join(scope.state)}. {DECIMAL_COMMA}")
    return list(given)


def in_order(entries: Mapping[Key, Entry]) -> list[Key]:
    """The keys, each after those that its formula reads."""
    keys = {key[1]: key for key in entries if key[0] in NAMED}
    reads = {key: [keys[name] for name in entry.names] for key, entry in entries.items()}
    try:
        return list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        chain = " needs ".join(str(key[1]) for key in circle[:20])
        raise refusal(entries[circle[0]].place, f"This is defined by itself: {chain}.") from None


def evaluate(kind: str, entries: Mapping[Key, Entry]) -> dict[Key, Any]:
    """The checked value of every entry, in the order of `entries`."""
    values: dict[Key, Any] = {}
    known: dict[str, float] = {}
    for key in in_order(entries):
        values[key] = value_of(kind, key, entries[key], known)
        if key[0] in NAMED:
            known[str(key[1])] = values[key]
    return {key: values[key] for key in entries}


def value_of(kind: str, key: Key, entry: Entry, known: Mapping[str, float]) -> Any:
    """The checked value of one entry, given the parameters and initial values that it reads."""
    value = entry.value
    if isinstance(value, tuple):
        return tuple(value_of(kind, key, part, known) for part in value)
    if isinstance(value, Formula):
        if not entry.is_fixed_formula:
            return value
        value = value.evaluate(known)
        if math.isnan(value):
            given = ", ".join(f"{name} = {known[name]:g}" for name in entry.names[:10])
            text = entry.value.text
            raise refusal(entry.place, f"This has no finite real value for {given}.", text, 0, len(text))
    try:
        return _rule(kind, key)(str(key[1]), value)
    except ModelError as error:
        raise refusal(entry.place, str(error)) from None


def _rule(kind: str, key: Key) -> Rule:
    rules = TABLES[kind].get(str(key[0]))
    return rules[str(key[1])] if rules else Number()
