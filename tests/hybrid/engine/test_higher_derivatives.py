"""Second and third derivatives through jumps and switches, against those of closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import Automaton, Edge, Mode, ModelError, SampledLoop, TrackingProblem, held, simulate


def assert_same(found, truth, tolerance=1e-8):
    np.testing.assert_allclose(found, truth, rtol=tolerance, atol=tolerance)


def assert_same_hessians(run, closed_form, *points):
    for point in map(np.array, points):
        assert_same(jax.hessian(run)(point), jax.hessian(closed_form)(point))


BALL = Automaton(
    state={"h": 2.0, "v": 0.0},
    parameters={"e": 0.7, "g": 9.81},
    modes={"air": Mode(lambda x, t, p: {"h": x["v"], "v": -p["g"]})},
    edges=[
        Edge(
            "air", guard=lambda x: (x["h"] <= 0) & (x["v"] < 0), reset=lambda x, t, p: {"v": -p["e"] * x["v"]}
        )
    ],
    max_jumps=2,
)


def ball(numbers):
    e, g, h, t0, t_end, time = numbers
    run = simulate(BALL, parameters={"e": e, "g": g}, state={"h": h}, t0=t0, t_end=t_end, t_eval=time[None])
    return jnp.array([*run.jump_times, run.after["v"][1], run.states["h"][0], run.t, run.state["v"]])


def ball_in_closed_form(numbers):
    """The time of t_eval lies in the second flight. The run ends in the third, or with it at max_jumps."""
    e, g, h, t0, t_end, time = numbers
    fall = jnp.sqrt(2 * h / g)
    first, second = t0 + fall, t0 + fall * (1 + 2 * e)
    height = e * g * fall * (time - first) - g * (time - first) ** 2 / 2
    end, speed = jnp.minimum(t_end, second + 2 * e**2 * fall), e**2 * g * fall
    return jnp.array([first, second, speed, height, end, speed - g * (end - second)])


@pytest.mark.slow
def test_the_hessian_of_a_ball_by_its_state_parameters_and_times():
    finishes, runs_out_of_jumps = [0.7, 9.81, 2, 0.1, 1.9, 1.0], [0.5, 5, 1, -1, 8, 0.0]
    assert_same_hessians(ball, ball_in_closed_form, finishes, runs_out_of_jumps)


@pytest.mark.slow
def test_every_order_of_forward_and_reverse_mode_agrees():
    point = np.array([0.7, 9.81, 2, 0.1, 1.9, 1.0])
    truth = jax.hessian(ball_in_closed_form)(point)
    for outer in (jax.jacfwd, jax.jacrev):
        for inner in (jax.jacfwd, jax.jacrev):
            assert_same(outer(inner(ball))(point), truth)


@pytest.mark.slow
def test_a_third_derivative_on_a_curved_flow_and_a_curved_surface():
    """x = x0 exp(t) meets x² = 9 exp(t), is replaced by x t, and then decays until t = 5."""
    model = Automaton(
        state=1.0,
        modes={"up": Mode(lambda x: x), "down": Mode(lambda x: -x * x)},
        edges=[Edge("up", "down", crossing=lambda x, t: x**2 - 9 * jnp.exp(t), reset=lambda x, t: x * t)],
        t_end=5,
    )

    def closed_form(x):
        t = 2 * jnp.log(3 / x)
        return 1 / (1 / (x * jnp.exp(t) * t) + 5 - t)

    third = lambda function: jax.grad(jax.grad(jax.grad(function)))(1.2)
    assert_same(third(lambda x: simulate(model, state=x).state), third(closed_form))


@pytest.mark.slow
def test_a_thermostat_whose_threshold_is_closed_over_under_an_implicit_solver():
    def run(numbers):
        x, top = numbers
        modes = {"on": Mode(lambda x: 30 - x), "off": Mode(lambda x: 10 - x)}
        edges = [Edge("on", "off", guard=lambda x: x >= top)]
        return simulate(Automaton(state=x, modes=modes, edges=edges), t_end=2, solver="kvaerno5").state

    def closed_form(numbers):
        x, top = numbers
        return 10 + (top - 10) * jnp.exp(jnp.log((30 - x) / (30 - top)) - 2)

    assert_same_hessians(run, closed_form, [15.0, 22.0])


@pytest.mark.slow
def test_timed_edges_and_a_reading_in_a_very_short_flow():
    """x' = -x², with x doubled at `a`, tripled a gap later, and then raised by 1 every `period` from 1 on."""
    model = Automaton(
        state=1.0,
        parameters=np.zeros(3),
        modes={name: Mode(lambda x: -x * x) for name in "abc"},
        edges=[
            Edge("a", "b", at=lambda p: p[0], reset=lambda x: 2 * x),
            Edge("b", "c", after=lambda p: p[1], reset=lambda x: 3 * x),
            Edge("c", every=lambda p: p[2], first=1.0, reset=lambda x: x + 1),
        ],
        t_end=2,
    )

    def run(numbers):
        result = simulate(model, parameters=numbers[:3], t_eval=numbers[3:])
        return jnp.append(result.states, result.state)

    def closed_form(numbers):
        a, gap, period, time = numbers
        flow = lambda x, span: x / (1 + x * span)
        doubled = 2 * flow(1, a)
        at_one = flow(3 * flow(doubled, gap), 1 - a - gap) + 1
        return jnp.array([flow(doubled, time - a), flow(flow(at_one, period) + 1, 1 - period)])

    assert_same_hessians(run, closed_form, [0.3, 0.2, 0.7, 0.4], [0.3, 1e-6, 0.7, 0.3 + 5e-7])


