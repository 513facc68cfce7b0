"""Held values that a loop stores at each sample.

`held(f)` usually evaluates f again at the state and the time of the last sample. That would not do for an f
with a step, such as sign(x) or t > 1. A sample often lies on the step, and only the jump knows the side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sthybrid.hybrid.scenes import Scene
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.tracing.switches import STEPS, may_switch
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun
from sthybrid.settings import is_traced


class Stored(NamedTuple):
    key: str
    traced: ClosedJaxpr  # of the leaves of (x, t, p)
    result: Any  # its shapes and types

    @classmethod
    def of(cls, scene: Callable[..., Scene], function: Callable[..., Any], *at: Any) -> "Stored | None":
        """None if the function has no step, or reads more than its arguments. `at` is an example of those."""
        tree, shapes = jax.tree.structure(at), [jnp.shape(leaf) for leaf in jax.tree.leaves(at)]
        call = lambda *leaves: scene(*jax.tree.unflatten(tree, leaves)).call(function, "The argument of held")
        traced, result = jax.make_jaxpr(call, return_shape=True)(
            *(jax.ShapeDtypeStruct(s, float) for s in shapes)
        )
        if any(map(is_traced, traced.consts)) or not may_switch(traced, STEPS):
            return None
        return cls(fingerprint(traced).digest, traced, result)

    def flat(self, *at: Any) -> tuple[Any, ...]:
        return tuple(jnp.asarray(leaf, float) for leaf in jaxpr_as_fun(self.traced)(*jax.tree.leaves(at)))

    def shaped(self, flat: tuple[Any, ...]) -> Any:
        """The function's value, from what `flat` gave."""
        forms, tree = jax.tree.flatten(self.result)
        return jax.tree.unflatten(tree, [x.astype(form.dtype) for x, form in zip(flat, forms, strict=True)])
