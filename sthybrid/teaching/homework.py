"""Homework: exercises and a modelling task that mark themselves, and the file that a student hands in."""

import functools
import math
import numbers
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from sthybrid.base.errors import ModelError
from sthybrid.modelfiles.document import read_document
from sthybrid.teaching import answers

if TYPE_CHECKING:
    from sthybrid.core.run import Run
    from sthybrid.core.spec import Origin


RIGHT = "Right."
_HOW = "Write a number or a formula, such as `2.5` or `sqrt(7)*pi/3`, with a point for decimals."
_CLOSE = "Not yet, but close. Give more digits: three significant ones are enough."
_TOLERANCE = 0.01  # a reply within this share of the answer is right
_NEAR = 0.05  # and one within this share is close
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
        if (given := answers.quantity_of(reply)) is None:
            return _HOW
        is_count = isinstance(self._answer, numbers.Integral)
        names_what_is_counted = is_count and answers.names_things(given.unit)
        is_factor = given.unit == "times" and not self.unit
        if names_what_is_counted or is_factor:
            given = given._replace(unit="")
        if (number := answers.converted(given, self.unit)) is None:
            expected = f"is in {self.unit}" if self.unit else "has no unit"
            return f"That unit does not fit. The answer {expected}."
        if math.isclose(number, self._answer, rel_tol=1e-9 if is_count else _TOLERANCE):
            return RIGHT
        if not is_count and self._is_close(number):
            return _CLOSE
        return f"Not yet. {self.hint}"

    def _is_close(self, number: float) -> bool:
        rounded = float(f"{self._answer:.1g}")
        return math.isclose(number, self._answer, rel_tol=_NEAR) or math.isclose(number, rounded)


Test = Callable[[Any], object]  # of a run, whose kind the task knows


class Task(NamedTuple):
    """A model file to change, until its run meets some conditions.

    `conditions` has a test of the run under each sentence that says what is asked, or is a single test.
    `fixed` lists the keys that the student must leave alone, such as "state.x modes.on.flow".
    """

    instruction: str
    start: str
    conditions: Mapping[str, Test] | Test
    hint: str
    fixed: str = ""

    @property
    def text(self) -> str:
        return textwrap.dedent(self.start).lstrip("\n")

    def changed(self, text: str) -> list[str]:
        """The fixed keys that differ in this text."""
        given, own = read_document(self.text, "")[0], read_document(text, "")[0]
        return [key for key in [*self.fixed.split(), "run.t0"] if _written(own, key) != _written(given, key)]

    def fault(self, result: "Run") -> str | None:
        """The first thing that the student's run does not do as asked, as a sentence."""
        if changed := self.changed(_origin(result).text):
            return f"`{changed[0]}` is part of the problem, so it must stay as it was at first."
        first = next(iter(read_document(self.text, "")[0].get("modes", ())), None)
        if result.model.settings.get("mode") != first:
            return f"The run must start in the mode `{first}`, so that one must come first."
        if result.status != "finished":
            return "The run must reach its end."
        conditions = self.conditions
        if callable(conditions):
            conditions = {"The run must do what is asked.": conditions}
        for sentence, test in conditions.items():
            if not _passes(test, result):
                return sentence
        return None

    def mark(self, result: "Run") -> str:
        fault = self.fault(result)
        return RIGHT if fault is None else f"Not yet. {fault} Hint: {self.hint}"


def _origin(result: "Run") -> "Origin":
    origin = result.model.spec.origin
    assert origin is not None  # homework is always a model file
    return origin


def _passes(test: Test, result: "Run") -> bool:
    try:
        return bool(test(result))
    except (ValueError, LookupError, AttributeError, TypeError):  # a variable or a jump is missing
        return False


def reads(result: "Run", name: str) -> set[str]:
    """The names that a formula under [define] reads, itself or through others."""
    definitions = _origin(result).file.definitions
    own = set(definitions[name].names)
    return own.union(*(reads(result, other) for other in own & definitions.keys()))


def _written(value: object, key: str = "") -> object:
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


def run(text: str, progress: Callable[[float, int], None] | None = None) -> "Run":
    """The run of a student's model. It may read no file, since it also runs on the lecturer's computer."""
    from sthybrid.core.simulation import simulate_quietly
    from sthybrid.teaching.workbench import model_of

    return simulate_quietly(model_of(text, _NoFiles()), progress=progress)


@dataclass(frozen=True)
class Submission:
    """A model file whose first comments name the lesson and the student, and give the answers."""

    lesson: str = ""
    name: str = ""
    replies: Mapping[int, str] = field(default_factory=dict)  # by the number of the exercise, from 1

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
        lesson = fields.pop("lesson", "")
        name = fields.pop("name", "")
        replies = {int(key.removeprefix("exercise")): reply for key, reply in fields.items()}
        return cls(lesson, name, replies)


def one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
