"""Runs whose bound on V is true, but would mislead without a further word."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import ModelError, Stepper, TrackingProblem, load, load_run, simulate, sweep

SETTINGS = {"alpha": 5, "epsilon": 0.01, "t_end": 5, "trigger": "lookahead", "keep": "jumps"}
PULLED = TrackingProblem(
    objective=lambda x, t, p: (x * p["metre"] + p["pull"] + jnp.sin(t)) ** 2 / 2,
    inequalities=lambda x, t, p: -p["scale"] * x,
    parameters={"metre": 1.0, "scale": 1.0, "pull": 3.0},
    state=0.0,
    **SETTINGS,
)


@pytest.mark.parametrize("pull", [3, 300, -3])
def test_a_start_on_the_boundary_stays_feasible_and_finds_the_optimum(pull):
    result = simulate(PULLED, parameters={"pull": pull})
    assert (result.verdict, result.warnings) == ("holds", ()) and result.table.x.min() >= 0
    b = pull + np.sin(5)  # the optimum with the barrier solves x + b = 1/(100 x)
    assert result.state == pytest.approx((np.sqrt(b * b + 0.04) - b) / 2, rel=0.1)


@pytest.mark.parametrize("start", [0.0, -1e-9, -0.5])
def test_no_slack_depends_on_the_units(start):
    slack = lambda **p: simulate(
        PULLED, state=start / p.get("metre", 1), parameters=p, t_end=0
    ).feasibility.slack[0]
    assert slack(scale=1e6) == pytest.approx(1e6 * slack(), rel=1e-9)
    assert slack(metre=1e-3, scale=1e-3) == pytest.approx(slack(), rel=1e-9)


def test_a_start_in_a_corner_stays_feasible_under_an_equality():
    f = lambda x, t: x @ np.array([1, 2, 30.0]) + x @ x / 2
    problem = TrackingProblem(
        objective=f,
        inequalities=lambda x: -x,
        equalities=lambda x: x.sum() - 5,
        state=np.zeros(3),
        **SETTINGS,
    )
    result = simulate(problem)
    assert result.table.x[:, :3].min() >= 0 and result.state == pytest.approx([3, 2, 0], abs=0.01)


def test_a_traced_run_has_the_same_slack():
    with jax.enable_x64(True):
        traced = jax.jit(
            lambda x: simulate(PULLED, state=x, trigger="periodic", period=1e-3, t_end=0.1).state
        )
        assert traced(0.0) == pytest.approx(
            simulate(PULLED, trigger="periodic", period=1e-3, t_end=0.1).state
        )


def test_a_saved_run_keeps_the_slack_that_it_had():
    run = load_run(Path(__file__).parents[1] / "data" / "v1-boundary")
    np.testing.assert_allclose(run.curves(run.table.t).V, run.table.V, rtol=1e-9)
    assert simulate(run.model, keep="jumps").table.x.min() == 0 > run.table.x.min()


@pytest.mark.parametrize(
    "f",
    [
        lambda x, t: jnp.min(jnp.stack([(x - 1) @ (x - 1) + t, (x + 500) @ (x + 500) + 1, x @ x + 9])),
        lambda x, t: x @ x - jnp.abs(x[0] - 7) / 10,
        lambda x, t: x @ x - jnp.where(x[1] > 3, 20.0, 0.0),
    ],
    ids=["the least of three", "less an absolute value", "a step"],
)
@pytest.mark.slow
def test_a_concave_kink_far_from_the_run_ends_it(f):
    problem = TrackingProblem(
        objective=f, state=np.ones(2), **SETTINGS | {"trigger": "periodic", "period": 0.1}
    )
    result = simulate(problem)
    assert (result.status, result.verdict) == ("not_convex", "none") and "concave kink" in result.message
    assert sweep(problem, grid={"alpha": [4]}).rows[0]["status"] == "not_convex"
    with pytest.raises(ModelError, match="not convex"):
        Stepper(problem)


@pytest.mark.slow
def test_convex_kinks_are_not():
    huber = lambda r: jnp.where(jnp.abs(r) < 1, r * r / 2, jnp.abs(r) - 0.5)
    f = lambda x, t: (
        huber(x - t).sum() + x @ x / 10 + jnp.max(x - 90) + jnp.abs(x + 30).sum() + jax.nn.logsumexp(x)
    )
    problem = TrackingProblem(
        objective=f, state=[0.0, -40.0], trigger="periodic", alpha=1, period=0.01, t_end=0.1
    )
    assert simulate(problem, keep="summary").warnings == ()


def test_a_constraint_with_a_concave_kink_is_refused():
    with pytest.raises(ModelError, match="'inequality 1' is not convex"):
        simulate(
            TrackingProblem(
                objective=lambda x: x * x, inequalities=lambda x: 1 - abs(x), state=2.0, **SETTINGS
            )
        )


def test_the_share_of_a_run_under_the_guarantee():
    problem = TrackingProblem(objective=lambda x, t: (x - 2 * jnp.floor(t)) ** 2 / 2, state=0.0, **SETTINGS)
    result = simulate(problem, t_end=2.5)
    # After each jump x reaches its target in one step of 1/alpha, less the walk's 1%.
    assert result.guaranteed_share == pytest.approx(1 - 0.4 / 2.5, abs=2e-3) and not result.warnings
    assert "claimed for 84.1% of the run" in result.summary()
    assert "ends with V above epsilon" in simulate(problem, t_end=2.1).warnings[0]


def test_a_stepper_follows_every_formula_of_its_parameters(tmp_path):
    (path := tmp_path / "model.toml").write_text("""
        kind = "tracking"
        objective = "(x - sin(k*t))^2/2"
        constraints = ["x <= 3"]
        parameters = { k = 1 }
        state = { x = 0 }
        sampling = { trigger = "tight", alpha = "5*k", epsilon = "0.01/k", barrier = "100*k" }
        bounds = { C_xxx = 1, C_xxt = 0, C_xtt = "k^2" }
    """)
    model, point = load(path), ({"x": 0.3}, 0.1)
    assert Stepper(model)(*point, parameters={"k": 3}) == Stepper(model.replace(parameters={"k": 3}))(*point)
    with pytest.raises(ModelError, match="is a formula of a signal"):
        Stepper(model.replace(trigger="lookahead"), max_rate_error={"k": 0.1})
