"""Rows of automata and loops that are made many to a call, against `simulate`."""

import pytest

import sthybrid
from sthybrid.modelfiles.loading import build
from sthybrid.modelfiles.reading import parse
from sthybrid.studies import runner

SHOT = """kind = "automaton"
parameters = { drag = 0.1, speed = 5, period = 0.3 }
state = { h = 1, v = "speed", ticks = 0 }
modes.up.flow = { h = "v", v = "-9.81 - drag*v*abs(v)" }
edges = [
    { from = "up", to = "up", crossing = "h", stop = true, name = "ground" },
    { from = "up", to = "up", every = "period", reset = { ticks = "ticks + 1" } },
]
run.t_end = 1.2
"""
SWITCH = """kind = "automaton"
state = { x = 0 }
modes = { a.flow = { x = "1" }, b.flow = { x = "-1" } }
edges = [{ from = "a", to = "b", guard = "x >= 1" }, { from = "b", to = "a", guard = "x >= top" }]
parameters.top = 2
run.t_end = 3
"""


LOOP = """kind = "loop"
parameters = { k = 1, h = 0.25 }
state.x = 1
plant.x = "u"
control.u = "-k*x"
claims.falls = "der(x^2) <= 0"
run.t_end = 2
[sampling]
"""


def checked(model, monkeypatch, **grid):
    """The rows, which must be those of `simulate` to the last bit, and how many were made one by one."""
    alone, one = [], runner.Runner._one
    monkeypatch.setattr(runner.Runner, "_one", lambda *given: alone.append(1) or one(*given))
    rows, count = sthybrid.sweep(model, grid=grid).rows, len(alone)
    monkeypatch.setattr(runner.Runner, "_enter_batches", lambda *_: None)
    assert rows == sthybrid.sweep(model, grid=grid).rows
    return rows, count


@pytest.mark.parametrize(
    "grid",
    [
        {"drag": [0, 0.1, 0.5], "h": [0.1, 1, 5]},
        {"speed": [1, 4, 9], "period": [0.1, 0.25]},
        {"t0": [0, 0.5], "t_end": [0.5, 3], "rtol": [1e-6, 1e-9], "atol": [0, 1e-6]},
        {"solver": ["taylor", "tsit5"], "max_step": [0.01, 1], "v": [0, 9]},
    ],
    ids=" ".join,
)
def test_no_ordinary_row_needs_a_call_of_its_own(grid, monkeypatch):
    rows, alone = checked(build(parse(SHOT)), monkeypatch, **grid)
    assert alone == 0 and {row["status"] for row in rows} == {"finished", "stopped"}


def test_rows_that_are_refused_cut_short_or_of_another_order(monkeypatch):
    grid = {"period": [-1, 1e-4, 0.3], "t_end": [-1, 1], "max_steps": [3, 10**6], "rtol": [1e-9, 1e-13]}
    rows, _ = checked(build(parse(SHOT)), monkeypatch, **grid)
    assert {row["status"] for row in rows} == {"finished", "refused", "max_steps"}


@pytest.mark.parametrize(
    ("model", "grid", "words"),
    [
        (lambda: build(parse(SWITCH)), {"top": [1, 2, 3]}, "chattering"),
        (
            lambda: build(
                parse(SWITCH.replace('"a", guard', '"c", guard').replace("b.flow", "c = {}, b.flow"))
            ),
            {"top": [1, 2]},
            "lasted no time",
        ),
        (
            lambda: sthybrid.load("impact-pendulum").replace(t_end=1),
            {"x": [-0.2, 1], "v": [-1, 1]},
            "without firing",
        ),
        (lambda: sthybrid.load("bouncing-ball").replace(t_end=3), {"e": [0.3, 0.9]}, ""),
    ],
    ids=["chatter", "entry", "crossing", "zeno"],
)
def test_what_the_host_would_look_into_is_left_to_it(model, grid, words, monkeypatch):
    rows, alone = checked(model(), monkeypatch, **grid)
    assert 0 < alone < len(rows) and any(words in (row["message"] or "") for row in rows)


@pytest.mark.parametrize(
    ("rule", "grid"),
    [
        ("period = 1", {"period": [0.001, 0.1, 0.25, 1.5, 3], "x": [0, 2], "t0": [0, 0.5, 2]}),
        ('period = "h"', {"h": [0.1, 0.3, 1.5], "k": [0.5, 1]}),
        ('when = "abs(held(x) - x) >= h*abs(x)"\nlongest = 0.3', {"check_every": [0.07, 0.1], "h": [0.1, 9]}),
    ],
    ids=["period", "formula", "checks"],
)
def test_no_ordinary_row_of_a_loop_needs_a_call_of_its_own(rule, grid, monkeypatch):
    rows, alone = checked(build(parse(LOOP + rule)), monkeypatch, **grid)
    assert alone == 0 and {row["status"] for row in rows} == {"finished"}


def test_rows_of_a_loop_that_are_refused_or_fail(monkeypatch):
    grid = {"shortest": [0.01, 5, -1], "k": [1, -1e3], "max_jumps": [3, 1000]}
    rows, alone = checked(build(parse(LOOP + "period = 0.1\nlongest = 1")), monkeypatch, **grid)
    assert alone == len(rows) - 1 and {row["status"] for row in rows} == {"finished", "refused", "max_jumps"}


def test_seeds_are_swept_in_a_batch(monkeypatch):
    rows, alone = checked(sthybrid.load("lossy-network"), monkeypatch, seed=[0, 1, 2**40])
    assert alone == 0 and len({row["final.x"] for row in rows}) == 3
