"""What a person sees of compiling, and a setting that must cause none."""

import io
import sys
import threading

import sthybrid
from sthybrid.compiler import notice


def test_a_terminal_is_told_of_a_long_wait_and_the_line_is_erased(monkeypatch):
    written = threading.Event()

    class Terminal(io.StringIO):
        isatty = lambda self: True
        flush = lambda self: written.set()

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(notice, "_PATIENCE", 0.0)
    with notice.compiling():
        assert written.wait(60)
    _, text, blank, end = sys.stderr.getvalue().split("\r")
    assert (text[:9], blank, end) == ("Compiling", " " * len(text), "")


def test_setting_atol_compiles_nothing_and_takes_effect(forbid_compiling):
    model = sthybrid.load("impact-pendulum").replace(t_end=5)
    plain = sthybrid.simulate(model)
    forbid_compiling()
    assert sthybrid.simulate(model, atol=0.1).steps < plain.steps
