"""Compiled functions, made once and found again by a key."""

import contextlib
import contextvars
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced
from sthybrid.compiler import disk_cache
from sthybrid.compiler.machine_code import MachineCode, llvm
from sthybrid.compiler.native import compile_for
from sthybrid.compiler.notice import compiling
from sthybrid.compiler.programs.assembly import Unfit
from sthybrid.compiler.programs.program import Program, written
from sthybrid.numerics.tracing.mistakes import UNSUPPORTED
from sthybrid.numerics.unstable import default_device, in_plain_primitives

T = TypeVar("T")
_MOST_KERNELS = 256
_MOST_STORED_DATA = 1e6  # bytes. A program with more is written again sooner than it is read from the disk.
_xla_reasons: contextvars.ContextVar[list[str]] = contextvars.ContextVar("xla_reasons")


@contextlib.contextmanager
def noting_compilers() -> Iterator[Callable[[], dict[str, Any]]]:
    """The function that gives a result's `compiler` and `compiler_reason`, for the kernels called so far."""
    outer, reasons = _xla_reasons.get([]), list[str]()
    token = _xla_reasons.set(reasons)
    try:
        yield lambda: {"compiler": "xla" if reasons else "llvm", "compiler_reason": next(iter(reasons), None)}
    finally:
        _xla_reasons.reset(token)
        outer += reasons[:1]


class Kernel:
    """A function of PyTrees of arrays, compiled for each set of shapes that it meets.

    It becomes a program if it can. Otherwise XLA compiles it, unless it `needs_program`: then a call raises
    Unfit.
    """

    def __init__(
        self, key: Hashable, build: Callable[[], Callable[..., Any]], vectorises: bool, needs_program: bool
    ) -> None:
        self._key, self._build, self._vectorises = key, build, vectorises
        self._needs_program = needs_program
        self._compiled: dict[Hashable, Translated | Callable[..., Any]] = {}
        self._lock = threading.Lock()

    @cached_property
    def traceable(self) -> Any:
        """The function for use inside another that is being traced."""
        return jax.jit(self._build())

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        if not all(type(leaf) is np.ndarray for leaf in leaves):
            if any(map(is_traced, leaves)):
                return self.traceable(*arguments)
            leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        compiled = self._for(leaves, tree)
        if isinstance(compiled, Translated):
            return compiled.tree.unflatten(compiled.code(leaves))
        return compiled(leaves)

    def program(self, *examples: Any) -> "Translated | None":
        """What a call with arguments like these runs, or None if that is XLA's."""
        leaves, tree = jax.tree.flatten(examples)
        compiled = self._for(list(map(np.asarray, leaves)), tree)
        return compiled if isinstance(compiled, Translated) else None

    def _for(self, leaves: list[Any], tree: Any) -> "Translated | Callable[..., Any]":
        signature = (tree, *((leaf.shape, leaf.dtype) for leaf in leaves))
        with self._lock:
            if (compiled := self._compiled.get(signature)) is None:
                shapes = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves])
                compiled = self._compiled[signature] = self._compile(signature, shapes)
        return compiled

    def _compile(self, signature: Any, shapes: tuple[Any, ...]) -> "Translated | Callable[..., Any]":
        with compiling(), _in_plain_words():
            found = as_program((self._key, repr(signature)), lambda: self.traceable, shapes)
        if isinstance(found, Translated):
            if self._vectorises:
                found.code.vectorise_too()
            return found
        if self._needs_program:
            return partial(_refuse, found)

        @cache
        def compiled_for(device: object) -> Callable[..., Any]:
            """The present default device, which is another inside a call back from XLA."""
            with compiling(), _in_plain_words():
                return disk_cache.through(self._key, signature, lambda: compile_for(self.traceable, shapes))

        def through_xla(leaves: list[Any]) -> Any:
            if not (reasons := _xla_reasons.get([])):
                reasons.append(found)
            return compiled_for(default_device())(*signature[0].unflatten(leaves))[0]

        compiled_for(default_device())
        return through_xla


@contextlib.contextmanager
def _in_plain_words() -> Iterator[None]:
    """Turn JAX's errors about what it cannot do into a ModelError."""
    try:
        yield
    except (ValueError, NotImplementedError, TypeError) as error:
        for pattern, text in UNSUPPORTED.items():
            if re.search(pattern, str(error)):
                raise ModelError(text) from error
        raise


def _refuse(reason: str, leaves: list[np.ndarray]) -> NoReturn:
    raise Unfit(reason)


class Translated(NamedTuple):
    code: MachineCode
    tree: Any  # of the results


def as_program(
    key: Hashable,
    build: Callable[[], Callable[..., Any]],
    examples: tuple[Any, ...],
    *,
    is_linked: bool = False,
    is_shared: bool = False,
) -> Translated | str:
    """`build()` as a program for arguments like these, or else the reason why it cannot be one."""

    def write() -> tuple[Program, Any] | str:
        traced, tree = in_plain_primitives(build(), examples)
        try:
            return written(traced, is_linked=is_linked), tree
        except Unfit as reason:
            return str(reason)

    def small(found: Any) -> Any:
        if isinstance(found, tuple) and sum(a.nbytes for a in found[0].data.values()) > _MOST_STORED_DATA:
            raise ValueError("It is not worth storing.")
        return found

    try:
        llvm()
        found = disk_cache.data_through(("program", key), write, small)
        return found if isinstance(found, str) else Translated(MachineCode(found[0], is_shared), found[1])
    except Unfit as reason:
        return str(reason)


_kernels: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def kernel(
    key: Hashable,
    build: Callable[[], Callable[..., Any]],
    *,
    vectorises: bool = False,
    needs_program: bool = False,
) -> Kernel:
    """The compiled form of `build()`, a function of arrays. `key` must determine what it computes.

    One that runs for every step of a run repays the time that it takes to vectorise it.
    """
    return _found(key, lambda: Kernel(key, build, vectorises, needs_program))


def remembered(key: Hashable, make: Callable[[], T]) -> T:
    """`make()`, which `key` determines, kept in memory like a kernel."""
    lock, once = _found(key, lambda: (threading.Lock(), cache(make)))
    with lock:
        return once()


def _found(key: Hashable, make: Callable[[], T]) -> T:
    with _lock:
        if key not in _kernels:
            _kernels[key] = make()
            if len(_kernels) > _MOST_KERNELS:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        return _kernels[key]
