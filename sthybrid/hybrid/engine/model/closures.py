"""Tracers that the functions of an automaton close over, as further parameters.

A tracer lives only as long as its transformation, and the host may compile a loop long after that.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.settings import is_traced
from sthybrid.numerics.precision import Array, as_reals
from sthybrid.numerics.tracing.jaxprs import opened
from sthybrid.numerics.unstable import ClosedJaxpr, ShapedArray

_WORD = 2**32  # a longer integer is split, since a real number cannot hold all its digits


def tracers_in(traces: Sequence[ClosedJaxpr]) -> list[jax.Array]:
    """Each once."""
    return list({id(c): c for traced in traces for c in traced.consts if is_traced(c)}.values())


class Closure:
    """`numbers` are real arrays that hold the tracers. Together they go in front of p, and have `size`."""

    def __init__(self, tracers: Sequence[jax.Array]) -> None:
        self.numbers = [_to_reals(tracer) for tracer in tracers]
        ends = np.cumsum([0, *(own.size for own in self.numbers)]).tolist()
        self.size: int = ends[-1]
        self._places = {id(tracer): slice(*ends[k : k + 2]) for k, tracer in enumerate(tracers)}
        self._widened: dict[int, ClosedJaxpr] = {}  # by the id of a trace, so that equal ones stay so

    def widened(self, traced: ClosedJaxpr) -> ClosedJaxpr:
        """A function of (x, t, p, ...) or of p alone, as one of the longer p that closes over no tracer."""
        if id(traced) not in self._widened:
            function, tracers = opened(traced)
            shapes = list(traced.in_avals)
            place = min(2, len(shapes) - 1)
            shapes[place] = ShapedArray((self.size + shapes[place].size,), np.float64)

            def wider(*arguments: jax.Array) -> list[Array]:
                p = arguments[place]
                values = [_from_reals(p[self._places[id(tracer)]], tracer) for tracer in tracers]
                return function(*arguments[:place], p[self.size :], *arguments[place + 1 :], *values)

            self._widened[id(traced)] = jax.make_jaxpr(wider)(*shapes)
        return self._widened[id(traced)]


def _to_reals(value: jax.Array) -> Array:
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    elif jnp.iscomplexobj(value):
        value = jnp.stack([value.real, value.imag])
    elif _is_long(value):
        value = jnp.stack(jnp.divmod(value, _WORD))
    return as_reals(value)


def _from_reals(reals: jax.Array, like: Any) -> jax.Array:
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        words = reals.astype(np.uint32).reshape(*like.shape, len(reals) // math.prod(like.shape))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(like))
    if jnp.iscomplexobj(like):
        return jax.lax.complex(*reals.reshape(2, *like.shape)).astype(like.dtype)
    if _is_long(like):
        high, low = reals.astype(like.dtype).reshape(2, *like.shape)
        return high * _WORD + low
    return reals.reshape(like.shape)  # `opened` restores its type


def _is_long(value: jax.Array) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.integer)) and value.dtype.itemsize == 8
