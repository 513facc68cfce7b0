"""Claims that are true or false by a hair: ties, touches, decays, late times and runs that end early.

Each answer follows from a closed form. A number is the time of the first violation.
"""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import Automaton, Mode, simulate
from sthybrid.teaching.workbench import model_of

HOLDS, NONE = "holds", "none"
WAVE = """kind = "automaton"
state = { x = 0, v = 1 }
modes.on.flow = { x = "v", v = "-x" }
"""
BALL = """kind = "automaton"
state = { h = 2, v = 0, n = 0 }
modes.air.flow = { h = "v", v = "-9.81" }
edges = [{ from = "air", guard = "h <= 0 and v < 0", reset = { v = "-0.7*v", n = "n + 1" } }]
"""
LOOP = """kind = "loop"
state = { x = 0, v = 0 }
plant = { x = "v", v = "u - 3*v" }
control = { u = "1 - x" }
sampling = { period = 0.1 }
define = { V = "(x - 1)^2 + v^2" }
"""


def claimed(text, claims):
    lines = [f'c{k} = "{claim}"' for k, claim in enumerate(claims)]
    return model_of("\n".join([text, "run = { t_end = 1 }", "[claims]", *lines]))


def check(text, answers, **settings):
    result = simulate(claimed(text, answers), **settings)
    found = {
        claim.text: claim.verdict if claim.violated_at is None else pytest.approx(claim.violated_at, abs=1e-6)
        for claim in result.claims
    }
    assert found == answers
    return result


@pytest.mark.parametrize("solver", ["taylor", "dopri8"])
def test_a_touch_holds_and_a_hair_more_does_not(solver):
    answers = {
        "x < 1": HOLDS,
        "abs(x) > 0": HOLDS,
        "floor(x) <= 0": HOLDS,
        "acos(x) >= 0": HOLDS,
        "mod(t, 1) < 1": HOLDS,
        "x^2 + v^2 <= 1": HOLDS,
        "x < 0.5 or x >= 0.5": HOLDS,
        "x^2 + v^2 < 1": NONE,
        "x < 0.5 or x > 0.5": math.pi / 6,
        "x <= 1 - 1e-8": math.asin(1 - 1e-8),
        "mod(t, 1) <= 0.99999": 0.99999,
        "1/(x - 0.3) <= 1e6": math.asin(0.3),
    }
    assert "strict inequality" in check(WAVE, answers, t_end=9, solver=solver).summary()


@pytest.mark.slow
def test_a_long_run_may_still_touch():
    answers = {"x <= 1": HOLDS, "x^2 + v^2 <= 1": HOLDS, "x <= sin(t)": HOLDS, "t < 9999 or x <= -0.9": 9999}
    check(WAVE, answers, t_end=1e4)


def test_a_decay_keeps_its_digits_and_an_integral_its_errors():
    text = """kind = "automaton"
    state = { x = 0, y = 1, z = 1, c = 0 }
    modes.on.flow = { x = "1 - x", y = "-exp(-t)", z = "-z", c = "1" }
    """
    answers = {
        "x <= 1": HOLDS,
        "x < 1": NONE,  # it is true, but x is 1 to the last digit
        "y >= 0": HOLDS,
        "z > 0": HOLDS,
        "z <= exp(-t)": HOLDS,
        "t < 90 or z <= 0.999*exp(-t)": 90,
        "c < 100": HOLDS,
        "c <= 100 - 1e-5": 100 - 1e-5,
    }
    check(text, answers, t_end=100)


def test_rounding_at_an_impact_breaks_nothing():
    answers = {
        "h > 0": HOLDS,
        "log(h) <= 1": HOLDS,
        "h^1.5 <= 3": HOLDS,
        "if(h <= 0, 1, 0) <= 0": HOLDS,
        "n >= 1 or t <= sqrt(4/9.81)": HOLDS,
        "n < 1 or h <= 0.98": HOLDS,
        "n < 2": 2.4 * math.sqrt(4 / 9.81),
    }
    check(BALL, answers, t_end=3)


