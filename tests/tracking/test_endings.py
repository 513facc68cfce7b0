"""Runs that cannot go on say why and when, and keep what came before. Bad input is refused."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import certify, compare, sweep
from sthybrid.base.errors import ModelError
from sthybrid.core.simulation import simulate
from sthybrid.tracking.problem import TrackingProblem

FLAT = {"C_xxx": 0, "C_xxt": 0, "C_xtt": 0}


def problem(objective, **changes):
    given = {"state": 1.0, "bounds": FLAT, "alpha": 4, "epsilon": 0.01, "t_end": 5}
    return TrackingProblem(objective=objective, **given | {"route": "closed-form", "keep": "jumps"} | changes)


def ended(result, status, t, word):
    assert (result.status, result.t) == (status, pytest.approx(t, abs=1e-9))
    assert word in result.message and f"t = {result.t:.10g}" in result.message
    assert "nan" not in json.dumps(result.to_dict(), allow_nan=False) + result.summary()


def dip(x, t, p):
    """The curvature in y is negative where |t - p[0]| < p[1] sqrt(log 2)."""
    return x[0] ** 2 / 2 + (1 - 2 * jnp.exp(-(((t - p[0]) / p[1]) ** 2))) * x[1] ** 2 / 2


@pytest.mark.parametrize("route", ["events", "closed-form"])
def test_not_convex(route):
    model = problem(dip, state=[1.0, 0.0], parameters=[0.0, 0.01], route=route)
    ended(simulate(model), "not_convex", 0, "convex")
    for centre, width in ((0.25, 0.01), (3.21, 1e-5)):
        result = simulate(model, parameters=[centre, width])
        ended(result, "not_convex", centre - width * np.log(2) ** 0.5, "convex")
        assert result.samples == 1 + (centre > 1) and result.arc.t_end == result.t


def test_leaving_the_domain_between_samples():
    """The gradient of log(2 - t) stays finite, so only the objective's value shows the edge."""
    result = simulate(problem(lambda x, t: x**2 / 2 + jnp.log(2 - t)))
    ended(result, "non_finite", 2, "not finite")
    assert (result.samples, result.verdict) == (2, "none")
    ended(simulate(result.model, t0=3), "non_finite", 3, "not finite")


def test_a_failed_run_does_not_hold():
    model = problem(lambda x, t: x**2 / 2 + jnp.log(2 - t))
    assert "none: the run ended early, at t = 2" in simulate(model).summary()
    assert [row["verdict"] for row in sweep(model, grid={"t_end": [1, 5]}).rows] == ["holds", "none"]
    wrong = simulate(problem(lambda x, t: (x - t * t) ** 2 / 2 + jnp.log(2 - t)))
    assert (wrong.status, wrong.verdict) == ("non_finite", "violated")


@pytest.mark.slow
def test_no_failed_strategy_holds_in_a_comparison():
    rows = compare(problem(lambda x, t: x**2 / 2 + jnp.log(2 - t))).rows
    assert {row["verdict"] for row in rows} == {"none"}


def test_only_a_limit_that_the_user_has_set_is_an_end_like_t_end():
    model = problem(lambda x, t: (x - jnp.sin(t)) ** 2 / 2, bounds=FLAT | {"C_xtt": 1})
    result = simulate(model, max_jumps=3)
    assert (result.status, result.verdict) == ("max_jumps", "holds")
    assert f"t = {result.t:.10g}, so nothing is proved from there to t_end = 5." in certify(result).message


def test_a_diverging_periodic_run():
    model = problem(lambda x, t: x**2 / 2, trigger="periodic", period=1)
    assert "shorter period" in simulate(model).warnings[0]
    result = simulate(model, t_end=1000)
    ended(result, "non_finite", result.t, "diverged")
    np.testing.assert_allclose(result.table.x[:, 0], (-3.0) ** np.arange(result.samples))
    assert 300 < result.t < 330 and result.verdict == "none"


def test_a_missing_minimiser_is_a_warning():
    result = simulate(problem(lambda x, t: jnp.exp(x), bounds=FLAT | {"C_xxx": 3}, t_end=2))
    assert (result.status, result.verdict, result.worst_error, result.final_error) == (
        "finished",
        "holds",
        None,
        None,
    )
    assert "x* was not found" in result.warnings[0]


def test_constants_are_derived_on_the_region_and_leaving_it_is_said():
    objective = lambda x, t: (x - t) ** 2 / 2 + jnp.cos(t) * x
    result = simulate(problem(objective, state=-1.0, bounds={"C_xxt": 0.5}, region=(-2, 10)))
    assert result.derived == ("C_xxx", "C_xtt") and result.constants["C_xxt"] == 0.5
    assert 1 <= result.constants["C_xtt"] < 1.05 and (result.verdict, result.warnings) == ("holds", ())
    result = simulate(result.model, region=(-2, 3))
    assert "LEFT THE REGION" in result.warnings[0] and "LEFT THE REGION" in result.summary()
    assert result.arc(result.left_region) == pytest.approx(3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"alpha": None}, "needs alpha.*--set alpha"),
        ({"epsilon": None}, "needs epsilon"),
        ({"trigger": "periodic"}, "needs period"),
        ({"trigger": "second-order"}, r"needs C_xx, C_xt\..*\[bounds\].*\[region\].*local"),
        ({"trigger": "event"}, "no closed form"),
        ({"bounds": {"C_xtt": 2}, "lag": 0.6}, "lag < .* = 0.565685"),
        ({"lag": 1e-15}, "rounding of t"),
        ({"bounds": {"C_xxx": -1}}, "C_xxx must be"),
        ({"bounds": {"Cxxx": 1}}, "Did you mean 'C_xxx'"),
        ({"C_xxx": 1}, "bounds="),
        ({"region": (1, 0)}, "low <= high"),
        ({"region": 3}, r"\(low, high\)"),
        ({"region": {"x": (0, 1)}}, "not a dictionary"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(ModelError, match=words):
        simulate(problem(lambda x, t: x**2), **changes)


def test_the_objective_must_be_a_number():
    with pytest.raises(ModelError, match="one real number"):
        simulate(problem(lambda x, t: x**2, state=[1.0, 2.0]))


def test_bounds_and_region_merge_and_choose_the_default_trigger():
    plain = TrackingProblem(objective=lambda x, t: 0, state={"a": 0.0, "b": [0.0, 0.0]})
    given = plain.replace(bounds={"m": 1, "C_xx": 2}, region={"a": (0, 1)})
    merged = given.replace(bounds={"m": None}, region={"b": [(1, 2), (3, 4)]})
    assert [p.settings["trigger"] for p in (plain, given)] == ["local", "third-order"]
    assert (merged.bounds, given.bounds) == ({"C_xx": 2}, {"m": 1, "C_xx": 2})
    np.testing.assert_array_equal(merged.spec.box, [[0, 1, 3], [1, 2, 4]])
    assert merged.replace(bounds=None, region={"a": None, "b": None}).settings["trigger"] == "local"
