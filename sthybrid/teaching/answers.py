"""Reading a student's answer: a formula, perhaps with a name before it and a unit after it."""

import functools
import math
import re
from typing import TYPE_CHECKING, NamedTuple

from sthybrid.formulas.parser import parse_formula
from sthybrid.formulas.scope import Scope

if TYPE_CHECKING:
    from pint import UnitRegistry


_LONGEST = 200
# Such as m/s^2, /s or %. Anything freer, like a tower of powers, could keep pint busy for ever.
_FACTOR = r"(?:[^\W\d]+|%)(?:(?:\^|\*\*)-?\d|⁻?[¹²³])?"
_UNIT = re.compile(rf"(?:1?/ ?)?{_FACTOR}(?:(?: ?[*/·] ?| ){_FACTOR})*")
_NUMBER_WORDS = re.compile(r"(percent|half|pair|dozen|hundred|thousand|\w+illion)(s|ths?)?", re.I)
_NAMED = re.compile(r"\A(?:[^=≈<>!]*[=≈])+")  # as in "t = 10" and "t = 3π ≈ 9.42"
_UNWRITTEN_TIMES = re.compile(r"(?<=[\d)]) ?(?=π|pi\b|√|(?:sqrt|ln|log|exp|a?sin|a?cos|a?tan)\()")
_OPEN_TO_DOUBT = re.compile(rf"[/^] ?[\d.]+{_UNWRITTEN_TIMES.pattern}")  # 1/2π may be π/2 or 1/(2π)


class Quantity(NamedTuple):
    number: float
    unit: str


def quantity_of(answer: str) -> Quantity | None:
    """The value of the longest beginning that is a formula, and the unit that follows it."""
    answer = " ".join(answer.split())
    if len(answer) > _LONGEST or _OPEN_TO_DOUBT.search(answer):
        return None
    answer = _UNWRITTEN_TIMES.sub("*", _NAMED.sub("", answer)).strip()
    for end in range(len(answer), 0, -1):
        unit = answer[end:].strip()
        if unit and not _UNIT.fullmatch(unit):
            continue
        try:
            value = parse_formula(answer[:end], Scope((), ()), "parameter").evaluate({})
        except Exception:  # whatever it is, it is no answer, and must not end the marking
            continue
        return Quantity(value, unit) if isinstance(value, float) and math.isfinite(value) else None
    return None


def converted(given: Quantity, wanted: str) -> float | None:
    """Its number in the `wanted` unit, or None if its own does not fit."""
    if given.unit in ("", wanted):
        return given.number
    unit = f"1{given.unit}" if given.unit.startswith("/") else given.unit
    try:
        return float(_units().convert(given.number, unit, wanted or "dimensionless"))
    except Exception:  # pint raises KeyError for s^0, and other errors than its own for other oddities
        return None


def names_things(unit: str) -> bool:
    """Whether this is a word for what is counted, such as "bounces", and no unit of a physical quantity."""
    if not unit.isalpha() or len(unit) < 3 or _NUMBER_WORDS.fullmatch(unit):
        return False
    try:
        return bool(_units().Unit(unit).dimensionless)
    except Exception:
        return True


@functools.cache
def _units() -> "UnitRegistry":
    import pint

    return pint.UnitRegistry()