def test_exact_values_mean_what_they_say():
    text = """kind = "automaton"
    state = { n = 1e15, s = 0, f = 0 }
    modes.on = {}
    edges = [{ from = "on", every = 1, reset = { n = "n + 1", s = "s + 0.1", f = "1 - f" } }]
    """
    answers = {
        "n <= 1e15 + 3": HOLDS,
        "n < 1e15 + 4": HOLDS,
        "n < 1e15 + 3": 3,
        "n <= 1e15 + 2": 3,
        "s <= 0.3": HOLDS,  # it is 0.30000000000000004
        "s < 0.3": 3,
        "t < 1.5 or f*t > 0": 2,
        "f < 1 or t <= 0.5": 1,
    }
    assert check(text, answers, t_end=3.5).claims[-1].margin == pytest.approx(-3)


def test_a_block_that_sticks_is_at_rest():
    text = """kind = "automaton"
    state = { x = 0, v = 1 }
    modes.on.flow = { x = "v", v = "0.5 - sign(v)" }
    """
    answers = {
        "v >= 0": HOLDS,
        "v > 0": 2,
        "der(v) <= 0": HOLDS,
        "sign(v) >= 0": HOLDS,
        "t < 3 or x + sign(v)/1000 <= 0.5": 3,
    }
    check(text, answers, t_end=10)


def test_a_loop_that_has_settled_to_rounding():
    answers = {
        "v >= 0": HOLDS,
        "u >= 0": HOLDS,
        "u > 0": NONE,
        "t < 1 or V <= held(V)": HOLDS,
        "t - held(t) < 0.1": HOLDS,
        "t - held(t) <= 0.0999": 0.0999,
    }
    check(LOOP, answers, t_end=200)


@pytest.mark.parametrize("settings", [{"rtol": 1e-6}, {"atol": 1e-6}, {"rtol": 1e-3}])
def test_a_guard_keeps_its_bound_in_a_rough_run_too(settings):
    text = """kind = "automaton"
    state = { T = 20 }
    modes.on.flow = { T = "(30 - T)/10" }
    modes.off.flow = { T = "(10 - T)/10" }
    edges = [{ from = "on", to = "off", guard = "T >= 22" }, { from = "off", to = "on", guard = "T <= 18" }]
    """
    check(text, {"T <= 22 and T >= 18": HOLDS}, t_end=100, **settings)


def test_a_state_whose_products_overflow():
    text = """kind = "automaton"
    state = { x = 1, y = 1 }
    modes.on.flow = { x = "40*x", y = "40*y" }
    define = { V = "x^2 - x*y + y^2" }
    """
    check(text, {"t < 12 or V <= 1": 12, "t < 12 or not V > 1": NONE, "x <= exp(40*t)": HOLDS}, t_end=15)


@pytest.mark.parametrize(
    ("settings", "status"),
    [({"t_end": 5}, "zeno"), ({"max_jumps": 1}, "max_jumps"), ({"max_steps": 3}, "max_steps")],
)
def test_a_run_that_ends_early_does_not_hold(settings, status):
    result = check(BALL, {"h <= 3": NONE}, **{"t_end": 3} | settings)
    assert result.status == status and "ended early" in result.summary()
    if status != "zeno":
        assert result.resume(max_jumps=99, max_steps=999).verdict == HOLDS


def test_a_run_that_escapes_keeps_its_violation():
    text = 'kind = "automaton"\nstate = { x = 1 }\nmodes.on.flow = { x = "x^2" }'
    check(text, {"x >= 0": NONE, "x <= 10": 0.9}, t_end=2)


def test_a_saved_run_goes_on_with_the_errors_that_it_had(tmp_path):
    text = 'kind = "automaton"\nstate = { y = 1, z = 1 }\nmodes.on.flow = { y = "-exp(-t)", z = "-z" }'
    model = claimed(text, ["y >= 0 and (t < 50 or y <= 0)", "z <= 1e6*exp(-1.2*t)"])
    sthybrid.save_run(simulate(model, t_end=50), tmp_path)
    integral, decay = sthybrid.load_run(tmp_path).resume(t_end=100).claims
    assert (integral.verdict, decay.violated_at) == (HOLDS, pytest.approx(5 * math.log(1e6)))


