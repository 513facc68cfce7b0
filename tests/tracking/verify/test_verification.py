"""The verification raises no false alarm, and misses no violation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid.core.simulation import simulate
from sthybrid.tracking.messages import ENDS_OUTSIDE
from sthybrid.tracking.problem import TrackingProblem

FAST = {"route": "closed-form", "keep": "jumps"}
TRIGGERS = ("second-order", "third-order", "tight")


def softplus_objective(x, t, p):
    quadratic = x @ p["A"] @ x / 2 - p["c"] @ x * jnp.sin(p["w"] * t)
    return quadratic + jnp.sum(jax.nn.softplus(p["a"] @ x + p["d"] * t))


def random_problem(rng, n):
    """The constants are valid everywhere: softplus has |s''| <= 1/4 and |s'''| <= 1/(6 sqrt 3)."""
    root, a, d, c = rng.normal(size=(n, n)), rng.normal(size=(2, n)), rng.normal(size=2), rng.normal(size=n)
    A, w, third = root @ root.T / n + np.eye(n) / 2, rng.uniform(0.5, 3), 1 / (6 * 3**0.5)
    size, spectrum = np.linalg.norm(a, axis=1), np.linalg.eigvalsh(A)
    bounds = {
        "m": spectrum[0],
        "C_xx": spectrum[-1] + size @ size / 4,
        "C_xt": w * np.linalg.norm(c) + abs(d) @ size / 4,
        "C_xxx": third * (size**2 @ abs(a)).max(),
        "C_xxt": third * abs(d) @ size**2,
        "C_xtt": w * w * np.linalg.norm(c) + third * d**2 @ size,
    }
    settings = {"alpha": 10 ** rng.uniform(-0.3, 1.3), "epsilon": 10 ** rng.uniform(-4, -1), "t_end": 6}
    parameters = {"A": A, "c": c, "w": w, "a": a, "d": d}
    state = 2 * rng.normal(size=n)
    return TrackingProblem(
        objective=softplus_objective, state=state, parameters=parameters, bounds=bounds, **settings, **FAST
    )


def assert_holds_without_alarm(result):
    """The only warning is that of a run which is too short for V to reach epsilon."""
    is_short = result.entry_time is None and result.final_V > result.model.settings["epsilon"]
    assert (result.status, result.verdict, result.warnings) == (
        "finished",
        "holds",
        (ENDS_OUTSIDE,) * is_short,
    )


@pytest.mark.parametrize("n", [1, 3, 10])
@pytest.mark.slow
def test_random_problems_hold_with_valid_constants_and_fail_with_small_ones(n):
    rng = np.random.default_rng(n)
    for trial in range(9):
        problem = random_problem(rng, n)
        result = simulate(problem, trigger=TRIGGERS[trial % 3])
        assert_holds_without_alarm(result)
        if trial % 3:
            small = {name: value / 50 for name, value in problem.bounds.items() if name.startswith("C_x")}
            wrong = simulate(problem, trigger=TRIGGERS[trial % 3], bounds=small, alpha=1)
            assert wrong.verdict == "violated" and "C_xtt" in [entry.name for entry in wrong.exceeded]


@pytest.mark.slow
def test_high_dimension_uses_directional_derivatives():
    problem = random_problem(np.random.default_rng(0), 48).replace(epsilon=0.1, t_end=1)
    assert simulate(problem).warnings == ()
    wrong = simulate(problem, bounds={"C_xxx": 0, "C_xxt": 0, "C_xtt": 0})
    assert wrong.verdict == "violated"
    assert {entry.name for entry in wrong.exceeded} == {"C_xxx", "C_xxt", "C_xtt"}
    assert all(entry.observed <= problem.bounds[entry.name] for entry in wrong.exceeded)


def parabola(scale=1.0, size=1.0, shift=0.0, t0=0.0, pull=1.0, start=1.0, **settings):
    """g'' is constant, so with the exact C_xtt the bounds are attained."""

    def objective(x, t, p):
        return p["scale"] * (x - p["shift"] - p["pull"] * (t - p["t0"]) ** 2 / 2) ** 2 / 2

    return TrackingProblem(
        objective=objective,
        state=shift + start * size,
        parameters={"scale": scale, "shift": shift, "pull": pull * size, "t0": t0},
        bounds={"C_xxx": 0, "C_xxt": 0, "C_xtt": scale * size * pull, "m": scale},
        **{"alpha": 3, "epsilon": 1e-3 * (scale * size) ** 2, "t0": t0, "t_end": t0 + 5} | FAST | settings,
    )


@pytest.mark.parametrize("trigger", ["third-order", "tight"])
@pytest.mark.parametrize(
    "case",
    [
        {},
        {"start": -1.0},
        {"start": 0.0},
        {"start": 0.002**0.5},
        {"pull": 0.0, "t_end": 1e6},
        {"scale": 1e-100},
        {"scale": 1e100},
        {"size": 1e-30},
        {"size": 1e30},
        {"shift": 1e8},
        {"t0": 1e9},
        {"t0": -1e6, "start": -1.0},
        {"alpha": 1e4, "t_end": 0.1},
        {"alpha": 1e-3},
        {"lag": 0.01},
        {"lag": 1e-7, "start": -1.0},
    ],
    ids=str,
)
def test_no_false_alarm_where_the_bound_is_exact(trigger, case):
    result = simulate(parabola(trigger=trigger, **case))
    assert_holds_without_alarm(result)


@pytest.mark.parametrize(
    "case",
    [{"start": -1.0}, {"t0": 1e7}, {"t0": 1e9}, {"shift": 1e8}, {"scale": 1e-100}, {"size": 1e30}],
    ids=str,
)
def test_no_false_alarm_by_event_detection(case):
    events, closed = (simulate(parabola(trigger="tight", **case), route=r) for r in ("events", "closed-form"))
    assert (events.status, events.verdict, events.warnings) == ("finished", "holds", ())
    # At t = 1e9 one unit in the last place of t carries |g| out of the band in which V counts as epsilon.
    assert events.samples == closed.samples or case == {"t0": 1e9}


@pytest.mark.parametrize(
    ("trigger", "share"), [("third-order", 0.85), ("third-order", 0.99), ("tight", 0.85), ("tight", 1 - 1e-7)]
)
def test_a_constant_slightly_too_small_is_caught(trigger, share):
    result = simulate(parabola(trigger=trigger, start=-1.0), bounds={"C_xtt": share})
    assert result.verdict == "violated" and result.violated_intervals[0] == 0 and result.margin < 0
    (entry,) = result.exceeded
    assert (entry.name, entry.asserted, entry.observed) == ("C_xtt", share, pytest.approx(1))


def test_a_violation_just_after_the_sample():
    """V - psi = c tau² - d tau³ + ... is positive only in the first thousandth of the interval."""
    result = simulate(parabola(start=-1.0), bounds={"C_xtt": 0.999})
    check = next(check for check in result.checks if check.name == "bound")
    b, tau = 0.999, np.linspace(0, 1e-3, 100_001)
    excess = (
        (1 - 3 * tau + tau**2 / 2) ** 2
        - (1 - 3 * tau) ** 2
        - b * tau**2
        - 3 * b * tau**3
        - b * b * tau**4 / 4
    ) / 2
    assert 0 in result.violated_intervals and check.interval == 0
    assert -check.margin == pytest.approx(excess.max(), rel=0.01)
    assert check.t == pytest.approx(tau[excess.argmax()], rel=0.1)


def test_an_exceeded_constant_alone_is_a_warning_and_a_wrong_m_can_fail_the_distance():
    result = simulate(parabola(trigger="tight"), bounds={"C_xx": 0.5})
    assert result.verdict == "holds" and "C_xx = 0.5" in result.warnings[0]
    result = simulate(parabola(trigger="tight"), bounds={"m": 1.01})
    assert [check.name for check in result.checks if not check.holds] == ["distance"]
    assert result.worst_error == pytest.approx(0.002**0.5) and result.exceeded[0].observed == 1


def test_rounding_that_swamps_epsilon_is_said():
    assert any("Rounding alone" in warning for warning in simulate(parabola(shift=1e13)).warnings)


SHAPES = {
    "gaussian": lambda z: jnp.exp(-z * z),
    "lorentzian": lambda z: 1 / (1 + z * z),
    "triangle": lambda z: jnp.maximum(0, 1 - jnp.abs(z)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_a_sharp_pulse_in_a_long_last_interval(shape):
    problem = TrackingProblem(
        objective=lambda x, t, p: (x - SHAPES[shape]((t - p[0]) / p[1])) ** 2 / 2,
        state=1.0,
        parameters=[0.0, 1.0],
        bounds={"C_xxx": 0, "C_xxt": 0, "C_xtt": 0},
        **{"alpha": 4, "epsilon": 0.01, "t_end": 1000} | FAST,
    )
    for centre, width in zip(np.random.default_rng(0).uniform(1, 999, 3), (1e-2, 1e-4, 1e-7), strict=True):
        result = simulate(problem, parameters=[centre, width])
        kept = next(check for check in result.checks if check.name == "kept")
        assert result.violated_intervals[-1] == 1
        assert (kept.margin, kept.t) == (
            pytest.approx(-0.49, abs=1e-4),
            pytest.approx(centre, abs=width / 10),
        )
