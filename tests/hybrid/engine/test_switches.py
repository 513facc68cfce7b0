"""Switches inside a flow, and sliding along them, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import Automaton, Edge, Mode, simulate


def flowing(state, flow, **more):
    return Automaton(state=state, modes={"m": Mode(flow)}, **more)


def close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_every_kind_of_switch_in_time_is_located_in_a_few_steps_and_adds_no_jump():
    integrals = [
        (lambda t: jnp.where(t % 0.5 < 0.001, 1.0, 0.0), 0.008),
        (lambda t: jnp.where(t % 0.5 < 0.5, 1.0, 0.0) + jnp.where(t % 2 < 0, 5.0, 0.0), 4),
        (lambda t: jnp.floor(t) + jnp.ceil(t) + jnp.round(t) + t // 2, 6 + 10 + 8 + 2),
        (lambda t: jnp.abs(t - 1) + jnp.maximum(t, 3) + jnp.clip(t, 1, 2), 5 + 12.5 + 6.5),
        (lambda t: jnp.sign(jnp.sin(math.pi * t / 3)), 2),
        (lambda t: jnp.arange(5.0)[t.astype(int)], 6),
        (lambda t: jnp.sqrt(jnp.maximum(1 - t, 0)) ** 4, 1 / 3),
    ]
    result = simulate(flowing(np.zeros(7), lambda x, t: jnp.array([f(t) for f, _ in integrals])), t_end=4)
    close(result.state, [total for _, total in integrals])
    assert (result.j, len(result.sliding), result.warnings) == (0, 0, ())
    assert result.steps < 120


def test_a_switch_whose_argument_falls_to_zero_and_stays_there_has_the_value_that_was_written():
    rain = sthybrid.Table([0, 1, 2, 3, 5], [0, 4, 0, 0, 2])
    integrals = [
        (lambda t: 1.0 * (rain(t) > 0), 3),
        (lambda t: jnp.sign(jnp.maximum(1 - t, 0)), 1),
        (lambda t: 1.0 * (jnp.clip(t, 1, 2) == 2), 2),
    ]
    result = simulate(flowing(np.zeros(3), lambda x, t: jnp.array([f(t) for f, _ in integrals])), t_end=4)
    close(result.state, [total for _, total in integrals])


def test_a_flow_may_be_the_derivative_of_a_function_with_switches():
    """A mass bounces off a soft wall, where it spends half a period of pi."""
    wall = jax.grad(lambda q: 2 * jnp.maximum(q, 0.0) ** 2)
    sawtooth = lambda t: jax.jvp(lambda t: t % 2.0, (t,), (1.0,))[1]
    flow = lambda x, t: jnp.array([x[1], -wall(x[0]), sawtooth(t)])
    close(simulate(flowing(np.array([-1.0, 1, 0]), flow), t_end=5).state, [math.pi / 2 - 4, -1, 5], 1e-9)


def test_a_switch_that_rests_on_its_surface_has_the_value_that_was_written():
    flow = lambda x: jnp.array([0.0, jnp.sign(x[0]) + (x[0] >= 0) + 10.0 * (x[0] > 0)])
    close(simulate(flowing(np.zeros(2), flow), t_end=1).state, [0, 1])


@pytest.mark.slow
def test_sliding_does_not_drift_from_a_curved_or_a_moving_surface():
    def flow(z, t):
        side = jnp.sign(z[0] ** 2 + z[1] ** 2 - 1)
        return jnp.array([-z[1] - z[0] * side, z[0] - z[1] * side, -2 * jnp.sign(z[2] - jnp.sin(t))])

    result = simulate(flowing(np.array([2.0, 0, 1]), flow), t_end=200)
    close(result.state, [math.cos(200), math.sin(200), math.sin(200)], 1e-9)
    assert abs(math.hypot(*result.state[:2]) - 1) < 1e-15


@pytest.mark.slow
def test_two_friction_contacts_stick_one_after_the_other():
    # A block slides on a plate, which slides on the ground. They move together from t = 1.25 at 0.375.
    def flow(z):
        between = 0.5 * jnp.sign(z[0] - z[1])
        return jnp.array([-between, between - jnp.copysign(0.2, z[1]), z[0]])

    result = simulate(flowing(np.array([1.0, 0, 0]), flow), t_end=8)
    close(result.state, [0, 0, 1.25 * 1.375 / 2 + 0.375 * 3.75 / 2])
    close(result.sliding, [[1.25, 8]])


@pytest.mark.slow
def test_sliding_goes_on_through_jumps_ends_when_the_push_is_gone_and_is_saved(tmp_path):
    tick = Edge("m", "m", guard=lambda z, t: t >= z["n"] + 1, reset=lambda z: {"n": z["n"] + 1})
    flow = lambda z, t: {"x": 0.5 - jnp.where(t < 3.5, 2, 0) * jnp.sign(z["x"])}
    result = simulate(flowing({"x": 1.0, "n": 0.0}, flow, edges=[tick]), t_end=5.5)
    close([result.state["x"], result.j], [1, 5])
    close(result.sliding, [[2 / 3, 3.5]])
    sthybrid.save_run(result, tmp_path / "run.npz")
    assert np.array_equal(sthybrid.load_run(tmp_path / "run.npz").sliding, result.sliding)
    assert "slid" in result.summary()


@pytest.mark.parametrize(
    ("flow", "start", "words"),
    [
        (lambda z: jnp.append(-jnp.sign(z[:2]), jnp.prod(jnp.sign(z[:2]))), [1, 0.5, 0], "separate terms"),
        (lambda z: jnp.array([z[1], 0.3 - jnp.sign(z[0])]), [0, 0], "first derivative"),
    ],
)
@pytest.mark.slow
def test_sliding_that_cannot_be_followed_says_why(flow, start, words):
    result = simulate(flowing(np.array(start, float), flow), t_end=3)
    assert result.status == "step_failure"
    assert words in result.message


def test_two_modes_that_chatter_are_told_how_to_slide():
    result = simulate(
        Automaton(
            state=1.0,
            modes={"down": Mode(lambda x: -1.0), "up": Mode(lambda x: 1.0)},
            edges=[Edge("down", "up", guard=lambda x: x <= 0), Edge("up", "down", guard=lambda x: x >= 0)],
        ),
        t_end=2,
    )
    assert result.status == "zeno"
    assert "if(s > 0, a, b)" in result.message


@pytest.mark.slow
def test_derivatives_follow_the_start_of_sliding():
    # A puck with the speed u under the friction mu stops after u²/(2 mu).
    flow = lambda z, t, p: jnp.array([z[1], -p["mu"] * jnp.sign(z[1])])
    puck = flowing(np.array([0.0, 1.0]), flow, parameters={"mu": 0.5}, t_end=5)
    with jax.enable_x64():
        close(jax.jacfwd(lambda mu: simulate(puck, parameters={"mu": mu}).state)(0.5), [-2, 0])


def test_a_lyapunov_function_is_checked_with_the_velocity_of_sliding():
    # On the line, x' = -x. Either side of the relay would make this V rise at times.
    result = simulate(sthybrid.load("sliding-mode"), state={"x": 1.0, "v": -1.0})
    V = lambda z: z["x"] ** 2 + z["v"] ** 2
    assert sthybrid.check_lyapunov(result, V, rate=1.999).holds
    assert not sthybrid.check_lyapunov(result, V, rate=2.001).holds
