"""Compiled kernels on disk, so that a second process neither traces nor compiles them.

JAX's own persistent cache is a process-wide setting and is looked up only after tracing, which is a third of
the cost. This one is on when the environment variable STHYBRID_CACHE names a folder, as the command line
arranges. Its files are machine code, so a folder that anyone else can write to is not used.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
import platform
import sys
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.stages import Compiled

from sthybrid.base.version import IMPORTED_SOURCE, source_digest
from sthybrid.compiler.processor import processor
from sthybrid.files.writing import write_atomically
from sthybrid.numerics.keys import is_portable
from sthybrid.numerics.unstable import deserialised, serialised

_MOST_BYTES = 200e6
_SUFFIX = ".sthybrid-kernel"
T = TypeVar("T")


def through(key: Hashable, signature: Hashable, make: Callable[[], Compiled]) -> Compiled:
    """The compiled function for this key and these shapes: from the cache, or made and stored there."""
    return _through(key, signature, make, _packed, deserialised)


def data_through(key: Hashable, make: Callable[[], T], pack: Callable[[T], object] = lambda data: data) -> T:
    """The same for anything that can be pickled. It is not stored if `pack` raises."""
    return _through(key, None, make, pack, lambda data: data)


def _through(
    key: Hashable,
    signature: Hashable,
    make: Callable[[], T],
    pack: Callable[[T], object],
    unpack: Callable[[Any], T],
) -> T:
    if not is_portable(key) or (folder := _folder()) is None or not _is_unchanged(len(sys.modules)):
        return make()
    try:
        machine = _machine()
    except (ImportError, OSError):  # the processor is unknown, and code for another could crash it
        return make()
    digest = hashlib.sha256(repr((key, signature, _AT_IMPORT, machine)).encode()).hexdigest()
    path = folder / (digest + _SUFFIX)
    # Whatever is wrong with an entry or the disk, compiling afresh gives the same answer.
    with contextlib.suppress(Exception):
        return unpack(_load(path))
    made = make()
    with contextlib.suppress(Exception):
        _store(path, pack(made))
    return made


def _folder() -> Path | None:
    if not (name := os.environ.get("STHYBRID_CACHE")):
        return None
    try:
        os.makedirs(name, mode=0o700, exist_ok=True)
        status = os.stat(name)
    except OSError:
        return None
    if hasattr(os, "getuid"):  # Windows has neither owners nor modes of this kind
        is_foreign = status.st_uid != os.getuid()
        others_may_write = status.st_mode & 0o022
        if is_foreign or others_may_write:
            return None
    return Path(name)


def _load(path: Path) -> object:
    content = path.read_bytes()
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        raise ValueError("damaged")
    path.touch()  # `_store` evicts the entries that have lain unused longest
    return pickle.loads(content[32:])


def _packed(compiled: Compiled) -> object:
    text = compiled.as_text()
    if text is None or "custom-call" in text:
        raise ValueError("LAPACK and callbacks are set up while tracing, which loading would skip.")
    return serialised(compiled)


def _store(path: Path, data: object) -> None:
    content = pickle.dumps(data)
    write_atomically(path, hashlib.sha256(content).digest() + content)
    total = 0
    for entry in sorted(path.parent.glob(f"*{_SUFFIX}"), key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > _MOST_BYTES:
            entry.unlink()


@functools.cache
def _is_unchanged(modules: int) -> bool:
    """Whether sthybrid and the libraries on the disk are still those of the first import.

    The disk is read again only when the number of `modules` in this process has changed.
    """
    return (source_digest(), _library_stamps()) == _AT_IMPORT


def _library_stamps() -> list[tuple[str, int, int]]:
    names = ("jax", "jaxlib", "diffrax", "equinox", "optimistix", "lineax", "numpy", "llvmlite")
    files = [Path(spec.origin) for spec in map(importlib.util.find_spec, names) if spec and spec.origin]
    return [(str(file), file.stat().st_mtime_ns, file.stat().st_size) for file in files]


# Modules are imported on first use. So once the disk differs from this, the process may hold a mixture of old
# and new code, and it leaves the cache alone.
_AT_IMPORT = IMPORTED_SOURCE, _library_stamps()


@functools.cache
def _machine() -> tuple[object, ...]:
    """All else that machine code depends on: the flags of JAX and XLA, Python and the processor."""
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    return flags, platform.node(), processor(), sys.version, jax.__version__, jax.default_backend()
