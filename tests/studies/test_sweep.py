"""Sweeps against closed forms and single runs."""

import csv
import json
import math
import signal
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import Automaton, Edge, Mode, ModelError, TrackingProblem, load, simulate
from sthybrid.cli.main import main
from sthybrid.studies.sweeps import Sweep, sweep
from sthybrid.views import style
from sthybrid.views.plots.sweep import sweep as plot_sweep

WAVE = """
kind = "tracking"
objective = "(x - a*sin(omega*t))^2/2"
[parameters]
a = 1
f = 0.25
omega = "2*pi*sqrt(f)^2"
[state]
x = "a + 1"
[sampling]
alpha = 4
epsilon = 0.01
[bounds]
C_xxx = 0
C_xxt = 0
C_xtt = "a*omega^2"
[run]
t_end = "1/f"
"""
BALL = Automaton(
    state=[2.0, 0.0],
    parameters={"e": 0.5, "status": 9.81},
    modes={
        "=air": Mode(flow=lambda x, t, p: jnp.array([x[1], -p["status"]])),
        "'held\nup": Mode(),
    },
    edges=[
        Edge(
            "=air",
            "=air",
            guard=lambda x: (x[0] <= 0) & (x[1] < 0),
            reset=lambda x, t, p: jnp.array([x[0], -p["e"] * x[1]]),
        )
    ],
    t_end=50,
)


@pytest.fixture(scope="module")
def wave_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "wave.toml"
    path.write_text(WAVE)
    return path


@pytest.fixture(scope="module")
def wave(wave_file):
    return load(wave_file)


def assert_is_run(row, result):
    assert (row["status"], row["verdict"], row["samples"]) == (result.status, result.verdict, result.samples)
    for name in ("t", "entry_time", "final_error", "final_V"):
        assert row[name] == pytest.approx(getattr(result, name), rel=1e-7, abs=1e-12)
    assert row["final.x"] == pytest.approx(result.state["x"], abs=1e-9)
    assert row["worst_error"] == pytest.approx(result.worst_error, rel=1e-5)


def test_rows_are_the_single_runs_with_formulas_followed(wave):
    result = sweep(wave, grid={"f": [0.1, 0.5], "a": [1, 3], "alpha": [2, 8]})
    assert [row["run"] for row in result.rows] == list(range(8))
    for row in result.rows:
        assert row["t"] == pytest.approx(1 / row["f"])
        parameters = {"f": row["f"], "a": row["a"]}
        assert_is_run(row, simulate(wave, parameters=parameters, alpha=row["alpha"], route="closed-form"))


def test_a_varied_entry_stops_following_its_formula(wave):
    rows = sweep(wave, grid={"a": [2], "C_xtt": [0.5, 5]}).rows
    assert [row["verdict"] for row in rows] == ["violated", "holds"]  # the true bound is 4.93


def test_other_numbers_compile_nothing(wave, forbid_compiling):
    sweep(wave, grid={"x": [0]})
    forbid_compiling()
    rows = sweep(wave, draw={"x": (-3, 3), "epsilon": (1e-4, 0.1, "log"), "a": (1, 2)}, draws=300).rows
    assert {row["verdict"] for row in rows} == {"holds"}


def test_failures_are_rows_with_their_reasons(wave):
    rows = sweep(wave, grid={"f": [-1, 0.25], "alpha": [-1, 4], "max_jumps": [3]}).rows
    assert [row["status"] for row in rows] == ["refused"] * 3 + ["max_jumps"]
    assert "f = -1" in rows[1]["message"]
    assert "alpha must be a positive number" in rows[2]["message"]
    assert "max_jumps" in rows[3]["message"]
    assert (rows[2]["samples"], rows[2]["verdict"], rows[3]["samples"]) == (None, None, 4)


