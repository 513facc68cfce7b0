"""The values of a walk over a function of (x, t, p), each with a name for the way in which it was computed.

Two terms with one name are equal, also if they come from different functions of one model. That is how a
reset recognises a comparison of its guard, and how one event function is recognised in two modes.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.tracing.history import History
from sthybrid.numerics.tracing.rearranging import REARRANGEMENTS, rearranged
from sthybrid.numerics.tracing.rounding import Rounded
from sthybrid.numerics.unstable import JaxprEqn, jaxprs_in_params
from sthybrid.settings import is_traced

STATE, TIME = 1, 2


Labels = Callable[[], np.ndarray]  # see `Term.labels`. Few are ever needed, so each is computed on demand.


class Contest(NamedTuple):
    """For a maximum if `way` is 1, or for a minimum if it is -1. See `contests.py`."""

    name: bytes
    way: float


class Lead(NamedTuple):
    """Some candidates of a contest, along the first axis. The other axes are those of the winners."""

    candidates: Labels
    winners: Labels
    signs: Callable[[], Any]  # of candidate - winner


class Term(NamedTuple):
    value: Any
    name: bytes
    reads: int = 0  # flags for what it depends on, such as STATE and TIME
    magnitude: Any = None  # see `rounding.py`
    history: History | None = None
    sides: tuple[bytes, bytes] | None = None  # the names of a and b, if it is a - b
    difference: "tuple[Term, Term] | None" = None  # a and b themselves, if one has `leads`
    contest: Contest | None = None  # which it has just won
    leads: tuple[Lead, ...] = ()  # of the contests that any of its entries have won
    origins: Labels | None = None  # if its entries come from other terms

    @property
    def rounded(self) -> Rounded:
        return Rounded(self.value, self.magnitude, self.history)

    @property
    def labels(self) -> np.ndarray:
        """A number for each entry, which it keeps when it is moved to another place or array."""
        return self.origins() if self.origins else labels_from(self.name, np.shape(self.value))


def labels_from(name: bytes, shape: tuple[int, ...]) -> np.ndarray:
    first = int.from_bytes(name[:7])  # with 56 random bits, the labels of two terms never meet
    return np.arange(first, first + math.prod(shape), dtype=np.int64).reshape(shape)


def name_from(*parts: Any) -> bytes:
    return hashlib.blake2b(repr(parts).encode(), digest_size=16).digest()


def constant(value: Any) -> Term:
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
    operation, names, reads = equation.primitive.name, [term.name for term in terms], reads_of(terms)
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
    leads = tuple(dict.fromkeys(lead for term in terms for lead in term.leads))
    if operation in REARRANGEMENTS:
        moved = cache(lambda: rearranged(equation, [term.labels for term in terms]))
        return [own._replace(leads=leads, origins=lambda k=k: moved()[k]) for k, own in enumerate(found)]  # type: ignore[misc]
    if sides and leads:
        return [found[0]._replace(difference=(terms[0] if operation == "sub" else ZERO, terms[-1]))]
    return found
