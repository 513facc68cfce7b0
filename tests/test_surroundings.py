"""sthybrid under other programs' settings, solvers and signal handlers."""

import contextlib
import signal
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import Automaton, Edge, Mode, ModelError, simulate
from sthybrid.cli import console, run
from sthybrid.cli.main import main

DECAY = Automaton(state=1.0, modes={"m": Mode(lambda x: -x)}, t_end=1, rtol=1e-7)


@pytest.mark.parametrize("inner", [diffrax.Heun, diffrax.Kvaerno3])
def test_a_wrapped_solver(inner):
    result = simulate(DECAY, solver=diffrax.HalfSolver(inner()), rtol=1e-9)
    assert result.state == pytest.approx(1 / np.e, rel=1e-6)


@pytest.mark.slow
def test_a_closed_over_random_key():
    key = jax.random.key(3)
    draw = lambda n: jax.random.uniform(jax.random.fold_in(key, n), dtype=float)
    wait = Edge("m", "m", guard=lambda x: x[0] <= 0, reset=lambda x: [draw(x[1].astype(int)), x[1] + 1])
    timer = Automaton(state=[0.0, 0.0], modes={"m": Mode(lambda x: [-1.0, 0.0])}, edges=[wait], t_end=3)
    waits = np.diff(simulate(timer).jump_times)
    with jax.enable_x64(True):
        assert len(waits) > 2 and waits == pytest.approx([float(draw(n)) for n in range(len(waits))])


@pytest.mark.slow
def test_strict_and_debugging_modes():
    modes = [jax.debug_nans(True), jax.debug_infs(True), jax.disable_jit(), jax.checking_leaks()]
    modes += [jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")]
    objective = lambda x, t: 0.51 * (x - jnp.sin(t)) ** 2
    problem = sthybrid.TrackingProblem(objective=objective, state=1.0, region=(-2, 2), alpha=5, epsilon=0.01)
    with contextlib.ExitStack() as stack:
        for mode in modes:
            stack.enter_context(mode)
        result = simulate(problem, t_end=1)
        assert (result.verdict, sthybrid.certify(result).outcome) == ("holds", "proved")
        assert result.curves(0.5).optimum == pytest.approx(np.sin(0.5))
        assert jax.grad(lambda x: simulate(DECAY, state=x).state)(1.0) == pytest.approx(1 / np.e)


def test_a_callback_that_cannot_be_compiled_is_refused():
    single = jax.ShapeDtypeStruct((), np.float32)
    model = lambda **more: Automaton(
        state=1.0, modes={"m": Mode(lambda x: jax.pure_callback(np.negative, single, x, **more))}, t_end=1
    )
    with pytest.raises(ModelError, match="vmap_method"):
        simulate(model())
    with pytest.raises(ModelError, match="derivative of a callback"):
        simulate(model(vmap_method="sequential"), solver="kvaerno3")


@pytest.mark.slow
def test_without_docstrings():
    command = [sys.executable, "-OO", "-m", "sthybrid", "run", "thermostat"]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 0 and "finished" in process.stdout, process.stderr


@pytest.mark.parametrize("name", ["impact-pendulum", "paper"])
def test_ctrl_c_under_a_handler_of_the_programs_own(name):
    def handler(*_):
        seen.append(1)
        raise KeyboardInterrupt

    seen, before = [], signal.signal(signal.SIGINT, handler)
    try:
        press = lambda t, j: seen or signal.raise_signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt) as caught:
            simulate(sthybrid.load(name), t_end=1e5, progress=press)
        result = caught.value.result
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, seen) == ("interrupted", [1]) and result.arc.t_end > 0


def test_an_interrupted_run_is_saved_before_the_slow_part_which_can_be_skipped(tmp_path, monkeypatch, capsys):
    press = lambda *_, **__: signal.raise_signal(signal.SIGINT)
    monkeypatch.setattr(console.Progress, "update", press)
    monkeypatch.setattr(run, "save_run", press)
    assert main(["run", "impact-pendulum", "--set", "t_end=1e5", "--out", str(tmp_path)]) == 1
    assert "Ctrl-C skips that" in capsys.readouterr().err
    assert sthybrid.load_run(tmp_path).status == "interrupted"
    assert main(["report", str(tmp_path)]) == 1 and (tmp_path / "report.html").exists()


def test_the_digest_of_the_source_covers_every_folder(monkeypatch):
    """Compiled code is cached under it, so a file that it left out could leave stale code in use."""
    from pathlib import Path

    from sthybrid.base import version

    read = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path.name == "sliding.py"))
    assert version.source_digest() != version.IMPORTED_SOURCE
