"""The values of a walk over a function of (x, t, p), each with a name for the way in which it was computed.

Two terms with one name are equal, also if they come from different functions of one model. That is how a
reset recognises a comparison of its guard, and how one event function is recognised in two modes.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sthybrid.base.settings import is_traced
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.history import History
from sthybrid.numerics.tracing.rearranging import REARRANGEMENTS, rearranged
from sthybrid.numerics.tracing.rounding import Rounded
from sthybrid.numerics.unstable import JaxprEqn, apply, jaxprs_in_params

STATE, TIME = 1, 2


class Origins(NamedTuple):
    """Which entries of other terms these are. Few are ever needed, so they are computed on demand."""

    labels: np.ndarray  # an entry keeps its label when it is moved, and its negative has the negative label
    are_valid: Array  # False where a condition has put a constant in the entry's place

    @classmethod
    def new(cls, name: bytes, shape: tuple[int, ...]) -> "Origins":
        first = int.from_bytes(name[:7])  # with 56 random bits, the labels of two terms never meet
        labels = np.arange(first, first + math.prod(shape), dtype=np.int64)
        return cls(labels.reshape(shape), np.ones(shape, bool))

    def moved(self, move: Callable[[Any], Any]) -> "Origins":
        return Origins(move(self.labels), move(self.are_valid))


class Contest(NamedTuple):
    """For a maximum if `way` is 1, or for a minimum if it is -1. See `contests.py`."""

    name: bytes
    way: float


class Lead(NamedTuple):
    """Some candidates of a contest, along the first axis. The other axes are those of the winners."""

    candidates: Callable[[], Origins]
    winners: Callable[[], Origins]
    signs: Callable[[], Array]  # of candidate - winner


class Term(NamedTuple):
    value: Any  # an array or a Python number, and None where a walk skips it
    name: bytes
    reads: int = 0  # flags for what it depends on, such as STATE and TIME
    magnitude: Array | None = None  # see `rounding.py`
    history: History | None = None
    sides: tuple[bytes, bytes] | None = None  # the names of a and b, if it is a - b
    difference: "tuple[Term, Term] | None" = None  # a and b themselves, if one has `leads`
    quotient: "tuple[Term, Term] | None" = None  # likewise, if it is a / b
    contest: Contest | None = None  # which it has just won
    leads: tuple[Lead, ...] = ()  # of the contests that any of its entries have won
    origins: Callable[[], Origins] | None = None  # if its entries come from other terms

    @property
    def rounded(self) -> Rounded:
        return Rounded(self.value, self.magnitude, self.history)

    @property
    def entries(self) -> Origins:
        return self.origins() if self.origins else Origins.new(self.name, np.shape(self.value))


def name_from(*parts: object) -> bytes:
    return hashlib.blake2b(repr(parts).encode(), digest_size=16).digest()


def constant(value: Array | float) -> Term:
    if is_traced(value) or jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended):
        return Term(value, name_from("object", id(value)))
    if np.ndim(value):
        return Term(value, name_from(fingerprint(np.asarray(value)).digest))
    number = np.asarray(value).item()
    return Term(
        value, name_from(int(number) if isinstance(number, float) and number.is_integer() else number)
    )


ZERO = constant(0.0)


def arguments(*given: Rounded) -> list[Term]:
    """The terms of x, t, p and any further arguments."""
    return [
        Term(value, name_from("argument", place), {0: STATE, 1: TIME}.get(place, 0), magnitude, history)
        for place, (value, magnitude, history) in enumerate(given)
    ]


def reads_of(terms: Sequence[Term]) -> int:
    return int(np.bitwise_or.reduce([0, *(term.reads for term in terms)]))


def results_of(equation: JaxprEqn, terms: Sequence[Term], results: Sequence[Rounded]) -> list[Term]:
    """The terms for these results of an equation."""
    operation = equation.primitive.name
    names = [term.name for term in terms]
    reads = reads_of(terms)
    if operation == "convert_element_type" and equation.params["new_dtype"] == np.float64:
        return [terms[0]._replace(**results[0]._asdict())]
    inner = list(jaxprs_in_params(equation.params))
    # The parameters of a call also hold its derivative rules, which are new objects in each trace.
    params = inner if operation.startswith("custom_") else sorted(equation.params.items())
    key = fingerprint(params) if inner or "callback" in operation else None
    how = (key.digest, hash(key.identities)) if key else params, [str(v.aval) for v in equation.outvars]
    sides: Any = {"sub": tuple(names), "neg": (ZERO.name, *names)}.get(operation)
    found = [
        Term(value, name_from(operation, how, names, place), reads, magnitude, history, sides)
        for place, (value, magnitude, history) in enumerate(results)
    ]
    return _with_origins(equation, terms, found)


def _with_origins(equation: JaxprEqn, terms: Sequence[Term], results: list[Term]) -> list[Term]:
    """What a contest needs in order to recognise its candidates and its winner in these results."""
    operation = equation.primitive.name
    result = results[0] if results else ZERO
    leads = tuple(dict.fromkeys(lead for term in terms for lead in term.leads))
    if operation in REARRANGEMENTS:
        moved = cache(partial(_rearranged_origins, equation, terms))
        return [own._replace(leads=leads, origins=lambda k=k: moved()[k]) for k, own in enumerate(results)]  # type: ignore[misc]
    if operation == "select_n" and len(terms) == 3 and bool(terms[1].reads) != bool(terms[2].reads):
        return [result._replace(leads=leads, origins=partial(_masked_origins, *terms))]
    if operation == "neg":
        negated = lambda: terms[0].entries._replace(labels=-terms[0].entries.labels)
        return [result._replace(leads=leads, origins=negated)]
    if operation == "sub" and leads:
        return [result._replace(difference=(terms[0], terms[1]))]
    if operation == "div" and leads:
        return [result._replace(quotient=(terms[0], terms[1]))]
    return results


def _rearranged_origins(equation: JaxprEqn, terms: Sequence[Term]) -> list[Origins]:
    labels, are_valid = zip(*(term.entries for term in terms), strict=True)
    move = apply if any(map(is_traced, are_valid)) else rearranged
    return list(map(Origins, rearranged(equation, labels), move(equation, list(are_valid))))


def _masked_origins(condition: Term, if_false: Term, if_true: Term) -> Origins:
    """One of the two is a constant."""
    labels, are_valid = (if_true if if_true.reads else if_false).entries
    return Origins(labels, are_valid & (condition.value == bool(if_true.reads)))
