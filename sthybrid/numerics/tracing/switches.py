"""What a switch is. Flows, guards, resets, outputs and objectives all take this definition.

A switch is an operation that changes formula as its argument u moves: a comparison, sign, abs, max, argmax,
sort, floor, mod or the search for a row of a table. Each branch has a whole number k, and is valid while u
lies between two ends. A `Reader` walks over a function, and decides for each switch which branch it takes.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.settings import is_traced
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing import contests
from sthybrid.numerics.tracing.jaxprs import equations, name_of, walk
from sthybrid.numerics.tracing.rounding import Rounded, is_real, picked, propagate
from sthybrid.numerics.tracing.terms import (
    STATE,
    TIME,
    ZERO,
    Contest,
    Lead,
    Origins,
    Term,
    constant,
    name_from,
    reads_of,
    results_of,
)
from sthybrid.numerics.unstable import ClosedJaxpr, Jaxpr, JaxprEqn, apply, jaxprs_in_params

# Beside STATE and TIME, a term may depend on a held switch, on one along which the state could slide, and on
# who wins a contest.
HELD, SWITCHED, CONTESTED = 4, 8, 16
COMPARISONS = {
    "lt": jnp.less,
    "le": jnp.less_equal,
    "gt": jnp.greater,
    "ge": jnp.greater_equal,
    "eq": jnp.equal,
    "ne": jnp.not_equal,
}
_EXTREMES = {"reduce_max": 1.0, "argmax": 1.0, "reduce_min": -1.0, "argmin": -1.0}
KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min"}  # the result is continuous
STEPS = {
    *(*COMPARISONS, "sign", "signbit", "floor", "ceil", "round", "rem", "remainder", "floor_divide"),
    *("argmax", "argmin", "searchsorted", "sort"),
}
# JAX writes these with switches of its own, although they are one switch or none.
_WHOLE = ("remainder", "floor_divide", "searchsorted", "signbit", "hypot", "sinc")
_DIVIDING = ("rem", "div", "add", "sub", "select_n")
LONGEST_SORT = 16  # that is read as switches, of which it has one for each pair

V = TypeVar("V")


class Kind(NamedTuple):
    """How a switch divides the values of u into branches."""

    branch_of: Callable[[Array], Array]
    ends: Callable[[Array], tuple[Array, Array]]  # of branch k
    phase: float | None = None  # the ends lie where u + phase is a whole number


# The branches of a sign are -1, 0 and 1, so that u may also rest exactly on the surface.
SIGN = Kind(jnp.sign, lambda k: (jnp.where(k < 0, -np.inf, 0.0), jnp.where(k > 0, np.inf, 0.0)))
_FLOOR = Kind(jnp.floor, lambda k: (k, k + 1), 0.0)
_TRUNCATION = Kind(jnp.trunc, lambda k: (k - (k <= 0), k + (k >= 0)), 0.0)
_CEILING = Kind(jnp.ceil, lambda k: (k - 1, k), 0.0)


class Switch(NamedTuple):
    """One switch for each entry of the argument u = left - right."""

    operation: str
    kind: Kind
    left: Term
    right: Term = ZERO
    jumps: bool = True  # the result may be discontinuous
    rows: Term | None = None  # of a table
    # Comparisons in one contest decide a maximum between them. A later one that wins overrides the earlier.
    contest: bytes | None = None
    # If the first axis runs through one contest: u on the branches k, which say who the leaders are.
    u_on: Callable[[Array], Array] | None = None
    may_be_infinite: bool = False  # a side of it, which is how a candidate is left out of a maximum

    @property
    def u(self) -> Array:
        left = jnp.asarray(self.left.value, float)
        if self.may_be_infinite:
            return contests.gap(left, self.right.value)
        return left if self.right is ZERO else left - self.right.value

    @property
    def magnitude(self) -> Array:
        sizes = [
            jnp.asarray(side.magnitude) for side in (self.left, self.right) if side.magnitude is not None
        ]
        return jnp.broadcast_to(sum(sizes, np.float64(0)), self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(jnp.shape(self.left.value), jnp.shape(self.right.value))

    @property
    def key(self) -> tuple[Hashable, ...]:
        """What it shares with every switch that has the same branches, as a > b does with sign(a - b)."""
        if self.kind is not SIGN:
            return self.operation, self.left.name, self.rows.name if self.rows else None
        if self.right.name == ZERO.name and self.left.sides:
            return self.left.sides
        if self.left.name == ZERO.name and self.right.sides:
            return self.right.sides[::-1]
        return self.left.name, self.right.name

    def among(self, known: Mapping[Hashable, V]) -> tuple[V, float] | None:
        """Its entry in a dictionary by keys, and -1 if that is for the argument -u."""
        if self.key in known:
            return known[self.key], 1.0
        return (known[self.key[::-1]], -1.0) if self.key[::-1] in known else None


class Reader:
    """A walk over functions of (x, t, p), in which `branch` chooses for each switch that moves."""

    holds = False  # whether the branches stay fixed as x and t move
    _has_met_infinity = False  # among the constants so far

    def read(self, traced: ClosedJaxpr, given: Sequence[Term]) -> Term:
        self._shifts = set(map(id, _shifts(traced)))
        return walk(traced, given[: len(traced.in_avals)], self.rule, self._constant, is_whole)[0]

    def _constant(self, value: Array) -> Term:
        if not is_traced(value) and is_real(value):
            self._has_met_infinity |= bool(np.isinf(value).any())
        return constant(value)

    def branch(self, switch: Switch) -> Array:
        raise NotImplementedError

    def moves(self, equation: JaxprEqn, terms: Sequence[Term]) -> bool:
        """Whether the equation is to be read as a switch, if it is one."""
        return bool(reads_of(terms) & (STATE | TIME)) and id(equation) not in self._shifts

    def rule(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        results = results_of(equation, terms, propagate(equation, [term.rounded for term in terms]))
        if equation.primitive.name == "sort":
            return self._sorted(equation, terms, results)
        if (found := self.switched(equation, terms)) is None:
            return results
        aval: Any = equation.outvars[0].aval
        value = jnp.broadcast_to(found.value, aval.shape).astype(aval.dtype)
        reads = found.reads | HELD if self.holds else results[0].reads
        won = results[0]._replace(contest=found.contest, leads=found.leads, origins=found.origins)
        return [won._replace(value=value, reads=reads)]

    def switched(self, equation: JaxprEqn, terms: list[Term]) -> Term | None:
        """The result on the chosen branch, or None if the equation is no switch."""
        if not (self.moves(equation, terms) and any(is_real(term.value) for term in terms)):
            return None
        name = operation_of(equation)
        a, b = (terms[0], terms[-1])
        reads = reads_of(terms)
        # On one branch a step is constant, so only a change of that branch can make it move.
        after_step = reads & (SWITCHED | CONTESTED) | SWITCHED * bool(reads & STATE)
        reads_winner = any(own.leads or own.difference or own.quotient for own in terms)
        if name in ("argmax", "argmin") or reads_winner:
            after_step |= CONTESTED
        branch = lambda kind, *sides, **more: self.branch(Switch(name, kind, *sides, **more))
        step = lambda value: Term(value, b"", after_step)
        if name in COMPARISONS and equation.invars[0] is not equation.invars[1]:
            return step(COMPARISONS[name](self._sign(name, a, b), 0.0))
        if name == "sign":
            return step(self._sign(name, a, ZERO))
        if name == "signbit":  # which copysign calls
            return step(branch(SIGN, a) < 0)
        if name in ("floor", "ceil"):
            return step(branch(_FLOOR if name == "floor" else _CEILING, a))
        if name == "round" and equation.primitive.name == name:
            return step(branch(Kind(lambda u: apply(equation, [u])[0], lambda k: (k - 0.5, k + 0.5), 0.5), a))
        if name == "convert_element_type" and is_truncation(equation):
            return step(branch(_TRUNCATION, a))
        if name == "floor_divide":
            return step(branch(_FLOOR, _ratio(a, b)))
        if name in ("remainder", "rem"):
            k = branch(_TRUNCATION if name == "rem" else _FLOOR, _ratio(a, b))
            return Term(a.value - b.value * k, b"", reads | after_step)
        if name == "searchsorted" and len(terms) == 2 and a.value.size:
            search = lambda u, rows=a.value: apply(equation, [rows, jnp.asarray(u, b.value.dtype)])[0].astype(
                float
            )
            side = a._replace(name=results_of(equation, [a], [Rounded(None)])[0].name)
            return step(branch(Kind(search, partial(_row_ends, a.value)), b, rows=side))
        if name == "abs":
            return Term(jnp.where(branch(SIGN, a, jumps=False) < 0, -a.value, a.value), b"", reads)
        if name in ("max", "min"):
            return self._winner(name, 1.0 if name == "max" else -1.0, a, b)
        if name == "clamp":
            return self._winner(name, -1.0, self._winner(name, 1.0, terms[1], a), b)
        if name in _EXTREMES and a.value.size:
            winner, place = self._extreme(name, a, equation.params["axes"])
            return step(place) if "arg" in name else winner
        return None

    def _sorted(self, equation: JaxprEqn, terms: list[Term], results: list[Term]) -> list[Term]:
        """A short sort, as one comparison for each pair. All but the first operand are carried along."""
        axis = equation.params["dimension"]
        keys = terms[0]
        count = keys.value.shape[axis]
        is_plain = equation.params["num_keys"] == 1 and is_real(keys.value) and 1 < count <= LONGEST_SORT
        if not (is_plain and self.moves(equation, terms[:1])):
            return results
        rows = partial(jnp.moveaxis, source=axis, destination=0)
        first, second = np.triu_indices(count, 1)
        pick = lambda own, u: rows(u)[own]
        pairs = [_part(keys, (axis, k), partial(pick, own)) for k, own in enumerate((first, second))]
        swaps = 1.0 * (self.branch(Switch("sort", SIGN, pairs[0], pairs[1], jumps=len(terms) > 1)) > 0)
        moves = 1.0 * (np.arange(count)[:, None] == first) - (np.arange(count)[:, None] == second)
        places = lax.broadcasted_iota(float, rows(keys.value).shape, 0)
        lands = places[:, None] == places + jnp.tensordot(moves, swaps, 1)
        placed = lambda u: jnp.moveaxis(jnp.sum(jnp.where(lands, rows(u), 0), axis=1, dtype=u.dtype), 0, axis)
        steps = keys.reads & (SWITCHED | CONTESTED) | SWITCHED * bool(keys.reads & STATE and len(terms) > 1)
        return [
            _part(term, "", placed)._replace(
                name=result.name, reads=term.reads | steps | HELD if self.holds else result.reads
            )
            for term, result in zip(terms, results, strict=True)
        ]

    def _sign(self, name: str, a: Term, b: Term) -> Array:
        """That of a - b. Only the entries that no contest decides are switches of their own."""
        found = contests.outcome(a, b)
        if found is None:
            return self.branch(Switch(name, SIGN, a, b))
        if not is_traced(found.is_decided) and found.is_decided.all():
            return found.signs
        label = "undecided", a.name, b.name
        left = _part(a, label, lambda u: jnp.where(found.is_decided, 1.0, u))
        right = _part(b, label, lambda u: jnp.where(found.is_decided, 0.0, u))
        return jnp.where(found.is_decided, found.signs, self.branch(Switch(name, SIGN, left, right)))

    def _winner(self, name: str, way: float, a: Term, b: Term) -> Term:
        """The maximum of a and b if `way` is 1, or the minimum if it is -1."""
        goes_on = lambda term: term.contest is not None and term.contest.way == way
        if goes_on(b) and not goes_on(a):
            a, b = b, a
        own = name_from("winner", way, a.name, b.name)
        sides = (a, b) if way > 0 else (b, a)
        contest = a.contest if a.contest and goes_on(a) else Contest(own, way)
        meeting = Switch(name, SIGN, *sides, jumps=False, may_be_infinite=self._has_met_infinity)
        k = self.branch(meeting)
        # A tie goes to a bound that stands still. Then sqrt(max(h, 0)) has a finite slope while h is 0.
        first = k >= 0 if b.reads & (STATE | TIME) else k > 0
        winner = _picked(lambda u, v: jnp.where(first, u, jnp.where(k <= 0, v, np.nan)), [a, b], own)
        origins = partial(Origins.new, own, jnp.shape(winner.value))

        def behind(order: float) -> Array:
            """Whoever reads this may jump where the winner changes."""
            return jnp.minimum(order * self.branch(meeting._replace(jumps=True, contest=contest.name)), 0.0)

        leads = []
        for term, order in ((a, 1.0), (b, -1.0)):
            earlier = term.leads if goes_on(term) else ()
            for lead in (*earlier, contests.alone(term)):
                leads.append(contests.carried(lead, origins, way, partial(behind, order)))
        return winner._replace(contest=contest, leads=tuple(leads), origins=origins)

    def _extreme(self, name: str, a: Term, axes: Sequence[int]) -> tuple[Term, Array]:
        """The largest or least entry along these axes, and its place."""
        way = _EXTREMES[name]
        rest = [size for axis, size in enumerate(a.value.shape) if axis not in axes]
        order = [*axes, *(axis for axis in range(a.value.ndim) if axis not in axes)]
        as_rows = lambda u: u.transpose(order).reshape(-1, *rest)
        rows = _part(a, axes, as_rows)
        own = name_from("extreme", way, a.name, axes)
        places = lax.broadcasted_iota(float, rows.value.shape, 0)

        @cache
        def ahead(jumps: bool) -> Array:
            """For each candidate, 1 if the leader so far stays ahead of it, and -1 if it takes the lead."""
            k: Array = places[1:]
            if len(places) > 1:
                meetings = _meetings(name, way, rows, self._has_met_infinity)
                k = self.branch(meetings._replace(jumps=jumps, contest=own if jumps else None))
            return jnp.concatenate([np.full((1, *rest), -1.0), k])

        def place_of_winner(k: Array) -> Array:
            return jnp.max(jnp.where(k < 0, places, 0.0), axis=0)

        def signs() -> Array:
            k = ahead(True)  # whoever reads these may jump where the winner changes
            return way * jnp.where(places < place_of_winner(k), -1.0, jnp.minimum(-k, 0.0))

        k = ahead("arg" in name)
        place = place_of_winner(k)
        unless_undefined = 0.0 * jnp.sum(k, axis=0)
        winner = _picked(
            lambda u: jnp.sum(jnp.where(places == place, u, 0.0), axis=0) + unless_undefined, [rows], own
        )
        origins = partial(Origins.new, own, tuple(rest))
        lead = Lead(lambda: a.entries.moved(as_rows), origins, signs)
        return winner._replace(contest=Contest(own, way), leads=(lead,), origins=origins), place


def _meetings(name: str, way: float, rows: Term, may_be_infinite: bool) -> Switch:
    """The comparison of each row but the first with the leader of those before it."""
    earlier, later = _part(rows, "earlier", lambda u: u[:-1]), _part(rows, "later", lambda u: u[1:])
    best = contests.best_so_far(earlier.value, way)
    is_best = earlier.value == best
    magnitude = None if earlier.magnitude is None else contests.leaders(earlier.rounded.bound, is_best)
    leader = Term(best, name_from("leader", way, rows.name), rows.reads, magnitude)

    def u_on(k: Array) -> Array:
        takes_lead = jnp.concatenate([np.ones((1, *k.shape[1:]), bool), k[:-1] < 0])
        held = contests.leaders(earlier.value, takes_lead)
        gap = contests.gap if may_be_infinite else jnp.subtract
        return gap(held, later.value) if way > 0 else gap(later.value, held)

    sides = (leader, later) if way > 0 else (later, leader)
    return Switch(name, SIGN, *sides, u_on=u_on, may_be_infinite=may_be_infinite)


def decisions(equation: JaxprEqn, terms: Sequence[Term], results: Sequence[Term]) -> dict[int, Switch]:
    """For each result that is a boolean made of numbers, the sign on which it depends."""
    name = equation.primitive.name
    if not any(term.reads and not is_boolean(term.value) for term in terms):
        return {}
    if name in COMPARISONS:
        tests_for_nan = equation.invars[0] is equation.invars[1]
        return {} if tests_for_nan else {0: Switch(name, SIGN, terms[0], terms[1])}
    # Nothing shows how near a boolean from lax.cond or a loop is to changing: it is a step from -1 to 1.
    return {
        place: Switch("gt", SIGN, result._replace(value=jnp.where(result.value, 1.0, -1.0)))
        for place, result in enumerate(results)
        if is_boolean(result.value)
    }


def is_boolean(value: Array) -> bool:
    return jax.typeof(value).dtype == np.bool_


def is_truncation(equation: JaxprEqn) -> bool:
    """Whether it converts its operand to integers."""
    return jnp.issubdtype(equation.params.get("new_dtype", float), jnp.integer)


def is_whole(equation: JaxprEqn) -> bool:
    """Entering a call drops its custom derivative, which only relu can spare."""
    name = operation_of(equation)
    return name in _WHOLE or (equation.primitive.name.startswith("custom_") and not name.startswith("relu"))


def may_switch(traced: ClosedJaxpr, kinds: set[str]) -> bool:
    """A quick look that can rule out any operation of these kinds."""
    return any(name_of(e) in kinds or is_truncation(e) for e in equations(traced))


def operation_of(equation: JaxprEqn) -> str:
    """The parts of a derivative of mod keep its name, and are told from it by their equations."""
    if (name := name_of(equation)) not in ("remainder", "floor_divide"):
        return name
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
    names = lambda traced: [
        inner.primitive.name for inner in equations(traced) if inner.primitive.name in _DIVIDING
    ]
    is_binary = len(shapes) == 2 and len(equation.outvars) == 1
    if not is_binary:
        return "jit"
    original = jax.make_jaxpr(getattr(jnp, name))(*shapes)
    return name if names(equation.params["jaxpr"]) == names(original) else "jit"


def _part(term: Term, label: object, change: Callable[[Array], Array]) -> Term:
    """Some of the entries of a term, or all in another order."""
    return _picked(change, [term], name_from(term.name, label))


def _picked(pick: Callable[..., Array], terms: list[Term], name: bytes) -> Term:
    value, magnitude, history = picked(pick, [term.rounded for term in terms])
    return Term(value, name, reads_of(terms), magnitude, history)


def _ratio(a: Term, b: Term) -> Term:
    u = a.value / b.value
    is_exact = a.magnitude is None and b.magnitude is None
    magnitude = None if is_exact else abs(u) + (a.rounded.bound + abs(u) * b.rounded.bound) / abs(b.value)
    return Term(u, name_from("ratio", a.name, b.name), reads_of([a, b]), magnitude)


def _row_ends(rows: Array, k: Array) -> tuple[Array, Array]:
    """Branch k of a search in `rows` lies between rows k - 1 and k."""
    at = lambda index: jnp.asarray(rows).at[index.astype(int)].get(mode="clip")
    return jnp.where(k > 0, at(jnp.maximum(k - 1, 0)), -np.inf), jnp.where(k < len(rows), at(k), np.inf)


def _shifts(traced: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    """The maxima that reach the result only through stop_gradient. They cancel, as in logsumexp."""
    jaxpr = getattr(traced, "jaxpr", traced)
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        for inner in jaxprs_in_params(equation.params):
            yield from _shifts(inner)
        if needed.isdisjoint(map(id, equation.outvars)):
            if equation.primitive.name == "reduce_max":
                yield equation
        elif equation.primitive.name != "stop_gradient":
            needed.update(map(id, equation.invars))
