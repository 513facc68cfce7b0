"""The causes of a long wait for a first answer. The benchmarks measure the wait itself."""

import collections
import pickle
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sthybrid import Automaton, Mode, Table, TrackingProblem, load, simulate
from sthybrid.compiler import kernels, machine_code
from sthybrid.compiler.programs.program import written
from sthybrid.hybrid.engine.model.system import System
from sthybrid.numerics.unstable import in_plain_primitives


@pytest.fixture
def model(tmp_path):
    def of(text):
        (tmp_path / "model.toml").write_text(f'kind = "automaton"\n{text}')
        return load(tmp_path / "model.toml")

    with jax.enable_x64(True):
        yield of


@pytest.mark.slow
def test_a_home_battery_has_each_switch_once(model):
    battery = model("""
        state = { E = 5, buy = 0, sell = 0 }
        define.net = "max(0, 6*sin(2*pi*(t - 6)/24)) - 1.5"
        define.P = "if(E >= 10 and net > 0, 0, if(E <= 0 and net < 0, 0, net))"
        modes.main.flow = { E = "P", buy = "max(P - net, 0)", sell = "max(net - P, 0)" }
    """)
    assert System.of(battery).flows.count == 5  # net > 0 and net < 0 are one, and so are the last two
    result = simulate(battery, t_end=240)
    by_quadrature = {"E": 0.2800006004259359, "buy": 89.67998859190728, "sell": 192.7662240961397}
    assert result.state == pytest.approx(by_quadrature, abs=1e-6) and result.compiler == "llvm"


def test_a_repeated_subformula_is_one_switch(model):
    file = model('state.x = 1\nparameters.n = 2\nmodes.m.flow.x = "abs(x^n - t) - 2*abs(x^n - t)"')
    first, second = Table([0, 1, 2], [1, 0, 1]), Table([0, 1, 2], [5, 6, 5])
    flow = lambda x, t: jnp.clip(x, 0, 1) * first(t) + jnp.clip(x, 0, 1) * second(t)
    assert System.of(file).flows.count == 1
    assert System.of(Automaton(state=0.0, modes={"m": Mode(flow)})).flows.count == 3


def test_a_chain_of_definitions_costs_in_proportion(model):
    def chain(links):
        lines = "".join(f'd{k} = "d{k - 1}*cos(d{k - 1})"\n' for k in range(links, 0, -1))
        return model(f'state.x = 0.5\nmodes.m.flow.x = "d{links}"\n[define]\nd0 = "x"\n{lines}')

    long = pickle.loads(pickle.dumps(chain(1500)))
    assert len(System.of(long).traces.flows[0].eqns) < 2 * 1500 + 10
    wanted = 0.5
    for _ in range(1500):
        wanted *= np.cos(wanted)
    assert long.outputs["d1500"]({"x": 0.5}, 0, {}) == pytest.approx(wanted, rel=1e-12)


def test_alike_definitions_are_computed_together(model):
    springs = "".join(f'f{k} = "(x{k + 1} - x{k})^3"\n' for k in range(59))
    flows = "".join(f'x{k} = "{f"f{k}" * (k < 59)}{f" - f{k - 1}" * (k > 0)}"\n' for k in range(60))
    start = "".join(f"x{k} = {np.sin(k)}\n" for k in range(60))
    chain = model(f"[define]\n{springs}[state]\n{start}[modes.m.flow]\n{flows}")
    assert len(System.of(chain).traces.flows[0].eqns) < 60
    flow = lambda t, x: np.diff(np.diff(x) ** 3, prepend=0, append=0)
    truth = solve_ivp(flow, (0, 1), np.sin(np.arange(60)), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    result = simulate(chain, t_end=1)
    assert list(result.state.values()) == pytest.approx(truth, abs=1e-9)
    assert result.outputs(1) == pytest.approx(np.diff(truth) ** 3, abs=1e-9)


def test_a_table_is_data_and_not_program_text():
    def program(values):
        with jax.enable_x64(True):
            return written(in_plain_primitives(Table(np.arange(len(values)), values), (0.5,))[0])

    sines, cosines = program(np.sin(np.arange(1e5))), program(np.cos(np.arange(1e5)))
    assert sines.text == cosines.text and len(sines.text) < 50_000
    assert machine_code.MachineCode(cosines)([7e4])[0] == np.cos(7e4)


def test_a_result_says_why_it_needed_xla():
    result = simulate(
        Automaton(state=1.0, modes={"m": Mode(lambda x: -jnp.float32(x))}), t_end=0.1, rtol=1e-5
    )
    assert (result.compiler, result.to_dict()["compiler_reason"]) == ("xla", "it computes in float32")
    assert "since it computes in float32" in result.summary()


@pytest.mark.parametrize(
    "subject",
    [
        Automaton(state=1.0, modes={"m": Mode(lambda x: -x)}),
        TrackingProblem(
            objective=lambda x, t: (x - t) ** 2, state=1.0, trigger="periodic", alpha=1, period=0.1
        ),
    ],
    ids=["automaton", "tracking"],
)
def test_ctrl_c_does_not_wait_for_the_compiler(subject, monkeypatch):
    released, compile_ = threading.Event(), machine_code._object_file  # noqa: SLF001

    def endless(*given):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert released.wait(60)
        return compile_(*given)

    monkeypatch.setenv("STHYBRID_CACHE", "")
    monkeypatch.setattr(kernels, "_kernels", collections.OrderedDict())
    monkeypatch.setattr(machine_code, "_object_file", endless)
    with pytest.raises(KeyboardInterrupt) as caught:
        simulate(subject, t_end=1, keep="jumps")
    result = caught.value.result
    released.set()
    assert (result.status, result.t) == ("interrupted", 0)


def test_the_command_ends_on_ctrl_c_while_the_compiler_is_at_work(monkeypatch):
    monkeypatch.setenv("STHYBRID_CACHE", "")
    script = """if True:
        import os, signal, sys, threading
        from sthybrid.cli.main import main
        from sthybrid.compiler import machine_code
        machine_code._object_file = lambda *_: (os.kill(os.getpid(), signal.SIGINT), threading.Event().wait())
        sys.argv[1:] = ["run", "thermostat", "--json"]
        sys.exit(main())
    """
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert process.returncode == 1 and '"status": "interrupted"' in process.stdout
