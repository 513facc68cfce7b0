"""Held values that a loop stores at each sample.

`held(f)` usually evaluates f again at the state and the time of the last sample. That would not do for two
kinds of f:

- one with a step, like sign(x) or t > 1. Samples often lie on the step, and only the jump knows its side.
- one that reads a parameter, which `resume` may change between two samples.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sthybrid.core.scenes import Scene
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import opened
from sthybrid.numerics.tracing.switches import STEPS, may_switch
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun, needed_arguments


class HeldValue(NamedTuple):
    key: str
    traced: ClosedJaxpr  # of the leaves of (x, t, p)
    result: Any  # its shapes and types

    @classmethod
    def of(
        cls, scene: Callable[..., Scene], function: Callable[..., Any], x: Any, t: Array, p: Any
    ) -> "HeldValue | None":
        """None if the function need not be stored, or cannot be since it also reads the present."""
        leaves, tree = jax.tree.flatten((x, t, p))
        first_parameter = len(jax.tree.leaves((x, t)))
        shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), float) for leaf in leaves]
        call = lambda *leaves: scene(*jax.tree.unflatten(tree, leaves)).call(function, "The argument of held")
        traced, result = jax.make_jaxpr(call, return_shape=True)(*shapes)
        # A function may also take parameters from the one around it, as `lambda x: p["r"] - x` does.
        with_outer, outer = opened(traced)
        if outer:
            places = {id(leaves[k]): k for k in range(first_parameter, len(leaves))}
            if any(id(tracer) not in places for tracer in outer):
                return None
            closed = lambda *own: with_outer(*own, *(own[places[id(tracer)]] for tracer in outer))
            traced = jax.make_jaxpr(closed)(*shapes)
        reads_parameters = any(needed_arguments(traced, [True] * len(traced.out_avals))[first_parameter:])
        if not (reads_parameters or may_switch(traced, STEPS)):
            return None
        return cls(fingerprint(traced).digest, traced, result)

    def flat(self, *at: object) -> tuple[Array, ...]:
        return tuple(jnp.asarray(leaf, float) for leaf in jaxpr_as_fun(self.traced)(*jax.tree.leaves(at)))

    def shaped(self, flat: tuple[Array, ...]) -> Any:
        """The function's value, from what `flat` gave."""
        forms, tree = jax.tree.flatten(self.result)
        return jax.tree.unflatten(tree, [x.astype(form.dtype) for x, form in zip(flat, forms, strict=True)])