def test_constants_are_derived_for_each_parameter(wave):
    problem = wave.replace(bounds={"C_xtt": None}, region={"x": (-2.5, 2.5)})
    for row in sweep(problem, grid={"a": [0.5, 1], "x": [0, 3]}).rows:
        result = simulate(problem, parameters={"a": row["a"]}, state={"x": row["x"]}, route="closed-form")
        assert_is_run(row, result)
        assert ("LEFT THE REGION" in (row["message"] or "")) == (row["x"] == 3)


def test_words_choose_the_trigger(wave):
    rows = sweep(wave, grid={"trigger": ["Third Order", "periodic", "second-order"], "period": [0.5]}).rows
    assert [(row["trigger"], row["verdict"]) for row in rows[:2]] == [
        ("third-order", "holds"),
        ("periodic", "none"),
    ]
    assert rows[1]["samples"] == 8
    assert rows[2]["status"] == "refused" and "C_xx" in rows[2]["message"]


def test_draws_depend_on_the_seed_and_the_name_alone(wave):
    column = lambda name, **given: np.array([row[name] for row in sweep(wave, **given).rows])
    x = column("x", draw={"x": (-1, 3)}, draws=400, seed=5)
    more = {"draw": {"alpha": (1, 100, "log"), "x": (-1, 3)}, "draws": 400, "seed": 5}
    assert np.array_equal(column("x", **more), x)
    assert np.array_equal(column("x", grid={"a": [1, 2]}, draw={"x": (-1, 3)}, draws=2, seed=5), [*x[:2]] * 2)
    assert not set(x) & set(column("x", draw={"x": (-1, 3)}, draws=20, seed=6))
    units = np.array([(x + 1) / 4, np.log10(column("alpha", **more)) / 2])
    assert np.abs(np.sort(units) - np.linspace(0, 1, 400)).max() < 0.09
    assert abs(np.corrcoef(units)[0, 1]) < 0.15


def test_an_automaton_against_its_closed_form(tmp_path):
    grid = {"mode": list(BALL.modes), "e": [0.3, 0.6], "x[0]": [1, 4], "status": [5]}
    result = sweep(BALL, grid=grid, out=tmp_path)
    for row in result.rows[:4]:
        fall = math.sqrt(2 * row["x[0]"] / row["parameters.status"])
        assert row["status"] == "zeno"
        assert row["zeno_time"] == pytest.approx(fall * (1 + row["e"]) / (1 - row["e"]), rel=1e-7)
    assert [(row["jumps"], row["final.x[0]"]) for row in result.rows[4:]] == [(0, 1), (0, 4)] * 2
    with (tmp_path / "sweep.csv").open(newline="") as stream:
        assert {row["mode"] for row in csv.DictReader(stream)} == {"'=air", "''held up"}
    again = sweep(BALL, grid=grid, out=tmp_path)
    assert (again.resumed, again.rows) == (8, result.rows)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "Nothing varies"),
        ({"grid": {"alpa": [1]}}, "Did you mean 'alpha'"),
        ({"grid": {"alpha": 3}}, "needs a list"),
        ({"grid": {"alpha": []}}, "no values"),
        ({"grid": {"alpha": [1, 1.0]}}, "twice"),
        ({"grid": {"alpha": [math.nan]}}, "finite"),
        ({"grid": {"alpha": [1], "sampling.alpha": [2]}}, "varied twice"),
        ({"grid": {"trigger": ["tihgt"]}}, "Did you mean 'tight'"),
        ({"grid": dict.fromkeys(["a", "f", "x"], range(1000))}, "at most"),
        ({"draw": {"x": (0, 1)}}, "give both"),
        ({"draw": {"x": (0, 1, 2)}, "draws": 2}, "low, high"),
        ({"draw": {"x": (0, 1, "log")}, "draws": 2}, "0 < low"),
        ({"draw": {"x": (0, 1)}, "draws": 2, "seed": -1}, "seed"),
        ({"grid": {"x": [0]}, "t_end": None}, "t_end is not set"),
    ],
)
def test_a_bad_plan_is_refused_before_anything_is_written(wave, tmp_path, given, words):
    with pytest.raises(ModelError, match=words):
        sweep(wave, out=tmp_path / "out", **given)
    assert not (tmp_path / "out").exists()


