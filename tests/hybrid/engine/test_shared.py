"""Small models share the compiled loop, and neither that nor the clock changes a result."""

import collections
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sthybrid import Automaton, Edge, Mode, load, simulate
from sthybrid.compiler import kernels, machine_code
from sthybrid.hybrid.engine.model import shared


def pendulum(force, **more):
    wall = Edge("m", "m", crossing=lambda x: x[0] + 0.2, direction="down", reset=lambda x: [x[0], -x[1]])
    return Automaton(
        state=[1.0, 0.0],
        modes={"m": Mode(lambda x, t, p: [x[1], force(x, p)])},
        edges=[wall],
        t_end=1.5,
        **more,
    )


def test_a_new_formula_takes_the_loop_of_another(monkeypatch):
    simulate(pendulum(lambda x, p: -jnp.sin(x[0])))
    monkeypatch.setattr(shared, "Loop", lambda *_, **__: pytest.fail("The loop was written again."))
    force = lambda x, p, xp=jnp: -p[0] * xp.sinh(x[0]) - p[1] * xp.tanh(x[1])
    wall = lambda t, x: x[0] + 0.2
    wall.terminal = True
    truth = solve_ivp(
        lambda t, x: [x[1], force(x, [5, 0.3], np)],
        (0, 2),
        [1, 0],
        "DOP853",
        events=wall,
        rtol=1e-13,
        atol=1e-13,
    )
    assert simulate(pendulum(force, parameters=[5, 0.3])).jump_times == pytest.approx(truth.t[-1:], abs=1e-9)


def test_a_new_reset_or_threshold_is_not_mistaken_for_the_old():
    def count(level, back):
        edge = Edge("m", "m", guard=lambda x: x >= level, reset=lambda x: back)
        return simulate(Automaton(state=0.0, modes={"m": Mode(lambda x: 1.0)}, edges=[edge], t_end=10.1)).j

    assert [count(1, 0), count(1, 0.5), count(2, 0.5), count(2, 0)] == [10, 19, 6, 5]


@pytest.mark.parametrize("name", ["dry-friction", "bouncing-ball"])
@pytest.mark.slow
def test_optimised_code_gives_the_same_bits(name, monkeypatch):
    monkeypatch.setenv("STHYBRID_CACHE", "")
    monkeypatch.setattr(kernels, "_kernels", collections.OrderedDict())
    monkeypatch.setattr(machine_code, "_SECONDS_TO_START", 1e9)
    quick, credit = simulate(load(name)), machine_code.MachineCode.credit
    monkeypatch.setattr(
        machine_code.MachineCode, "credit", lambda code, _, linked: credit(code, 1e10, linked)
    )
    for _ in range(2):  # the first changes code in the middle of its run
        later = simulate(load(name))
        assert all(map(np.array_equal, later.arc.to_numpy(), quick.arc.to_numpy()))


@pytest.mark.parametrize("each_compiler", ["xla"], indirect=True)
@pytest.mark.slow
def test_xla_runs_the_same_loop(each_compiler):
    assert simulate(load("bouncing-ball"), parameters={"e": 0.5}).zeno_time == pytest.approx(
        3 * math.sqrt(4 / 9.81), abs=1e-9
    )


def test_another_edge_or_mode_takes_the_same_loop(monkeypatch):
    modes = {"up": Mode(lambda x: 1.0), "down": Mode(lambda x: -1.0)}
    edges = [Edge("up", "down", guard=lambda x: x >= 1), Edge("down", "up", guard=lambda x: x <= 0)]
    assert simulate(Automaton(state=0.0, modes=modes, edges=edges), t_end=4.5).j == 4
    monkeypatch.setattr(shared, "Loop", lambda *_, **__: pytest.fail("The loop was written again."))
    edges = [edges[0], Edge("down", "wait", guard=lambda x: x <= 0), Edge("wait", "up", after=0.25)]
    result = simulate(Automaton(state=0.0, modes=modes | {"wait": Mode()}, edges=edges), t_end=4)
    assert result.jump_times == pytest.approx([1, 2, 2.25, 3.25])
