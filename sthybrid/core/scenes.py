"""What a function of a model may ask for besides the state: derivatives along the flow, and held values."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from sthybrid.base.errors import ModelError
from sthybrid.numerics.tracing.functions import with_arguments


@dataclass(frozen=True)
class Scene:
    """The point at which a function is being called, and what surrounds it."""

    x: Any
    t: Any
    parameters: Callable[[Any], Any]  # from x to the p that the function receives
    flow: Callable[[Any, Any], Any] | None = None  # from (x, t) to the derivative of x, shaped like it
    last: Callable[[Any, Any], tuple[Any, Any]] | None = None  # in a loop, from (x, t) to those of the sample
    controls: Any = None  # in a sampled loop, those that are held
    # There too, a function's value at the sample, or None.
    stored: Callable[[Callable[..., Any]], Any] | None = None
    is_claim: bool = False

    def call(self, function: Callable[..., Any], what: str) -> Any:
        with showing(self):
            return with_arguments(function, what)(self.x, self.t, self.parameters(self.x))


_scene: contextvars.ContextVar[Scene | None] = contextvars.ContextVar("scene", default=None)


@contextlib.contextmanager
def showing(scene: Scene | None) -> Iterator[None]:
    token = _scene.set(scene)
    try:
        yield
    finally:
        _scene.reset(token)


def present() -> Scene | None:
    return _scene.get()


def controls() -> Any:
    """Those that are held, or None where they are computed from the present state."""
    scene = present()
    return None if scene is None else scene.controls


def der(function: Callable[..., Any]) -> Any:
    """In a claim, an output or a trigger: the derivative of a function in time, along the flow.

    Args:
        function: A function of (x), (x, t) or (x, t, p).

    Example:
        >>> falls = lambda x: sthybrid.der(lambda x: x**2) <= 0
        >>> decay = {"on": sthybrid.Mode(lambda x: -x)}
        >>> model = sthybrid.Automaton(state=1.0, modes=decay, claims={"V falls": falls})
        >>> sthybrid.simulate(model, t_end=1).verdict
        'holds'
    """
    if (scene := present()) is None or scene.flow is None:
        raise ModelError(
            "der(...) is a derivative along the flow of an automaton or a loop, so only a claim, an output "
            "or a trigger can call it, and only during a run."
        )
    at = lambda x, t: replace(scene, x=x, t=t).call(function, "The argument of der")
    value, slope = jax.jvp(at, (scene.x, scene.t), (scene.flow(scene.x, scene.t), jnp.ones_like(scene.t)))
    # A norm has no derivative at 0, which must not refute a claim about a state that rests there.
    defined = lambda value, slope: jnp.where(jnp.isfinite(slope) | (value != 0), slope, 0.0)
    return jax.tree.map(defined, value, slope) if scene.is_claim else slope


def held(function: Callable[..., Any] | None = None) -> Any:
    """In a function of a `SampledLoop`: the value that another function had at the last sample.

    In the ideal loop it is the present value.

    Args:
        function: A function of (x), (x, t) or (x, t, p). Without one, the result is the state itself.

    Example:
        >>> when = lambda x: abs(sthybrid.held() - x) > 0.1 * abs(x)
        >>> loop = sthybrid.SampledLoop(plant=lambda x, u: u, control=lambda x: -x, when=when, state=1.0)
        >>> sthybrid.simulate(loop, t_end=0.95).samples
        11
    """
    if (scene := present()) is None or scene.last is None:
        raise ModelError("held(...) reads the last sample, so only a function of a loop can call it.")
    if function is not None and scene.stored and (value := scene.stored(function)) is not None:
        return value
    x, t = scene.last(scene.x, scene.t)
    return x if function is None else replace(scene, x=x, t=t).call(function, "The argument of held")