@pytest.mark.slow
def test_a_step_a_kink_and_a_table_in_a_flow():
    def flow(x, t, p):
        ramp = jnp.interp(x[3], np.array([0.0, 1, 9]), np.array([1.0, 1, 9]))
        return [
            jnp.where(x[0] < p[0], x[0], 1.0),
            -jnp.minimum(x[1], p[1]),
            jnp.where(t < p[2], t, x[2]),
            ramp,
        ]

    model = Automaton(state=np.zeros(4), parameters=np.zeros(3), modes={"m": Mode(flow)}, t_end=2)

    def run(numbers):
        return simulate(model, state=numbers[:4], parameters=numbers[4:]).state

    def closed_form(numbers):
        x, (top, limit, time) = numbers[:4], numbers[4:]
        return jnp.array(
            [
                top + 2 - jnp.log(top / x[0]),
                limit * jnp.exp((x[1] - limit) / limit - 2),
                (x[2] + time**2 / 2) * jnp.exp(2 - time),
                jnp.exp(1 + x[3]),
            ]
        )

    assert_same_hessians(run, closed_form, [1.0, 2.0, 0.3, 0.4, 2.5, 0.9, 1.1])


@pytest.mark.slow
def test_sliding_begins_and_ends():
    """A block stops under the friction c, and sticks until the force k t overcomes that. y sums its speed."""
    flow = lambda x, t, p: [p[0] * t - p[1] * jnp.sign(x[0]), x[0]]
    model = Automaton(state=np.zeros(2), parameters=np.zeros(2), modes={"m": Mode(flow)}, t_end=3)

    def run(numbers):
        return simulate(model, state=[numbers[0], 0.0], parameters=numbers[1:], t_eval=[1.0, 3.0]).states

    def closed_form(numbers):
        v, k, c = numbers
        stop, moving = (c - jnp.sqrt(c**2 - 2 * k * v)) / k, 3 - c / k
        stuck = v * stop - c * stop**2 / 2 + k * stop**3 / 6
        return jnp.array([[0, stuck], [k * moving**2 / 2, stuck + k * moving**3 / 6]])

    assert_same_hessians(run, closed_form, [0.5, 1.1, 2.0])


@pytest.mark.slow
def test_sliding_that_another_switch_ends():
    """The block sticks from the start until the force steps up at t = a."""
    flow = lambda x, t, a: jnp.where(t < a, t / 2, 1 + t) - jnp.sign(x)
    model = Automaton(state=0.0, parameters=1.0, modes={"m": Mode(flow)}, t_end=3)
    assert_same_hessians(lambda a: simulate(model, parameters=a).state, lambda a: (9 - a**2) / 2, 0.8)


@pytest.mark.slow
def test_a_loop_that_is_sampled_on_events():
    """u = -k x is renewed when x has fallen to a share of its held value, which takes (1 - share)/k."""
    loop = SampledLoop(
        state=1.0,
        parameters=np.zeros(2),
        plant=lambda x, u: u,
        control=lambda x, t, p: -p[0] * x,
        when=lambda x, t, p: x <= p[1] * held(),
        t_end=1,
    )

    def run(numbers):
        result = simulate(loop, parameters=numbers)
        return jnp.array([result.state, result.ideal_state, result.sample_times[2]])

    def closed_form(numbers):
        k, share = numbers
        second = 2 * (1 - share) / k
        return jnp.array([share**2 * (1 - k * (1 - second)), jnp.exp(-k), second])

    assert_same_hessians(run, closed_form, [1.1, 0.6])


