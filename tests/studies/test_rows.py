"""A row of a sweep says what `simulate` says, whether the screen passes its run or hands it over."""

import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import TrackingProblem, load, simulate, sweep
from sthybrid.studies import runner

NUMBERS = ("t", "entry_time", "worst_error", "final_error", "final_V", "margin")
TIMES = np.linspace(0, 7, 701)
BUMPS = {
    "gaussian": lambda u: jnp.exp(-((u / 1e-5) ** 2)),
    "lorentzian": lambda u: 1 / (1 + (u / 1e-4) ** 2),
    "window": lambda u: jnp.where((u > 0) & (u < 1e-3), 1.0, 0.0),
    "floors": lambda u: jnp.floor((u + 1e-6) / 20) - jnp.floor((u - 1e-6) / 20),
    "outlier": lambda u: jnp.interp(u + 3.5, TIMES, 1.0 * (np.arange(701) == 350)),
}


def following(target, **more):
    settings = {"bounds": {"C_xxx": 0, "C_xxt": 0, "C_xtt": 1}, "alpha": 5, "epsilon": 0.01, "t_end": 7}
    objective = lambda x, t, p: (x - target(t, p["c"])) ** 2 / 2
    return TrackingProblem(objective=objective, state=0.0, parameters={"c": 0.0}, **settings | more)


@pytest.fixture
def handed_over(monkeypatch):
    runs = []
    monkeypatch.setattr(
        runner, "simulate_quietly", lambda *model, **more: runs.append(1) or simulate(*model, **more)
    )
    return runs


def compared(problem, changes, **plan):
    """The rows, each of which has been held to the run that `changes(row)` describes."""
    rows = sweep(problem, **plan).rows
    for row in rows:
        run = simulate(problem, route="closed-form", keep="summary", **changes(row))
        assert (row["status"], row["verdict"], row["samples"]) == (run.status, run.verdict, run.samples)
        assert (row["message"] or "") == " ".join(
            [run.message] * (run.status != "finished") + [*run.warnings]
        )
        found, expected = (np.array([of[name] for name in NUMBERS], float) for of in (row, vars(run)))
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-12)
    return rows


def test_the_papers_example(handed_over):
    changes = lambda row: {"state": {"x": row["x"]}, "alpha": row["alpha"]}
    rows = compared(load("paper"), changes, draw={"x": (-1.5, 2), "alpha": (1, 10)}, draws=40)
    kinds = {(row["verdict"], row["message"] is None) for row in rows}
    assert kinds == {("holds", True), ("holds", False), ("violated", False)}
    assert len(handed_over) == sum(row["message"] is not None for row in rows)


@pytest.mark.parametrize("trigger", ["tight", "periodic"])
@pytest.mark.slow
def test_two_variables(trigger, handed_over):
    robot = load("robot").replace(
        trigger=trigger, period=0.05, t_end=4, bounds={"C_xxx": 2.6, "C_xxt": 0, "C_xtt": 0.5}
    )
    compared(robot, lambda row: {"parameters": {"radius": row["radius"]}}, grid={"radius": [1, 1.9, 2.5]})
    assert len(handed_over) == (trigger == "tight")  # C_xtt is a quarter of the radius


@pytest.mark.parametrize("shape", BUMPS)
@pytest.mark.slow
def test_a_narrow_bump(shape):
    problem = following(lambda t, c: jnp.sin(t) + BUMPS[shape](t - c))
    rows = compared(problem, lambda row: {"parameters": {"c": row["c"]}}, grid={"c": [1.234, 5.77, 18]})
    assert [row["verdict"] for row in rows] == ["violated", "violated", "holds"]


@pytest.mark.slow
def test_max_step_reaches_a_bump_that_nothing_points_to():
    table = np.zeros(70_001)
    table[31_237] = 1
    bumped = lambda t, c: jnp.sin(t) + jnp.interp(t + c, np.linspace(0, 7, table.size), table)
    (row,) = compared(following(bumped, max_step=2e-4), lambda row: {}, grid={"c": [0]})
    assert row["verdict"] == "violated"


@pytest.mark.parametrize(
    ("epsilon", "verdict", "warned"), [(1e-4, "holds", False), (1e-8, "holds", True), (1e-10, "none", True)]
)
def test_rounding_that_hides_epsilon_leaves_no_verdict(epsilon, verdict, warned):
    problem = following(lambda t, c: jnp.sin(t), t0=1.7e9, t_end=1.7e9 + 0.1).replace(state=np.sin(1.7e9))
    (row,) = compared(problem, lambda row: {"epsilon": epsilon}, grid={"epsilon": [epsilon]})
    assert (row["verdict"], "Rounding alone" in (row["message"] or "")) == (verdict, warned)
