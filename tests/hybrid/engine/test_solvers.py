"""Each family of Diffrax solvers, and the dense output."""

import math
from pathlib import Path

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sthybrid
from sthybrid import Automaton, Edge, Mode, ModelError, simulate
from sthybrid.compiler import native
from sthybrid.compiler.programs import assembly

COOLING = Automaton(
    state=2.0,
    modes={"on": Mode(lambda x: -x)},
    edges=[Edge("on", "on", guard=lambda x: x <= 1, reset=lambda x: 2)],
    t_end=1.5,
)


@pytest.mark.parametrize(
    ("solver", "rtol", "error"),
    [
        ("tsit5", 1e-11, 1e-10),
        (diffrax.Bosh3(), 1e-9, 1e-7),
        ("kencarp4", 1e-9, 1e-7),
        ("impliciteuler", 1e-6, 5e-3),
    ],
)
@pytest.mark.slow
def test_solvers(solver, rtol, error):
    assert simulate(COOLING, solver=solver, rtol=rtol).jump_times == pytest.approx(
        math.log(2) * np.array([1, 2]), abs=error
    )


def test_a_solver_without_an_error_estimate_is_refused():
    with pytest.raises(ModelError, match="no error estimate"):
        simulate(COOLING, solver=diffrax.Euler())


@pytest.mark.slow
def test_a_stiff_oscillator_against_radau():
    flow = lambda x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]]
    model = Automaton(
        state=[2.0, 0.0], modes={"on": Mode(flow)}, edges=[Edge("on", "on", crossing=lambda x: x[0])]
    )
    truth = solve_ivp(
        lambda t, x: flow(x), (0, 1700), [2, 0], "Radau", events=lambda t, x: x[0], rtol=1e-10, atol=1e-12
    )
    assert simulate(model, solver="kvaerno5", rtol=1e-9, t_end=1700).jump_times == pytest.approx(
        truth.t_events[0], rel=1e-8
    )


def test_roots_of_a_solution_that_the_solver_integrates_exactly_but_cannot_interpolate():
    roots = np.array([1, 1.1, 1.2, 2, 3, 3.1, 4, 5])
    slope = np.polyder(np.poly(roots))
    model = Automaton(
        state=float(np.prod(roots)),
        modes={"on": Mode(lambda x, t: jnp.polyval(slope, t))},
        edges=[Edge("on", "on", crossing=lambda x: x)],
    )
    result = simulate(model, t_end=6)
    assert result.jump_times == pytest.approx(roots, abs=1e-8)
    t = np.linspace(0, 6, 500)
    assert result.arc(t)[:, 0] == pytest.approx(np.prod(t[:, None] - roots, axis=1), rel=1e-10, abs=1e-9)


def test_a_stiff_lag_at_a_late_time():
    lag = sthybrid.load(Path(__file__).parents[2] / "acceptance" / "event_stiff.toml")
    result = simulate(lag, t0=1e6, t_end=1e6 + 6, max_steps=2000)
    zeros = (math.ceil(1e6 / math.pi - 0.5) + np.array([0.5, 1.5])) * math.pi
    assert result.jump_times == pytest.approx(zeros + 1e-6, rel=0, abs=1e-8)


def test_a_stiff_decay_is_followed_until_it_underflows():
    edge = Edge("on", "on", guard=lambda x, t, p: x <= p, reset=lambda x: 1)
    decay = Automaton(
        state=1, parameters=-1, modes={"on": Mode(lambda x: -1e6 * x)}, edges=[edge], solver="radau"
    )
    assert simulate(decay, t_end=1, max_steps=2000).status == "finished"  # it takes 670 time constants
    assert simulate(decay, parameters=1e-30, t_end=1e-4).jump_times == pytest.approx(
        [30e-6 * math.log(10)], rel=1e-8
    )


@pytest.mark.slow
def test_the_loop_holds_only_primitives_that_compile_into_one_function(monkeypatch):
    """One that numerics.native does not know, from a new JAX or Diffrax, would make every run slower."""
    seen, is_plain = [], native._is_plain
    monkeypatch.setattr(assembly, "MOST_WRITTEN", 0)  # as for a large model
    monkeypatch.setenv("STHYBRID_CACHE", "")
    monkeypatch.setattr(
        native, "_is_plain", lambda e: seen.append((e.primitive.name, is_plain(e))) or seen[-1][1]
    )
    edge = Edge("on", "on", guard=lambda x: x <= 0.123, reset=lambda x: 2)
    simulate(Automaton(state=2.0, modes={"on": Mode(lambda x: -jnp.sin(x))}, edges=[edge], t_end=1))
    assert ("while", True) in seen
    assert [name for name, plain in seen if not plain] == []
