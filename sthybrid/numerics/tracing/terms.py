"""The values of a walk over a function of (x, t, p), each with a name for the way in which it was computed.

Two terms with one name are equal, also if they come from different functions of one model. That is how a
reset recognises a comparison of its guard, and how one event function is recognised in two modes.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.tracing.history import History
from sthybrid.numerics.tracing.rounding import Rounded
from sthybrid.numerics.unstable import JaxprEqn, jaxprs_in_params
from sthybrid.settings import is_traced

STATE, TIME = 1, 2


class Contest(NamedTuple):
    """The candidates for a maximum, if `way` is 1, or for a minimum, if it is -1."""

    name: bytes
    way: float
    leads: Mapping[bytes, Callable[[], Any]]  # by a candidate's name, the sign of candidate - winner


class Term(NamedTuple):
    value: Any
    name: bytes
    reads: int = 0  # flags for what it depends on, such as STATE and TIME
    magnitude: Any = None  # see `rounding.py`
    history: History | None = None
    sides: tuple[bytes, bytes] | None = None  # the names of a and b, if it is a - b
    contest: Contest | None = None  # which it has won
    lead: Callable[[], Any] | None = None  # its sign, if it is the difference of a candidate and its winner

    @property
    def rounded(self) -> Rounded:
        return Rounded(self.value, self.magnitude, self.history)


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
    return [
        Term(value, name_from(operation, how, names, place), reads, magnitude, history, sides)
        for place, (value, magnitude, history) in enumerate(results)
    ]
