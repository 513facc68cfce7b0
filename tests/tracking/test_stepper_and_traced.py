"""The stepper and runs under JAX's transformations give the samples of `simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid.base.errors import ModelError
from sthybrid.core.simulation import simulate
from sthybrid.numerics.precision import float64
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.stepper import Stepper


def objective(x, t, p):
    return (x["x"] - jnp.cos(p["w"] * t)) ** 2 / 2 + jnp.cos(2 * p["w"] * t) ** 2 * jnp.exp(x["x"] ** 2 / 2)


PAPER = TrackingProblem(
    objective=objective,
    state={"x": 0.0},
    parameters={"w": np.pi / 5},
    bounds={"C_xxx": 3.7212, "C_xxt": 2.6924, "C_xtt": 6.9369},
    **{"alpha": 5, "epsilon": 0.01, "t_end": 7, "route": "closed-form", "keep": "jumps"},
)


def test_stepper_in_a_loop():
    stepper, x, times = Stepper(PAPER.replace(t_end=None)), 0.0, [0.0]
    while times[-1] < 7:
        velocity, following = stepper({"x": x}, times[-1])
        x += velocity["x"] * (following - times[-1])
        times.append(following)
    np.testing.assert_allclose(times[:-1], simulate(PAPER).sample_times, atol=1e-12)
    with pytest.raises(ModelError, match=r"t = 1 \(x = 100\).*not finite"):
        stepper({"x": 100.0}, 1.0)
    with pytest.raises(ModelError, match="watches V"):
        Stepper(PAPER.replace(trigger="event"))


def test_a_lag_needs_neither_the_mixed_derivative_nor_the_future():
    def blind(x, t):
        """Its derivative in t is hidden from JAX, and it is undefined after t = 1."""
        return (x - jnp.sin(jax.lax.stop_gradient(t))) ** 2 / 2 + jnp.where(t > 1, jnp.nan, 0.0)

    given = {"bounds": {"C_xxx": 0, "C_xxt": 0, "C_xtt": 1}, "alpha": 2, "epsilon": 0.01, "trigger": "tight"}
    velocity, following = Stepper(TrackingProblem(objective=blind, state=0.0, lag=0.1, **given))(
        np.sin(1), 1.0
    )
    assert velocity == pytest.approx((np.sin(1) - np.sin(0.9)) / 0.1)
    assert 0.05 * (following - 1) + (following - 1) ** 2 / 2 == pytest.approx(0.02**0.5)


def outputs(numbers):
    x, w, alpha, C_xtt = numbers
    run = simulate(
        PAPER, state={"x": x}, parameters={"w": w}, alpha=alpha, bounds={"C_xtt": C_xtt}, max_jumps=80
    )
    return jnp.stack([run.state["x"], run.sample_times[20], run.final_V, run.margin]), run


@float64
@pytest.mark.slow
def test_traced_runs_and_their_derivatives():
    at = np.array([0.3, np.pi / 5, 5.0, 6.9369])
    points = np.vstack([at, at + 1e-6 * np.eye(4), at - 1e-6 * np.eye(4), [2.0, *at[1:]]])
    values, runs = jax.tree.map(np.asarray, jax.jit(jax.vmap(outputs))(points))
    plain = simulate(PAPER, state={"x": 0.3})
    np.testing.assert_allclose(runs.sample_times[0, : runs.samples[0]], plain.sample_times, atol=1e-12)
    assert np.isnan(runs.sample_times[0, plain.samples :]).all() and not runs.status.any()
    assert runs.margin[0] > 0 > runs.margin[-1]
    differences = (values[1:5] - values[5:9]).T / 2e-6
    for differentiate in (jax.jacfwd, jax.jacrev):
        jacobian, _ = jax.jit(differentiate(outputs, has_aux=True))(at)
        np.testing.assert_allclose(jacobian, differences, rtol=1e-4, atol=1e-7)


@float64
def test_derivative_through_a_closure_and_an_endless_last_step():
    """After one deadbeat step x = c t, with V = 0 and b = 0."""

    def final(c):
        given = {"bounds": {"C_xxx": 0, "C_xxt": 0, "C_xtt": 0}, "alpha": 4, "epsilon": 0.01, "t_end": 10}
        return simulate(
            TrackingProblem(objective=lambda x, t: (x - c * t) ** 2 / 2, state=1.0, **given)
        ).state

    assert jax.jit(jax.value_and_grad(final))(2.0) == pytest.approx((20, 10))


@float64
def test_a_traced_run_goes_on_beyond_its_record():
    """Each period shrinks x by the factor 1 - alpha/128, up to t_end."""
    problem = TrackingProblem(
        objective=lambda x, t: x**2 / 2,
        state=1.0,
        trigger="periodic",
        period=1 / 128,
        alpha=0.1,
        epsilon=1e-9,
        t_end=12,
    )
    slope, run = jax.grad(lambda x: ((run := simulate(problem, state=x)).state, run), has_aux=True)(1.0)
    assert slope == pytest.approx((1 - 0.1 / 128) ** 1536)
    assert run.samples == 1536 and np.array_equal(run.sample_times, np.arange(1001) / 128)