PLAN = {"grid": {"alpha": [-1, 3]}, "draw": {"x": (-1, 1)}, "draws": 4}


def test_a_file_cut_anywhere_resumes_to_the_same_file(wave, tmp_path):
    whole, path = sweep(wave, **PLAN, out=tmp_path), tmp_path / "sweep.csv"
    content = path.read_bytes()
    ends = [k + 1 for k, byte in enumerate(content) if byte == ord("\n")]
    for cut in (ends[0], ends[0] + 1, ends[2] - 9, ends[5] - 1, ends[5], ends[6] - 4, ends[-1] - 1):
        path.write_bytes(content[:cut])
        again = sweep(wave, **PLAN, out=tmp_path)
        assert again.resumed == content[:cut].count(b"\n") - 1
        assert (again.rows, path.read_bytes()) == (whole.rows, content)


KILLED = """
import os, signal, sys
from sthybrid import TrackingProblem
from sthybrid.studies.sweeps import sweep
import jax, jax.numpy as jnp

problem = TrackingProblem(
    objective=lambda x, t: (x - t) ** 2 + jax.nn.softplus(x), state=0.0, trigger="periodic", alpha=1, t_end=1
)
arguments = dict(draw={"period": (0.1, 0.5)}, draws=300, out=sys.argv[1])
if __name__ == "__main__":
    sweep(problem, **arguments, progress=lambda done, _: done > 20 and os.kill(os.getpid(), signal.SIGKILL))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_sweep_resumes_in_another_process(tmp_path, monkeypatch):
    process = subprocess.run([sys.executable, "-c", KILLED, tmp_path], timeout=300)
    assert process.returncode == -signal.SIGKILL
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    exec(KILLED, script := {"__name__": "resumed"})
    result = sweep(script["problem"], **script["arguments"])
    assert 20 < result.resumed < 300
    assert result.rows == sweep(script["problem"], **script["arguments"] | {"out": None}).rows
    assert all(row["samples"] == math.ceil(1 / row["period"]) for row in result.rows)
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 301


def test_ctrl_c_keeps_the_rows_so_far(tmp_path):
    plan = {"grid": {"e": np.linspace(0.1, 0.5, 30)}, "out": tmp_path}
    with pytest.raises(KeyboardInterrupt) as caught:
        sweep(BALL, **plan, progress=lambda done, _: done == 1 and signal.raise_signal(signal.SIGINT))
    first = caught.value.result
    assert first.status == "interrupted" and 0 < len(first.rows) < 30
    second = sweep(BALL, **plan)
    assert (second.status, second.resumed) == ("finished", len(first.rows))
    assert {row["status"] for row in second.rows} == {"zeno"}


def test_another_sweep_is_never_mixed_in(wave, tmp_path):
    sweep(wave, **PLAN, out=tmp_path / "out")
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    (tmp_path / "other.toml").write_text(WAVE.replace("sin", "cos"))
    others = [
        (wave, {"seed": 1}, "seed"),
        (wave, {"draws": 5}, "draws"),
        (wave, {"grid": {"alpha": [-1, 4]}}, "grid"),
        (wave, {"epsilon": 0.02}, "settings"),
        (wave, {"parameters": {"a": 2}}, "parameters"),
        (load(tmp_path / "other.toml"), {}, "model"),
    ]
    for model, changes, word in others:
        with pytest.raises(ModelError, match=f"differs in its .*{word}"):
            sweep(model, **PLAN | changes, out=tmp_path / "out")
    assert before == {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}


def test_a_changed_closure_is_another_model(tmp_path):
    target = [1.0]
    problem = TrackingProblem(objective=lambda x, t: (x - target[0]) ** 2, state=0.0, t_end=1)
    sweep(problem, grid={"alpha": [-1]}, out=tmp_path)
    target[0] = 2.0
    with pytest.raises(ModelError, match="differs in its model"):
        sweep(problem, grid={"alpha": [-1]}, out=tmp_path)


@pytest.mark.parametrize("name", ["sweep.csv", "sweep.json"])
def test_the_users_files_are_left_alone(wave, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ModelError, match=name):
        sweep(wave, **PLAN, out=tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


@pytest.mark.parametrize("damage", [lambda line: line * 2, lambda line: line.replace(b",3.0,", b",3.5,")])
def test_an_edited_row_is_refused(wave, tmp_path, damage):
    sweep(wave, **PLAN, out=tmp_path)
    *lines, last = (tmp_path / "sweep.csv").read_bytes().splitlines(keepends=True)
    (tmp_path / "sweep.csv").write_bytes(b"".join([*lines, damage(last)]))
    with pytest.raises(ModelError, match="line (9|10)"):
        sweep(wave, **PLAN, out=tmp_path)


def test_two_sweeps_do_not_share_a_folder(wave, tmp_path):
    with pytest.raises(ModelError, match="Another sweep is writing"):
        sweep(wave, **PLAN, out=tmp_path, progress=lambda *_: sweep(wave, **PLAN, out=tmp_path))


def test_the_command(wave_file, wave, tmp_path, capsys):
    options = ["--grid", "alpha=1:100:3:log", "--grid", "x=-pi,0.5", "--set", "a=2", "--out", str(tmp_path)]
    assert main(["sweep", str(wave_file), *options, "--json"]) == 0
    expected = sweep(wave, grid={"alpha": [1, 10, 100], "x": [-math.pi, 0.5]}, parameters={"a": 2})
    assert json.loads(capsys.readouterr().out)["rows"] == expected.rows
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert main(["sweep", str(wave_file), "--grid", "alpha=0,1"]) == 1
    printed = capsys.readouterr()
    assert "1 refused" in printed.out and "alpha must be" in printed.err


def test_the_command_refuses_without_jax():
    script = """
