"""Ctrl-C as a request to stop at the next safe point."""

import contextlib
import contextvars
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from types import FrameType
from typing import TypeVar

T = TypeVar("T")
is_compiling = contextvars.ContextVar("is_compiling", default=False)
_may_abandon = contextvars.ContextVar("may_abandon", default=False)
_noted: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("noted")


class _Abandoned(KeyboardInterrupt):
    """Ctrl-C has come during a compilation, which has no safe point to wait for."""


class _Deferring:
    """A signal handler that holds back the first KeyboardInterrupt of the handler that it replaces."""

    def __init__(self, replaced: Callable[[int, FrameType | None], object]) -> None:
        self.replaced = replaced
        self.requested = threading.Event()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.replaced(number, frame)
        except KeyboardInterrupt:
            if self.requested.is_set():
                raise
            self.requested.set()
            if _may_abandon.get() and is_compiling.get():
                raise _Abandoned from None


def waited_for(function: Callable[..., T], *arguments: object) -> T:
    """A long call of a compiler. Python hears Ctrl-C only between calls, so another thread makes this one."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(function, *arguments).result()
    finally:
        pool.shutdown(wait=False)


@contextlib.contextmanager
def abandonable() -> Iterator[None]:
    """Inside `deferred_interrupt`: a block that is left at once if Ctrl-C finds it compiling."""
    token = _may_abandon.set(True)
    try:
        yield
    except _Abandoned:
        pass
    finally:
        _may_abandon.reset(token)


@contextlib.contextmanager
def noting_interrupts() -> Iterator[threading.Event]:
    """An event that is set if a `deferred_interrupt` in this block has held back a KeyboardInterrupt."""
    token = _noted.set(event := threading.Event())
    try:
        yield event
    finally:
        _noted.reset(token)


@contextlib.contextmanager
def deferred_interrupt(progress: Callable[..., None] | None = None) -> Iterator[Callable[..., bool]]:
    """The function `interrupted(*done)`, which tells `progress` what is done and says whether to stop.

    It says so from the first Ctrl-C on, or once `progress` has raised KeyboardInterrupt. A second Ctrl-C
    raises as usual. A program's own handler, such as a notebook's, still runs, and decides what counts.
    """
    handler = found = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread():
        handler = found = None
    elif callable(found) and not isinstance(found, _Deferring):
        signal.signal(signal.SIGINT, handler := _Deferring(found))
    requested = handler.requested if isinstance(handler, _Deferring) else threading.Event()

    def interrupted(*done: object) -> bool:
        try:
            if done and progress is not None:
                progress(*done)
        except KeyboardInterrupt:
            if requested.is_set():
                raise
            requested.set()
        return requested.is_set()

    try:
        yield interrupted
    finally:
        if handler is not found:
            signal.signal(signal.SIGINT, found)
        if requested.is_set():
            _noted.get(requested).set()
