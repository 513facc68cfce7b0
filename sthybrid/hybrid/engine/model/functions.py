"""The functions of an automaton, traced as functions of flat vectors."""

from collections.abc import Callable, Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced
from sthybrid.core.scenes import Scene
from sthybrid.hybrid.automaton import Automaton, Edge, Function
from sthybrid.hybrid.engine.model.strays import Stray
from sthybrid.hybrid.resets import jumping
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.functions import trace
from sthybrid.numerics.tracing.mistakes import FIXED_KEY, draws_with_fixed_key
from sthybrid.numerics.unstable import ClosedJaxpr

_LARGE = 16  # variables. With fewer, tracing them one by one is as quick.


class Functions:
    """`traces` has each once, as a function of (x, t, p). After p come the times of the timers."""

    def __init__(self, automaton: Automaton, timers: int) -> None:
        self._automaton = automaton
        self._timers = timers
        self._parameter_count = automaton.spec.parameter_layout.size
        self._names = automaton.spec.layout.names, automaton.spec.parameter_layout.names
        self.traces: dict[tuple[Hashable, ...], ClosedJaxpr] = {}
        self._checked: dict[int, ClosedJaxpr] = {}  # by the id of a condition as it was traced
        self._strays: dict[int, Stray] = {}  # by the id of a checked one
        self._follows_flow = False  # whether the function in hand has called der

    def of(self, function: Function | None, role: str, owner: str, mode: str) -> ClosedJaxpr:
        def flat(x: Array, t: Array, p: Array) -> Array:
            if function is None:
                return jnp.zeros_like(x) if role == "flow" else jnp.asarray(True)
            if self._is_large(function):
                return function.on_vectors(self._names, x, t, p)  # type: ignore[attr-defined]
            value, what = self._call(function, role, owner, mode, x, t, p)
            if role == "flow":
                layout = self._automaton.spec.layout
                return jnp.asarray(layout.flatten(value, what, layout.unflatten(np.zeros(layout.size))))
            return scalar(value, what, boolean=role != "crossing", many=role == "crossing")

        traced = self._once((id(function), role), mode, flat, self._what(role, owner))
        if role == "flow" or self._automaton.spec.origin is not None:  # a file has no computed index
            return traced
        if id(traced) not in self._checked:
            self._checked[id(traced)] = self._check(traced, role, owner)
        return self._checked[id(traced)]

    def _check(self, condition: ClosedJaxpr, role: str, owner: str) -> ClosedJaxpr:
        if (stray := Stray.of(condition, self._automaton.conduct.called(role, owner))) is None:
            return condition
        if role != "crossing":  # which is a number, and NaN already
            condition = stray.replaced(condition, truth=role == "invariant")
        self._strays[id(condition)] = stray
        return condition

    def strays(self, conditions: list[ClosedJaxpr]) -> list[Stray]:
        """Those of these conditions whose index may leave its array."""
        return [self._strays[id(own)] for own in conditions if id(own) in self._strays]

    def trigger(self, edge: Edge, timer: int) -> ClosedJaxpr:
        if timer >= 0:
            return self._once(
                (timer, "timer"), "", lambda x, t, p: t >= p[self._parameter_count + timer], "A timer"
            )
        return self.of(
            edge.crossing or edge.guard, "crossing" if edge.crossing else "guard", edge.name, edge.source
        )

    def reset(self, edge: Edge, shape: tuple[int, ...] | None) -> ClosedJaxpr:
        """After (x, t, p) it takes the seed and j, and for a crossing of this shape, which entries fired."""
        layout = self._automaton.spec.layout
        key = id(edge.reset), "reset", shape
        count = len(self.traces)

        def flat(x: Array, t: Array, p: Array, counts: Array, *fired: Array) -> Array:
            if edge.reset is None:
                return x
            with jumping(counts[0], counts[1], fired[0] != 0 if fired else None):
                if self._is_large(edge.reset):
                    return edge.reset.on_vectors(self._names, x, t, p, is_reset=True)  # type: ignore[attr-defined]
                value, what = self._call(edge.reset, "reset", edge.name, edge.source, x, t, p)
            return jnp.asarray(layout.flatten(value, what, layout.unflatten(x)))

        more = [(2,)] if shape is None else [(2,), shape]
        traced = self._once(key, edge.source, flat, self._what("reset", edge.name), *more)
        if len(self.traces) > count and draws_with_fixed_key(traced):
            raise ModelError(f"{self._what('reset', edge.name)} {FIXED_KEY}")
        return traced

    def _is_large(self, function: Function) -> bool:
        """Whether this is a formula of a large file. Splitting x into its names would then take longest."""
        automaton = self._automaton
        return (
            automaton.spec.origin is not None
            and automaton.spec.layout.size >= _LARGE
            and hasattr(function, "on_vectors")
            and not function.uses  # type: ignore[attr-defined]
        )

    def _once(
        self,
        key: tuple[Hashable, ...],
        mode: str,
        flat: Callable[..., Array],
        what: str,
        *more: tuple[int, ...],
    ) -> ClosedJaxpr:
        """A function that calls der has a trace for each mode."""
        if (known := self.traces.get(key, self.traces.get((*key, mode)))) is not None:
            return known
        self._follows_flow = False
        shapes = (self._automaton.spec.layout.size,), (), (self._parameter_count + self._timers,)
        traced = trace(flat, what, *shapes, *more, unfolds=True)
        return self.traces.setdefault((*key, mode) if self._follows_flow else key, traced)

    def _call(
        self, function: Function, role: str, owner: str, mode: str, x: Array, t: Array, p: Array
    ) -> tuple[Any, str]:
        what = self._what(role, owner)
        automaton = self._automaton
        parameters = automaton.spec.parameter_layout.unflatten(
            p[: self._parameter_count] if self._timers else p
        )

        def flow(x: Any, t: Array) -> Any:
            self._follows_flow = True
            return automaton.spec.layout.unflatten(flow_of(automaton, mode, x, t, parameters))

        scene = Scene(
            automaton.spec.layout.unflatten(x), t, lambda x: parameters, None if role == "flow" else flow
        )
        return scene.call(function, what), what

    def _what(self, role: str, owner: str) -> str:
        return "T" + self._automaton.conduct.called(role, owner)[1:]