def test_equality_on_arrays_and_tables():
    times = np.linspace(0, 9, 1001)
    dented = np.where(np.arange(1001) == 170, 0.9, 2.0)
    claims = {
        "passes": lambda x: x != np.array([0.5, 2]),
        "follows": lambda x, t: x == jnp.array([jnp.sin(t), jnp.cos(t)]),
        "leader": lambda x, t: (jnp.argmax(x) == 1) | (t > 0.8),
        "table": lambda x, t: x[0] <= jnp.interp(t, times, dented),
    }
    model = Automaton(state=[0.0, 1.0], modes={"on": Mode(lambda x: [x[1], -x[0]])}, claims=claims, t_end=9)
    passes, follows, leader, table = simulate(model).claims
    assert (passes.violated_at, leader.violated_at) == pytest.approx((math.pi / 6, math.pi / 4))
    assert follows.verdict == HOLDS
    assert (table.t, table.margin) == pytest.approx((times[170], 0.9 - math.sin(times[170])))


def test_a_touch_is_never_as_large_as_the_bound():
    """b - a is 1 for ever, but the error of each outgrows that."""
    text = 'kind = "automaton"\nstate = { a = 1, b = 2 }\nmodes.on.flow = { a = "a", b = "a" }'
    check(
        text,
        {"t < 15 or b - a <= 0.1": 15, "t < 30 or b - a <= 0.1": NONE, "t < 30 or b <= a": NONE},
        t_end=35,
    )


@pytest.mark.parametrize("t0", [100, 1e5])
def test_the_rounding_of_a_late_sampling_time_breaks_nothing(t0):
    """Each sample takes x to 0.99 of its value, exactly."""
    text = """kind = "loop"
    state = { x = 1 }
    plant = { x = "u" }
    control = { u = "-x" }
    sampling = { period = 0.01 }
    """
    check(text, {"x >= 0.99*held(x)": HOLDS, "x >= 0.991*held(x)": t0 + 0.009}, t0=t0, t_end=t0 + 5)


def test_a_cascade_that_starts_empty_stays_positive():
    """The last of its tanks fills as t^9, which no polynomial of a step can follow."""
    links = np.eye(10, k=-1) - np.eye(10)
    model = Automaton(
        state=np.eye(10)[0], modes={"on": Mode(lambda x: links @ x)}, claims={"all": lambda x: x >= 0}
    )
    assert simulate(model, t_end=20).verdict == HOLDS


@pytest.mark.slow
def test_a_stiff_decay_does_not_hide_in_its_old_errors():
    text = 'kind = "automaton"\nstate = { x = 1, z = 0 }\nmodes.on.flow = { x = "-z", z = "1e5*(x - z)" }'
    answers = {"x >= 0": HOLDS, "x <= 1000*exp(-1.2*t)": NONE, "t < 30 or x <= 0": NONE, "t < 9 or x <= 0": 9}
    assert "radau" in check(text, answers, t_end=60).solvers


@pytest.mark.slow
def test_sorting_complex_numbers_and_eigenvalues():
    claims = {
        "sorted": lambda x: jnp.sort(x)[0] >= -0.5,
        "complex": lambda x: abs(x[0] + 1j * x[1]) <= 1,
        "eigenvalue": lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x))[0] >= 0,
    }
    model = Automaton(state=[0.0, 1.0], modes={"on": Mode(lambda x: [x[1], -x[0]])}, claims=claims, t_end=3)
    ordered, *others = simulate(model).claims
    assert ordered.violated_at == pytest.approx(2 * math.pi / 3)
    assert [claim.verdict for claim in others] == [HOLDS, HOLDS]


@pytest.mark.slow
def test_a_claim_that_varies_too_fast_is_left_open():
    result = check(WAVE, {"sin(1e9*t) <= 2 + x": NONE})
    assert "too fast" in result.summary()
