"""The event functions of a condition at a point that is known only to within its errors.

Every comparison and every switch has event functions here. Where the errors could put an argument on either
side of the end of a branch, they must not decide. The switch then keeps the branch that it has in the middle
of the span that is being looked at. Likewise, an argument that errors could have carried out of a function's
domain is put back on its edge, so that sqrt(h) is 0 at h = -2e-17.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.numerics.elementary import FUNCTIONS
from sthybrid.numerics.precision import BAND, CLEAR, EPS, Array
from sthybrid.numerics.tracing.features import Reading
from sthybrid.numerics.tracing.jaxprs import equations
from sthybrid.numerics.tracing.rounding import normwise
from sthybrid.numerics.tracing.switches import (
    COMPARISONS,
    SIGN,
    STEPS,
    Switch,
    may_switch,
)
from sthybrid.numerics.tracing.terms import Term, constant, results_of
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply

_DOMAINS = {name: function.domain for name, function in FUNCTIONS.items()} | {"rsqrt": (0.0, np.inf)}


class Choices(NamedTuple):
    """How a walk settles what the numbers leave open."""

    middle: Array  # the branches in the middle of the span. They are NaN for that point itself.
    # There, a switch in doubt takes the branch below its end, of its end or above it, as this is -1, 0 or 1
    # for its event functions.
    tilts: Array
    has_unknowns: Array  # NaN in the point stands for any finite number


class Sampling(Reading):
    """One walk. Without `choices` it only shows how many switches and event functions there are.

    It lists the `branches` that it takes, as flat arrays. For each event function, `bounds` has the size of a
    side that is known to many digits, or 0.
    """

    def __init__(self, choices: Choices | None = None) -> None:
        super().__init__()
        self._choices = choices
        self._taken: dict[Hashable, Array] = {}
        self.branches: list[Array] = []
        self.bounds: list[Array] = []
        self.switch_count = 0

    def branch(self, switch: Switch) -> Array:
        if switch.among(self._taken) is None:
            self._taken[switch.key] = self._take(switch)
        k, order = switch.among(self._taken)  # type: ignore[misc]
        return order * k.reshape(switch.shape)

    def rule(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        if (results := normwise(equation, [term.rounded for term in terms])) is not None:
            return results_of(equation, terms, results)
        if equation.primitive.name == "mul" and all(term.reads for term in terms):
            return self._product(equation, terms)
        low, high = _DOMAINS.get(equation.primitive.name, (-np.inf, np.inf))
        if low == -np.inf or not terms[0].reads:
            return super().rule(equation, terms)
        for end in (low, high):
            if np.isfinite(end):
                edge = Switch("sign", SIGN, terms[0], constant(end))
                self._add_event(edge, edge.u, edge.magnitude)
        return self._inside(equation, terms, low, high)

    def _add_event(self, switch: Switch, value: Array, magnitude: Array) -> None:
        if switch.among(self.places) is None:
            bound = jnp.maximum(_known_size(switch.left), _known_size(switch.right))
            self.bounds.append(jnp.broadcast_to(bound if switch.kind is SIGN else 0.0, jnp.shape(value)))
        super()._add_event(switch, value, magnitude)

    def _product(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        """A flag that is 0 makes its product with any number 0."""
        (result,) = super().rule(equation, terms)
        has_unknowns = self._choices is not None and self._choices.has_unknowns
        is_zero = has_unknowns & ((terms[0].value == 0) | (terms[1].value == 0))
        return [result._replace(value=jnp.where(is_zero, 0, result.value))]

    def _inside(self, equation: JaxprEqn, terms: list[Term], low: float, high: float) -> list[Term]:
        """The result of a function whose first argument must lie between `low` and `high`."""
        u = terms[0].value
        noise = _noise(terms[0].rounded.bound)
        is_low, is_high = jnp.abs(u - low) <= noise, jnp.abs(u - high) <= noise
        u = jnp.where(is_low | is_high, jnp.clip(u, low, high), u)
        (result,) = super().rule(equation, [terms[0]._replace(value=u), *terms[1:]])
        # The slope may be infinite on the edge, so the error there is measured by a step inwards.
        inwards = jnp.where(is_low, u + 2 * noise, u - 2 * noise)
        (moved,) = apply(equation, [inwards, *(term.value for term in terms[1:])])
        on_edge = jnp.abs(result.value) + jnp.abs(moved - result.value) / (BAND * EPS)
        return [result._replace(magnitude=jnp.where(is_low | is_high, on_edge, result.rounded.bound))]

    def _take(self, switch: Switch) -> Array:
        size = int(np.prod(switch.shape))
        middle: Array = np.full(switch.shape, np.nan)
        if self._choices is not None:
            middle = self._choices.middle[self.switch_count : self.switch_count + size].reshape(switch.shape)
        self.switch_count += size
        if switch.kind is SIGN:
            self._add_event(switch, switch.u, switch.magnitude)
            k = _branch(switch, middle, self._tilt(switch, switch.among(self.places)[0]))  # type: ignore[index]
        else:
            k = _branch(switch, middle, self._tilt(switch, slice(self.size, self.size + 2 * size)))
            self._add_ends(switch, jnp.where(jnp.isnan(middle), k, middle))
        self.branches.append(jnp.ravel(k))
        return k

    def _tilt(self, switch: Switch, place: slice) -> Array:
        if self._choices is None:
            return np.zeros(switch.shape)
        return self._choices.tilts[place].reshape(-1, *switch.shape).sum(axis=0)

    def _add_ends(self, switch: Switch, k: Array) -> None:
        """The distances from the two ends of branch k. An end at infinity needs no watching."""
        low, high = switch.kind.ends(k)
        above_low = jnp.where(jnp.isinf(low), 1.0, switch.u - low)
        below_high = jnp.where(jnp.isinf(high), 1.0, high - switch.u)
        self._add_event(switch, jnp.stack([above_low, below_high]), jnp.stack([switch.magnitude] * 2))


def _branch(switch: Switch, middle: Array, tilt: Array) -> Array:
    u = lax.stop_gradient(switch.u)
    own = switch.kind.branch_of(u)
    end: Array
    below: Array | float
    above: Array | float
    if switch.kind is SIGN:
        end, below, above = np.zeros(()), -1.0, 1.0
    else:
        low, high = switch.kind.ends(own)
        is_low = u - low < high - u
        end, below = jnp.where(is_low, low, high), own - is_low
        above = below + 1
    tilted = jnp.where(tilt == 0, switch.kind.branch_of(end), jnp.where(tilt < 0, below, above))
    in_doubt = jnp.where(jnp.isnan(middle), tilted, jnp.clip(middle, below, above))
    k = jnp.where(jnp.abs(u - end) <= _noise(switch.magnitude), in_doubt, own)
    return jnp.where(jnp.isnan(u) & ~jnp.isnan(middle), middle, k)


def _known_size(side: Term) -> Array:
    size = jnp.abs(jnp.asarray(side.value, float))
    if side.magnitude is None:
        return size
    return jnp.where(size > CLEAR * _noise(side.magnitude), size, 0.0)


def _noise(magnitude: Array) -> Array:
    """A magnitude that has overflowed says nothing."""
    return lax.stop_gradient(jnp.where(magnitude < np.inf, BAND * EPS * magnitude, 0.0))


def has_steps(condition: ClosedJaxpr) -> bool:
    """Whether a number in it could jump, so that a branch in doubt matters."""
    if may_switch(condition, STEPS - set(COMPARISONS)):
        return True
    return any(_makes_number_of_boolean(equation) for equation in equations(condition))


def _makes_number_of_boolean(equation: JaxprEqn) -> bool:
    def booleans(variables: Sequence[object]) -> list[bool]:
        return [getattr(variable.aval, "dtype", None) == np.bool_ for variable in variables]  # type: ignore[attr-defined]

    return any(booleans(equation.invars)) and not all(booleans(equation.outvars))
