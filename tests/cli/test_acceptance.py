"""The cases with known answers in tests/acceptance, through the command line."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from sthybrid.cli.main import main
from sthybrid.hybrid.engine.model import shared

FOLDER = Path(__file__).parents[1] / "acceptance"
CASES = sorted(FOLDER.glob("*.toml"))
TRACKING = [case for case in CASES if 'kind = "tracking"' in case.read_text(encoding="utf-8")]
AUTOMATA = [case for case in CASES if case not in TRACKING]
# Another compiler needs each kind of operation and each part of the loop once, and not each model.
BY_FEATURE = {
    "arrays in a loop": "array_sampled_feedback",
    "claims, held values and an event trigger": "loop_bound_as_trigger",
    "timed edges and a table": "tick_reads_its_row",
    "crossings that fire together": "once_phases_in_step",
    "a guard that is only grazed": "event_graze",
    "a Zeno point": "event_zeno_ball",
    "sliding that begins and ends": "plain_stick_slip",
    "a removable 0/0": "switch_removable_pole",
    "a pulse": "series_distant_pulse",
    "tracking by a polynomial trigger": "track_third_order",
    "tracking with intervals and a barrier": "look_moving_barrier",
    "tracking through breaks": "real_target_jumps",
}
SCRIPTS = sorted(FOLDER.glob("*_*.py"))
# These block an import, depend on the order of imports, send signals or change what stays changed.
NEED_A_PROCESS = {"compile_without_llvmlite", "default_ctrl_c", "default_matrix_from_jax", "trust_stale_code"}
LONGEST = {
    "edge_random",
    "edge_reset_sees_its_guard",
    "error_millimetres",
    "error_uneven_weights",
    "grad_drag_from_rest",
    "grad_implicit_from_rest",
    "grad_long_sampled_loop",
    "once_ten_phases",
    "plain_gradient_through_switch",
    "switch_event_trigger_on_huber",
    "trust_certificate",
    "trust_stale_code",
    "use_resume",
    "use_t_eval",
    "verdict_hessian_of_an_impact",
}


def choices(wanted):
    return wanted if isinstance(wanted, list) else [wanted]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.stem)
def test_case(case, capsys):
    check(case, capsys)


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_FEATURE.values())
def test_case_under_the_other_compilers(name, capsys, each_compiler):
    check(FOLDER / f"{name}.toml", capsys)


@pytest.mark.slow
@pytest.mark.parametrize("case", AUTOMATA, ids=lambda case: case.stem)
def test_automaton_case_under_runge_kutta(case, capsys, monkeypatch):
    """As a model that has no series takes it, which may still change to the implicit solver."""
    monkeypatch.setattr(shared, "_LONGEST_SERIES", 0)
    check(case, capsys)


@pytest.mark.slow
@pytest.mark.parametrize("case", TRACKING, ids=lambda case: case.stem)
def test_tracking_case_under_taylors_method(case, capsys):
    check(case, capsys, "--set", "solver=taylor")


def check(case, capsys, *more):
    wanted = json.loads(case.with_suffix(".json").read_text())
    code = main(["run", str(case), "--json", *more, *["--certify"] * ("certificate" in wanted)])
    output, messages = capsys.readouterr()
    found = json.loads(output, parse_constant=pytest.fail)
    assert code in choices(wanted.pop("exit"))
    if "message" in wanted:
        assert wanted["message"] in messages.replace(str(case), "")
        return
    if (word := wanted.pop("or_warns", False)) and any(
        word is True or word in line for line in found["warnings"]
    ):
        return
    assert found["status"] in choices(wanted.pop("status", "finished"))
    near = {"rel": 0, "abs": wanted.pop("tolerance", 1e-7)}
    for key, value in wanted.items():
        if key in ("most_samples", "most_steps"):
            assert found[key.removeprefix("most_")] <= value
        elif key == "certificate":
            assert found[key]["outcome"] in choices(value)
        elif key.startswith("first_"):
            assert found[key.removeprefix("first_")][: len(value)] == pytest.approx(value, **near)
        elif key.endswith("state"):
            assert {name: found[key][name] for name in value} == pytest.approx(value, **near)
        elif key in ("mode", "verdict", "samples", "violated_intervals"):
            assert found[key] == value
        else:
            assert found[key] == pytest.approx(value, **near)


@pytest.mark.parametrize(
    "script", [pytest.param(s, id=s.stem, marks=[pytest.mark.slow] * (s.stem in LONGEST)) for s in SCRIPTS]
)
def test_script(script, tmp_path, monkeypatch):
    """A script asserts, or exits with 0 if all is right. In this process it finds much already compiled."""
    if script.stem in NEED_A_PROCESS:
        process = subprocess.run([sys.executable, "-B", script], capture_output=True, text=True, cwd=tmp_path)
        assert process.returncode == 0, process.stderr
        return
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(FOLDER)
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as ending:
        assert not ending.code
