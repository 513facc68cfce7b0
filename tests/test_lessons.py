"""The lessons' answers are the closed forms, their tasks can be solved, and sliders compile nothing."""

import importlib
import re
from pathlib import Path

import pytest

from sthybrid.teaching.homework import run
from sthybrid.teaching.lesson import sliders

FOLDER = Path(__file__).parents[1] / "examples" / "lessons"
CEILING = '[[edges]]\nfrom = "air"\nto = "air"\nguard = "h >= 3 and v > 0"\nreset = { v = "-e*v" }\n[run]'
REST = '[modes.rest]\n[[edges]]\nfrom = "air"\nto = "rest"\nzeno = true\n[run]'
# For each lesson: its answers (the counts are those of the acceptance cases), other slider positions, and the
# changes that solve its task.
LESSONS = {
    "1_hybrid_time": (["1 s", "5 m/s", "2"], {"e": 0.5, "h": 1.0}, {"[run]": CEILING}),
    "2_event_detection": (
        ["16 events", "2000*acos(0.99)/5 ms"],
        {"omega": 20, "level": 0.0, "step": 0.01},
        {'"sin(x) - 0.5"': '"sin(20*x) - 0.999"\ndirection = "up"'},
    ),
    "3_zeno": (["3", "10", "0.3/0.5"], {"e": 0.9, "inflow": 0.95}, {"[run]": REST}),
    "4_lyapunov": (
        ["pi/4", "4", "4*ln(2)/π 1/s"],
        {"damping": 1.5},
        {
            '"wide"\ncrossing = "x"': '"wide"\ncrossing = "y"',
            '"tall"\ncrossing = "y"': '"tall"\ncrossing = "x"',
        },
    ),
    "5_friction": (["-140 cm", "3*pi", "5/6"], {"mu": 0.8, "x": 0.2}, {'u = "-x"': 'u = "-sign(x)"'}),
    "6_sampling": (
        ["28", "186/53", "53/12"],
        {"period": 0.5, "power": -4},
        {"x - 1": "x - sin(2*t)", "0.3": "0.09"},
    ),
    "7_the_method": (["1/2", "2.5", "4", "12/53"], {"scale": 0.05, "x": 2.5}, {"third-order": "lookahead"}),
    "8_design_a_trigger": (
        ["0.25/1.25", "1", "0.1/1.5"],
        {"sigma": 0.5, "d": 0.2},
        {"0.2*abs(x)": "0.2*abs(x) + 0.05"},
    ),
}


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("[0-9]*.py")))
def test_a_lesson(name, monkeypatch, forbid_compiling):
    monkeypatch.syspath_prepend(FOLDER)
    app, (answers, positions, changes) = importlib.import_module(name).app, LESSONS[name]
    _, first = app.run()
    for exercise, answer in zip(first["exercises"], answers, strict=True):
        assert exercise.mark(answer) == "Right."
        assert exercise.mark(f"1.1*{answer}").startswith("Not yet")
        assert exercise.mark("two").startswith("Write a number")
    task, text = first["task"], first["task"].text
    assert task.mark(run(text)).startswith("Not yet")
    for old, new in changes.items():
        text = text.replace(old, new)
    assert task.mark(run(text)) == "Right."
    number = re.search(r"\[state\]\n\w+ = (\d)", text)
    eased, same = (text[: number.end(1)] + digits + text[number.end(1) :] for digits in (".001", ".0"))
    assert "`state" in task.mark(run(eased)) and task.mark(run(same)) == "Right."
    assert (FOLDER / "__marimo__" / "assets" / name / "opengraph.png").exists()
    forbid_compiling()
    knobs = sliders(**{key: (key, place, place, 1, place) for key, place in positions.items()})
    _, moved = app.run(defs={"knobs": knobs})
    assert moved["result"].to_dict() != first["result"].to_dict()


@pytest.mark.parametrize(
    ("name", "changes", "fault"),
    [
        ("5_friction", {'u = "-x"': 'w = "0.1*sin(t)"\nu = "-0.9*sign(x) - w"'}, "not read t"),
        ("5_friction", {'u = "-x"': 'u = "-2*sign(x)"'}, "exceed 1"),
        (
            "5_friction",
            {"[modes.on]": '[modes.own]\nflow = { x = "-sign(x)" }\n[modes.on]'},
            "start in the mode",
        ),
        ("6_sampling", {"(x - 1)^2/2": "0.01*(x - sin(2*t))^2/2"}, "curvature"),
        ("6_sampling", {"x - 1": "x - sin(2*t)"}, "under ε"),
        ("6_sampling", {"x - 1": "x - sin(2*t)", "0.3": "0.05"}, "120 samples"),
    ],
)
@pytest.mark.slow
def test_a_mark_names_the_condition_that_failed(name, changes, fault, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    task = importlib.import_module(name).homework.run()[1]["task"]
    text = task.text
    for old, new in changes.items():
        text = text.replace(old, new)
    assert fault in task.mark(run(text))
