"""The command line as a user meets it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import sthybrid
from sthybrid.cli.main import main

CASES = Path(__file__).parents[1] / "acceptance"


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, timeout=200)


def modules_of(*arguments, **environment):
    """The exit status of a command in a process of its own, the modules that it imported, and its output."""
    code = "import atexit, runpy, sys; atexit.register(lambda: print(*sys.modules))\n"
    code += "runpy.run_module('sthybrid', run_name='__main__')"
    process = python(code, *arguments, **environment)
    *output, modules = process.stdout.splitlines()
    assert "Traceback" not in process.stderr
    return process.returncode, set(modules.split()), output


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["--help"], 0),
        (["--version"], 0),
        (["models"], 0),
        (["run", CASES / "refuse_code.toml"], 2),
        (["run", "paper", "--set", "alpha=-1"], 2),
        (["run", "thermostat", "--certify"], 2),
        (["bounds", CASES / "auto_paper.toml"], 2),
    ],
)
def test_help_and_refusals_do_not_import_jax(arguments, status):
    code, modules, _ = modules_of(*arguments)
    assert code == status
    assert "sthybrid.cli.main" in modules and "jax" not in modules


@pytest.mark.slow
def test_the_disk_cache_spares_diffrax_and_survives_damage(tmp_path):
    run = lambda *more: modules_of(
        "run", "thermostat", "--json", "--set", "solver=dopri8", *more, STHYBRID_CACHE=str(tmp_path / "cache")
    )
    _, cold, first = run()
    _, warm, second = run("--set", "low=19")
    assert "diffrax" in cold and "diffrax" not in warm
    assert json.loads(second[0])["jump_times"][0] < json.loads(first[0])["jump_times"][0]
    for entry in (tmp_path / "cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:-100])
    assert run()[2] == first


def test_using_the_package_changes_no_global_setting_if_told_to_leave_the_precision(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    code = """
import jax, matplotlib
settings = lambda: (dict(jax.config.values), dict(dict.items(matplotlib.rcParams)))
before = settings()
import sthybrid, sthybrid.plot
for name in sthybrid.__all__:
    getattr(sthybrid, name)
assert sthybrid.simulate(sthybrid.load("thermostat")).state["T"].dtype == "float64"
assert settings() == before and jax.numpy.ones(1).dtype == "float32"
"""
    process = python(code)
    assert process.returncode == 0, process.stderr


@pytest.mark.parametrize("imports", ["import jax, sthybrid", "import sthybrid, jax"])
def test_importing_the_package_turns_on_double_precision(imports, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    process = python(f"{imports}; assert jax.jit(lambda period: period)(0.1).item() == 0.1")
    assert process.returncode == 0, process.stderr


def test_a_copied_model_runs_and_nothing_is_overwritten(tmp_path, capsys):
    path = tmp_path / "mine.toml"
    assert main(["models", "thermostat", "--copy", str(path)]) == 0
    assert main(["models", "neuron", "--copy", str(path)]) == 2
    assert "exists already" in capsys.readouterr().err
    assert main(["run", str(path), "--set", "max_jumps=2"]) == 0
    output, messages = capsys.readouterr()
    assert "max_jumps" in output and messages.startswith("warning: Stopped at")


def test_a_violated_run_is_still_saved(tmp_path, capsys):
    assert main(["run", "paper", "--set", "x=2", "--certify", "--json", "--out", str(tmp_path)]) == 1
    output, messages = capsys.readouterr()
    assert json.loads(output)["certificate"]["outcome"] == "refuted"
    assert str(tmp_path / "figure.png") in messages
    assert sthybrid.load_run(tmp_path).violated_intervals == [0, 1, 2, 3]


def test_bounds_prints_certified_values_rounded_to_the_safe_side(capsys):
    assert main(["bounds", "paper", "--json"]) == 0
    bounds = json.loads(capsys.readouterr().out)["bounds"]
    assert bounds["C_xtt"]["certified"] == pytest.approx(3.6658, rel=0.02)
    assert main(["bounds", "paper"]) == 0
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines()[4:]}
    assert all(float(rows[name][1]) >= bounds[name]["certified"] for name in bounds if name != "m")
    assert float(rows["m"][1]) <= bounds["m"]["certified"]
    assert main(["bounds", "paper", "--region", "x=-2:2"]) == 0
    assert "C_xxx = 3.7212 does not hold" in capsys.readouterr().err


def test_bounds_prints_a_region_whose_ends_are_arrays(tmp_path, capsys):
    path = tmp_path / "plane.toml"
    path.write_text(
        'kind = "tracking"\nobjective = "sum((x - t)^2)"\n'
        "state.x = [0, 0]\nregion.x = [[-1, -2], 3]\nrun.t_end = 1\n"
    )
    assert main(["bounds", str(path)]) == 0
    assert "Over x in [[-1, -2], 3], t in [0, 1]:" in capsys.readouterr().out
    assert main(["bounds", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["region"] == {"x": [[-1, -2], 3]}


def test_a_models_text_cannot_drive_the_terminal(tmp_path, capsys):
    path = tmp_path / "odd.toml"
    path.write_text('kind = "automaton"\n"\\u001b[2J" = 1\n')
    assert main(["run", str(path)]) == 2
    assert "\x1b" not in capsys.readouterr().err
