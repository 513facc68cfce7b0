"""Compiled functions, made once and found again by a key."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from sthybrid.settings import is_traced

# XLA turns a loop into one native function only if its arrays are smaller than this many bytes. Other
# loops pay for a dispatch at every operation, which is most of their time when the state is small.
_OPTIONS = {"xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=1000000000"}
_MOST_KERNELS = 128

_kernels: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()
_lock = threading.RLock()


def kernel(key: Hashable, build: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
    """The compiled form of `build()`, a function of arrays. `key` must determine what it computes."""
    with _lock:
        if key not in _kernels:
            _kernels[key] = _compile(build())
            if len(_kernels) > _MOST_KERNELS:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        return _kernels[key]


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    outermost = jax.jit(function, compiler_options=_OPTIONS)

    def call(*args: Any) -> Any:
        # JAX takes compiler options only at the top level.
        return (function if any(map(is_traced, jax.tree.leaves(args))) else outermost)(*args)

    return call
