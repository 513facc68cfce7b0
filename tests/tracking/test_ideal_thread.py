"""The thread that compiles the ideal flow."""

import threading

import pytest

from sthybrid import ModelError, load, simulate
from sthybrid.tracking import ideal


def test_a_refused_run_leaves_no_thread_behind(monkeypatch):
    has_returned, threads = threading.Event(), []

    def slow_flow(*_):
        threads.append(threading.current_thread())
        has_returned.wait(0.3)

    monkeypatch.setattr(ideal, "ideal_flow", slow_flow)
    with pytest.raises(ModelError, match="no closed form"):
        simulate(load("paper"), trigger="event", route="closed-form")
    alive = [thread.is_alive() for thread in threads]
    has_returned.set()
    assert alive == [False]
