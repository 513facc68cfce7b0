"""jit, vmap and derivatives through jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import sthybrid
from sthybrid import Automaton, Edge, Mode, Status, simulate


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def closed_form(numbers):
    """The second and third impact times, and the height at t_end, which lies in the flight between them."""
    e, g, h, t_end = numbers
    fall, speed = jnp.sqrt(2 * h / g), e**2 * jnp.sqrt(2 * h * g)
    second = fall * (1 + 2 * e)
    return jnp.array([fall, second, speed * (t_end - second) - g * (t_end - second) ** 2 / 2, speed])


@pytest.mark.slow
def test_the_balls_sensitivities_match_its_closed_form(x64):
    ball = sthybrid.load("bouncing-ball")

    def run(numbers):
        e, g, h, t_end = numbers
        result = simulate(ball, parameters={"e": e, "g": g}, state={"h": h}, t_end=t_end, max_jumps=4)
        return jnp.array([*result.jump_times[:2], result.state["h"], result.after["v"][1]])

    batch = np.array([[0.7, 9.81, 2, 1.8], [0.9, 5, 1, 2.1]])
    both = lambda function: jax.vmap(lambda numbers: (function(numbers), jax.jacrev(function)(numbers)))
    for found, truth in zip(jax.jit(both(run))(batch), both(closed_form)(batch), strict=True):
        assert np.asarray(found) == pytest.approx(np.asarray(truth), abs=1e-11)


def pendulum(wall):
    return Automaton(
        state=[1.0, 0.0],
        modes={"swing": Mode(lambda x: [x[1], -jnp.sin(x[0])])},
        edges=[
            Edge(
                "swing",
                "swing",
                crossing=lambda x, t: x[0] - wall * (1 + t),
                reset=lambda x: [x[0], 0.5 - x[1]],
            )
        ],
        t_end=4,
        max_jumps=5,
    )


@pytest.mark.slow
def test_a_closed_over_value_against_finite_differences(x64):
    # Traced walls serve for the differences too, so that everything compiles once.
    run = jax.jit(jax.value_and_grad(lambda wall: simulate(pendulum(wall)).state[0]))
    assert run(-0.1)[0] == pytest.approx(simulate(pendulum(-0.1)).state[0], abs=1e-12)
    assert run(-0.1)[1] == pytest.approx(float(run(-0.1 + 1e-5)[0] - run(-0.1 - 1e-5)[0]) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_a_traced_run_is_in_double_precision_with_no_setting():
    ball = sthybrid.load("bouncing-ball")
    result = jax.jit(lambda e: simulate(ball, parameters={"e": e}, state={"h": 2.0}, t_end=9))(0.5)
    assert (result.status, result.mode) == (Status.FINISHED, 1)
    assert float(np.asarray(result.jump_times)[int(result.j) - 1]) == pytest.approx(
        3 * (4 / 9.81) ** 0.5, abs=1e-12
    )
    assert np.isnan(np.asarray(result.jump_times)[int(result.j) :]).all()


@pytest.mark.slow
def test_a_run_goes_on_beyond_its_record_and_has_a_derivative_by_t_end_on_a_tick(x64):
    """u = -k x is sampled every 1/64, so x = (1 - k/64)^1499 at the last tick, and then x' = -k x."""
    sample = Edge("m", "m", every=1 / 64, reset=lambda x, t, k: [x[0], -k * x[0]])
    loop = Automaton(state=[1.0, 0.0], parameters=0.1, modes={"m": Mode(lambda x: [x[1], 0])}, edges=[sample])

    def run(k, t_end):
        result = simulate(loop, parameters=k, t_end=t_end)
        return result.state[0], result

    (by_k, by_end), result = jax.grad(run, (0, 1), has_aux=True)(0.1, 1500 / 64)
    factor = 1 - 0.1 / 64
    assert (by_k, by_end) == pytest.approx((-1499 / 64 * factor**1498, -0.1 * factor**1499), rel=1e-9)
    assert (result.status, result.j) == (Status.FINISHED, 1500)
    assert np.array_equal(result.jump_times, np.arange(1, 1001) / 64)


