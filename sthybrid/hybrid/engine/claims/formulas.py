"""The claims of an automaton as event functions and logic, chosen by a number."""

from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.errors import ModelError
from sthybrid.core.scenes import Scene
from sthybrid.hybrid.along import traced_along
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.model.conditions import padded
from sthybrid.hybrid.engine.model.wiring import distinct
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.indices import where_lost
from sthybrid.numerics.tracing.margins import Gaps, margin_of, reported, sides_of
from sthybrid.numerics.tracing.rounding import Rounded
from sthybrid.numerics.tracing.sampling import Choices, Sampling, has_steps
from sthybrid.numerics.tracing.terms import arguments
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun


class Point(NamedTuple):
    """The arguments of a claim, as `traced_along` has them."""

    z: Array  # the state, and then its velocity, which counts only while it slides
    t: Array
    q: Array  # the parameters, and then 1 if the state slides


class ClaimSample(NamedTuple):
    """What a claim is made of at one point. Each array is padded to the longest that any claim has."""

    values: Array  # of its event functions
    magnitudes: Array
    bounds: Array  # as in `Sampling`
    paces: Array
    branches: Array


class _ClaimLayout(NamedTuple):
    places: dict[Hashable, slice]
    events: int
    switches: int
    is_pulse: np.ndarray


class Formulas:
    """`numbers[claim, mode]` is the number of a formula. Only a claim that calls `der` has more than one."""

    def __init__(self, by_claim: Sequence[Sequence[ClosedJaxpr]]) -> None:
        self._traces, numbers = distinct([traced for by_mode in by_claim for traced in by_mode])
        self.numbers = np.reshape(numbers, (len(by_claim), -1))
        self.key = fingerprint(self._traces, self.numbers)
        self.by_claim = by_claim

    @classmethod
    def of(cls, automaton: Automaton) -> "Formulas":
        """They are traced once for a file, and once for each run of Python functions."""
        if not automaton.spec.has_fixed_functions:
            return cls._traced(automaton)
        if "claims" not in automaton.spec.traces:
            automaton.spec.traces["claims"] = cls._traced(automaton)
        return automaton.spec.traces["claims"]

    @classmethod
    def _traced(cls, automaton: Automaton) -> "Formulas":
        return cls([traces_of(automaton, name) for name in automaton.claims])

    @cached_property
    def event_count(self) -> int:
        return max(1, *(layout.events for layout in self._layouts))

    @cached_property
    def switch_count(self) -> int:
        return max(1, *(layout.switches for layout in self._layouts))

    @cached_property
    def is_pulse(self) -> np.ndarray:
        """For each pace of each formula."""
        count = max(1, *(len(layout.is_pulse) for layout in self._layouts))
        return np.array([np.pad(own.is_pulse, (0, count - len(own.is_pulse))) for own in self._layouts])

    @cached_property
    def has_steps(self) -> np.ndarray:
        return np.array([has_steps(traced) for traced in self._traces])

    @cached_property
    def may_be_lost(self) -> bool:
        return any(own is not None for own in self._where_lost)

    def is_lost(self, number: Array, at: Point) -> Array:
        """Whether the claim depends on an index that lies outside its array."""

        def of(condition: ClosedJaxpr | None) -> Array:
            return np.asarray(False) if condition is None else jaxpr_as_fun(condition)(*at)[0]

        return lax.switch(number, [partial(of, own) for own in self._where_lost])

    def sample(self, number: Array, at: Point, sizes: Point, choices: Choices) -> ClaimSample:
        """`sizes` are the magnitudes of the point."""
        return lax.switch(number, self._samplers, at, sizes, choices)

    def plain_sample(self, number: Array, at: Point, middle: Array | None = None) -> ClaimSample:
        """At a point that is taken to be exact."""
        if middle is None:
            middle = np.full(self.switch_count, np.nan)
        choices = Choices(middle, np.zeros(self.event_count), np.asarray(False))
        return self.sample(number, at, jax.tree.map(jnp.zeros_like, at), choices)

    def margin(self, number: Array, at: Point, values: Array, is_tie: Array) -> Array:
        """The logic of the claim, applied to these values of its event functions."""

        def of(traced: ClosedJaxpr, layout: _ClaimLayout) -> Array:
            return margin_of(traced, Gaps(layout.places, values, is_tie), *at)

        return lax.switch(
            number, [partial(of, *own) for own in zip(self._traces, self._layouts, strict=True)]
        )

    def plain_margin(self, number: Array, at: Point, values: Array) -> tuple[Array, Array]:
        """The margin at a point that is taken to be exact, and whether the claim holds there."""
        with_ties = self.margin(number, at, values, values == 0)
        without = self.margin(number, at, values, np.zeros(self.event_count, bool))
        return reported(without, with_ties), with_ties > 0

    def sides(self, number: Array, at: Point) -> tuple[Array, Array]:
        return lax.switch(number, [partial(sides_of, traced) for traced in self._traces], *at)

    @cached_property
    def _where_lost(self) -> list[ClosedJaxpr | None]:
        return list(map(where_lost, self._traces))

    @cached_property
    def _layouts(self) -> list[_ClaimLayout]:
        found = []

        def read(traced: ClosedJaxpr, *at: Array) -> None:
            walk = Sampling()
            walk.read(traced, arguments(*map(Rounded, at)))
            is_pulse = np.concatenate([np.zeros(0, bool), *walk.is_pulse])
            found.append(_ClaimLayout(walk.places, walk.size, walk.switch_count, is_pulse))

        for traced in self._traces:
            jax.eval_shape(partial(read, traced), *(np.zeros(aval.shape) for aval in traced.in_avals))
        return found

    @cached_property
    def _samplers(self) -> list[jax.stages.Wrapped]:
        """Each is traced once, however often it is called."""
        return [jax.jit(partial(self._sample, traced)) for traced in self._traces]

    def _sample(self, traced: ClosedJaxpr, at: Point, sizes: Point, choices: Choices) -> ClaimSample:
        walk = Sampling(choices)
        walk.read(traced, arguments(*map(Rounded, at, sizes)))
        return ClaimSample(
            padded(walk.events, self.event_count, 1.0),
            padded(walk.magnitudes, self.event_count, 0.0),
            padded(walk.bounds, self.event_count, 0.0),
            padded(walk.paces, self.is_pulse.shape[1], 0.0),
            padded(walk.branches, self.switch_count, 0.0),
        )


def traces_of(automaton: Automaton, name: str) -> list[ClosedJaxpr]:
    """Those of one claim, for each mode."""
    claim, what = automaton.claims[name], f"The claim {name!r}"

    def condition(scene: Scene, _: Array) -> Array:
        value = scene.call(claim, what)
        if value is None or (value := jnp.asarray(value)).dtype != np.bool_:
            raise ModelError(f"{what} must return a condition, such as x <= 1.")
        return value

    return traced_along(automaton, [condition] * len(automaton.modes), what)
