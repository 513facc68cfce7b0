"""A flow and its conditions with each of their switches held on one branch.

Held on its branches a function is smooth, even beyond their ends. So a solver can step past a switch, and
then find where it happened.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.rounding import Rounded
from sthybrid.numerics.tracing.switches import (
    CONTESTED,
    SIGN,
    SWITCHED,
    Reader,
    Switch,
    decisions,
    is_boolean,
    operation_of,
)
from sthybrid.numerics.tracing.terms import STATE, Term, arguments, reads_of, results_of
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, Primitive, ShapedArray, apply, without_unused

# Of (u, other): the lowest and the highest `branch_of(u, other)`, which rises with u and falls with `other`.
# Only intervals can evaluate it.
BRANCH_RANGE = Primitive("branch_range")
BRANCH_RANGE.multiple_results = True
BRANCH_RANGE.def_abstract_eval(lambda u, other, **_: [ShapedArray(u.shape, u.dtype)] * 2)


Flags = TypeVar("Flags")


class Traits(NamedTuple, Generic[Flags]):
    """Truth values for one switch, or arrays with one entry for each."""

    is_sign: Flags
    reads_zero: Flags  # it is a sign whose branch 0 has a formula of its own
    jumps: Flags  # something may be discontinuous there
    may_slide: Flags  # the flow may be, and u depends on the state
    in_condition: Flags
    is_nested: Flags  # u depends on a switch that may slide
    reads_contest: Flags  # and on who wins a contest
    reads_state: Flags


class Held:
    """The switches of a flow, followed by those that feed the comparisons of some conditions.

    Its jaxprs take (x, t, p, k, free). A switch that is `free` ignores k, and takes the branch in which u
    lies.

    - `value` gives the flow. `fixed` gives it too, and ignores `free`, so that no switch is left in it.
    - `margins` gives u less the lower end of branch k, and the upper end less u, as two rows.
    - `branches` gives k, with the free entries filled in.

    With `timed_only`, switches that depend on the state are left as they are.
    """

    def __init__(self, flow: ClosedJaxpr, conditions: Sequence[ClosedJaxpr], timed_only: bool) -> None:
        self._traces = [without_unused(flow), *conditions]
        self._timed_only = timed_only
        point = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in flow.in_avals]
        walks: list[_Holding] = []
        jax.eval_shape(lambda *at: walks.append(self._read("none", *at)[1]), *point)
        self.places = walks[0].places
        self.decisive = walks[0].decisive
        self.names = walks[0].names
        self.count = len(self.names)
        columns = np.array(walks[0].traits, bool).reshape(self.count, len(Traits._fields)).T
        self.traits: Traits[np.ndarray] = Traits(*columns)
        # For each switch a number that those of one contest share, or -1. See `Switch.contest`.
        self.contests = np.array(walks[0].contests, int)
        self._shapes = (*point, np.zeros(self.count), np.zeros(self.count, bool))
        traced = self._traced
        self.fixed = traced(lambda value, _: value, "none")
        if self.count:
            self.value = traced(lambda value, _: value, "formulas")
            self.margins = traced(lambda _, walk: jnp.concatenate(walk.margins, axis=1), "formulas")
            self.branches = traced(lambda _, walk: jnp.concatenate(walk.branches), "all")

    @cached_property
    def spans(self) -> ClosedJaxpr:
        """The two ends of branch k, and u."""
        return self._traced(
            lambda _, walk: [jnp.concatenate(row) for row in zip(*walk.spans, strict=True)], "none"
        )

    @cached_property
    def owners(self) -> ClosedJaxpr:
        """The branch in which each of those two ends lies, as two rows."""
        return self._traced(
            lambda _, walk: jnp.concatenate([owner() for owner in walk.owners], axis=1), "none"
        )

    @cached_property
    def ranges(self) -> ClosedJaxpr:
        """For intervals: the value, k with each free entry at its lowest, and the highest of each entry."""
        rows = lambda value, walk: [value, jnp.concatenate(walk.branches), jnp.concatenate(walk.highest)]
        return self._traced(rows, "lowest")

    def _traced(self, pick: Callable[[Array, "_Holding"], object], frees: str) -> ClosedJaxpr:
        return without_unused(jax.make_jaxpr(lambda *at: pick(*self._read(frees, *at)))(*self._shapes))

    def _read(
        self, frees: str, x: Array, t: Array, p: Array, k: Array | None = None, free: Array | None = None
    ) -> tuple[Array, "_Holding"]:
        walk = _Holding(k, free, frees, self._timed_only)
        at = arguments(*map(Rounded, (x, t, p)))
        flow = walk.read(self._traces[0], at)
        for condition in self._traces[1:]:
            walk.read_condition(condition, at)
        return flow.value, walk


class _Holding(Reader):
    """One walk over the equations. `frees` says which switches heed `free`: "none", "formulas" or "all".

    With "lowest" all do, and take the lowest branch of a BRANCH_RANGE.
    """

    holds = True

    def __init__(self, k: Array | None, free: Array | None, frees: str, timed_only: bool) -> None:
        self._k = k
        self._free = free
        self._frees = frees
        self._timed_only = timed_only
        self._taken: dict[Hashable, Array] = {}
        self._contests: dict[tuple[bytes, int], int] = {}
        # For each boolean of a condition: the comparisons that make it, and how to get it on held branches.
        self._booleans: dict[bytes, tuple[set[Hashable], Callable[[], Term]]] | None = None
        self.places: dict[Hashable, slice] = {}  # by the key of a switch
        self.decisive: set[Hashable] = set()  # the keys of the comparisons that decide a condition
        self.names: list[str] = []  # of the first operation that has each switch
        self.traits: list[np.ndarray] = []
        self.contests: list[int] = []
        self.margins: list[Array] = []
        self.branches: list[Array] = []
        self.highest: list[Array] = []
        self.spans: list[list[Array]] = []
        self.owners: list[Callable[[], Array]] = []

    def read_condition(self, traced: ClosedJaxpr, at: Sequence[Term]) -> None:
        """A comparison is held only if it goes into a number. One that goes into the result is an event."""
        self._booleans = {}
        self.decisive |= self._booleans.get(self.read(traced, at).name, (set(),))[0]

    def moves(self, equation: JaxprEqn, terms: Sequence[Term]) -> bool:
        return super().moves(equation, terms) and not (self._timed_only and reads_of(terms) & STATE)

    def rule(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        if operation_of(equation) in ("reduce_max", "reduce_min") and self._timed_only:
            # It is not held, so what follows from it is left alone too.
            terms = [term._replace(reads=term.reads | STATE * bool(term.reads)) for term in terms]
        if (booleans := self._booleans) is None:
            return super().rule(equation, terms)
        is_known = lambda term: term.name in booleans and is_boolean(term.value)
        held = lambda: [booleans[term.name][1]() if is_known(term) else term for term in terms]
        if not all(getattr(result.aval, "dtype", None) == np.bool_ for result in equation.outvars):
            return super().rule(equation, held())
        results = results_of(
            equation, terms, [*map(Rounded, apply(equation, [term.value for term in terms]))]
        )
        on_branches = cache(lambda: Reader.rule(self, equation, held()))
        inherited = set().union(*(booleans[term.name][0] for term in terms if is_known(term)))
        own = decisions(equation, terms, results)
        for place, result in enumerate(results):
            keys: set[Hashable] = {own[place].key} if place in own else inherited
            booleans[result.name] = keys, lambda place=place: on_branches()[place]  # type: ignore[misc]
        return results

    def branch(self, switch: Switch) -> Array:
        if switch.among(self.places) is None:
            size = int(np.prod(switch.shape))
            self.places[switch.key] = slice(len(self.names), len(self.names) + size)
            self.names += [switch.operation] * size
            self.traits += [np.zeros(len(Traits._fields), bool)] * size
            self.contests += [-1] * size
            self._taken[switch.key] = switch.u if self._k is None else self._take(switch)
        (place, order), (k, _) = switch.among(self.places), switch.among(self._taken)  # type: ignore[misc]
        if self._k is None:
            self._note(switch, place, order)
        return k if order > 0 else -k

    def _note(self, switch: Switch, place: slice, order: float) -> None:
        reads = switch.left.reads | switch.right.reads
        in_condition = self._booleans is not None
        own = Traits(
            is_sign=switch.kind is SIGN,
            reads_zero=switch.operation in ("sign", "eq", "ne") or switch.contest is not None,
            jumps=switch.jumps,
            may_slide=switch.jumps and bool(reads & STATE) and not in_condition,
            in_condition=in_condition,
            is_nested=bool(reads & SWITCHED),
            reads_contest=bool(reads & CONTESTED),
            reads_state=bool(reads & STATE),
        )
        size = place.stop - place.start
        self.traits[place] = [traits | own for traits in self.traits[place][:1]] * size
        if switch.contest and order > 0 and not in_condition:
            count = size // switch.shape[0] if switch.u_on else size  # of contests side by side
            numbers = [
                self._contests.setdefault((switch.contest, k), len(self._contests)) for k in range(count)
            ]
            self.contests[place] = numbers * (size // count)

    def _take(self, switch: Switch) -> Array:
        assert self._k is not None and self._free is not None
        u = switch.u
        kind = switch.kind
        place = self.places[switch.key]
        k = own = self._k[place].reshape(u.shape)
        if self._frees == "all" or (self._frees == "formulas" and switch.rows is None):
            k = jnp.where(self._free[place].reshape(u.shape), kind.branch_of(jax.lax.stop_gradient(u)), own)
        if self._frees == "lowest":
            lowest, highest = _range_of(switch)
            k = jnp.where(self._free[place].reshape(u.shape), lowest, own)
            self.highest.append(highest.ravel())
        if switch.u_on:
            u = switch.u_on(k)
        low, high = kind.ends(own)
        # Beside an end at infinity, or where u was undefined, there is nothing to watch.
        margins = [
            jnp.where(jnp.isfinite(end + own), gap, 1.0) for end, gap in ((low, u - low), (high, high - u))
        ]
        self.margins.append(jnp.stack(margins).reshape(2, -1))
        self.branches.append(k.ravel())
        self.spans.append([jnp.ravel(row) for row in (low, high, u)])
        self.owners.append(lambda: jnp.stack([kind.branch_of(low), kind.branch_of(high)]).reshape(2, -1))
        return k


def _range_of(switch: Switch) -> list[Array]:
    """Two sides are compared and not subtracted, so that equal ones are known to be equal."""
    u = jnp.broadcast_to(jnp.asarray(switch.left.value, float), switch.shape)
    branch_of = switch.kind.branch_of
    if switch.rows is not None:
        return BRANCH_RANGE.bind(u, switch.rows.value, branch_of=branch_of, entry_by_entry=False)
    if switch.kind is not SIGN:
        return BRANCH_RANGE.bind(u, 0.0, branch_of=lambda u, _: branch_of(u), entry_by_entry=True)
    sign = lambda a, b: jnp.where(a > b, 1.0, jnp.where(a < b, -1.0, jnp.where(a == b, 0.0, np.nan)))
    return BRANCH_RANGE.bind(u, jnp.asarray(switch.right.value, float), branch_of=sign, entry_by_entry=True)
