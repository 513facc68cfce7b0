"""A function at one instant, where rounding must not decide on which side of a switch the state lies.

At the third tick of `every = 0.3` the time is 0.8999999999999999, and yet `t >= 0.9` should hold. The rule is
the one for event functions: an argument within its rounding error of an end of a branch lies on that end.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sthybrid.numerics.precision import BAND, EPS, Array
from sthybrid.numerics.tracing.rounding import Rounded
from sthybrid.numerics.tracing.singular import safely
from sthybrid.numerics.tracing.switches import (
    COMPARISONS,
    SIGN,
    Reader,
    Switch,
    decisions,
    operation_of,
)
from sthybrid.numerics.tracing.terms import Term, arguments
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn


class _Known(Reader):
    """A walk that takes the signs of some comparisons as given."""

    def __init__(self, signs: dict[Hashable, Array]) -> None:
        self._signs = signs

    def sign(self, switch: Switch) -> Array | None:
        return _entry(switch, self._signs)

    def switched(self, equation: JaxprEqn, terms: list[Term]) -> Term | None:
        return None

    def rule(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        results = super().rule(equation, terms)
        for place, switch in decisions(equation, terms, results).items():
            if (sign := self.sign(switch)) is not None:
                results[place] = results[place]._replace(value=COMPARISONS[switch.operation](sign, 0.0))
        return results


class _Instant(_Known):
    """`taken` and `on_end` get an entry for each switch. The `given` branches stand, except in == and !=."""

    def __init__(self, signs: dict[Hashable, Array], *given: dict[Hashable, Array]) -> None:
        super().__init__(signs)
        self._given = given
        self.taken = dict[Hashable, Array]()
        self.on_end = dict[Hashable, Array]()

    def switched(self, equation: JaxprEqn, terms: list[Term]) -> Term | None:
        found = Reader.switched(self, equation, terms)
        if found is None or operation_of(equation) not in ("remainder", "rem"):
            return found
        is_zero = jnp.abs(found.value) <= BAND * EPS * (terms[0].rounded.bound + jnp.abs(terms[0].value))
        return found._replace(value=found.value - jax.lax.stop_gradient(jnp.where(is_zero, found.value, 0.0)))

    def branch(self, switch: Switch) -> Array:
        u, noise = jax.lax.stop_gradient((switch.u, BAND * EPS * switch.magnitude))
        k = switch.kind.branch_of(u)
        if not switch.jumps:
            return k
        low, high = switch.kind.ends(k)
        nearest = 0.0 if switch.kind is SIGN else jnp.where(u - low < high - u, low, high)
        self.on_end[switch.key] = (jnp.abs(u - nearest) <= noise) & (noise < jnp.inf)
        k = switch.kind.branch_of(jnp.where(self.on_end[switch.key], nearest, u))
        if (sign := self.sign(switch)) is not None:
            k = sign
        for branches in self._given:
            if switch.operation not in ("eq", "ne") and (given := _entry(switch, branches)) is not None:
                k = jnp.where(jnp.isnan(given), k, given)
        self.taken[switch.key] = k
        return k


def _entry(switch: Switch, known: dict[Hashable, Array]) -> Array | None:
    found = switch.among(known)
    return None if found is None else found[1] * found[0].reshape(switch.shape)


def on_clock(t: Array, t0: Array) -> Rounded:
    """A time, with the rounding of a sum that began at t0."""
    return Rounded(t, jnp.abs(t) + jnp.abs(t0))


def truth(traced: ClosedJaxpr, signs: dict[Hashable, Array], x: Array, t: Array, p: Array) -> Array:
    """The value of a condition, had its comparisons these signs (-1, 0, 1, or NaN), given by their keys."""
    return jnp.asarray(_Known(signs).read(traced, arguments(*map(Rounded, (x, t, p)))).value)


class Beside(NamedTuple):
    """States near one that slides."""

    sides: Array  # one row for each side of the surfaces
    along: Rounded  # moved in no special direction, but still on the surfaces


def at_instant(
    traced: ClosedJaxpr, at: Sequence[Rounded], signs: dict[Hashable, Array], *given: dict[Hashable, Array]
) -> Array:
    """A function of (x, t, p, ...), which agrees with these signs and puts arguments on the ends of branches.

    The switches take the branches that are `given`, unless those are NaN. A later dictionary prevails.
    """
    values, magnitudes, _ = zip(*at, strict=True)
    read = lambda *values: (
        _Instant(signs, *given).read(traced, arguments(*map(Rounded, values, magnitudes))).value
    )
    return safely(jax.make_jaxpr(read)(*values))(*values)


def on_each_side(
    traced: ClosedJaxpr,
    at: Sequence[Rounded],
    signs: dict[Hashable, Array],
    given: dict[Hashable, Array],
    beside: Beside,
) -> Array:
    """`at_instant`, with the switches of the sliding surfaces on the branches of each side in turn.

    Those are the switches whose arguments stay on an end along the surfaces, and pass it from side to side.
    """

    def walked(x: Rounded) -> _Instant:
        (walk := _Instant(signs, given)).read(traced, arguments(*jax.lax.stop_gradient([x, *at[1:]])))
        return walk

    on_end = walked(beside.along).on_end
    taken = jax.vmap(lambda x: list(walked(Rounded(x, jnp.abs(x))).taken.values()))(beside.sides)
    rows = [
        jnp.where(stays & jnp.any(k != k[0], axis=0), k, jnp.nan)
        for stays, k in zip(on_end.values(), taken, strict=True)
    ]

    def on_side(_: Array, own: Sequence[Array]) -> Array:
        return at_instant(traced, at, signs, given, dict(zip(on_end, own, strict=True)))

    return jax.vmap(on_side)(beside.sides, rows)
