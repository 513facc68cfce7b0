"""With inequalities, max_error bounds the distance to the problem's own optimum, known in closed form."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import ModelError, Stepper, TrackingProblem, certify, simulate
from sthybrid.core.model import pinned
from sthybrid.core.status import Status

FLOOR = pinned(
    TrackingProblem(
        objective=lambda x, t, p: p["scale"] * jnp.exp(-p["fade"] * t) * (x - jnp.sin(t)) ** 2 / 2,
        inequalities=lambda x, t, p: p["units"] * (p["level"] + p["swing"] * jnp.cos(2 * t) - x),
        state=0.5,
        parameters={"scale": 1.0, "fade": 0.0, "units": 1.0, "level": 0.0, "swing": 0.0},
        alpha=5,
        max_error=0.01,
        t_end=6,
        keep="jumps",
    )
)


def above(t, swing=0.0):
    return np.maximum(np.sin(t), swing * np.cos(2 * t))


def true_error(result, optimum):
    t = np.linspace(result.entry_time, result.t, 20001)
    return np.linalg.norm(result.arc(t) - optimum(t).reshape(len(t), -1), axis=1).max()


def assert_kept(result, optimum, max_error=0.01):
    assert (result.status, result.verdict, result.warnings) == ("finished", "holds", ())
    assert certify(result).outcome == "proved"
    assert true_error(result, optimum) - 1e-9 <= result.worst_error <= max_error
    # The error may peak in a corner, between two points of the grid.
    assert result.worst_error <= true_error(result, optimum) + 3e-4


@pytest.mark.parametrize("start", [0.5, 0.0, 0.01, -1e-9, -3.0, 1e4])
@pytest.mark.parametrize("swing", [0.0, 0.5])
@pytest.mark.slow
def test_from_any_start_under_a_fixed_or_a_moving_floor(start, swing):
    result = simulate(FLOOR, state=start, parameters={"swing": swing})
    assert_kept(result, lambda t: above(t, swing))
    t = np.linspace(result.feasibility.feasible_from, 6, 5000)
    assert np.all(result.arc(t)[:, 0] >= swing * np.cos(2 * t))
    assert result.curves(t).optimum[:, 0] == pytest.approx(above(t, swing), abs=1e-12)


@pytest.mark.parametrize("changes", [{"scale": 1e-9}, {"scale": 1e9, "units": 1e-6}, {"fade": 5}])
@pytest.mark.slow
def test_the_scales_of_f_and_h_change_no_sample(changes):
    plain, scaled = simulate(FLOOR), simulate(FLOOR, parameters=changes)
    assert scaled.sample_times == pytest.approx(plain.sample_times, rel=1e-9)
    assert_kept(scaled, above)


def test_the_chosen_barrier_and_the_multiplier():
    result = simulate(FLOOR, parameters={"scale": 4})
    # Where the constraint becomes active, the barrier moves the optimum by 1/sqrt(c scale).
    assert 0.002 < (4 * result.feasibility.barrier) ** -0.5 <= 0.005
    assert result.feasibility.multipliers["inequality 1"] == pytest.approx(-4 * np.sin(6))
    assert "chosen from max_error" in result.summary()


@pytest.mark.parametrize("changes", [{}, {"t0": 0.3}, {"trigger": "local", "bounds": {"m": 1}}])
def test_a_weak_barrier_is_refused_and_the_advice_works(changes):
    problem = FLOOR.replace(**changes)
    with pytest.raises(ModelError, match="barrier = 20000 is too weak") as refusal:
        simulate(problem, barrier=20000)
    enough = float(re.search(r"barrier = (\S+) would do", str(refusal.value))[1])
    assert 40000 <= enough <= 100000
    assert_kept(simulate(problem, barrier=enough), above)
    with pytest.raises(ModelError, match="too weak"):
        Stepper(problem.replace(barrier=20000))


@pytest.mark.slow
def test_a_trigger_that_bounds_V_waits_for_the_slack():
    result = simulate(FLOOR, trigger="local", bounds={"m": 1}, max_error=0.1, t0=3.5, state=-1.0, keep="arc")
    assert_kept(result, above, 0.1)


@pytest.mark.parametrize("seed", range(6))
def test_the_certificate_refutes_exactly_the_runs_that_stray(seed):
    random = np.random.default_rng(seed)
    result = simulate(FLOOR, parameters={"swing": 0.5}, state=0.6)
    k = random.integers(5, result.samples - 1)
    t, x, v, step = (getattr(result.table, name)[k] for name in ("t", "x", "v", "step"))
    tau = np.linspace(0, step, 20001)
    highest = np.max(x + v * tau - above(t + tau, 0.5))
    for reached, outcome in (0.0099, "proved"), (0.0101, "refuted"):
        moved = result.table.x.copy()
        moved[k] += reached - highest
        found = certify(dataclasses.replace(result, table=dataclasses.replace(result.table, x=moved)))
        assert found.outcome == outcome
    assert found.refuted_intervals == [k] and 0.01 < found.witness.error <= 0.0101 + 1e-7


def test_under_epsilon_the_errors_are_from_the_true_optimum():
    result = simulate(FLOOR, epsilon=1e-4, trigger="lookahead")
    assert 0.09 < result.worst_error == pytest.approx(true_error(result, above), rel=1e-3)
    assert result.final_error == pytest.approx(result.state) and result.allowed_error >= result.worst_error


@pytest.mark.slow
def test_a_resumed_run_a_sweep_and_a_saved_run(tmp_path):
    assert_kept(result := simulate(FLOOR, t_end=2).resume(t_end=7), above)
    rows = sthybrid.sweep(FLOOR, grid={"scale": [1, 1e-3]}, t_end=7).rows
    assert [row["worst_error"] for row in rows] == pytest.approx([result.worst_error] * 2)
    sthybrid.save_run(result, tmp_path / "run")
    loaded = sthybrid.load_run(tmp_path / "run")
    assert loaded.feasibility == result.feasibility and loaded.summary() == result.summary()


@pytest.mark.slow
def test_a_stepper_keeps_the_distance_from_a_live_floor_at_another_scale():
    stepper = Stepper(FLOOR.replace(t_end=None), max_acceleration={"level": 2.0})
    x, t, errors = 0.505, 0.0, []
    while t < 6:
        parameters = {"level": 0.5 * np.cos(2 * t), "scale": 1e-6}
        v, following = stepper(x, t, parameters=parameters, rates={"level": -np.sin(2 * t)})
        times = np.linspace(t, following, 50)
        path = x + v * (times - t)
        assert np.all(path > 0.5 * np.cos(2 * times))
        errors.append(abs(path - above(times, 0.5)).max())
        x, t = path[-1], following
    assert 0.005 < max(errors) <= 0.01 and len(errors) < 200


def circle(t, xp=np):
    return xp.stack([2 * xp.sin(t), 2 * xp.cos(t)], axis=-1)


def on_a_line(t):
    """With x + y = 1 and x <= 1."""
    x = np.minimum((1 + circle(t) @ [1, -1]) / 2, 1)
    return np.stack([x, 1 - x], axis=-1)


def near_circle(x, t):
    return jnp.sum((x - circle(t, jnp)) ** 2)


def stiff_kink(x, t):
    return near_circle(x, t) + 400 * jnp.maximum(x[0] - x[1] - 0.2, 0) ** 2


def past_the_kink(t):
    """With x + y = 1 and x >= -0.5, in terms of u = x - y."""
    u = circle(t) @ [1, -1]
    u = np.maximum(np.where(u > 0.2, (u + 160) / 801, u), -2)
    return np.stack([1 + u, 1 - u], axis=-1) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "equalities", "inequalities", "optimum"),
    [
        (lambda x, t: -x @ circle(t, jnp), None, lambda x: x @ x - 1, lambda t: circle(t) / 2),
        (near_circle, lambda x: x.sum() - 1, lambda x: x[0] - 1, on_a_line),
        (stiff_kink, lambda x: x.sum() - 1, lambda x: -0.5 - x[0], past_the_kink),
        (
            near_circle,
            None,
            [lambda x: x - 1, lambda x: 1e6 * (x[0] - 1), lambda x: x.sum() - 2],
            lambda t: np.minimum(circle(t), 1),
        ),
    ],
    ids=["a linear cost on a disc", "an equality", "a stiff kink", "dependent constraints"],
)
def test_problems_in_the_plane(objective, equalities, inequalities, optimum):
    functions = {"objective": objective, "equalities": equalities, "inequalities": inequalities}
    problem = TrackingProblem(**functions, state=np.full(2, 1.5), alpha=5, max_error=0.01, t_end=6)
    assert_kept(simulate(problem, keep="jumps"), optimum)


@pytest.mark.slow
def test_a_traced_run_chooses_its_own_barrier():
    with jax.enable_x64(True):
        run = lambda scale: simulate(FLOOR, parameters={"scale": scale}, max_jumps=50).sample_times
        times = np.asarray(jax.jit(run)(1e-3))
    assert times[np.isfinite(times)] == pytest.approx(simulate(FLOOR).sample_times, rel=1e-9)


def test_a_cost_that_turns_concave_ends_the_run_without_a_verdict():
    problem = TrackingProblem(
        objective=lambda x, t: jnp.cos(t) * (x - jnp.sin(t)) ** 2, state=0.0, alpha=5, max_error=0.01, t_end=3
    )
    result = simulate(problem, keep="jumps")
    assert (result.status, result.verdict, certify(result).outcome) == ("not_convex", "none", "undecided")
    assert result.t == pytest.approx(np.pi / 2)


@pytest.mark.slow
def test_a_bound_must_keep_clear_of_an_unbounded_hessian():
    problem = TrackingProblem(
        objective=lambda x, t: x**1.5 + x * x / 2 - x * jnp.cos(t),
        inequalities=lambda x, t, p: p - x,
        state=0.5,
        parameters=0.0,
        alpha=5,
        max_error=0.01,
        t_end=6,
        keep="jumps",
    )
    result = simulate(problem)
    assert (result.status, result.verdict) == ("step_failure", "none")
    assert result.t == pytest.approx(np.pi / 2, abs=1e-3)
    moved = simulate(problem, parameters=1e-4)
    assert (moved.status, moved.verdict) == ("finished", "holds")
    assert true_error(moved, lambda t: (np.sqrt(2.25 + 4 * np.maximum(np.cos(t), 0)) - 1.5) ** 2 / 4) < 0.01


@pytest.mark.slow
def test_a_barrier_does_not_hide_a_concave_cost():
    """The local minimum x = 1 has the cost -1.1, and x = -20 has -20."""
    problem = TrackingProblem(
        objective=lambda x: -x * x / 10 - x, inequalities=lambda x: jnp.array([x - 1, -20 - x]), state=0.99
    )
    result = simulate(problem, trigger="periodic", period=0.01, alpha=5, t_end=1, keep="jumps")
    assert (result.status, result.t) == ("not_convex", 0)


@pytest.mark.slow
def test_a_traced_run_finds_a_concave_kink():
    f = lambda x, t, p: jnp.minimum((x - 1) ** 2, (x + 5) ** 2)
    problem = TrackingProblem(objective=f, state=1.0, trigger="periodic", period=0.1, alpha=5, t_end=1)
    with jax.enable_x64(True):
        assert jax.jit(lambda x: simulate(problem, state=x).status)(1.0) == Status.NOT_CONVEX