import sys
from sthybrid.cli.main import main
for text in ("--grid alpha=0:1:0.1", "--grid beta=1", "--draw x=0:1", "--grid x=1 --plot smples --out o", ""):
    assert main(["sweep", "paper", *text.split()]) == 2, text
assert main(["compare", "thermostat"]) == 2
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def drawn(grid, samples, **arguments):
    points = [{}]
    for name, values in grid.items():
        points = [point | {name: value} for point in points for value in values]
    outcome = lambda n: {
        "status": "finished" if n > 0 else "non_finite",
        "verdict": "holds",
        "samples": abs(n),
    }
    rows = [point | outcome(n) for point, n in zip(points, samples, strict=True)]
    figure = style.new_figure()
    return plot_sweep(Sweep("finished", len(rows), 0, grid, {}, rows), ax=figure.add_subplot(), **arguments)


def test_a_line_is_sorted_and_leaves_out_failed_runs():
    line, failed = drawn({"a": (3.0, 1.0, 2.0)}, [30, 10, -2]).lines
    np.testing.assert_array_equal(line.get_xydata(), [[1, 10], [2, np.nan], [3, 30]])
    assert list(failed.get_xdata()) == [2]


def test_a_heat_map_shows_the_worst_of_what_else_varies():
    grid = {"a": (2.0, 1.0), "b": (1.0, 2.0), "c": (0.0, 1.0)}
    np.testing.assert_array_equal(drawn(grid, range(1, 9)).images[0].get_array(), [[6, 2], [8, 4]])
    verdicts = drawn(grid, [1, -1, *[1] * 6], column="verdict")
    np.testing.assert_array_equal(verdicts.images[0].get_array(), [[0, 1], [0, 0]])


def test_names_stay_text_in_a_plot():
    ax = drawn({"$\\x{$": (1.0, 2.0), "mode": ("$\\y{$", "_b")}, [1, 2, 3, 4])
    assert len(ax.get_legend().get_texts()) == 2
    assert style.png(ax.figure, dpi=30).startswith(b"\x89PNG")
