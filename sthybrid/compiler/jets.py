"""Numbers together with their derivatives along a few directions, in a form that the host can hold.

A *jet* is an array whose first axis has the value and then the derivatives, which are its *parts*. Whatever
is linear, such as picking or joining entries, can be done to all the parts alike.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from sthybrid.compiler.kernels import kernel

Jet: TypeAlias = np.ndarray
# It takes a dictionary of real arrays and then any PyTrees. It returns a PyTree of real arrays, and any
# other. Only the first argument and the first result have derivatives.
Stage: TypeAlias = Callable[..., tuple[Any, Any]]


class Form(NamedTuple):
    """What the parts of a jet are.

    A jet has one direction for each order, and part k is the derivative along each direction whose bit is set
    in k. So part 3 is the mixed derivative along the first two. But one of order 1 may be *wide*: it then has
    a part for each of many directions.
    """

    order: int
    width: int = 1

    @property
    def is_wide(self) -> bool:
        return self.width > 1

    @property
    def parts(self) -> int:
        return 1 + self.width if self.is_wide else 2**self.order

    def order_of(self, part: int) -> int:
        return min(part, 1) if self.is_wide else part.bit_count()

    def sources_of(self, part: int) -> list[int]:
        """The derivatives of which this part is a derivative in its turn."""
        return [] if self.is_wide else [lower for lower in range(1, part) if lower & part == lower]

    def constant(self, value: np.ndarray | float) -> Jet:
        jet = np.zeros((self.parts, *np.shape(value)))
        jet[0] = value
        return jet

    def unknown(self, value: np.ndarray | float) -> Jet:
        """A value whose derivatives are NaN."""
        jet = self.constant(value)
        jet[1:] = np.nan
        return jet

    def through(
        self,
        key: Hashable,
        build: Callable[[], Stage],
        moving: Mapping[str, Jet],
        *fixed: object,
        needs_program: bool = False,
    ) -> tuple[list[Any], Any]:
        """The two results of the stage `build()`, which `key` determines. The first comes in its parts."""
        lifted = _on_directions if self.is_wide else _on_parts
        compiled = kernel(
            (lifted.__name__, key), lambda: partial(lifted, build()), needs_program=needs_program
        )
        picked = lambda k: {name: jet[k, ...] for name, jet in moving.items()}
        if not self.is_wide:
            return _on_host(compiled(list(map(picked, range(self.parts))), *fixed))
        (value, tangents), other = _on_host(compiled(picked(0), picked(np.s_[1:]), *fixed))
        leaves, tree = jax.tree.flatten(tangents)
        return [value, *(jax.tree.unflatten(tree, own) for own in zip(*leaves, strict=True))], other


def undefined_with_value(jet: Jet) -> Jet:
    """An entry that is NaN has the derivative NaN, at every order."""
    return np.where(np.isnan(jet[0]), np.nan, jet) if len(jet) > 1 else jet


def _on_parts(stage: Stage, parts: Sequence[Any], *fixed: object) -> tuple[list[Any], Any]:
    """The second half of the parts is the tangent of the first half."""
    if len(parts) == 1:
        moved, other = stage(parts[0], *fixed)
        return [moved], other
    half = len(parts) // 2
    lower = lambda parts: _on_parts(stage, parts, *fixed)
    values, tangents, other = jax.jvp(lower, (parts[:half],), (parts[half:],), has_aux=True)
    return values + tangents, other


def _on_directions(stage: Stage, value: Any, tangents: Any, *fixed: object) -> tuple[list[Any], Any]:
    along = lambda tangent: _on_parts(stage, [value, tangent], *fixed)
    return jax.vmap(along, out_axes=([None, 0], None))(tangents)


def _on_host(results: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
    """Those of a program are NumPy's already."""
    return (
        jax.tree.map(np.asarray, results)
        if isinstance(jax.tree.leaves(results[0])[0], jax.Array)
        else results
    )
