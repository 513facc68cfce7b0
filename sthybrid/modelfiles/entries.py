"""The numbers and words that a file sets: parameters, initial values, settings and the region."""

import contextlib
import graphlib
import math
import sys
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeVar

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import TABLES, Number, NumberOrEach, NumberOrFunction, Rule
from sthybrid.formulas import arrays
from sthybrid.formulas.arrays import Shape
from sthybrid.formulas.formula import Formula, Instruction
from sthybrid.formulas.parser import parse_formula
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.tokens import DECIMAL_COMMA, FormulaError
from sthybrid.modelfiles.places import Key, refusal

NAMED = ("parameters", "state")  # the tables whose keys are names that formulas can use

K = TypeVar("K", bound=Key)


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
    given: object,
    place: str,
    scope: Scope,
    level: str = "dynamics",
    *,
    condition: bool | None = False,
    shape: Shape | None = (),
) -> Formula:
    """The formula that a TOML value stands for. It must have `shape`, unless that is None."""
    formula = _formula(given, place, scope, level, condition)
    if shape is None or formula.shape == shape:
        return formula
    if formula.steps[-1] == Instruction("constant", value=0.0):
        return Formula(formula.text, (Instruction("constant", value=_filled(0.0, shape), shape=shape),))
    if math.prod(formula.shape) == 1 == math.prod(shape) and not condition:
        formula = formula.then("sum")
        for count in range(1, len(shape) + 1):
            formula = formula.then("stack", shape=(1,) * count)
        return formula
    advice = " To test every entry, compare max(x) or min(x)." if condition else ""
    message = f"This is {arrays.described(formula.shape)}, and {arrays.described(shape)} is needed.{advice}"
    raise refusal(place, message, formula.text, 0, len(formula.text))


def _formula(given: object, place: str, scope: Scope, level: str, condition: bool | None) -> Formula:
    if isinstance(given, str):
        try:
            return parse_formula(given, scope, level, condition=condition)
        except FormulaError as error:
            raise refusal(place, error.message, given, error.start, error.end) from None
    if condition:
        if not isinstance(given, bool):
            raise refusal(place, f'Expected a condition in quotes, such as "x >= 0", not {described(given)}.')
        return Formula(str(given).lower(), (Instruction("constant", value=given),))
    if isinstance(given, list) and given:
        return _array(given, place, scope, level)
    if isinstance(given, bool) or not isinstance(given, int | float):
        found = "an empty list" if given == [] else described(given)
        raise refusal(place, f"Expected a number or a formula in quotes, not {found}.")
    if not abs(given) <= sys.float_info.max:
        raise refusal(place, "Every number must be finite, and below the limit of 1.8e308.")
    return Formula(repr(given), (Instruction("constant", value=float(given)),))


def _array(given: list[Any], place: str, scope: Scope, level: str) -> Formula:
    if all(type(entry) in (int, float) and abs(entry) <= sys.float_info.max for entry in given):
        return Formula(
            str(given), (Instruction("constant", value=tuple(map(float, given)), shape=(len(given),)),)
        )
    parts = [_formula(entry, place, scope, level, False) for entry in given]
    try:
        shape = arrays.shape_of("stack", [part.shape for part in parts])
    except arrays.ShapeError as error:
        raise refusal(place, str(error)) from None
    steps = parts[0].then("stack", *parts[1:], shape=shape).steps
    if all(part.steps[-1].operation == "constant" for part in parts):
        steps = (Instruction("constant", value=tuple(part.steps[-1].value for part in parts), shape=shape),)
    return Formula(f"[{', '.join(part.text for part in parts)}]", steps)


def _filled(value: float, shape: Shape) -> float | tuple[object, ...]:
    return (_filled(value, shape[1:]),) * shape[0] if shape else value


def described(given: object) -> str:
    """A TOML value in a few words."""
    if isinstance(given, dict | list):
        return "a table" if isinstance(given, dict) else "a list"
    if isinstance(given, int):
        return str(given).lower() if abs(given) < 1e30 else "a number"
    return repr(given[:60]) if isinstance(given, str) else str(given)


