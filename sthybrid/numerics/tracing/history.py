"""How a value was computed, so that rounding errors can be followed with their signs.

In a step of Newton's method, i - f(i)/f'(i), an error in i arrives by two paths and cancels. A bound that
adds the sizes of the two doubles at every step, and after forty steps it would excuse any error at all. So
here each operation makes a trial error of its own size, and the derivatives carry these forward, signs
included. That is stochastic arithmetic, to first order. A trial error is a vector in the plane with a
pseudo-random direction, since a sum of those seldom comes near zero by chance.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import MOVES

if TYPE_CHECKING:
    from sthybrid.numerics.tracing.rounding import Rounded

_FINITE_SLOPES = {"add", "sub", "neg", "mul", "div", "exp", "sin", "cos", "select_n", "pick", *MOVES}


class History:
    """A value is `function` of the values of `operands`, each of which is a `rounding.Rounded`.

    `label` starts with the name of the operation, and tells it from others on the same operands. The
    operation makes an error of the size `own`. `paths` counts the ways by which errors reach the value since
    their bound was last limited, with `spread` ways through this operation.
    """

    def __init__(
        self,
        function: Callable[..., Array],
        operands: Sequence["Rounded"],
        label: tuple[object, ...],
        own: Array | None,
        spread: float = 1.0,
    ) -> None:
        self._function = function
        self._operands = operands
        self._label = label
        self._own = own
        self._inexact = [place for place, operand in enumerate(operands) if operand.magnitude is not None]
        self.before: list[History] = [operand.history for operand in operands if operand.history]
        inputs = len(self._inexact) - len(self.before)
        self.paths: float = spread * (inputs + sum(history.paths for history in self.before))
        self.trial: Any = None
        self.seed = 0

    def trial_error(self) -> Array:
        """Its length, in units of EPS. Nothing is traced until this is asked for."""
        waiting = [self]  # a long chain would overflow Python's stack
        while waiting:
            if unknown := [history for history in waiting[-1].before if history.trial is None]:
                waiting += unknown
            elif (history := waiting.pop()).trial is None:
                history.follow()
        return jnp.abs(self.trial).sum(axis=0)

    def follow(self) -> None:
        # The directions depend on the formula alone, so each trace of it gives the same numbers.
        self.seed = zlib.crc32(repr([self._label, *map(_seed_of, self._operands)]).encode())
        random = np.random.default_rng(self.seed)
        values = [operand.value for operand in self._operands]

        def turned(size: Any, shape: tuple[int, ...]) -> Array:
            angle = random.uniform(0, 2 * np.pi, shape)
            return np.stack([np.cos(angle), np.sin(angle)]) * size

        def of_inexact(*moved: Array) -> Array:
            new = dict(zip(self._inexact, moved, strict=True))
            return self._function(*(new.get(place, value) for place, value in enumerate(values)))

        def error_of(operand: "Rounded", value: Array) -> Array:
            error = operand.history.trial if operand.history else turned(operand.magnitude, value.shape)
            return error.astype(value.dtype)

        at = [jnp.asarray(values[place]) for place in self._inexact]
        errors = [error_of(self._operands[k], value) for k, value in zip(self._inexact, at, strict=True)]
        try:
            trial = jax.vmap(lambda *errors: jax.jvp(of_inexact, at, list(errors))[1])(*errors)
        except (NotImplementedError, TypeError, ValueError):  # it has no derivative
            trial = jnp.zeros((2, *jnp.shape(of_inexact(*at))))
        # An infinite slope, as of sqrt at 0, says nothing about the size of the error.
        if self._label[0] not in _FINITE_SLOPES:
            trial = jnp.where(jnp.isfinite(trial), trial, 0.0)
        self.trial = trial if self._own is None else trial + turned(self._own, trial.shape[1:])


def _seed_of(operand: "Rounded") -> int:
    if operand.history:
        return operand.history.seed
    is_number = isinstance(operand.value, (int, float, np.ndarray, np.generic))
    return zlib.crc32(np.asarray(operand.value).tobytes()) if is_number else 0
