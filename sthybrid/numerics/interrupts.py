"""Ctrl-C as a request to stop at the next safe point."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any


class _Deferring:
    """A signal handler that holds back the first KeyboardInterrupt of the handler that it replaces."""

    def __init__(self, replaced: Callable[..., Any]) -> None:
        self.replaced, self.requested = replaced, threading.Event()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.replaced(number, frame)
        except KeyboardInterrupt:
            if self.requested.is_set():
                raise
            self.requested.set()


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

    def interrupted(*done: Any) -> bool:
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
