"""max_error as a setting: in files, beside epsilon, under the other triggers, and in what a run shows."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import ModelError, TrackingProblem, certify, simulate
from sthybrid.cli.main import main
from sthybrid.core.model import pinned

FILE = """
kind = "tracking"
objective = "(x/1000 - sin(t))^2/2 + (y - cos(t))^2"
[parameters]
tolerance = 0.02
[state]
x = 500
y = 0
[run]
t_end = 3
[sampling]
alpha = 5
max_error = { y = "tolerance", x = "1000*tolerance" }
"""
# The Hessian is p, so |x - x*| = |g|/p. The gradient's second derivative is 2p, so `tight` attains its bound.
PARABOLA = pinned(
    TrackingProblem(
        objective=lambda x, t, p: p * (x - t**2) ** 2 / 2,
        state=-1.0,
        parameters=3.0,
        alpha=5,
        t_end=4,
        keep="jumps",
    )
)
EXACT = {"C_xxx": 0, "C_xxt": 0, "C_xtt": 6}


@pytest.fixture
def written(tmp_path):
    def write(old="", new=""):
        (path := tmp_path / "model.toml").write_text(FILE.replace(old, new))
        return str(path)

    return write


def test_a_file_gives_a_distance_for_each_variable_and_its_formulas_follow(written):
    model = sthybrid.load(written())
    assert (model.settings["max_error"], model.settings["trigger"]) == ((20, 0.02), "lookahead")
    assert model.replace(parameters={"tolerance": 1}).settings["max_error"] == (1000, 1)
    for given in ([3, 4], (3, 4), np.array([3, 4]), {"y": 4, "x": 3}):
        assert model.replace(max_error=given).settings["max_error"] == (3, 4)
    settings = model.replace(epsilon=0.1).replace(parameters={"tolerance": 1}).settings
    assert "max_error" not in settings and settings["trigger"] == "local"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("alpha = 5", "alpha = 5\nepsilon = 1", "line 14.*only one of the two"),
        ('y = "tolerance", ', "", "line 13.*one for each of x, y"),
        ('y = "tolerance"', "z = 1", "'z' is not in"),
        ('y = "tolerance"', "y = 0", "max_error must be a positive number"),
        ('y = "tolerance"', 'y = "t"', "line 13"),
    ],
)
def test_a_file_is_refused_with_its_place(written, old, new, words):
    with pytest.raises(ModelError, match=words):
        sthybrid.load(written(old, new))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"max_error": 1, "epsilon": 1}, "only one of the two"),
        ({"max_error": [1, 2]}, "max_error.*shape"),
        ({"max_error": -1}, "positive"),
        ({"max_error": "far"}, "positive"),
        ({"max_error": 1, "trigger": "local"}, 'knows m.*trigger = "lookahead"'),
        ({"trigger": "lookahead"}, "needs epsilon.*may give max_error"),
    ],
)
def test_python_is_refused_with_the_fix(changes, words):
    with pytest.raises(ModelError, match=words):
        simulate(PARABOLA, **changes)


def test_a_parameter_of_that_name_keeps_its_meaning(written, capsys):
    path = written(FILE, FILE.replace("tolerance", "max_error"))
    assert main(["run", path, "--set", "max_error=0.1", "--set", "keep=jumps"]) == 0
    assert "x = 100, y = 0.1" in capsys.readouterr().out
    assert main(["run", path, "--set", "trigger=local"]) == 2
    assert "knows m" in capsys.readouterr().err


def test_a_run_is_saved_whole_and_its_figure_shows_the_error(written, tmp_path, capsys):
    out = tmp_path / "out"
    assert (
        main(["run", written(), "--set", "max_error=[30, 0.05]", "--certify", "--json", "--out", str(out)])
        == 0
    )
    printed, loaded = json.loads(capsys.readouterr().out), sthybrid.load_run(out)
    assert loaded.model.settings["max_error"] == (30, 0.05) and loaded.certificate == certify(loaded)
    assert simulate(loaded.model, keep="jumps").sample_times.tolist() == printed["sample_times"]
    curves = {line.get_label(): line.get_xydata() for line in sthybrid.plot.tracking(loaded)[1].lines}
    t, drawn = curves["|(x − x*)/max_error|"].T
    gaps = loaded.arc(t) - np.column_stack([1000 * np.sin(t), np.cos(t)])
    assert drawn == pytest.approx(np.hypot(*(gaps / [30, 0.05]).T), abs=1e-9)
    assert curves["max_error"][0, 1] == curves["bound"][-1, 1] == 1
    assert "error at the end" in (out / "report.html").read_text(encoding="utf-8")
    assert np.genfromtxt(out / "samples.csv", delimiter=",", names=True)["error_bound_at_end"][-1] == 1


def test_a_saved_run_from_python_still_draws_its_error(tmp_path):
    sthybrid.save_run(result := simulate(PARABOLA, max_error=0.05), tmp_path)
    loaded = sthybrid.load_run(tmp_path)
    t, drawn = sthybrid.plot.interval(loaded, 3)[1].lines[0].get_xydata().T
    assert drawn == pytest.approx(abs(result.arc(t := t + result.table.t[3], 3)[:, 0] - t**2), abs=1e-12)
    assert loaded.summary() == result.summary()


def test_with_m_the_other_triggers_take_it_as_an_epsilon():
    tight = PARABOLA.replace(trigger="tight", route="closed-form", bounds=EXACT)
    result = simulate(tight, max_error=0.01, bounds={"m": 3})
    assert result.sample_times.tolist() == simulate(tight, epsilon=(3 * 0.01) ** 2 / 2).sample_times.tolist()
    assert (result.verdict, certify(result).outcome) == ("holds", "proved")
    assert result.worst_error == pytest.approx(0.01)
    derived = simulate(tight, max_error=0.01, region=(-1, 17))
    assert derived.derived == ("m",) and derived.constants["m"] == pytest.approx(3)


def test_a_wrong_m_is_caught_by_the_verdict_and_by_the_proof():
    result = simulate(
        PARABOLA, trigger="tight", route="closed-form", max_error=0.01, bounds=EXACT | {"m": 3.03}
    )
    assert [check.name for check in result.checks if not check.holds] == ["error"]
    certificate = certify(result)
    assert (result.verdict, certificate.outcome) == ("violated", "refuted")
    assert (
        certificate.witness.error == pytest.approx(0.0101)
        and certificate.refuted_intervals == result.violated_intervals
    )


def test_a_derived_m_covers_a_minimiser_outside_the_region():
    problem = TrackingProblem(
        objective=lambda x, t: jnp.exp(x) - x, state=0.5, region=(0.3, 1), alpha=5, t_end=0.01
    )
    result = simulate(problem, trigger="tight", route="closed-form", keep="jumps", max_error=0.4)
    assert result.constants["m"] == pytest.approx(np.exp(-0.1), rel=2e-3)


@pytest.mark.slow
def test_compare_finds_the_best_period_for_the_distance():
    comparison = sthybrid.compare(PARABOLA, max_error=0.05)
    assert comparison.left_out.keys() == {"second-order", "third-order", "tight", "local"}
    # Euler's method with the period h settles at the error h/alpha.
    assert comparison.best_period == pytest.approx(0.25, abs=0.02)
    assert comparison.results["best-period"].entry_time is not None


@pytest.mark.parametrize(
    ("weight", "words"), [(1e-6, "allows an error of 1.41e+05"), (1e3, "many samples"), (1, None)]
)
def test_epsilon_is_told_in_the_units_of_x(weight, words):
    result = simulate(PARABOLA, parameters=weight, epsilon=0.01, trigger="lookahead")
    assert result.allowed_error == pytest.approx(0.02**0.5 / weight)
    assert f"up to about {result.allowed_error:.3g}" in result.summary()
    assert result.hint is None if words is None else words in result.hint and result.hint in result.summary()
