"""What the playground's server replies. test_pages.py tries the page in a browser."""

import base64

import numpy as np
import pytest

from sthybrid import load, simulate
from sthybrid.cli.main import main
from sthybrid.modelfiles import library
from sthybrid.modelfiles.reading import parse
from sthybrid.teaching import workbench
from sthybrid.teaching.screen import Screen
from sthybrid.teaching.sliders import numbers_in
from sthybrid.views import style

CLOCK = """kind = "automaton"
[parameters]
rate = 2
twice = "2*rate"
[state]
x = 0
[modes.on]
flow = { x = "twice" }
[[edges]]
from = "on"
to = "on"
guard = "x >= 1"
reset = { x = 0 }
[run]
t_end = "4.2/rate"
"""


def numbers(text):
    return {own["label"]: own for own in numbers_in(text, parse(text, "model", library.FOLDER))}


def reply(screen, text):
    return {key: value for part in screen.answers(text) for key, value in part.items()}


def test_a_formula_of_other_parameters_has_no_slider():
    values = {label: own["value"] for label, own in numbers(CLOCK).items()}
    assert values == {"rate": 2, "x at the start": 0, "t_end": 2.1}


@pytest.mark.parametrize(
    ("line", "label", "written"),
    [
        ("x = [1, 0]  # x = 1", "x[1] at the start", "0"),
        ("x = [\n  1,  # 𝜃\n  −2,\n]", "x[1] at the start", "−2"),
        ('"θ" = “pi/3”', "θ at the start", "“pi/3”"),
    ],
)
def test_a_slider_knows_where_its_value_stands(line, label, written):
    text = f'kind = "automaton"\nmodes.on = {{}}\nrun = {{ t_end = 1 }}\n[state]\n{line}\n'
    place = numbers(text)[label]
    assert text.encode("utf-16-le")[2 * place["from"] : 2 * place["to"]].decode("utf-16-le") == written


def test_an_endless_run_is_cut_short():
    assert simulate(workbench.model_of(CLOCK.replace('"4.2/rate"', "1e9"))).j == 20_000


@pytest.mark.parametrize("name", library.names())
def test_every_slider_of_a_bundled_model_sets_its_value(name):
    text, wanted = library.text(name), {}
    for own in sorted(numbers(text).values(), key=lambda own: -own["from"]):
        wanted[own["label"]] = float(f"{2 * own['value'] or 1:.3g}")
        text = f"{text[: own['from']]}{wanted[own['label']]}{text[own['to'] :]}"
    assert "t_end" in wanted
    assert {label: own["value"] for label, own in numbers(text).items()} == wanted


def test_the_previous_run_is_drawn_faintly(monkeypatch):
    figures, png = [], style.png
    monkeypatch.setattr(style, "png", lambda figure: png(figures.append(figure) or figure, dpi=20))
    faint = lambda figure: [line for line in figure.axes[0].lines if line.get_gid() == "previous"]
    screen = Screen(library.FOLDER)
    assert "previous run" not in reply(screen, CLOCK)["words"]
    assert faint(figures[0]) == []
    figures.clear()
    assert "previous run" in reply(screen, CLOCK.replace("x >= 1", "x >= 0.5"))["words"]
    (before,) = faint(figures[0])
    assert np.nanmax(before.get_ydata()) == 1 and figures[0].axes[0].get_ylim()[1] < 0.6


def test_an_error_shows_its_line_as_text():
    found = reply(Screen(library.FOLDER), CLOCK.replace('"twice" }', '"twice <script>" }'))
    assert found["line"] == 8
    assert "[modes.on]" in found["words"] and "&lt;script&gt;" in found["words"]
    assert "<script" not in found["words"]


def test_the_data_of_a_table_is_offered():
    (file,) = next(Screen(library.FOLDER).answers(library.text("logged-track")))["files"]
    assert base64.b64decode(file["content"]) == (library.FOLDER / file["path"]).read_bytes()


def test_a_violated_run_says_where():
    result = simulate(load("paper"), state={"x": 2})
    failed = next(check for check in result.checks if not check.holds)
    assert f"t = {failed.t:.6g}" in workbench.outcome(result)


def test_a_missing_model_is_refused_before_a_server_starts(capsys):
    assert main(["playground", "thermostatt"]) == 2
    assert "Did you mean 'thermostat'" in capsys.readouterr().err