def read_entry(kind: str, key: Key, given: object, place: str, scope: Scope) -> Entry:
    """The entry for the TOML value that is given at `key`."""
    if not isinstance(_rule(kind, key), Number):
        if isinstance(given, int) and not isinstance(given, bool):
            given = described(given)  # the name of a mode such as [modes.1]
        return Entry(given, place)
    if isinstance(_rule(kind, key), NumberOrEach):
        return _one_or_each(given, place, scope)
    if key[0] == "state":
        level = "start"
    elif isinstance(_rule(kind, key), NumberOrFunction):
        level = "time"
    else:
        level = "parameter"
    shape = scope.shapes.get(str(key[1])) if key[0] in NAMED else ()
    return Entry(read_formula(given, place, scope, level, shape=shape), place)


def _one_or_each(given: object, place: str, scope: Scope) -> Entry:
    """One number, or one for each entry of the state. These come as a vector, or as a table by variable."""
    if isinstance(given, str) and given.startswith("{"):  # as from --set
        with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
            given = tomllib.loads(f"value = {given}")["value"]
    read = lambda given, shape=None: read_formula(given, place, scope, "parameter", shape=shape)
    entries = lambda whole: [whole.then(arrays.Index(at)) for at in product(*map(range, whole.shape))]
    shapes = {name: scope.shapes[name] for name in scope.state}
    if not isinstance(given, dict):
        if not (whole := read(given)).shape:
            return Entry(whole, place)
        parts = entries(whole)
    else:
        for name in given:
            if scope.find(name) not in scope.state:
                raise refusal(place, f"{name!r} is not in [state]. {suggestion(name, scope.state)}")
        named = {scope.find(name): value for name, value in given.items()}
        parts = []
        for name, shape in shapes.items():
            if name not in named:
                continue
            one = read(named[name])
            if one.shape:
                parts += entries(read(named[name], shape))
            else:  # a single number serves for every entry of the variable
                parts += [one] * math.prod(shape)
    if len(parts) != sum(map(math.prod, shapes.values())):
        raise refusal(place, f"Give one number, or one for each of {', '.join(shapes)}. {DECIMAL_COMMA}")
    return Entry(tuple(Entry(part, place) for part in parts), place)


def in_order(entries: Mapping[Key, Entry]) -> list[Key]:
    """The keys, each after those that its formula reads."""
    keys = {key[1]: key for key in entries if key[0] in NAMED}
    reads = {key: [keys[name] for name in entry.names] for key, entry in entries.items()}
    return after_what_they_read(reads, lambda key: entries[key].place)


def after_what_they_read(reads: Mapping[K, Iterable[K]], place: Callable[[K], str]) -> list[K]:
    """The keys of `reads` in that order. A circle is refused at the `place` of one of its keys."""
    try:
        return list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        chain = " needs ".join(str(key[1]) for key in circle[:20])
        raise refusal(place(circle[0]), f"This is defined by itself, in a circle: {chain}.") from None


def evaluate(kind: str, entries: Mapping[Key, Entry]) -> dict[Key, Any]:
    """The checked value of every entry, in the order of `entries`."""
    values: dict[Key, Any] = {}
    known: dict[str, Any] = {}
    for key in in_order(entries):
        values[key] = value_of(kind, key, entries[key], known)
        if key[0] in NAMED:
            known[str(key[1])] = values[key]
    return {key: values[key] for key in entries}


def value_of(kind: str, key: Key, entry: Entry, known: Mapping[str, Any]) -> Any:
    """The checked value of one entry, given the parameters and initial values that it reads."""
    value = entry.value
    if isinstance(value, tuple):
        return tuple(value_of(kind, key, part, known) for part in value)
    if isinstance(value, Formula):
        if not entry.is_fixed_formula:
            return value
        value = value.evaluate(known)
        if not arrays.is_defined(value):
            shown = lambda name: f"{name} = {known[name]:g}" if isinstance(known[name], float) else name
            given = ", ".join(map(shown, entry.names[:10]))
            text = entry.value.text
            raise refusal(entry.place, f"This has no finite real value for {given}.", text, 0, len(text))
        if entry.value.shape:
            return value
    try:
        return _rule(kind, key)(str(key[1]), value)
    except ModelError as error:
        raise refusal(entry.place, str(error)) from None


def _rule(kind: str, key: Key) -> Rule:
    rules = TABLES[kind].get(str(key[0]))
    return rules[str(key[1])] if rules else Number()
