"""A traced run passes Zeno points, changes solver and ends just as a plain one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import sthybrid
from sthybrid import Automaton, Edge, Mode, SampledLoop, Status, simulate
from sthybrid.compiler import transformable
from sthybrid.compiler.jets import Form
from sthybrid.hybrid.engine import run as host
from sthybrid.hybrid.engine.model.closures import Closure, tracers_in
from sthybrid.hybrid.engine.sized import SizedResult, SizedRun
from sthybrid.numerics.layout import joined
from sthybrid.numerics.unstable import jaxpr_as_fun


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


# y decays until the ball has come to rest, and s then integrates it.
BALL = Automaton(
    state={"h": 2.0, "v": 0.0, "y": 1.0, "s": 0.0},
    parameters={"e": 0.5, "floor": 0.0},
    modes={
        "air": Mode(lambda x: {"h": x["v"], "v": -9.81, "y": -x["y"]}),
        "rest": Mode(lambda x: {"s": x["y"]}),
    },
    edges=[
        Edge(
            "air",
            guard=lambda x, t, p: (x["h"] <= p["floor"]) & (x["v"] < 0),
            reset=lambda x, t, p: {"v": -p["e"] * x["v"]},
        ),
        Edge("air", "rest", zeno=True, reset=lambda x: {"v": 0.0}),
    ],
    t_end=20,
    t_eval=[19.0],
)


def ball(e, h, floor):
    run = simulate(BALL, state={"h": h}, parameters={"e": e, "floor": floor})
    return jnp.array([run.jump_times[run.j - 1], run.state["y"], run.state["s"], run.states["s"][0]])


def ball_in_closed_form(e, h, floor):
    rest = jnp.sqrt(2 * (h - floor) / 9.81) * (1 + e) / (1 - e)
    y = jnp.exp(-rest)
    return jnp.array([rest, y, (20 - rest) * y, (19 - rest) * y])


@pytest.mark.parametrize("floor", [0.0, 1.0])  # at 1, rounding ends the bounces far sooner
@pytest.mark.parametrize("e", [0.1, 0.5, 0.9])
def test_values_and_derivatives_beyond_a_zeno_edge(e, floor):
    np.testing.assert_allclose(jax.jit(ball)(e, 2.0, floor), ball_in_closed_form(e, 2.0, floor), rtol=1e-8)
    slopes = (jax.jacfwd(function, (0, 1))(e, 2.0, floor) for function in (ball, ball_in_closed_form))
    np.testing.assert_allclose(*slopes, rtol=1e-8)


@pytest.mark.slow
def test_second_derivatives_beyond_a_zeno_edge():
    bends = (jax.hessian(function, (0, 1))(0.5, 2.0, 1.0) for function in (ball, ball_in_closed_form))
    np.testing.assert_allclose(*bends, rtol=1e-6)  # what the manual promises there


@pytest.mark.parametrize("floor", [0.0, 1.0])
@pytest.mark.parametrize("e", [0.0, 1e-20, 1e-6, 0.01])
def test_a_ball_that_hardly_bounces_has_no_wrong_derivative(e, floor):
    found, truth = (np.array(jax.jacfwd(own, (0, 1))(e, 2.0, floor)) for own in (ball, ball_in_closed_form))
    is_known = ~np.isnan(found)
    np.testing.assert_allclose(found[is_known], truth[is_known], rtol=1e-7)
    assert e != 0 or is_known.tolist() == [[False] * 4, [True] * 4]


def test_two_modes_that_chatter_have_a_zeno_point_with_derivatives():
    """x falls to 0 at t = 1/rate, where each mode hands over to the other."""
    relay = Automaton(
        state=1.0,
        parameters=1.0,
        modes={"down": Mode(lambda x, t, rate: -rate), "up": Mode(lambda x: 1.0)},
        edges=[Edge("down", "up", guard=lambda x: x <= 0), Edge("up", "down", guard=lambda x: x >= 0)],
        t_end=9,
    )
    run = lambda rate: ((result := simulate(relay, parameters=rate)).t, result.status)
    t, slope, status = jax.jvp(run, (2.0,), (1.0,), has_aux=True)
    assert (status, float(t), float(slope)) == (Status.ZENO, pytest.approx(1 / 2), pytest.approx(-1 / 4))


def test_one_stray_short_flow_is_no_zeno_point():
    modes = {"long": Mode(lambda x: [1.0, 0.0]), "short": Mode(lambda x: [0.0, 1.0]), "rest": Mode()}
    edges = [
        Edge("long", "short", guard=lambda x: x[0] >= 1),
        Edge("short", "rest", guard=lambda x: x[1] >= 1e-17),
    ]
    model = Automaton(state=np.zeros(2), modes=modes, edges=edges, t_end=4)
    result = jax.jit(lambda x: simulate(model, state=x))(np.zeros(2))
    assert (result.status, result.t, result.j) == (Status.FINISHED, 4, 2)


@pytest.mark.slow
def test_only_a_limit_on_the_jumps_that_the_user_has_set_is_a_normal_end():
    clock = Automaton(state=0.0, modes={"m": Mode(lambda x: 1.0)}, edges=[Edge("m", every=1)], t_end=2e6)
    run = lambda **limit: jax.jit(lambda x: simulate(clock, state=x, **limit))(0.0)
    asked, default = run(max_jumps=3), run()
    assert asked.status == default.status == Status.MAX_JUMPS
    assert asked.state == 4 and np.isnan(default.state)


@pytest.mark.parametrize("bad", [{"state": np.nan}, {"t_end": -1.0}, {"t_end": np.nan}, {"parameters": -1.0}])
def test_numbers_that_a_plain_run_refuses_make_a_traced_one_fail(bad):
    tick = Edge("m", every=lambda p: p)
    clock = Automaton(state=0.0, parameters=1.0, modes={"m": Mode(lambda x: 1.0)}, edges=[tick], t_end=2)
    result = jax.jit(lambda numbers: simulate(clock, **numbers))(bad)
    assert result.status == Status.NON_FINITE and np.isnan(result.state)


@pytest.mark.slow
def test_the_derivatives_of_a_stiff_flow_at_rest_change_solver_and_do_not_depend_on_the_clock(monkeypatch):
    matrix = np.array([[-1.0, 1.0], [1e7, -2e7]])
    model = Automaton(state=np.zeros(2), modes={"m": Mode(lambda x: matrix @ x)}, t_end=3, max_steps=2000)
    slopes = lambda: np.array(jax.jacfwd(lambda x: simulate(model, state=x).state)(np.zeros(2)))
    rates, vectors = np.linalg.eig(matrix)
    np.testing.assert_allclose(
        whole := slopes(), vectors * np.exp(3 * rates) @ np.linalg.inv(vectors), rtol=1e-7
    )
    monkeypatch.setattr(host, "_FIRST_PASSES", 1)
    monkeypatch.setattr(host, "_MOST_PASSES", 1)
    assert slopes().tolist() == whole.tolist()


@pytest.mark.slow
def test_many_entries_share_their_runs(monkeypatch):
    """With these limits the five entries make a group of three, and one of two."""
    monkeypatch.setattr(transformable, "_FEW", 1)
    monkeypatch.setattr(transformable, "_WIDEST", 3)
    matrix = np.eye(5, k=1) - np.eye(5, k=-1)
    halve = Edge("m", at=[1.0], reset=lambda x: x / 2)
    model = Automaton(state=np.ones(5), modes={"m": Mode(lambda x: matrix @ x)}, edges=[halve], t_end=2)

    def run(x):
        result = simulate(model, state=x, solver="picard", max_jumps=1, t_eval=[0.5])
        return result.states[0], result.before[0], result.state

    truth = [expm(matrix / 2), expm(matrix), expm(2 * matrix) / 2]
    np.testing.assert_allclose(jax.jacrev(run)(np.ones(5)), truth, atol=1e-10)


@pytest.mark.slow
def test_only_the_numbers_that_vary_cost_a_run(monkeypatch):
    """The loop holds u = -k x for two periods, and its twin has run until a time that varies too."""
    runs = []
    monkeypatch.setattr(SizedRun, "outcome", lambda run, old=SizedRun.outcome: runs.append(1) or old(run))
    ball = sthybrid.load("bouncing-ball").replace(t_end=0.5)
    assert jax.grad(lambda g: simulate(ball, parameters={"g": g}).state["v"])(9.0) == pytest.approx(-0.5)
    assert len(runs) == 1
    control = lambda x, t, p: -p[0] * x
    loop = SampledLoop(state=1.0, parameters=[1.0, 1.0], plant=lambda x, u: u, control=control, period=0.5)
    slope = jax.grad(lambda k: simulate(loop, parameters=[k, 1.0], t_end=1).state)(1.0)
    assert slope == pytest.approx(-0.5) and len(runs) == 1 + 3


def test_a_flow_a_timer_and_a_claim_may_close_over_tracers():
    def run(rate, period, bound):
        tick = Edge("m", every=lambda p: period, reset=lambda x: x + 1)
        claims = {"low": lambda x: x <= bound}
        return simulate(
            Automaton(state=0.0, modes={"m": Mode(lambda x: rate)}, edges=[tick], claims=claims), t_end=1
        )

    result = jax.jit(run)(1.5, 0.4, 4)
    assert (float(result.state), float(result.margin)) == pytest.approx((3.5, 0.5))


def test_a_tracer_of_any_type_passes_through_the_parameters_unchanged():
    def passed(values):
        traced = jax.make_jaxpr(lambda p: jax.tree.map(lambda value: value[None], values))(np.zeros(0))
        closure = Closure(tracers_in([traced]))
        return jaxpr_as_fun(closure.widened(traced))(joined(closure.numbers))

    values = [np.float32(0.1), -(2**60) - 3, np.uint64(2**64 - 1), True, jax.random.key(5), 1 + 2j]
    assert all(found[0] == value for found, value in zip(jax.jit(passed)(values), values, strict=True))


def test_a_direction_that_takes_another_course_has_no_derivatives_from_there_on():
    def outcome(edges):
        blank = SizedResult.refused(BALL, rows=3, time_count=0, form=Form(1))
        return blank._replace(edges=np.array(edges), jump_times=np.ones((2, 3)), x=np.ones((2, 4)))

    matched = outcome([0, 0, 1]).as_far_as_it_matches(outcome([0, 1]))
    assert np.isnan(matched.jump_times[1]).tolist() == [False, True, True] and not np.isnan(matched.x).any()