@pytest.mark.slow
def test_a_start_from_rest_through_hypot_and_an_end_on_a_switch(x64):
    """v' = 1 - c v² gives tanh(√c t)/√c, and the stairs rise at the rate 3 after the third tick."""
    flow = lambda x, t, c: [1 - c * jnp.hypot(x[0], x[1]) * x[0], 0.0, jnp.floor(t / 0.1)]
    model = Automaton(
        state=np.zeros(3), parameters=1.0, modes={"m": Mode(flow)}, edges=[Edge("m", "m", every=0.1)]
    )
    by_c, by_end = jax.jacfwd(lambda c, t_end: simulate(model, parameters=c, t_end=t_end).state, (0, 1))(
        1.0, 0.3
    )
    wanted = (0.3 / np.cosh(0.3) ** 2 - np.tanh(0.3)) / 2
    assert (float(by_c[0]), float(by_end[2])) == pytest.approx((wanted, 3))


@pytest.mark.slow
def test_a_tank_that_runs_dry_has_a_derivative_and_refills_under_an_implicit_solver(x64):
    """The level integrates to 2/(3c) as it drains. From t = 5 it is (t - 5)²/4."""
    flow = lambda x, t, c: [jnp.maximum(t - 5, 0) - c * jnp.sqrt(jnp.maximum(x[0], 0)), x[0]]
    tank = Automaton(state=[1.0, 0.0], parameters=1.0, modes={"m": Mode(flow)})
    by_c = jax.jacfwd(lambda c: simulate(tank, parameters=c, t_end=4).state[1])(1.0)
    assert float(by_c) == pytest.approx(-2 / 3)
    assert simulate(tank, t_end=7, solver="kvaerno5").state == pytest.approx([1, 4 / 3])


def flowing(flow, state, **settings):
    return Automaton(state=np.array(state), parameters=1.0, modes={"m": Mode(flow)}, **settings)


@pytest.mark.parametrize("solver", ["dopri8", pytest.param("kvaerno5", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_derivatives_are_accurate_where_the_state_does_not_move(x64, solver):
    """An oscillator at rest, and a force of amplitude 0. The second result is the response to that force."""
    matrix, times = np.array([[0, 1], [-4, -0.2]]), np.array([7.0, 60.0])
    model = flowing(lambda x, t, a: matrix @ x + a * jnp.cos(5 * t) * np.array([0, 1]), [0.0, 0.0], t_end=60)
    run = lambda x, a: simulate(model, state=x, parameters=a, t_eval=times, solver=solver).states
    by_x, by_a = jax.jacfwd(run, (0, 1))(np.zeros(2), 0.0)
    steady = np.linalg.solve(5j * np.eye(2) - matrix, [0, 1])
    for k, t in enumerate(times):
        assert np.asarray(by_x[k]) == pytest.approx(expm(t * matrix), rel=1e-8)
        forced = (steady * np.exp(5j * t) - expm(t * matrix) @ steady).real
        assert np.asarray(by_a[k]) == pytest.approx(forced, rel=1e-8)


@pytest.mark.slow
def test_the_derivative_of_a_state_that_has_settled(x64):
    run = lambda k: simulate(flowing(lambda x: 1 - k * x, [0.0]), t_end=900).state[0]
    assert float(jax.grad(run)(2.0)) == pytest.approx(-1 / 4, rel=1e-9)


@pytest.mark.slow
def test_a_second_derivative_where_the_state_and_the_first_do_not_move(x64):
    model = flowing(lambda x, t, a: a**2 * jnp.cos(5 * t) + 0 * x, [0.0], t_end=30)
    found = jax.hessian(lambda a: simulate(model, parameters=a).state[0])(0.0)
    assert float(found) == pytest.approx(2 * np.sin(150) / 5, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("in_a_loop", [False, True])
def test_a_derivative_that_is_only_rounding_costs_no_more_steps(x64, in_a_loop):
    """The mass of a pendulum cancels."""

    def flow(x, t, mass):
        pull = lambda _, a: mass * a / mass
        a = -9.81 * jnp.sin(x[0])
        return [x[1], jax.lax.fori_loop(0, 2, pull, a) if in_a_loop else pull(0, a)]

    model = flowing(flow, [1.0, 0.0], t_end=20, solver="dopri8")
    most = 2 * simulate(model).steps
    run = lambda mass: ((r := simulate(model, parameters=mass, max_steps=most, max_jumps=1)).state, r.status)
    by_mass, status = jax.jacfwd(run, has_aux=True)(1.3e-3)
    assert status == Status.FINISHED
    assert np.abs(by_mass).max() * 1.3e-3 < 1e-12
