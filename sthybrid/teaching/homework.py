"""Homework: exercises and a modelling task that mark themselves, and the file that a student hands in."""

import functools
import math
import numbers
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from sthybrid.errors import ModelError
from sthybrid.formulas.parser import parse_formula
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.tokens import FormulaError, normal
from sthybrid.modelfiles.document import read_document

RIGHT = "Right."
_LONGEST_REPLY = 200
_HOW = "Write a number or a formula, such as `2.5` or `sqrt(7)*pi/3`, with a point for decimals."
# Such as m/s^2, /s or %. Anything freer, like a tower of powers, could keep pint busy for ever.
_FACTOR = r"(?:[^\W\d]+|%)(?:(?:\^|\*\*)-?\d|⁻?[¹²³])?"
_UNIT = re.compile(rf"(?:1?/ ?)?{_FACTOR}(?:(?: ?[*/·] ?| ){_FACTOR})*")
_FIELD = re.compile(r"#\s*(lesson|name|exercise\s*\d{1,3})\s*:(.*)", re.I | re.A)


@dataclass(frozen=True)
class Exercise:
    """A question whose answer is a number. A simulation gives it, so the source does not give it away.

    `unit` is that of the answer, such as "m/s", or the things that it counts, such as "samples".
    """

    question: str
    answer: Callable[[], float]
    hint: str
    unit: str = ""

    @functools.cached_property
    def _answer(self) -> float:
        return self.answer()

    def mark(self, reply: str) -> str:
        """A reply is a formula, perhaps with a unit. It is right within 1%, and a count must be exact."""
        if not (reply := reply.strip()):
            return ""
        number, unit = _quantity(reply)
        if number is None:
            return _HOW
        if unit not in ("", self.unit) and (number := _converted(number, unit, self.unit)) is None:
            expected = f"is in {self.unit}" if self.unit else "has no unit"
            return f"That unit does not fit. The answer {expected}."
        tolerance = 1e-9 if isinstance(self._answer, numbers.Integral) else 0.01
        return RIGHT if math.isclose(number, self._answer, rel_tol=tolerance) else f"Not yet. {self.hint}"


def _quantity(reply: str) -> tuple[float | None, str]:
    """The value of the longest beginning that is a formula, and the unit that follows it."""
    for end in range(len(reply) * (len(reply) <= _LONGEST_REPLY), 0, -1):
        if (unit := reply[end:].strip()) and not _UNIT.fullmatch(unit):
            continue
        try:
            value = parse_formula(reply[:end], Scope((), ()), "parameter").evaluate({})
        except FormulaError:
            continue
        return value if isinstance(value, float) else None, unit
    return None, ""


def _converted(number: float, unit: str, wanted: str) -> float | None:
    import pint

    try:
        return float(_units().convert(number, "1" * unit.startswith("/") + unit, wanted or "dimensionless"))
    except (pint.PintError, ArithmeticError, ValueError):
        return None


@functools.cache
def _units() -> Any:
    import pint

    return pint.UnitRegistry()


class Task(NamedTuple):
    """A model file to change, until its run passes a test.

    `fixed` lists the keys that the student must leave alone, such as "state.x modes.on.flow".
    """

    instruction: str
    start: str
    is_solved: Callable[[Any], Any]
    hint: str
    fixed: str = ""

    @property
    def text(self) -> str:
        return textwrap.dedent(self.start).lstrip("\n")

    def changed(self, text: str) -> list[str]:
        """The fixed keys that differ in this text."""
        given, own = read_document(self.text, "")[0], read_document(text, "")[0]
        return [key for key in self.fixed.split() if _written(own, key) != _written(given, key)]

    def mark(self, result: Any) -> str:
        for key in self.changed(result.model._origin.text):
            return f"Not yet. `{key}` is part of the problem, so leave it as it was at first."
        try:
            is_solved = result.status == "finished" and self.is_solved(result)
        except (ValueError, LookupError, AttributeError, TypeError):  # a variable or a jump is missing
            is_solved = False
        return RIGHT if is_solved else f"Not yet. {self.hint}"


def _written(value: Any, key: str = "") -> Any:
    """What a file has at this key, whatever its spacing, its quotes and the order of its entries."""
    for part in filter(None, key.split(".")):
        value = value.get(part) if isinstance(value, dict) else None
    if isinstance(value, dict):
        return {name: _written(entry) for name, entry in value.items()}
    return "".join(str(value).split()).removesuffix(".0")


class _NoFiles(dict[str, Any]):
    def __missing__(self, name: str) -> None:
        raise ModelError(
            "Homework cannot read a data file. Write the table as two lists of numbers, x and y."
        )


def run(text: str, progress: Callable[[float, int], None] | None = None) -> Any:
    """The run of a student's model. It may read no file, since it also runs on the lecturer's computer."""
    from sthybrid.simulation import simulate_quietly
    from sthybrid.teaching.workbench import model_of

    return simulate_quietly(model_of(text, _NoFiles()), progress=progress)


@dataclass(frozen=True)
class Submission:
    """A model file whose first comments name the lesson and the student, and give the answers."""

    lesson: str = ""
    name: str = ""
    replies: Mapping[int, str] = field(default_factory=dict)  # by the number of the exercise, from 1
    model: str = ""

    @property
    def text(self) -> str:
        fields = {"Lesson": self.lesson, "Name": self.name}
        fields |= {f"Exercise {k}": reply for k, reply in self.replies.items()}
        return "".join(f"# {key}: {one_line(value)}\n" for key, value in fields.items()) + f"\n{self.model}"

    @property
    def file_name(self) -> str:
        name = re.sub(r"\W+", "_", normal(self.name)[:40]).strip("_")
        return "-".join(filter(None, ("homework", self.lesson, name))) + ".toml"

    @classmethod
    def read(cls, text: str) -> Self:
        """Of two comments with one label the first counts, as when an older file is pasted as the model."""
        text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff"))
        fields: dict[str, str] = {}
        for line in map(str.strip, text.split("\n")):
            if line and not line.startswith("#"):
                break
            if found := _FIELD.fullmatch(line):
                fields.setdefault(found[1].lower(), one_line(found[2]))
        lesson, name = fields.pop("lesson", ""), fields.pop("name", "")
        replies = {int(key.removeprefix("exercise")): reply for key, reply in fields.items()}
        return cls(
            lesson, name, replies, re.sub(rf"\A(?:{_FIELD.pattern}\n)+\n?", "", text, flags=_FIELD.flags)
        )


def one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
