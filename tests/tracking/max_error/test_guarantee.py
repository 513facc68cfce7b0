"""The distance that max_error promises, against minimisers in 50 digits and in closed form."""

import dataclasses

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.optimize import brentq

import sthybrid
from sthybrid import TrackingProblem, certify, simulate
from sthybrid.core.model import pinned

pytestmark = pytest.mark.usefixtures("optimised")


def family(x, t, p):
    """A dense quadratic, quartic ridges along its axes, and a softplus across them."""
    y = x - p["swing"] * jnp.sin(p["omega"] * t + p["phase"])
    ridges = jnp.sum(p["quartic"] * (p["axes"] @ y) ** 4)
    return p["scale"] * (y @ p["A"] @ y / 2 + ridges + jax.nn.softplus(p["tilt"] @ x))


def drawn(seed):
    random = np.random.default_rng(seed)
    axes, weights = (
        np.linalg.qr(random.normal(size=(3, 3)))[0],
        10.0 ** (np.array([0, 0.5, 1]) * (8 - seed % 5 * 2)),
    )
    A = axes.T * weights @ axes
    p = {name: random.uniform(0.3, 1.5, 3) for name in ("swing", "omega", "phase", "tilt")}
    p |= {"A": (A + A.T) / 2, "axes": axes, "quartic": weights * random.uniform(0, 1, 3), "scale": 1.0}
    return {"parameters": p, "state": random.normal(size=3), "max_error": 10 ** random.uniform(-2.3, -0.5)}


FAMILY = pinned(TrackingProblem(objective=family, **drawn(0), alpha=5, t_end=3, keep="jumps"))


def precise_error(x, t, p):
    """By Newton's method, with derivatives that are written by hand."""
    A, axes, tilt = (mpmath.matrix(p[name].tolist()) for name in ("A", "axes", "tilt"))
    target = mpmath.matrix([p["swing"][i] * mpmath.sin(p["omega"][i] * t + p["phase"][i]) for i in range(3)])
    best = target.copy()
    for _ in range(50):
        u, share = axes * (best - target), 1 / (1 + mpmath.exp(-(tilt.T * best)[0]))
        g = A * (best - target) + axes.T * mpmath.matrix(
            [4 * q * a**3 for q, a in zip(p["quartic"], u, strict=True)]
        )
        H = A + axes.T * mpmath.diag([12 * q * a**2 for q, a in zip(p["quartic"], u, strict=True)]) * axes
        best -= (step := mpmath.lu_solve(H + share * (1 - share) * tilt * tilt.T, g + share * tilt))
        if mpmath.norm(step) < 1e-25:
            return mpmath.norm(mpmath.matrix(list(x)) - best)
    raise AssertionError("no minimiser was found")


def is_proved(result):
    return (result.status, result.verdict, certify(result).outcome) == ("finished", "holds", "proved")


def largest_error(result, best):
    """On a fine grid from the entry on, given the function `best` of t."""
    times = np.union1d(
        np.linspace(result.entry_time, result.t, 1500), result.table.t[result.table.phase == 2]
    )
    return np.linalg.norm(
        result.arc(times) - np.reshape([best(t) for t in times], (len(times), -1)), axis=1
    ).max()


def problem(objective, state, max_error=0.01, **more):
    settings = {"alpha": 5, "t_end": 6, "keep": "jumps"} | more
    return TrackingProblem(objective=objective, state=state, max_error=max_error, **settings)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_precise_minimisers_never_refute_a_proof(seed):
    changes = drawn(seed)
    result = simulate(FAMILY, **changes)
    assert is_proved(result)
    table, random, errors = result.table, np.random.default_rng(seed), []
    with mpmath.workdps(50):
        for k in random.choice(np.flatnonzero(table.t >= result.entry_time)[:-1], 6):
            for tau in map(mpmath.mpf, table.step[k] * np.array([random.uniform(), 1])):
                errors.append(
                    precise_error(table.x[k] + table.v[k] * tau, table.t[k] + tau, changes["parameters"])
                )
    assert 0.95 * changes["max_error"] < max(errors) <= result.worst_error * (1 + 1e-4)
    assert max(errors) <= changes["max_error"]


