"""Stiff and large flows at default settings, against closed forms and SciPy."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sthybrid
from sthybrid import Automaton, Edge, Mode, simulate


def run(flow, state, *edges, **settings):
    result = simulate(Automaton(state=state, modes={"m": Mode(flow)}, edges=list(edges)), **settings)
    assert (result.status, result.warnings) == ("finished", ()), result.message
    return result


def exact(matrix, x, t):
    with mpmath.workdps(60):
        return np.array((mpmath.expm(mpmath.matrix(matrix) * t) * mpmath.matrix(x)).tolist(), float).ravel()


LINEAR = Automaton(state=np.ones(3), parameters=np.eye(3), modes={"m": Mode(lambda x, t, p: p @ x)})
LAG = Automaton(
    state=[1.0, 0.0],
    parameters={"rate": 1e6, "offset": 0.0, "size": 1.0},
    modes={"m": Mode(lambda x, t, p: [p["rate"] * (p["offset"] + p["size"] * jnp.cos(x[1]) - x[0]), 1.0])},
)


@pytest.mark.parametrize("seed", range(12))
def test_drawn_linear_flows_in_units_that_differ_widely(seed):
    random = np.random.default_rng(seed)
    fast = 10 ** random.uniform(4, 10)
    slow = [[-0.1, 1, 0], [-1, -0.1, 1], fast * np.array([random.uniform(-1, 0), random.uniform(-1, 0), -1])]
    units, order = 10 ** random.uniform(-12, 12, 3), random.permutation(3)
    matrix = (units[:, None] * slow / units)[order][:, order]
    result = simulate(LINEAR, state=units[order], parameters=matrix, t_end=10)
    assert "radau" in result.solvers and result.steps < 250
    for t in (1 / fast, 20 / fast, 0.37, 10):
        truth = exact(matrix, units[order], t)
        assert np.allclose(
            result.arc(t), truth, rtol=0, atol=1e-10 * np.abs(truth / units[order]).max() * units[order]
        )


@pytest.mark.parametrize("rate", [1e4, 1e8, 1e14, 1e30])
@pytest.mark.parametrize("t0", [0, 1.7e9])
def test_a_lag_of_any_rate_at_any_time(rate, t0):
    result = simulate(LAG, parameters={"rate": rate}, t0=t0, t_end=t0 + 20)
    truth = (math.cos(20) + math.sin(20) / rate) / (1 + rate**-2)
    assert result.state == pytest.approx([truth, 20], rel=1e-11) and result.steps < 300


def test_a_small_motion_about_a_large_offset_keeps_its_digits():
    result = simulate(LAG, state=[1000.001, 0], parameters={"offset": 1e3, "size": 1e-3}, t_end=20)
    t = np.linspace(1, 20, 2000)
    rounding = (
        32 * 3000 * 2.0**-52
    )  # what a step is allowed for three terms of 1000, where rtol would be 1e-8
    assert result.arc(t)[:, 0] - 1000 == pytest.approx(1e-3 * (np.cos(t) + np.sin(t) / 1e6), abs=rounding)


def test_a_stiff_variable_neither_misses_a_narrow_peak_nor_sees_one_that_is_not_there():
    edge = Edge("m", crossing=lambda x, t, p: x[0] - (1 + p["gap"]), direction="up")
    model = Automaton(
        state=[0.0, 1.0], parameters={**LAG.parameters, "gap": 0.0}, modes=LAG.modes, edges=[edge]
    )
    peaks = lambda gap: simulate(model, parameters={"rate": 1e10, "gap": gap}, t_end=60).jump_times
    assert peaks(-1e-9) == pytest.approx(2 * np.pi * np.arange(1, 10) - 1 - 2e-9**0.5, abs=1e-6)
    assert len(peaks(1e-9)) == 0


@pytest.mark.parametrize("k", [1e7, 1e10, 1e13])
def test_the_sum_of_two_that_exchange_fast_keeps_its_digits(k):
    """The rounding error of the exchange is k times 1e-16, but it cancels in the sum."""
    flow = lambda x, t, k: [-k * (x[0] - x[1]), k * (x[0] - x[1]) + x[2], -2 * x[1]]
    result = simulate(Automaton(state=[1.0, 0, 0], parameters=k, modes={"m": Mode(flow)}), t_end=10)
    for t in (0.7, 4.1, 10):
        assert result.arc(t) == pytest.approx(
            exact([[-k, k, 0], [k, -k, 1], [0, -2, 0]], [1, 0, 0], t), abs=1e-11
        )


def test_rounding_that_does_not_cancel_does_not_stall_the_run():
    """The product rounds x[2] to a multiple of about 1e-7, which no solver can undo."""
    matrix = np.array([[-1e9, 1e9, 0], [1e9, -1e9, 1], [0, -2, 0]])[::-1, ::-1]
    result = simulate(LINEAR, state=[0, 0, 1], parameters=matrix, t_end=10)
    assert result.state == pytest.approx(exact(matrix, [0, 0, 1], 10), abs=1e-6) and result.steps < 500


def test_robertsons_kinetics_to_the_end_of_the_test_set():
    """The values at t = 1e11 are those of Hairer and Wanner's test set."""

    def flow(y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    result = run(flow, [1.0, 0.0, 0.0], t_end=1e11)
    assert result.state == pytest.approx(
        [2.083340149701255e-8, 8.333360770334713e-14, 0.999999979166505], rel=1e-9
    )
    assert result.steps < 400


def test_the_run_goes_back_when_the_stiffness_has_passed():
    flow = lambda x, t: jnp.where(t < 5, 1e7, 1.0) * (jnp.cos(t) - x) - jnp.sin(t)
    result = run(flow, 1.0, t_end=2000)
    assert result.state == pytest.approx(math.cos(2000), abs=1e-11)
    assert result.solvers["radau"] < 500 < result.solvers["taylor"]


def test_a_rectifier():
    """The diode's slope spans thirty orders in each period."""

    def flow(v, t, xp=jnp):
        current = 1e-12 * (xp.exp((5 * xp.sin(100 * np.pi * t) - v[0]) / 0.025) - 1)
        return [(current - (v[0] - v[1]) / 10) / 1e-9, ((v[0] - v[1]) / 10 - v[1] / 1e3) / 1e-4]

    with np.errstate(over="ignore"):
        truth = solve_ivp(lambda t, v: flow(v, t, np), (0, 0.05), [0, 0], "Radau", rtol=1e-12, atol=1e-13)
    assert run(lambda v, t: flow(v, t), [0.0, 0.0], t_end=0.05).state == pytest.approx(
        truth.y[:, -1], rel=1e-9
    )


def test_friction_sticks_behind_a_fast_actuator_that_follows_a_table():
    """The force is t until it is 2. The mass breaks away at t = 1, and the lag delays that by 1e-7."""
    force = sthybrid.Table([0, 2, 4], [0, 2, 2])
    result = run(lambda x, t: [x[1] - jnp.sign(x[0]), 1e7 * (force(t) - x[1])], [0.0, 0.0], t_end=3)
    assert "radau" in result.solvers
    assert result.sliding[-1, 1] == pytest.approx(1 + 1e-7, abs=1e-12)
    assert result.state == pytest.approx([1.5 - 1e-7 + 5e-15, 2], abs=1e-12)


def test_a_stiff_flow_that_escapes_does_not_finish():
    model = Automaton(state=[1.0, 1.0], modes={"m": Mode(lambda x: [x[1] ** 2, 1e8 * (x[0] - x[1])])})
    result = simulate(model, t_end=2)
    assert result.status in ("step_failure", "non_finite") and result.t == pytest.approx(1, abs=1e-5)


def test_an_unstable_fast_mode_is_not_damped():
    """The distance from cos t is exp(5000 t (t - 2)), which is 8 just after t = 2, or sooner by rounding.

    A long implicit step would hold the state on the repelling curve for ever.
    """
    flow = lambda x, t: 1e4 * (t - 1) * (x - jnp.cos(t)) - jnp.sin(t)
    escape = Edge("m", guard=lambda x: abs(x) >= 9, stop=True)
    result = simulate(Automaton(state=2.0, modes={"m": Mode(flow)}, edges=[escape]), t_end=3)
    assert "radau" in result.solvers and result.status == "stopped" and 1 < result.t < 2.001


def test_a_run_does_not_depend_on_where_it_was_resumed_or_on_the_clock(monkeypatch):
    whole = simulate(LAG, t_end=20)
    assert simulate(LAG, t_end=7).resume(t_end=20).state == pytest.approx(whole.state, rel=1e-11)
    monkeypatch.setattr("sthybrid.hybrid.engine.run._MOST_PASSES", 3)
    monkeypatch.setattr("sthybrid.hybrid.engine.run._FIRST_PASSES", 3)
    assert simulate(LAG, t_end=20).state.tolist() == whole.state.tolist()


@pytest.mark.slow
def test_a_flow_without_a_derivative_stays_explicit():
    flow = lambda x: jax.pure_callback(lambda x: -1e4 * (x - 1), x, x, vmap_method="expand_dims")
    result = run(flow, 0.0, t_end=0.3)
    assert list(result.solvers) == ["dopri8"] and result.state == pytest.approx(1, abs=1e-10)


@pytest.mark.slow
def test_a_rod_that_a_relay_heats_from_rest():
    """While the relay slides, the first cell is held at 1. The steady profile falls from there to 0."""
    size = 60
    heater = np.eye(size)[0]

    def flow(u):
        spread = size**2 * jnp.diff(jnp.concatenate([u[:1], u, jnp.zeros(1)]), 2)
        return spread + heater * jnp.where(u[0] < 1, 500.0, 0.0)

    result = run(flow, np.zeros(size), t_end=20)
    assert result.state == pytest.approx(1 - np.arange(size) / size, abs=1e-11)
    assert "radau" in result.solvers and result.steps < 1500


@pytest.mark.slow
def test_a_dense_stiff_matrix():
    random = np.random.default_rng(0)
    turn, rates = np.linalg.qr(random.normal(size=(60, 60)))[0], np.geomspace(0.1, 1e5, 60)
    matrix = -(turn * rates) @ turn.T
    result = run(lambda x: matrix @ x, np.ones(60), t_end=5)
    assert result.state == pytest.approx(turn @ (np.exp(-5 * rates) * turn.sum(axis=0)), abs=1e-9)
    assert result.steps < 400


@pytest.mark.parametrize("t_end", [5e3, 1e5])
def test_an_oscillation_sets_in_after_a_slow_passage_through_a_hopf_bifurcation(t_end):
    """The Brusselator's equilibrium is unstable from B = 2 on. At B = 3 its cycle spans 3.38, by SciPy."""

    def flow(x, t, t_end):
        B = 1.8 + 1.2 * t / t_end
        return [1 - (B + 1) * x[0] + x[0] ** 2 * x[1], B * x[0] - x[0] ** 2 * x[1]]

    cycle = solve_ivp(lambda t, x: flow(x, 1, 1), (0, 60), [1.1, 3], "DOP853", rtol=1e-9, dense_output=True)
    model = Automaton(
        state=[1.1, 1.8], parameters=t_end, modes={"m": Mode(flow)}, claims={"calm": lambda x: x[0] < 2}
    )
    result = simulate(model, t_end=t_end)
    last = np.linspace(-8, 0, 3000)
    assert result.verdict == "violated"
    assert np.ptp(result.arc(t_end + last)[:, 0]) == pytest.approx(np.ptp(cycle.sol(60 + last)[0]), rel=3e-3)


@pytest.mark.parametrize("rtol", [1e-2, 1e-3])
def test_stiffness_is_seen_at_a_loose_tolerance(rtol):
    matrix = np.array([[-1e5, 1e5, 0], [0.5, -1, 0], [0, 0, 0]])
    result = simulate(LINEAR, parameters=matrix, t_end=10, rtol=rtol)
    assert result.steps < 100 and result.state == pytest.approx(exact(matrix, np.ones(3), 10), rel=10 * rtol)


@pytest.mark.slow
def test_the_orbit_of_a_relaxation_oscillator():
    flow = lambda x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]]
    turn = Edge("m", crossing=lambda x: x[1], direction="down", name="turn")
    orbit = sthybrid.periodic_orbit(
        Automaton(state=[1.5, 0.0], modes={"m": Mode(flow)}, edges=[turn], t_end=5000), "turn"
    )
    truth = solve_ivp(
        lambda t, x: flow(x), (0, 2500), [2, 0], "Radau", events=lambda t, x: x[0], rtol=1e-10, atol=1e-12
    )
    assert orbit.stable and orbit.period == pytest.approx(
        truth.t_events[0][2] - truth.t_events[0][0], rel=1e-8
    )


@pytest.mark.slow
def test_a_second_derivative_through_a_guard_on_a_fast_sensor_is_right_or_missing():
    flow = lambda x, t, p: [p["a"] * (10 - x[0]), p["k"] * (x[0] - x[1])]
    cold = Edge("m", guard=lambda x: x[1] <= 18, stop=True)
    room = Automaton(
        state=[20.0, 20.0], parameters={"a": 0.1, "k": 1e4}, modes={"m": Mode(flow)}, edges=[cold]
    )
    found = jax.hessian(lambda a, k: simulate(room, parameters={"a": a, "k": k}, t_end=8).t)
    truth = jax.hessian(lambda a, k: jnp.log(1.25 * k / (k - a)) / a)
    assert found(0.1, 1e4) == pytest.approx(float(truth(0.1, 1e4)), rel=1e-5)
    assert np.isnan(found(0.1, 1e7))
