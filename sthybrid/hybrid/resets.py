"""What a reset may ask for besides the state: random draws, and which entries of its crossing fired."""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass

import jax.numpy as jnp

from sthybrid.base.errors import ModelError
from sthybrid.numerics.draws import draw
from sthybrid.numerics.precision import Array, Real


@dataclass
class _Jump:
    seed: Array
    j: Array
    fired: Array | None  # None unless the edge has a crossing
    draws: int = 0


_jump: contextvars.ContextVar[_Jump | None] = contextvars.ContextVar("jump", default=None)


@contextlib.contextmanager
def jumping(seed: Array, j: Array, fired: Array | None, first_draw: int = 0) -> Iterator[None]:
    """Trace a reset or a wait for jump number j of a run. Its draws are numbered from `first_draw`."""
    token = _jump.set(_Jump(seed, j, fired, first_draw))
    try:
        yield
    finally:
        _jump.reset(token)


def _draw(name: str, shape: int | tuple[int, ...], *numbers: Real) -> Array:
    """A standard draw. It depends on the seed, on j, and on its place among the draws of the reset."""
    if (jump := _jump.get()) is None:
        raise ModelError(
            f"{name} draws a new random number at each jump, so only a reset can call it, or an edge's "
            "after as a function of (x, t, p). To use the number elsewhere, let a reset store it in a "
            "state variable."
        )
    shape = jnp.broadcast_shapes((shape,) if isinstance(shape, int) else shape, *map(jnp.shape, numbers))
    drawn = draw(name, jump.seed, jump.j, jump.draws, shape)
    jump.draws += 1
    return drawn


def uniform(low: Real, high: Real, shape: int | tuple[int, ...] = ()) -> Array:
    """In a reset: a number from low to high, drawn anew at each jump. The setting `seed` fixes them all.

    Args:
        low, high: Numbers, or arrays for several independent draws.
        shape: That of an array of independent draws.

    Example:
        >>> jitter = sthybrid.Edge("on", "on", every=1, reset=lambda x: sthybrid.uniform(-0.1, 0.1))
    """
    return jnp.where(low <= high, low + (high - low) * _draw("uniform", shape, low, high), jnp.nan)


def normal(mean: Real, deviation: Real, shape: int | tuple[int, ...] = ()) -> Array:
    """In a reset: a Gaussian number, drawn anew at each jump. The setting `seed` fixes them all.

    Args:
        mean, deviation: Numbers, or arrays for several independent draws. The second is the standard
            deviation.
        shape: That of an array of independent draws.

    Example:
        >>> kick = sthybrid.Edge("on", "on", every=1, reset=lambda x: x + sthybrid.normal(0, 0.1))
    """
    return jnp.where(deviation >= 0, mean + deviation * _draw("normal", shape, mean, deviation), jnp.nan)


def exponential(mean: Real, shape: int | tuple[int, ...] = ()) -> Array:
    """In a reset: the wait for a Poisson arrival, drawn anew at each jump. The setting `seed` fixes them all.

    Args:
        mean: A number, or an array for several independent draws.
        shape: That of an array of independent draws.

    Example:
        >>> wait = sthybrid.Edge("on", "on", guard=lambda x: x <= 0, reset=lambda x: sthybrid.exponential(2))
    """
    return jnp.where(mean >= 0, mean * _draw("exponential", shape, mean), jnp.nan)


def fired() -> Array:
    """In the reset of a crossing that returns an array: True for the entries that have just crossed zero.

    Example:
        >>> reset = lambda v: jnp.where(sthybrid.fired(), 0.0, v)
        >>> spike = sthybrid.Edge("on", "on", crossing=lambda v: v - 1, direction="up", reset=reset)
    """
    if (jump := _jump.get()) is None or jump.fired is None:
        raise ModelError("Only the reset of an edge with a crossing can call fired().")
    return jump.fired