@pytest.mark.parametrize("seed", range(5))
def test_scaling_by_a_power_of_two_changes_no_sample(seed):
    problem = FAMILY.replace(**drawn(seed))
    plain, *scaled = (simulate(problem, parameters={"scale": 2.0**k}).table for k in (0, -41, 57))
    for table in scaled:
        np.testing.assert_array_equal(
            np.column_stack([table.t, table.x]), np.column_stack([plain.t, plain.x])
        )


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_proof_costs_hardly_a_sample(seed):
    proving, watching = (simulate(FAMILY, **drawn(seed), trigger=name) for name in ("lookahead", "event"))
    assert is_proved(watching)
    assert proving.samples <= 1.05 * watching.samples + 2


def test_a_run_that_was_not_made_for_the_objective_is_refuted():
    hidden = problem(
        lambda x, t, p: (x - jnp.sin(t) - p * jnp.exp(-(((t - 3.3) * 1e7) ** 2))) ** 2, 0.0, parameters=0.0
    )
    result = simulate(hidden)
    certificate = certify(dataclasses.replace(result, model=result.model.replace(parameters=0.03)))
    witness = certificate.witness
    assert (certificate.outcome, witness.bound) == ("refuted", 0.01)
    true = abs(
        result.arc(witness.t)[0] - np.sin(witness.t) - 0.03 * np.exp(-(((witness.t - 3.3) * 1e7) ** 2))
    )
    assert 0.01 < witness.error <= true * (1 + 1e-6)
    for trigger in ("lookahead", "event"):
        assert is_proved(
            simulate(hidden, parameters=0.03, trigger=trigger, alpha=1e7, t0=3.2999, t_end=3.3001)
        )


def test_the_dwell_time_and_the_decay_of_the_manual_hold_where_the_newton_flow_fails():
    result = simulate(problem(lambda x, t: (1.1 + jnp.sin(10 * t)) * (x - jnp.sin(t)) ** 2, 3.0))
    table = result.table
    assert is_proved(result) and largest_error(result, np.sin) <= 0.01
    assert table.step[:-1].min() >= 0.99 * min(1 / 100, 5 / (16 * 100))
    first = table[table.phase == 1]
    assert np.all(abs(first.x[:, 0] - np.sin(first.t)) <= 3 * np.exp(-5 * first.t / 8))
    gap, steered = table.x[:, 0] - np.sin(table.t), table.e > 0
    newton = np.cos(table.t) - gap * (5 + 10 * np.cos(10 * table.t) / (1.1 + np.sin(10 * table.t)))
    assert table.v[:, 0] == pytest.approx(np.where(steered, np.cos(table.t) - 5 * gap, newton))
    assert 0 < steered.sum() < len(table) and f"at {steered.sum()} of the samples" in result.summary()


def test_each_variable_has_its_own_distance_and_scale():
    f = lambda x, t: jnp.cosh(x["small"] * 1e9 - jnp.sin(t)) + jnp.cosh(x["large"] * 1e-9 - jnp.cos(t))
    result = simulate(problem(f, {"small": 3e-9, "large": 2e9}, {"large": 5e7, "small": 1e-11}))
    t = np.linspace(result.entry_time, 6, 2000)
    errors = np.hypot(
        *((result.arc(t) - np.column_stack([1e-9 * np.sin(t), 1e9 * np.cos(t)])) / [1e-11, 5e7]).T
    )
    assert is_proved(result) and 0.98 < errors.max() <= 1
    curves = result.curves(t)
    assert curves.error == pytest.approx(errors, abs=1e-9) and np.all(curves.error_bound == 1)


def test_a_penalty_of_any_weight_costs_no_samples():
    f = lambda x, t, p: p * (x[0] - 2 * x[1] - jnp.cos(t)) ** 2 + jnp.cosh(x[0] - jnp.sin(t)) + x[1] ** 2
    penalised = pinned(problem(f, [1.0, 1.0], parameters=1e4))
    mild, stiff = simulate(penalised), simulate(penalised, parameters=1e12)
    assert is_proved(stiff) and not stiff.warnings and stiff.samples <= mild.samples + 1


