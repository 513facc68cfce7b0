"""Keys for compiled code. Two things with equal keys compute the same.

What cannot be read, such as the Python function behind a callback, is known by its identity. A key that holds
an identity means nothing to another process, so its code is never kept on the disk.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.settings import is_traced
from sthybrid.numerics.precision import Array
from sthybrid.numerics.unstable import JAX_FUNCTIONS, ClosedJaxpr, Jaxpr, JaxprEqn, Literal, apply, source_of

# The highest derivative that is taken of a model: the third of an objective, and one more under jax.grad.
_HIGHEST_ORDER = 4
_LIBRARIES = ("diffrax", "equinox", "lineax", "optimistix", "jax")
# The derivative rules in these folders read nothing but their arguments.
_FIXED_RULES = (str(Path(__file__).parents[1]), *JAX_FUNCTIONS)


class _Identity:
    """Equal only for one and the same object. It keeps that object alive, so no other can take its place."""

    def __init__(self, target: object) -> None:
        self._target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._target is other._target

    def __hash__(self) -> int:
        return id(self._target)


class Key(NamedTuple):
    digest: str  # of all that could be read; the same in every process
    identities: tuple[_Identity, ...]  # of the rest


def is_portable(key: Hashable) -> bool:
    """Whether a key, or a nest of tuples that holds keys, means the same in another process."""
    if isinstance(key, tuple):
        return all(map(is_portable, key))
    return isinstance(key, str | int | float | None)


def fingerprint(*things: object) -> Key:
    """The key of traced functions, Diffrax solvers and plain data.

    That of a function covers the numbers that it closes over and its custom derivatives. A closed-over tracer
    counts as an argument.
    """
    return next(fingerprints(things))


def fingerprints(*things: object) -> Iterator[Key]:
    """The key of the first thing, that of the first two, and so on."""
    reader = _Reader()
    for thing in things:
        reader.read(thing, _HIGHEST_ORDER)
        yield Key(reader.digest.hexdigest(), tuple(reader.identities))


class _Reader:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.identities: list[_Identity] = []
        self._tracers: dict[int, int] = {}

    def read(self, value: Any, orders: int) -> None:
        """Take in `value`, and that many orders of any custom derivatives in it."""
        if isinstance(value, str | int | float | None):
            self._write(value)
        elif isinstance(value, ClosedJaxpr | Jaxpr):
            self._read_jaxpr(value, orders)
        elif isinstance(value, tuple | list):
            self._write(type(value).__name__, len(value))
            for entry in value:
                self.read(entry, orders)
        elif is_traced(value):
            self._write("tracer", value.aval, self._tracers.setdefault(id(value), len(self._tracers)))
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._write(value.dtype, value.shape)
            array: Any = value
            is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            self.digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
            self.read((type(value), *fields), orders)
            if not _in_library(type(value)):  # its methods may read more than its fields
                self.identities.append(_Identity(value))
        else:
            self._read_object(value)

    def _read_object(self, value: Any) -> None:
        if _in_library(value):
            self._write(value.__module__, value.__qualname__)
        elif (callable(value) and not _in_library(type(value))) or " at 0x" in repr(value):
            self.identities.append(_Identity(value))
            # So that another process can at least tell whether it has the same source.
            if code := getattr(value, "__code__", None):
                self._write(code.co_code, [c for c in code.co_consts if isinstance(c, int | float | str)])
        else:
            self._write(value)

    def _write(self, *parts: object) -> None:
        self.digest.update(repr(parts).encode())

    def _read_jaxpr(self, traced: Any, orders: int) -> None:
        jaxpr = getattr(traced, "jaxpr", traced)
        numbers: dict[Hashable, int] = {}

        def variables(listed: Any) -> None:
            self._write(len(listed))
            for variable in listed:
                if isinstance(variable, Literal):
                    self.read(variable.val, orders)
                self._write(
                    _spelled(variable.aval),
                    isinstance(variable, Literal) or numbers.setdefault(variable, len(numbers)),
                )

        self.read(getattr(traced, "consts", ()), orders)
        variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self._write(name := equation.primitive.name)
            variables([*equation.invars, *equation.outvars])
            if name in ("custom_jvp_call", "custom_vjp_call"):
                self.read(equation.params["call_jaxpr"], orders)
                self._read_rule(equation, orders)
            else:
                self.read(sorted(equation.params.items()), orders)
        variables(jaxpr.outvars)

    def _read_rule(self, equation: JaxprEqn, orders: int) -> None:
        """JAX traces a custom derivative on first use, so it is used here, and what it computes is read."""
        name, file = source_of(equation.params.get("jvp_jaxpr_fun"))
        if file.startswith(_FIXED_RULES) or not orders:
            self._write(name)
            return
        try:
            derivative = _derivative(equation)
        except Exception as error:  # if the run needs this derivative, it raises the error again
            self._write(type(error).__name__)
            return
        self.read(derivative, orders - 1)
        if any(isinstance(constant, np.ndarray) for constant in derivative.consts):
            # JAX keeps the rule with the user's own array, which may yet be changed in place.
            self.identities.append(_Identity(equation))


@functools.lru_cache(1024)
def _spelled(aval: Hashable) -> str:
    return repr(aval)


def _in_library(value: object) -> bool:
    """Whether this is a class or a function that its name determines."""
    module = getattr(value, "__module__", None) or ""
    name = getattr(value, "__qualname__", "<")
    return module.partition(".")[0] in _LIBRARIES and "<" not in name


def _derivative(equation: JaxprEqn) -> ClosedJaxpr:
    avals: list[Any] = [variable.aval for variable in equation.invars]
    is_real = lambda value: jnp.issubdtype(value.dtype, jnp.inexact)
    places = [k for k in range(equation.params.get("num_consts", 0), len(avals)) if is_real(avals[k])]

    def derivative(*operands: Array) -> object:
        def function(*reals: Array) -> list[Array]:
            given = dict(enumerate(operands)) | dict(zip(places, reals, strict=True))
            return list(filter(is_real, apply(equation, list(given.values()))))

        reals = [operands[k] for k in places]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, reals, [jnp.negative(real) for real in reals])
        results, pull_back = jax.vjp(function, *reals)
        return pull_back([jnp.negative(result) for result in results])

    return jax.make_jaxpr(derivative)(*(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals))