def flow_of(automaton: Automaton, mode: str, x: Any, t: Array, p: Any) -> Array:
    """The flow of a mode as a flat vector, from a state and parameters in the model's own shapes."""
    layout = automaton.spec.layout
    flow = automaton.modes[mode].flow
    what = "T" + automaton.conduct.called("flow", mode)[1:]
    none = layout.unflatten(np.zeros(layout.size))
    return jnp.asarray(
        layout.flatten(Scene(x, t, lambda x: p).call(flow, what) if flow else none, what, none)
    )


def scalar(value: Any, what: str, *, boolean: bool, many: bool = False) -> Array:
    """What a user's function returned, as one boolean or one real number; or with `many`, as an array."""
    if value is None:
        raise ModelError(f"{what} returns None. Is its return statement missing?")
    array = jnp.asarray(value)
    if boolean and array.dtype != np.bool_:
        hint = "For a change of sign, use a crossing." if "guard" in what else "Return the comparison itself."
        hint = hint if is_traced(value) else "Write True for everywhere and False for nowhere, not 1 and 0."
        raise ModelError(f"{what} must return a condition, such as x >= 1. {hint}")
    if not boolean and array.dtype == np.bool_:
        raise ModelError(
            f"{what} must return a number, but it returns True or False. To fire an edge on a condition, use "
            "a guard."
        )
    if many and array.size:
        return array.astype(float)
    if array.size != 1:
        hint = "Reduce it with jnp.any or jnp.all." if boolean else "Reduce it to one, as with jnp.sum."
        raise ModelError(f"{what} must return one value, not an array of shape {array.shape}. {hint}")
    return array.reshape(()) if boolean else array.reshape(()).astype(float)
