"""What a run chooses when no tolerance and no solver is given."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import sthybrid
from sthybrid import Automaton, Mode, simulate

LINEAR = Automaton(
    state=np.zeros(3),
    parameters={"A": np.eye(3), "b": np.zeros(3)},
    modes={"m": Mode(lambda x, t, p: p["A"] @ x + p["b"])},
)
LOOP = np.array([[0, 1, 0], [0, 0, 1], [-1.0, -3, -3]])


def test_a_settling_loop_takes_about_the_same_steps_in_any_units():
    steps = []
    for units in np.array([[1, 1, 1], [1e-9, 1e6, 1], [1e12, 1, 1e-12]]):
        p = {"A": units[:, None] * LOOP / units, "b": units * [0, 0, 1]}
        result = simulate(LINEAR, parameters=p, t_end=200)
        np.testing.assert_allclose(result.state / units, [1, 0, 0], atol=1e-12)
        steps.append(result.steps)
    assert max(steps) < min(1.3 * min(steps), 400)


def test_a_decay_by_forty_orders_keeps_its_digits_beside_a_large_variable():
    A = np.array([[0, 1, 0], [-2.0, -2, 0], [1, 0, -1]])
    result = simulate(
        LINEAR, state=np.array([1.0, 0, 0]), parameters={"A": A, "b": np.array([0, 0, 1e6])}, t_end=93
    )
    np.testing.assert_allclose(result.state[:2], expm(93 * A[:2, :2])[:, 0], rtol=1e-8)


def test_a_steep_row_of_a_table_does_not_loosen_the_tolerance_after_it():
    step = sthybrid.Table([0, 10, 10 + 2**-20], [0, 0, 1])
    flow = lambda x, t: LOOP @ x + jnp.array([0, 0, 1.0]) * (1 + step(t))
    result = simulate(Automaton(state=np.array([1.0, 0, 0]), modes={"m": Mode(flow)}), t_end=13)
    s = 3 - 2**-21
    assert result.state[0] == pytest.approx(2 - math.exp(-s) * (1 + s + s * s / 2), abs=1e-11)


def test_a_stiff_flow_changes_solver_unless_one_is_named():
    flow = lambda x, t: -1e6 * (x - jnp.cos(t))
    model = Automaton(state=1.0, modes={"m": Mode(flow)}, t_end=3)
    result = simulate(model)
    truth = solve_ivp(lambda t, x: -1e6 * (x - np.cos(t)), (0, 3), [1], "Radau", rtol=1e-12, atol=1e-13)
    assert result.state == pytest.approx(truth.y[0, -1], abs=1e-10)
    assert "radau" in result.solvers and not result.warnings
    named = simulate(model, solver="dopri8", max_steps=20_000)
    assert (named.status, named.warnings) == ("max_steps", ())
    assert "stiff" in named.message


def test_a_fast_oscillation_is_not_taken_for_stiffness():
    A = np.array([[0, 1e3, 0], [-1e3, 0, 0], [0, 0, -1.0]])
    result = simulate(LINEAR, state=np.ones(3), parameters={"A": A}, t_end=100, max_steps=20_000)
    assert (result.status, result.warnings) == ("max_steps", ())
    assert "stiff" not in result.message


@pytest.mark.parametrize(
    ("solver", "damping"), [("taylor", 0.5), ("taylor", 1), ("taylor", 2), ("dopri8", 0.5)]
)
def test_a_speed_that_fades_into_rounding_neither_stalls_the_run_nor_crosses_zero(solver, damping):
    """Its turns are pi/sqrt(3/4) apart at the lowest damping, and there are none at the others."""
    flow = lambda x, t, p: [x[1], p[0] - x[0] - 2 * p[1] * x[1]]
    turn = sthybrid.Edge("m", "m", crossing=lambda x: x[1])
    model = Automaton(state=[1.0, 0.0], parameters=[0.0, 0.0], modes={"m": Mode(flow)}, edges=[turn])
    for target in (0.3, 2, 5):
        result = simulate(model, parameters=[target, damping], t_end=200, solver=solver, max_steps=3000)
        assert result.status == "finished" and (14 < result.j < 22 if damping < 1 else result.j == 0)
        assert not any("never changed sign" in text for text in result.warnings)
        turns = math.pi / 0.75**0.5 * np.arange(1, result.j + 1)
        assert result.jump_times[:10] == pytest.approx(turns[:10], abs=1e-6)