@pytest.mark.parametrize("trigger", ["lookahead", pytest.param("event", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_table_is_passed_over_and_a_jump_restarts(trigger):
    times = np.linspace(0, 6, 61)
    target = lambda t, xp=np: xp.interp(t, times, np.sin(times)) + (t >= 3)
    result = simulate(problem(lambda x, t: jnp.cosh(x - target(t, jnp)), 1.0, 0.05), trigger=trigger)
    assert is_proved(result) and result.restart_times == [pytest.approx(3)] and result.samples < 30
    t = np.linspace(result.entry_time, 6, 3000)
    claimed = (t < 3) | (t >= result.table.t[(result.table.t > 3) & (result.table.phase == 2)][0])
    assert abs(result.arc(t)[:, 0] - target(t))[claimed].max() <= 0.05
    assert claimed.mean() * (6 - result.entry_time) / 6 == pytest.approx(result.guaranteed_share, abs=1e-3)


def test_a_stiff_kink_that_is_oblique_to_the_hessian_is_crossed():
    C, a, target = (
        np.array([[1, 0.9], [0.9, 1]]),
        np.array([1, 0.3]),
        lambda t, xp=np: 2 * xp.stack([xp.sin(t), xp.cos(t)]),
    )
    f = lambda x, t: (x - target(t, jnp)) @ C @ (x - target(t, jnp)) + 100 * jnp.maximum(a @ x - 1, 0) ** 2
    pressed = lambda t: np.linalg.solve(C + 100 * np.outer(a, a), C @ target(t) + 100 * a)
    result = simulate(problem(f, [0.0, 0.0]))
    assert is_proved(result)
    assert largest_error(result, lambda t: target(t) if a @ target(t) <= 1 else pressed(t)) <= 0.01


def test_the_ball_may_reach_past_a_barrier():
    """A barrier that is written into the objective holds x* within 0.001 of its moving limit."""
    limit = lambda t, xp=np: 1 + 0.3 * xp.cos(t)
    f = lambda x, t: (x[0] - 4 * jnp.sin(t)) ** 2 + x[1] ** 2 - jnp.log(limit(t, jnp) - x[0]) / 300
    result = simulate(problem(f, [0.0, 1.0], 0.1, equalities=lambda x, t: x[0] + x[1] - t / 5))

    def best(t):
        slope = lambda x: 2 * (x - 4 * np.sin(t)) - 2 * (t / 5 - x) + 1 / (300 * (limit(t) - x))
        return (x := brentq(slope, -9, limit(t) - 1e-12, xtol=1e-14)), t / 5 - x

    t = np.linspace(0, 6, 3000)
    assert is_proved(result) and largest_error(result, best) <= 0.1 and np.all(result.arc(t)[:, 0] < limit(t))
    assert result.samples < 150


def test_a_stepper_keeps_the_distance_from_every_signal_within_its_bounds():
    chase = problem(lambda x, t, p: 1e6 * jnp.cosh(x - p), 0.0, 0.05, parameters=0.0, t_end=None)
    stepper, random = (
        sthybrid.Stepper(chase, max_acceleration=4.0, max_rate_error=0.02),
        np.random.default_rng(0),
    )
    x, t, target, rate, errors = 0.0, 0.0, 0.0, 1.0, []
    while t < 4:
        v, following = stepper(x, t, parameters=target, rates=rate + 0.02 * random.choice([-1, 1]))
        tau, push = np.linspace(0, following - t, 30), 4 * random.choice([-1, 1])
        path, targets = x + v * tau, target + rate * tau + push * tau**2 / 2
        errors.append(abs(path - targets).max())
        x, t, target, rate = path[-1], following, targets[-1], rate + push * tau[-1]
    assert 0.045 < max(errors) <= 0.05
    stepper(0.0, 9.0, parameters=0.0, rates=0.0)
    with pytest.warns(sthybrid.ModelWarning, match="The error is 20 times max_error"):
        stepper(0.0, 9.001, parameters=1.0, rates=0.0)


@pytest.mark.slow
def test_the_stepper_the_events_route_a_sweep_and_a_traced_run_take_the_same_samples():
    paper = sthybrid.load("paper").replace(trigger="lookahead", max_error=0.05, keep="jumps")
    result, stepper = simulate(paper), sthybrid.Stepper(paper)
    following = [stepper({"x": x}, t)[1] for (x,), t in zip(result.table.x, result.table.t, strict=True)]
    assert following[:-1] == pytest.approx(result.sample_times[1:], abs=1e-12)
    assert simulate(paper, route="events").sample_times == pytest.approx(result.sample_times, abs=1e-12)
    (row,) = sthybrid.sweep(sthybrid.load("paper"), grid={"max_error": [0.05]}, trigger="lookahead").rows
    assert (row["samples"], row["worst_error"]) == (result.samples, result.worst_error)
    with jax.enable_x64():
        run = lambda alpha: simulate(paper, alpha=alpha)
        traced, slopes = jax.jvp(
            lambda alpha: (lambda r: (r.state["x"], r.margin))(run(alpha)), (5.0,), (1.0,)
        )
    state, margin, slope = map(float, (*traced, slopes[0]))
    assert state == pytest.approx(result.state["x"]) and 0 < margin < 0.01
    assert slope == pytest.approx((run(5 + 1e-6).state["x"] - run(5 - 1e-6).state["x"]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("objective", "changes", "words"),
    [
        (lambda x, t: jnp.exp(x) + x * jnp.sin(t), {}, "x\\* was not found"),
        (
            lambda x, t: (x - jnp.sin(t)) ** 2,
            {"t0": 1.7e9, "t_end": 2e9, "max_error": 1e-7, "state": np.sin(1.7e9)},
            "Rounding",
        ),
    ],
)
def test_a_step_that_cannot_be_proved_is_not_taken(objective, changes, words):
    with pytest.raises(sthybrid.ModelError, match=words):
        own = problem(objective, 1.0).replace(**changes)
        sthybrid.Stepper(own)(own.state, own.settings["t0"])


def test_very_short_steps_do_not_let_the_error_creep_up():
    pulse = lambda t, xp=np: xp.exp(-(((t - 1e-3) / 1e-4) ** 2))
    result = simulate(problem(lambda x, t: (x - pulse(t, jnp)) ** 2, 0.0, t_end=8.5e-4))
    assert is_proved(result) and np.all(result.table.phase == 2) and largest_error(result, pulse) <= 0.01


def test_a_stepper_refuses_a_signal_that_may_outrun_it():
    chase = problem(lambda x, t, p: (x - p) ** 2, 0.0, 0.1, parameters=0.0)
    stepper, x, t = sthybrid.Stepper(chase, max_rate_error=2.0), 0.0, 0.0
    with pytest.raises(sthybrid.ModelError, match="faster than alpha max_error"):
        for _ in range(100):
            v, following = stepper(x, t, parameters=2 * t)
            x, t = x + v * (following - t), following
    assert abs(x - 2 * t) <= 0.1


def test_a_step_from_just_inside_the_distance_stays_inside():
    stepper = sthybrid.Stepper(
        problem(lambda x, t: (x + 0.01 * jnp.sin(200 * t) ** 2) ** 2, 0.0, 1.0, alpha=1)
    )
    for x in (0.997, 0.999, 1.0):
        v, following = stepper(x, 0.0)
        t = np.linspace(0, following, 20_001)
        assert abs(x + v * t + 0.01 * np.sin(200 * t) ** 2).max() <= 1 + 1e-12


def test_an_error_that_falls_for_ever_is_seen_to_enter():
    result = simulate(problem(lambda x, t: (x - jnp.exp(-5 * t)) ** 2, 0.0))
    assert np.log(100) / 5 < result.entry_time < 1.02 * np.log(200) / 5


@pytest.mark.slow
def test_twins_cross_their_kinks_together():
    f = lambda x, t: (
        jnp.sum((x - 2 * jnp.sin(t)) ** 2 / 2 + 10 * jnp.maximum(x - 1, 0) ** 2) + (x[0] - x[1]) ** 2
    )
    result = simulate(problem(f, [0.0, 0.0]))
    assert is_proved(result)
    assert largest_error(result, lambda t: [min(2 * np.sin(t), (2 * np.sin(t) + 20) / 21)] * 2) <= 0.01


def test_a_stepper_does_not_blame_its_signal_for_a_jump_in_time(recwarn):
    jumping = problem(lambda x, t, p: (x - p - jnp.floor(t)) ** 2, 0.0, parameters=0.0)
    stepper, x, t = sthybrid.Stepper(jumping, max_acceleration=4.0), 0.0, 0.0
    while t < 1.5:
        v, following = stepper(x, t, parameters=np.sin(2 * t), rates=2 * np.cos(2 * t))
        x, t = x + v * (following - t), following
    assert not [warning for warning in recwarn if warning.category is sthybrid.ModelWarning]


def test_the_yardstick_has_no_derivative():
    with jax.enable_x64(), pytest.raises(sthybrid.ModelError, match="event trigger"):
        jax.grad(lambda alpha: simulate(FAMILY, trigger="event", alpha=alpha).t)(5.0)
