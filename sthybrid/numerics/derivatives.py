"""Reverse-mode derivatives of loops of unknown length."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero


def in_both_modes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of real arrays that JAX can differentiate only forwards work under jax.grad too.

    Its tangent is written as Jacobian times input, which JAX can transpose. The Jacobian is found in forward
    mode, at the cost of one tangent for each entry of the arguments that vary.
    """
    wrapped = jax.custom_jvp(function)

    def tangent(arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        varying = tuple(k for k, part in enumerate(tangents) if not isinstance(part, SymbolicZero))
        jacobians, value = jax.jacfwd(lambda *at: (function(*at),) * 2, varying, has_aux=True)(*arguments)

        def push(leaf: Any, blocks: tuple[Any, ...]) -> Any:
            parts = [
                jnp.tensordot(block, tangents[k], tangents[k].ndim)
                for block, k in zip(blocks, varying, strict=True)
            ]
            return sum(parts[1:], parts[0])

        return value, jax.tree.map(push, value, jacobians)

    wrapped.defjvp(tangent, symbolic_zeros=True)
    return wrapped
