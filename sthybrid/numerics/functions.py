"""Users' functions: one calling convention, and tracing with errors that name the function."""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxprs_in_params

from sthybrid.errors import ModelError
from sthybrid.numerics.precision import warn_if_single
from sthybrid.settings import is_traced


def with_arguments(function: Callable[..., Any], what: str, most: int = 3) -> Callable[..., Any]:
    """`function` of (x), (x, t) or (x, t, p), as a function that takes all `most` arguments.

    An argument that has a default keeps it, so `lambda x, k=k: ...` means what it says. The exceptions are
    arguments named t and p in their own places.
    """
    if not callable(function):
        raise ModelError(f"{what} must be a function of (x), (x, t) or (x, t, p), not {function!r}.")
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return lambda *given: function(given[0])
    if any(argument.kind is argument.VAR_POSITIONAL for argument in arguments):
        return function
    count = 0
    for place, argument in enumerate(arguments):
        positional = argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        if positional and (
            argument.default is argument.empty or (place, argument.name) in ((1, "t"), (2, "p"))
        ):
            count = place + 1
    if count > most:
        raise ModelError(f"{what} takes {count} arguments; it may take (x), (x, t) or (x, t, p).")
    return lambda *given: function(*given[:count])


def trace(function: Callable[..., Any], what: str, *shapes: tuple[int, ...]) -> ClosedJaxpr:
    """The jaxpr of `function` on float64 arrays of these shapes, traced afresh. Call it in 64-bit mode."""
    try:
        traced = jax.make_jaxpr(lambda *args: function(*args))(
            *(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
        )
    except ModelError:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise ModelError(
            f"{what} asks Python for the truth of a JAX value. Write (a < b) & (b < c), | and ~ in place of "
            "chained comparisons, and, or and not, and jnp.where in place of if."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ModelError(f"{what} must use jax.numpy on its arguments, not numpy or math.") from error
    except Exception as error:
        raise ModelError(f"{what} raised {type(error).__name__}: {error}") from error
    for constant in traced.consts:
        warn_if_single(constant, f"A constant in {what}")
    return traced


def fingerprint(*traces: ClosedJaxpr) -> str:
    """A digest of what these traces compute, the numbers that they close over included.

    Compiled code is looked up by this rather than by the function, so a model whose function reads a
    variable that has since changed never runs stale code.
    """
    digest = hashlib.sha256()

    def absorb(jaxpr: Any) -> None:
        for constant in getattr(jaxpr, "consts", ()):
            digest.update(
                str(id(constant)).encode() if is_traced(constant) else np.asarray(constant).tobytes()
            )
        for equation in jaxpr.eqns:
            for operand in equation.invars:
                if hasattr(operand, "val"):
                    digest.update(np.asarray(operand.val).tobytes())
            for inner in _inner(equation.params):
                absorb(inner)

    for traced in traces:
        digest.update(str(traced).encode())
        absorb(traced)
    return digest.hexdigest()


def _inner(params: dict[str, Any]) -> list[Any]:
    """The jaxprs among an equation's parameters, with their constants where they have any."""
    closed = [value for value in params.values() if isinstance(value, ClosedJaxpr)]
    return closed or list(jaxprs_in_params(params))
