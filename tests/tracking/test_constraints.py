"""Constrained problems, against SciPy's solvers."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import sthybrid
from sthybrid import ModelError, TrackingProblem, certify, simulate
from sthybrid.core.model import pinned
from sthybrid.modelfiles.loading import build
from sthybrid.modelfiles.reading import parse


def cost(x, t, p, xp=jnp):
    return xp.sum((x - p["goal"] * xp.cos(t)) ** 2) / 2 + xp.exp(x[0]) / 5


def balance(x, t, p, xp=jnp):
    return x[0] + x[1] * xp.cos(t / 4) + x[2] - t / 5


def limits(x, t, p, xp=jnp):
    return xp.array([xp.sum((x - t / 10) ** 2) - p["room"], -x[1] - 0.5])


PROBLEM = pinned(
    TrackingProblem(
        objective=cost,
        equalities=balance,
        inequalities=limits,
        state=np.zeros(3),
        parameters={"goal": np.ones(3), "room": 1.0},
        trigger="lookahead",
        alpha=5,
        epsilon=1e-3,
        barrier=20,
        t_end=4,
        keep="jumps",
    )
)


def least(function, start, t, p, inequalities):
    rules = [{"type": "eq", "fun": balance, "args": (t, p, np)}]
    rules += [{"type": "ineq", "fun": lambda x: -limits(x, t, p, np)}] * inequalities
    found = optimize.minimize(function, start, method="SLSQP", constraints=rules, options={"ftol": 1e-13})
    return found.x


def from_text(constraints, more=""):
    lines = [
        'kind = "tracking"',
        'objective = "(x - 2*sin(t))^2 + y^2"',
        f"constraints = {constraints!r}",
        "state = {x = 0, y = 0}",
    ]
    return build(
        parse("\n".join([*lines, "run = {t_end = 4}", "[sampling]", "alpha = 5", "epsilon = 0.01", more]))
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_random_starts_inside_and_outside_reach_the_optimum(seed):
    random = np.random.default_rng(seed)
    p, start = (
        {"goal": random.normal(size=3) * 2, "room": random.uniform(1, 2)},
        random.normal(size=3) * (seed % 3),
    )
    result = simulate(PROBLEM, state=start, parameters=p)
    assert (result.status, result.verdict, certify(result).outcome) == ("finished", "holds", "proved")
    found, t = result.feasibility, np.linspace(result.feasibility.feasible_from, 4, 2000)
    assert (found.feasible_from > 0) == (limits(start, 0, p, np).max() > 0)
    assert max(limits(x, at, p, np).max() for x, at in zip(result.arc(t), t, strict=True)) <= 0
    assert found.residual == pytest.approx(abs(balance(result.state, 4, p, np)), abs=1e-12)

    f, optimum = lambda x: cost(x, 4, p, np), result.curves(4.0).optimum
    best = least(f, np.zeros(3), 4, p, True)
    assert optimum == pytest.approx(best, abs=1e-5)
    assert result.final_error == pytest.approx(np.linalg.norm(result.state - best), abs=1e-5)
    assert result.final_error <= result.worst_error <= result.allowed_error
    barrier = lambda x: f(x) - np.sum(np.log(np.maximum(-limits(x, 4, p, np), 1e-300))) / 20
    assert 0 < f(least(barrier, result.state, 4, p, False)) - f(best) <= found.gap == 0.1
    weights = list(found.multipliers.values())
    lagrangian = lambda x: f(x) + weights[0] * balance(x, 4, p, np) + weights[1:] @ limits(x, 4, p, np)
    assert np.linalg.norm(optimize.approx_fprime(result.state, lagrangian)) <= np.sqrt(2e-3)


def test_the_stepper_takes_the_same_step_and_a_saved_run_keeps_its_findings(tmp_path):
    result = simulate(PROBLEM)
    velocity, following = sthybrid.Stepper(PROBLEM)(result.table.x[3, :3], result.table.t[3])
    assert [*velocity, following] == pytest.approx([*result.table.v[3, :3], result.table.t[4]], rel=1e-10)
    sthybrid.save_run(result, tmp_path / "run")
    assert sthybrid.load_run(tmp_path / "run").feasibility == result.feasibility
    assert (tmp_path / "run" / "samples.csv").read_text().splitlines()[0].endswith("multiplier.1")
    legend = sthybrid.plot.phase(result).get_legend()
    assert "constraints at t = 4" in [text.get_text() for text in legend.get_texts()]


@pytest.mark.slow
def test_a_barrier_of_t_and_a_period_that_is_too_long(tmp_path):
    problem = from_text(
        ["-1 <= x <= 1"],
        'barrier = "5*exp(t/2)"\ntrigger = "periodic"\nperiod = 0.01\n[define]\nroom = "1 - x"',
    ).replace(keep="jumps")
    result = simulate(problem)
    assert result.feasibility.gap == pytest.approx(2 / (5 * np.exp(2)))
    sthybrid.save_run(result, tmp_path / "run")
    assert (tmp_path / "run" / "samples.csv").read_text().splitlines()[1].endswith(",1.0")
    assert (tmp_path / "run" / "outputs.png").exists()
    assert simulate(sthybrid.load_run(tmp_path / "run").model).feasibility == result.feasibility
    assert "does not stay inside the constraint 'x <= 1'" in simulate(problem, period=1).message


@pytest.mark.parametrize(
    ("constraints", "more", "text"),
    [
        (["x >= 1", "x + y^2 <= 0"], "", "At t = 0 the problem is infeasible: .* 'x >= 1' and 'x \\+ y"),
        (["t <= x <= 2"], "", "At t = 2 the problem is infeasible"),
        (["x + y = 1", "2*x + 2*y = 3"], "", "infeasible: no point satisfies"),
        (["x + y = 1", "2*x + 2*y = 2"], "", "not independent"),
        (["x^2 + y^2 >= 1"], "", "is not convex"),
        (["abs(x) = 1"], "", "not affine"),
        (["x <= 1"], 'barrier = "2 - t"', "positive, and at t = 2"),
        (["x <= 1"], 'trigger = "tight"', "no constant is derived"),
        (["x + y"], "", "line 3, constraints: This has no ="),
        (["x <= 1 and y <= 1"], "", "on its own"),
        (["x != 1"], "", "between its sides"),
        (["t <= 1"], "", "constrains nothing"),
        (["x <= w"], "", "Unknown name 'w'"),
    ],
)
def test_refusals_name_the_constraint(constraints, more, text):
    with pytest.raises(ModelError, match=text):
        simulate(from_text(constraints, more))


def test_a_constraint_that_turns_concave_on_the_way_ends_the_run():
    result = simulate(from_text(["y >= x^3 - 20"]), trigger="periodic", period=0.02, keep="jumps")
    assert (result.status, result.t) == ("not_convex", pytest.approx(np.pi, abs=0.1))
    assert "'y >= x^3 - 20' is not convex" in result.message
