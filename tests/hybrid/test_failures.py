"""A run that fails under jit, vmap or differentiation gives NaN, and only for what it did not reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import Automaton, Edge, Mode, SampledLoop, Status, TrackingProblem, simulate


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


# From x, it doubles at t = 0.1 and then escapes at t = 0.05 + 1/(2x).
ESCAPE = Automaton(
    state=1.0,
    modes={"m": Mode(lambda x: x * x)},
    edges=[Edge("m", at=[0.1, 1.5], reset=lambda x: 2 * x)],
    t_end=2,
    t_eval=[0.05, 1.9],
    rtol=1e-9,
    max_jumps=2,
)
ENDS, ESCAPES = 0.1, 1.0


def escape(x):
    run = simulate(ESCAPE, state=x)
    return jnp.array([run.states[0], run.after[0], run.states[1], run.after[1], run.state, run.t])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_what_precedes_a_failure_keeps_its_derivatives_and_the_rest_has_none(mode):
    slopes = mode(escape)(ESCAPES)
    assert slopes[:2].tolist() == pytest.approx([1 / 0.95**2, 2 / 0.9**2])
    assert np.isnan(slopes[2:]).all()


@pytest.mark.slow
def test_a_failed_run_keeps_its_time_and_what_preceded_it():
    values, _ = jax.jvp(escape, (ESCAPES,), (1.0,))
    np.testing.assert_allclose(values, [1 / 0.95, 2 / 0.9, np.nan, np.nan, np.nan, 0.55])


@pytest.mark.slow
def test_only_the_failed_rows_of_a_batch_are_nan():
    starts = np.array([ENDS, ESCAPES])
    states, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: escape(x)[4])))(starts)
    assert np.isnan(states).tolist() == np.isnan(slopes).tolist() == [False, True]

    def sum_of_finished(scale):
        runs = jax.vmap(lambda x: simulate(ESCAPE, state=x))(scale * starts)
        return jnp.sum(jnp.where(runs.status == Status.FINISHED, runs.state, 0.0))

    assert float(jax.grad(sum_of_finished)(1.0)) == pytest.approx(ENDS * float(slopes[0]))


@pytest.mark.slow
def test_the_second_derivatives_of_a_failed_run():
    for outer in (jax.jacfwd, jax.jacrev):
        for inner in (jax.jacfwd, jax.jacrev):
            bends = outer(inner(escape))(ESCAPES)
            assert bends[:2].tolist() == pytest.approx([0.1 / 0.95**3, 0.4 / 0.9**3])
            assert np.isnan(bends[2:]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("status", "mode", "edges", "settings"),
    [
        (Status.BLOCKED, Mode(lambda x: 1.0, invariant=lambda x: x <= 2), [], {}),
        (Status.NON_FINITE, Mode(lambda x: 1.0), [Edge("m", at=1, reset=lambda x: jnp.log(-x))], {}),
        (Status.MAX_STEPS, Mode(lambda x, t: jnp.cos(99 * t)), [], {"max_steps": 5, "max_jumps": 1}),
    ],
)
def test_each_kind_of_failure(status, mode, edges, settings):
    def run(x):
        result = simulate(Automaton(state=x, modes={"m": mode}, edges=edges, t_end=9, **settings))
        return jnp.array([result.state, result.t]), result

    slopes, result = jax.jacrev(run, has_aux=True)(1.0)
    assert result.status == status
    assert np.isnan([result.state, *slopes]).all()


@pytest.mark.slow
def test_a_loop_that_fails():
    """The ideal loop is x' = (1 - k) x². The sampled one holds u = -k x² from the start."""
    loop = SampledLoop(
        state=1.0,
        parameters=2.0,
        plant=lambda x, u: x * x + u,
        control=lambda x, t, k: -k * x * x,
        period=5,
        t_end=4,
    )

    def run(x, k):
        result = simulate(loop, state=x, parameters=k)
        return jnp.array([result.state, result.ideal_state, result.t, result.sample_times[1]])

    only_the_ideal_escapes = jax.jvp(run, (-1.0, 2.0), (1.0, 1.0))
    assert np.isnan(only_the_ideal_escapes)[:, :2].tolist() == [[False, True]] * 2
    values, slopes = jax.jvp(run, (1.0, 0.5), (1.0, 1.0))
    assert np.isnan([*values[:2], *slopes]).all()


@pytest.mark.slow
def test_a_tracking_run_that_fails():
    """The objective stops being convex at t = 1."""
    problem = TrackingProblem(
        objective=lambda x, t: (1 - t) * (x - t) ** 2,
        state=1.0,
        trigger="periodic",
        period=0.15,
        alpha=1,
        t_end=2,
    )

    def run(x):
        result = simulate(problem, state=x, t_eval=[0.1, 1.9])
        values = [result.states[0], result.states[1], result.state, result.final_V, result.sample_times[20]]
        return jnp.array([*values, result.t]), result.status

    values, slopes, status = jax.jvp(run, (1.0,), (1.0,), has_aux=True)
    assert status == Status.NOT_CONVEX
    np.testing.assert_allclose(values, [1.1, np.nan, np.nan, np.nan, np.nan, 1.05])
    for found in (slopes, jax.jacrev(run, has_aux=True)(1.0)[0]):
        np.testing.assert_allclose(found, [1, *[np.nan] * 5])