@pytest.mark.slow
def test_a_last_step_in_which_a_second_derivative_cancels():
    """A buck converter is linear in its source. The run ends just as the transistor is switched on."""
    buck = sthybrid.load("buck-converter").replace(t_end=41 * 20e-6)
    current = lambda duty: simulate(buck, parameters={"duty": duty}).state["i"]
    assert_same(jax.jvp(jax.value_and_grad(current), (0.4052,), (1.0,)), np.zeros((2, 2)))


@pytest.mark.slow
def test_readings_of_a_stiff_flow_after_a_jump_that_moves():
    """y follows x² closely. x = exp(-t) gains a² when it falls to a, which leaves (1 + a) exp(-t)."""
    model = Automaton(
        state=[1.0, 1.0],
        parameters=0.5,
        modes={name: Mode(lambda x: [-x[0], 1e9 * (x[0] ** 2 - x[1])]) for name in "ab"},
        edges=[Edge("a", "b", guard=lambda x, t, a: x[0] <= a, reset=lambda x, t, a: [x[0] + a**2, x[1]])],
        solver="kvaerno5",
        rtol=1e-8,
        t_end=3,
        t_eval=[2.0],
    )
    found = jax.grad(lambda a: simulate(model, parameters=a).states[0, 1])(0.5)
    assert_same(found, 2 * 1.5 * np.exp(-4), 1e-6)


@pytest.mark.slow
def test_a_guard_that_is_reached_at_the_speed_0_gives_no_wrong_derivative():
    """The tank is empty at t = 2/c."""
    empty = Edge("m", guard=lambda h: h <= 0, stop=True)
    model = Automaton(
        state=1.0, parameters=1.0, modes={"m": Mode(lambda h, t, c: -c * jnp.sqrt(h))}, edges=[empty]
    )
    t, slope = jax.jvp(lambda c: simulate(model, parameters=c, t_end=5).t, (1.0,), (1.0,))
    assert t == pytest.approx(2) and np.isnan(slope)


@pytest.mark.slow
def test_a_kink_that_the_solver_cannot_locate_is_refused():
    flow = lambda x: jax.lax.fori_loop(0, 20, lambda _, rate: jnp.minimum(rate - x / 20, 1.0), 0.0)
    model = Automaton(state=2.0, modes={"m": Mode(flow)}, t_end=1, solver="tsit5")
    with pytest.raises(ModelError, match="mode 'm' has the switch 'min' inside a loop"):
        jax.hessian(lambda x: simulate(model, state=x).state)(2.0)


@pytest.mark.slow
def test_tracking_follows_a_break_that_moves():
    """The target steps up at the time sqrt(p), and from then on x = 2 (t - sqrt(p))."""
    objective = lambda x, t, p: (x - (t * t > p)) ** 2 / 2
    problem = TrackingProblem(
        objective=objective, state=0.0, parameters=1.0, alpha=2, epsilon=1e-4, t_end=1.25
    )
    assert_same_hessians(lambda p: simulate(problem, parameters=p).state, lambda p: -2 * jnp.sqrt(p), 1.0)


@pytest.mark.slow
def test_a_tank_has_second_derivatives_until_it_runs_dry():
    """The level is (1 - c t/2)² until t = 2/c."""
    flow = lambda x, t, c: [-c * jnp.sqrt(jnp.maximum(x[0], 0)), x[0]]
    tank = Automaton(state=[1.0, 0.0], parameters=1.0, modes={"m": Mode(flow)}, t_end=4)
    bend = jax.hessian(lambda c: simulate(tank, parameters=c).state)
    assert_same(bend(0.25), [4**2 / 2, 4**3 / 6])
    for c in (0.7, 1.0, 1.3, 2.9, 10.0):
        assert np.isnan(bend(c)).all()


def test_a_step_that_the_solver_cannot_locate_allows_no_derivative():
    """Without the term for the step at x = 1, the derivative would be 1 and not 2."""
    flow = lambda x: jax.lax.while_loop(lambda r: r == 0, lambda r: jnp.where(x > 1, -1.0, -2.0), 0.0)
    model = Automaton(state=2.0, modes={"m": Mode(flow)}, t_end=2, solver="tsit5")
    with pytest.raises(ModelError, match=r"switch 'gt' inside a loop.*Derivatives"):
        jax.grad(lambda x: simulate(model, state=x).state)(2.0)
