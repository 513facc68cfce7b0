"""The flows of all modes with their switches held, as functions of the number of the mode."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.model.wiring import distinct
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.held import Held, Traits
from sthybrid.numerics.tracing.jaxprs import equations, walk
from sthybrid.numerics.tracing.linearised import tangent_magnitude
from sthybrid.numerics.tracing.rounding import Rounded, given, propagate
from sthybrid.numerics.tracing.singular import may_cancel, safely
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

R = TypeVar("R")


class Holding(NamedTuple):
    """The mode, the branch of each of its switches, and which of those are free. See `Held`."""

    mode: Array
    k: Array
    free: Array


class Flows:
    """Every mode has `count` switches here. Those that it lacks have the branch 0, and margins of 1."""

    def __init__(
        self, flows: Sequence[ClosedJaxpr], conditions: Sequence[Sequence[ClosedJaxpr]], timed_only: bool
    ) -> None:
        known: dict[tuple[int, ...], Held] = {}
        self.by_mode: list[Held] = []
        for flow, own in zip(flows, conditions, strict=True):
            if (key := tuple(map(id, [flow, *own]))) not in known:
                known[key] = Held(flow, own, timed_only)
            self.by_mode.append(known[key])
        self.count = max(held.count for held in self.by_mode)
        self.most_sliding = max(int(held.traits.may_slide.sum()) for held in self.by_mode)
        self.conditions_slide = any(
            np.any(held.traits.may_slide & held.traits.in_condition) for held in self.by_mode
        )
        lengths = [np.bincount(held.contests[held.contests >= 0]) for held in self.by_mode]
        self.longest_contest = max(int(own.max(initial=0)) for own in lengths)  # in comparisons
        self.has_contests = self.longest_contest > 0
        self._timed_only = timed_only

    def traits(self, mode: Array) -> Traits:
        return Traits(*jnp.asarray(self._traits)[mode])

    def contests(self, mode: Array) -> Array:
        return jnp.asarray([self._padded(held.contests, -1, np) for held in self.by_mode])[mode]

    def value(self, holding: Holding, x: Array, t: Array, p: Array, marks: bool = False) -> Array:
        of = lambda held, *at: safely(held.value if held.count else held.fixed, marks)(*at)
        return self._choose(holding, of, x, t, p)

    def magnitude(self, holding: Holding, x: Array, t: Array, p: Array) -> Array:
        """EPS times this bounds the rounding error of the flow."""

        def of(held: Held, x: Array, t: Array, p: Array, *fixed: Array) -> Array:
            (flow,) = walk(held.fixed, [*map(given, (x, t, p)), *map(Rounded, fixed)], propagate, Rounded)
            return jnp.maximum(flow.bound, jnp.abs(flow.value))

        magnitude = self._choose(holding, of, x, t, p)
        # A flow that is replaced by its limit is free of the rounding of its own formula.
        replaced = self.may_cancel and jnp.isnan(self.value(holding, x, t, p, marks=True))
        return jnp.where((magnitude < np.inf) & ~jnp.asarray(replaced), magnitude, 0.0)

    def tangent_magnitude(self, holding: Holding, h: Array, x: Array, t: Array, p: Array) -> Array:
        """Zeros, whose tangent is to the tangent of h times the flow what `magnitude` is to the flow.

        The last step has a length h that moves. Its terms may cancel against those of the flow.
        """

        def of(held: Held, *arguments: Array) -> Array:
            increment = lambda h, *at: h * jaxpr_as_fun(held.fixed)(*at)[0]
            return tangent_magnitude(jax.make_jaxpr(increment)(*arguments), *arguments)

        return self._choose(holding, of, h, x, t, p)

    def response(self, holding: Holding, x: Array, t: Array, p: Array, errors: Array) -> Array:
        """How large an error in the flow these errors in the state can cause: |Jacobian| times `errors`."""

        def of(held: Held, errors: Array, x: Array, *fixed: Array) -> Array:
            arguments = [Rounded(x, errors), *map(Rounded, fixed)]
            return walk(held.fixed, arguments, partial(propagate, rounds=False), Rounded)[0].bound

        response = self._choose(holding, of, errors, x, t, p)
        return jnp.where(response < np.inf, response, 0.0)

    def margins(
        self, holding: Holding, x: Array, x_magnitude: Array, t: Array, p: Array
    ) -> tuple[Array, Array]:
        """How far each switch is from the two ends of its branch, and the magnitudes; each (2, count)."""

        def of(
            held: Held, x: Array, x_magnitude: Array, t: Array, p: Array, *fixed: Array
        ) -> tuple[Array, Array]:
            found = Rounded(np.zeros((2, 0)))
            if held.count:
                arguments = [Rounded(x, x_magnitude), given(t), given(p), *map(Rounded, fixed)]
                (found,) = walk(held.margins, arguments, propagate, Rounded)
            return self._padded(found.value, 1.0), self._padded(found.bound, 0.0)

        return self._choose(holding, of, x, x_magnitude, t, p)

    def branches(self, holding: Holding, x: Array, t: Array, p: Array) -> Array:
        """The branches, with each that is free replaced by the one in which its argument lies."""

        def of(held: Held, *at: Array) -> Array:
            return self._padded(jaxpr_as_fun(held.branches)(*at)[0] if held.count else np.zeros(0), 0.0)

        return self._choose(holding, of, x, t, p)

    def kinks(self, mode: Array, x: Array, t: Array, p: Array) -> Array:
        """The argument of each sign in the conditions, and 1 for the other switches."""
        free = Holding(mode, np.zeros(self.count), np.ones(self.count, bool))
        traits = self.traits(mode)
        k = self.branches(free, x, t, p)
        below, above = self.margins(Holding(mode, k, ~free.free), x, x, t, p)[0]
        return jnp.where(traits.is_sign & traits.in_condition, jnp.where(k < 0, -above, below), 1.0)

    def owners(self, holding: Holding, x: Array, t: Array, p: Array) -> Array:
        """The branches in which the two ends of each held branch lie; (2, count)."""

        def of(held: Held, *at: Array) -> Array:
            return self._padded(jaxpr_as_fun(held.owners)(*at)[0] if held.count else np.zeros((2, 0)), 0.0)

        return self._choose(holding, of, x, t, p)

    def _choose(self, holding: Holding, use: Callable[..., R], *arguments: Array) -> R:
        """The last argument is p. No flow or switch reads the times that follow it in a trace."""
        own = lambda held, k, free, *at: use(held, *at, k[: held.count], free[: held.count])
        p = jnp.pad(arguments[-1], (0, self.by_mode[0].fixed.in_avals[2].size - len(arguments[-1])))
        return choose(holding.mode, self.by_mode, own, holding.k, holding.free, *arguments[:-1], p)

    def _padded(self, array: Array, fill: float, xp: ModuleType = jnp) -> Array:
        return xp.concatenate(
            [array, np.full((*array.shape[:-1], self.count - array.shape[-1]), fill)], axis=-1
        )

    @cached_property
    def may_cancel(self) -> bool:
        """Whether a flow may read 0/0."""
        return not self._timed_only and any(may_cancel(held.fixed) for held in set(self.by_mode))

    @cached_property
    def are_differentiable(self) -> bool:
        """A callback is not, for example, and nor is a function that has only a custom_vjp."""
        return all(map(_has_derivative, set(self.by_mode)))

    @cached_property
    def operations(self) -> int:
        """On single numbers, in the longest flow."""
        return max(sum(map(_operations, equations(held.fixed))) for held in set(self.by_mode))

    @cached_property
    def _traits(self) -> np.ndarray:
        return np.array([self._padded(np.array(held.traits), False, np) for held in self.by_mode])


def _has_derivative(held: Held) -> bool:
    def slope(x: Array, *fixed: Array) -> Array:
        return jax.jvp(lambda x: jaxpr_as_fun(held.fixed)(x, *fixed)[0], (x,), (x,))[1]

    try:
        traced = jax.make_jaxpr(slope)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in held.fixed.in_avals))
    except (ValueError, NotImplementedError, TypeError):
        return False
    return all(equation.primitive.name != "custom_lin" for equation in equations(traced))


def _operations(equation: JaxprEqn) -> int:
    entries = sum(getattr(result.aval, "size", 0) for result in equation.outvars)
    if equation.primitive.name != "dot_general":
        return entries
    summed = equation.params["dimension_numbers"][0][0]
    shape = getattr(equation.invars[0].aval, "shape", ())
    return entries * math.prod(shape[axis] for axis in summed)


def choose(index: Array, choices: Sequence[object], use: Callable[..., R], *arguments: object) -> R:
    """use(choices[index], *arguments), with code for each distinct choice once."""
    kept, numbers = distinct(choices)
    if len(kept) < len(choices):
        index = jnp.asarray(numbers)[index]
    return lax.switch(index, [partial(use, choice) for choice in kept], *arguments)
