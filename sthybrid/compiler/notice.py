"""Telling a person who waits that a model is being compiled."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from sthybrid.numerics.interrupts import is_compiling

_PATIENCE = 1.0  # seconds
_QUIET = 30.0  # a notebook keeps each line, so it gets no other for this many seconds
_TEXT = "Compiling the model. Later runs of it will start at once."
_last_told = -_QUIET


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Mark a block that compiles, so that a person who waits is told, and Ctrl-C can end it."""
    with contextlib.nullcontext() if is_compiling.get() else _telling():
        token = is_compiling.set(True)
        try:
            yield
        finally:
            is_compiling.reset(token)


@contextlib.contextmanager
def _telling() -> Iterator[None]:
    """After a second in this block, say so in a terminal or a notebook. A terminal's line is erased again."""
    stream = sys.stderr
    told = threading.Event()
    is_terminal = stream is not None and not stream.closed and stream.isatty()
    in_marimo = getattr(sys.modules.get("marimo"), "running_in_notebook", bool)()
    if not (is_terminal or in_marimo or "ipykernel" in sys.modules):
        yield
        return

    def tell() -> None:
        global _last_told
        if is_terminal or time.monotonic() > _last_told + _QUIET:
            _last_told = time.monotonic()
            told.set()
            print(f"\r{_TEXT}" if is_terminal else f"{_TEXT}\n", end="", file=stream, flush=True)

    timer = threading.Timer(_PATIENCE, tell)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if is_terminal and told.is_set():
            print(f"\r{' ' * len(_TEXT)}\r", end="", file=stream, flush=True)
