"""Periodic orbits against closed forms, matrix exponentials and SciPy."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special

from sthybrid import Automaton, Edge, Mode, ModelError, load, periodic_orbit, uniform
from sthybrid.cli.main import main

# A buck converter under voltage control. Its switch closes once GAIN (v - 11.3) is under a ramp.
L, C, R, T, GAIN, LOW, HIGH = 20e-3, 47e-6, 22.0, 400e-6, 8.4, 3.8, 8.2


def converter():
    flow = lambda on: Mode(
        lambda x, t, p: {
            "i": (on * p["E"] - x["v"]) / L,
            "v": (x["i"] - x["v"] / R) / C,
            "ramp": (HIGH - LOW) / T,
        }
    )
    edges = [
        Edge("*", "open", every=T, reset=lambda x: {"ramp": LOW}, name="clock"),
        Edge("open", "closed", guard=lambda x: GAIN * (x["v"] - 11.3) < x["ramp"], name="close"),
    ]
    state = {"i": 0.6, "v": 12.0, "ramp": LOW}
    return Automaton(
        state=state,
        parameters={"E": 24.0},
        modes={"open": flow(0), "closed": flow(1)},
        edges=edges,
        t_end=10 * T,
    )


def exact_multipliers(E):
    A = np.array([[0, -1 / L], [1 / C, -1 / (R * C)]])
    rest = -np.linalg.solve(A, [E / L, 0])

    def lap(x):
        gap = lambda s: GAIN * ((linalg.expm(A * s * T) @ x)[1] - 11.3) - LOW - (HIGH - LOW) * s
        t = T * optimize.brentq(gap, 0, 1, xtol=1e-15)
        return rest + linalg.expm(A * (T - t)) @ (linalg.expm(A * t) @ x - rest)

    x = optimize.fsolve(lambda x: lap(x) - x, [0.6, 12.02], xtol=1e-13)
    return x, np.sort(np.linalg.eigvals([(lap(x + h) - lap(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)]).real)


@pytest.mark.slow
def test_where_a_converter_doubles_its_period():
    model = converter()
    orbit = lambda E, **more: periodic_orbit(model, "clock", parameters={"E": E}, **more)
    doubling = optimize.brentq(lambda E: orbit(E).multipliers[0].real + 1, 24.3, 25, xtol=1e-8)
    assert doubling == pytest.approx(
        optimize.brentq(lambda E: exact_multipliers(E)[1][0] + 1, 24.3, 25), abs=1e-6
    )
    unstable, (x, multipliers) = orbit(26.0), exact_multipliers(26.0)
    assert [unstable.state["i"], unstable.state["v"], unstable.period] == pytest.approx([*x, T], rel=1e-9)
    assert not unstable.stable and unstable.multipliers == pytest.approx([*multipliers, 0], abs=1e-6)
    doubled = orbit(26.0, firings=2, state={"i": 0.64, "v": 12.05})
    assert (
        doubled.stable
        and doubled.period == pytest.approx(2 * T)
        and doubled.arc.jump_edges.count("clock") == 2
    )
    at_the_switch = periodic_orbit(model, "close", parameters={"E": 26.0})
    assert at_the_switch.multipliers == pytest.approx(unstable.multipliers, abs=1e-6)


def dosing(k=1e-4, dose=lambda: 1):
    edge = Edge("on", every=1, reset=lambda x: {"c": x["c"] + dose(), "n": x["n"] + 1})
    return Automaton(
        state={"c": 0.0, "n": 0.0}, modes={"on": Mode(lambda x: {"c": -k * x["c"]})}, edges=[edge], t_end=2
    )


@pytest.mark.slow
def test_a_slow_steady_state_and_a_counter():
    orbit = periodic_orbit(dosing(), ignore=["n"])
    assert orbit.state["c"] == pytest.approx(-1 / np.expm1(-1e-4), rel=1e-9)
    assert orbit.stable and orbit.multipliers == pytest.approx([np.exp(-1e-4)], abs=1e-12)
    with pytest.raises(ModelError, match=r"No periodic orbit.* n still changes by 1 .*ignore"):
        periodic_orbit(dosing())


@pytest.mark.slow
def test_a_slower_schedule_belongs_to_the_orbit():
    body = {"on": Mode(lambda c: -0.1 * c)}
    dose = Edge("on", every=8, reset=lambda c: c + 1, name="dose")
    model = Automaton(
        state=0.0, modes=body, edges=[Edge("on", every=72, reset=lambda c: 0.2 * c), dose], t_end=20
    )
    assert periodic_orbit(model, "dose", firings=9).multipliers == pytest.approx([0.2 * np.exp(-7.2)])
    weekdays = Edge("on", every=24, reset=lambda c, t: c + jnp.where(t % 168 < 120, 1.0, 0.0), name="dose")
    for own in (model, Automaton(state=0.0, modes=body, edges=[weekdays], t_end=200)):
        with pytest.raises(ModelError, match="No periodic orbit"):
            periodic_orbit(own, "dose")
    assert "closes at firing 1 of 2" in periodic_orbit(dosing(), ignore="n", firings=2).warnings[0]


def circle(growth):
    def flow(x):
        return jnp.array([-x[1], x[0]]) + growth(x @ x) * x

    section = Edge("on", crossing=lambda x: x[1] - 0.3 * x[0] ** 2, direction="up")
    return Automaton(state=[0.0, -0.9], modes={"on": Mode(flow)}, edges=[section], t_end=20)


@pytest.mark.slow
def test_an_unstable_cycle_through_a_curved_section():
    orbit = periodic_orbit(circle(lambda r2: 0.1 * (r2 - 1)))
    assert (np.hypot(*orbit.state), orbit.period) == pytest.approx((1, 2 * np.pi), abs=1e-8)
    assert not orbit.stable and orbit.multipliers == pytest.approx([np.exp(0.4 * np.pi)], rel=1e-7)


@pytest.mark.slow
def test_the_multipliers_of_a_fast_oscillation_that_is_at_rest_on_the_orbit():
    def flow(x):
        pull = 1 - x[0] ** 2 - x[1] ** 2
        return [pull * x[0] - x[1], pull * x[1] + x[0], 60 * x[3] - x[2] / 10, -60 * x[2] - x[3] / 10]

    edge = Edge("m", crossing=lambda x: x[1], direction="up")
    orbit = periodic_orbit(Automaton(state=[1, 0.1, 0, 0], modes={"m": Mode(flow)}, edges=[edge], t_end=50))
    assert np.sort(np.abs(orbit.multipliers)) == pytest.approx(
        np.exp(-np.pi * np.array([4, 0.2, 0.2])), rel=1e-7
    )


@pytest.mark.slow
def test_a_ball_on_a_vibrating_table_keeps_step():
    land = Edge(
        "air",
        guard=lambda x: (x[0] <= 0) & (x[1] < 0),
        reset=lambda x, t: [0, -x[1] / 2 + 0.4 * jnp.cos(2 * np.pi * t)],
    )
    model = Automaton(state=[0.0, 0.55], modes={"air": Mode(lambda x: [x[1], -1.0])}, edges=[land], t_end=5)
    orbit, phase = periodic_orbit(model, period=1), np.arccos(0.25 / 0.4)
    slope = -0.8 * np.pi * np.sin(phase)
    assert (orbit.state[1], np.cos(2 * np.pi * orbit.t)) == pytest.approx((0.5, np.cos(phase)))
    sign = np.sign(np.sin(2 * np.pi * orbit.t))
    assert np.poly(orbit.multipliers) == pytest.approx([1, -(1.5 + 2 * slope * sign), 0.5])
    with pytest.raises(ModelError, match="depends on t"):
        periodic_orbit(model)
    rough = periodic_orbit(model, period=1.0003, rtol=1e-3)
    assert (rough.period, rough.state[1]) == pytest.approx((1, 0.5), abs=1e-3)
    assert periodic_orbit(model, period=1.0003).state[1] == pytest.approx(0.5, abs=1e-10)


@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        (circle(lambda r2: -0.1), {}, "No periodic orbit"),
        (load("bouncing-ball"), {"edge": load("bouncing-ball").edges[0].name}, "No periodic orbit"),
        (dosing(1.0, lambda: uniform(0, 1)), {"ignore": "n"}, "draws random numbers"),
        (dosing(), {"t_end": 0.5}, "never fires"),
        (load("walker"), {}, "Say at which edge"),
        (load("walker"), {"edge": "stp"}, "Did you mean 'step'"),
        (load("paper"), {}, "takes an automaton"),
    ],
)
@pytest.mark.slow
def test_it_says_when_there_is_none(model, more, message):
    with pytest.raises(ModelError, match=message):
        periodic_orbit(model, **more)


def swing(s, t, p):
    """Van der Pol's oscillator or a pendulum, with friction, about an offset and in any units."""
    x, v = (s[0] - p["offset"]) / p["length"], s[1] / p["speed"]
    spring = jnp.where(p["pendulum"] > 0, jnp.sin(x), x)
    friction = p["linear"] * v + p["cubic"] * v**3 - p["mu"] * (1 - x**2) * v
    return [p["length"] * v, -p["speed"] * (spring + friction)]


OSCILLATOR = Automaton(
    state=[0.0, 1.0],
    parameters={"length": 1.0, "speed": 1.0}
    | dict.fromkeys(["offset", "pendulum", "linear", "cubic", "mu"], 0.0),
    modes={"on": Mode(swing)},
    edges=[Edge("on", crossing=lambda s: s[1], direction="down")],
    t_end=50,
)


def oscillation(speed_at_start=1.0, rtol=None, **parameters):
    state = [parameters.get("offset", 0.0), speed_at_start * parameters.get("speed", 1.0)]
    return periodic_orbit(OSCILLATOR, state=state, parameters=parameters, rtol=rtol)


@pytest.mark.parametrize(
    ("rtol", "units"),
    [
        (None, {}),
        (1e-13, {}),
        (0.1, {}),
        (None, {"offset": 1e6}),
        (None, {"length": 1e12, "speed": 1e-12}),
        (1e-7, {"length": 1e-12, "speed": 1e12}),
    ],
)
@pytest.mark.slow
def test_the_error_bounds_that_of_a_cycle(rtol, units):
    top = lambda t, s: s[1]
    top.direction = -1
    flow = lambda t, s: [s[1], (1 - s[0] ** 2) * s[1] - s[0]]
    path = integrate.solve_ivp(flow, (0, 50), [0, 2], "DOP853", events=top, rtol=3e-14, atol=1e-15)
    amplitude = units.get("offset", 0) + units.get("length", 1) * path.y_events[0][-1, 0]
    orbit = oscillation(rtol=rtol, mu=1, **units)
    assert orbit.stable and not orbit.warnings and orbit.error <= 1e-2
    assert orbit.state[0] == pytest.approx(amplitude, rel=orbit.error)
    assert orbit.period == pytest.approx(np.diff(path.t_events[0])[-1], rel=orbit.error)


@pytest.mark.parametrize(
    ("mu", "start", "rtol"), [(1e-4, 1.0, None), (1e-5, 0.01, 1e-3), (1e-9, 1.8, None), (-1e-6, 1.8, None)]
)
def test_a_cycle_that_attracts_or_repels_weakly(mu, start, rtol):
    orbit = oscillation(start, rtol, mu=mu)
    assert orbit.state[0] == pytest.approx(2, rel=orbit.error + mu**2)
    assert 1 - orbit.multipliers[0] == pytest.approx(2 * np.pi * mu, rel=1e-3)
    assert orbit.stable == (mu > 0)


@pytest.mark.parametrize(
    "drift",
    [
        {"cubic": 0.1},
        {"cubic": 1e-9},
        {"cubic": -1e-3},
        {"cubic": 0.1, "offset": 1e3},
        {"linear": 0.1, "offset": 1.0},
        {"linear": 1e-12},
        {"linear": 1e-6, "rtol": 1e-3},
        {"linear": 1e-11, "pendulum": 1},
    ],
)
def test_a_spiral_is_no_orbit(drift):
    with pytest.raises(ModelError, match="No periodic orbit"):
        oscillation(**drift)


@pytest.mark.parametrize(("speed", "rtol"), [(1e-3, None), (1.0, None), (1.99, None), (1.0, 1e-2)])
def test_a_pendulum_keeps_its_energy(speed, rtol):
    orbit = oscillation(speed, rtol, pendulum=1)
    assert orbit.state[0] == pytest.approx(2 * np.arcsin(speed / 2), rel=orbit.error)
    assert orbit.period == pytest.approx(4 * special.ellipk(speed**2 / 4), rel=orbit.error)
    assert not orbit.stable and "conserves" in orbit.warnings[0]


def drain(x, t, p):
    """A tank with the level x[0] holds x[0]**power. The last two tanks are a second closed pair."""
    lost = p["rate"] * x[0] / p["power"]
    return [-lost, p["rate"] * x[0] ** p["power"] + p["inflow"], -0.3 * x[2], 0.3 * x[2]]


def pump(x, t, p):
    level = (x[0] ** p["power"] + p["share"] * x[1]) ** (1 / p["power"])
    return [level, (1 - p["share"]) * x[1], x[2] + x[3] / 2, x[3] / 2]


TANKS = Automaton(
    state=[0.5, 1.0, 2e-9, 3e-9],
    parameters={"rate": 0.1, "share": 0.2, "power": 1.0, "inflow": 0.0},
    modes={"on": Mode(drain)},
    edges=[Edge("on", every=1, reset=pump)],
    t_end=5,
)


@pytest.mark.parametrize(
    ("rate", "share", "power"),
    [(0.1, 0.2, 1), (1e-6, 1e-6, 1), (-0.1, 0.05, 1), (0.1, 0.2, 3), (1e-2, 1e-2, 3)],
)
@pytest.mark.slow
def test_two_totals_are_kept(rate, share, power):
    orbit = periodic_orbit(TANKS, parameters={"rate": rate, "share": share, "power": power})
    total = 0.5**power + 1
    upper, third = total * share / (share - (1 - share) * np.expm1(-rate)), 5e-9 / (2 - np.exp(-0.3))
    exact = [np.sign(upper) * abs(upper) ** (1 / power), total - upper, third, 5e-9 - third]
    assert orbit.state == pytest.approx(exact, rel=1e-8, abs=0)
    multipliers = [(1 - share) * np.exp(-rate), np.exp(-0.3) / 2, 1, 1]
    assert np.sort(orbit.multipliers) == pytest.approx(np.sort(multipliers), abs=1e-9)


def test_a_total_that_creeps_is_not_conserved():
    with pytest.raises(ModelError, match="still changes"):
        periodic_orbit(TANKS, parameters={"inflow": 1e-10}, rtol=1e-4)


@pytest.mark.slow
def test_an_orbit_that_repels_along_a_curved_level():
    flow = Mode(lambda x: [0.2 * (x[0] - 1), -0.4 * x[0] * (x[0] - 1)])  # keeps x[0]**2 + x[1]
    model = Automaton(state=[1.05, 1.0], modes={"on": flow}, edges=[Edge("on", every=1)], t_end=5)
    assert periodic_orbit(model).state == pytest.approx([1, 1.05**2], abs=1e-10)


@pytest.mark.slow
def test_it_does_not_take_energy_from_a_second_mode():
    flow = Mode(lambda x: [x[1], -x[0], x[3], -2 * x[2]])
    top = Edge("on", crossing=lambda x: x[1], direction="down")
    model = Automaton(state=[0.0, 1.0, 0.3, 0.0], modes={"on": flow}, edges=[top], t_end=20)
    with pytest.raises(ModelError, match="another value of it than the start"):
        periodic_orbit(model)
    assert periodic_orbit(model, state=[0.0, 1.0, 0.0, 0.0]).state == pytest.approx([1, 0, 0, 0], abs=1e-9)


@pytest.mark.slow
def test_what_ignore_assumes_is_checked():
    def dose(x, t, p):
        extra = p["creep"] * x["n"] + (x["n"] > p["limit"]) + (x["n"] % p["cycle"] == 99)
        return {"n": x["n"] + 1, "c": x["c"] + 1 + extra}

    model = Automaton(
        state={"c": 0.0, "n": 0.0, "y": 0.0},
        parameters={"creep": 0.0, "limit": 1e30, "cycle": 10.0},
        modes={"on": Mode(lambda x: {"c": x["y"] - x["c"], "y": 0.1 * x["y"]})},
        edges=[Edge("on", every=1, reset=dose)],
        t_end=5,
    )
    orbit = periodic_orbit(model, ignore=["n", "y"])
    assert orbit.state["c"] == pytest.approx(-1 / np.expm1(-1))
    assert not orbit.stable and orbit.multipliers == pytest.approx(np.exp([0.1, -1]))
    for change in ({"creep": 1e-12}, {"limit": 5e4}, {"cycle": 100}):
        with pytest.raises(ModelError, match="reads n, which you asked to ignore"):
            periodic_orbit(model, ignore="n", parameters=change)


@pytest.mark.slow
def test_the_gap_between_two_ignored_positions_has_a_multiplier():
    follow = lambda x: {"v": 0.2 * x["v"] + 0.8 + 0.3 * (x["leader"] - x["own"] - 2)}
    model = Automaton(
        state={"leader": 5.0, "own": 0.0, "v": 0.5},
        modes={"on": Mode(lambda x: {"leader": 1.0, "own": x["v"]})},
        edges=[Edge("on", every=1, reset=follow)],
        t_end=5,
    )
    orbit = periodic_orbit(model, ignore=["leader", "own"])
    assert orbit.multipliers == pytest.approx([0.5, 0.4])
    assert orbit.state["leader"] - orbit.state["own"] == pytest.approx(2)


@pytest.mark.slow
def test_a_forced_oscillator_on_and_near_the_unit_circle():
    flow = Mode(lambda x, t, p: [x[1], jnp.cos(t) - p["k"] * x[0] - p["c"] * x[1]])
    clock = Edge("on", every=2 * np.pi)
    model = Automaton(
        state=[0.0, 0.0], parameters={"k": 2, "c": 0}, modes={"on": flow}, edges=[clock], t_end=20
    )
    undamped = periodic_orbit(model)
    assert undamped.state == pytest.approx([1, 0], abs=1e-10)
    assert not undamped.stable and "unit circle" in undamped.warnings[0]
    assert periodic_orbit(model, parameters={"c": 1e-10}, rtol=1e-3).stable
    assert not periodic_orbit(model, parameters={"c": -1e-10}).stable
    with pytest.raises(ModelError, match="No periodic orbit"):
        periodic_orbit(model, parameters={"k": 1})


@pytest.mark.slow
def test_a_section_that_is_crossed_while_sliding():
    flow = lambda x: [x[1], -x[0] - jnp.sign(x[1] - 0.2) / (1 + 3 * abs(x[1] - 0.2))]
    section = Edge("on", crossing=lambda x: x[0] - 0.5, direction="up")
    orbit = periodic_orbit(Automaton(state=[0.0, 0.0], modes={"on": Mode(flow)}, edges=[section], t_end=30))
    # The block tears loose at x = 1, and the belt carries it back there from where it is caught.
    caught = lambda t, x: x[1] - 0.2 if t > 1 else -1.0
    caught.terminal = True
    slipping = lambda t, x: [x[1], 1 / (1 + 3 * (0.2 - x[1])) - x[0]]
    slip = integrate.solve_ivp(slipping, (0, 20), [1, 0.2], "DOP853", events=caught, rtol=1e-12, atol=1e-14)
    assert orbit.stable and orbit.period == pytest.approx(slip.t[-1] + (1 - slip.y[0, -1]) / 0.2, rel=1e-9)


def takes_turns(s, t, p):
    x, a, b, c = s
    turns = [
        [1 - a, b, c],
        [-a, b, c],
        [(a + 1) % 3, b, c],
        [b, a, c],
        [b, c, a],
        [1 - a, (b + 1) % 3, c],
        [jnp.where(x > -1, 1 - a, a), b, c],
        [3 * a * (1 - a), 0.0, 0.0],
    ]
    return jnp.append(x, jnp.array(turns)[jnp.asarray(p["kind"], int)])


TURNS = Automaton(
    state=[-20.0, 1.0, 0.0, 0.0],
    parameters={"kind": 0.0},
    modes={"on": Mode(lambda s: [s[1] - s[0], 0.0, 0.0, 0.0])},
    edges=[Edge("on", every=1, reset=takes_turns)],
    t_end=10,
)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "firings"), list(enumerate([2, 2, 3, 2, 3, 6, 2])))
def test_a_flag_is_not_averaged(kind, firings):
    with pytest.raises(ModelError, match=f"firings={firings} in Python"):
        periodic_orbit(TURNS, parameters={"kind": kind})
    orbit = periodic_orbit(TURNS, parameters={"kind": kind}, firings=firings, state=[0.0, 1.0, 0.0, 0.0])
    assert orbit.period == pytest.approx(firings) and orbit.state[1] in (-1, 0, 1, 2)
    if kind == 1:
        assert abs(orbit.state[0]) == pytest.approx(np.tanh(0.5))


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.1, 1e-4, 1e-6, 1e-8, 0])
def test_the_logistic_map_at_its_period_doubling(offset):
    orbit = periodic_orbit(TURNS, parameters={"kind": 7}, state=[0.0, 2 / 3 + offset, 0.0, 0.0])
    assert (orbit.state[1], orbit.multipliers[0]) == pytest.approx((2 / 3, -1))


@pytest.mark.slow
def test_both_sides_of_a_clamp_decide_stability():
    def reset(s, t, p):
        x, y, flag = s
        clamped = lambda v: jnp.where(p["side"] * v > 0, v, 0.0)
        jump = jnp.where(x > 0, p["jump"], 0.0)
        return [p["own"] * clamped(x) + p["cross"] * clamped(y) + jump, p["cross"] * clamped(x), 1.0]

    model = Automaton(
        state=[0.3, 0.0, 1.0],
        parameters={"own": 0.0, "cross": 0.0, "jump": 0.0, "side": 1.0},
        modes={"on": Mode(lambda s: [jnp.where(s[2] == 1, -0.1, 5.0) * s[0], 0.0, 0.0])},
        edges=[Edge("on", every=1, reset=reset)],
        t_end=10,
    )
    at_rest = lambda **more: periodic_orbit(model, parameters=more, state=[0.0, 0.0, 1.0])
    from_above = periodic_orbit(model, parameters={"own": 2})
    for orbit in (from_above, at_rest(own=2, side=-1), at_rest(cross=2), at_rest(jump=1)):
        assert orbit.state == pytest.approx([0, 0, 1])
        assert not orbit.stable and "kink" in orbit.warnings[-1]
    for orbit in (at_rest(), at_rest(own=1.1), at_rest(own=-2), at_rest(cross=0.9)):
        assert orbit.stable


@pytest.mark.slow
def test_a_rare_switch_on_an_ignored_counter():
    dose = lambda s, t, p: {"x": s["x"] + jnp.where(s["k"] % p["n"] == p["n"] - 2, 5.0, 1.0), "k": s["k"] + 1}
    model = Automaton(
        state={"x": 0.0, "k": 0.0},
        parameters={"n": 365.0},
        modes={"on": Mode(lambda s: {"x": -s["x"]})},
        edges=[Edge("on", every=1, reset=dose)],
        t_end=10,
    )
    with pytest.raises(ModelError, match=r"starts at t = 363\. The model reads k"):
        periodic_orbit(model, ignore="k")
    (warning,) = periodic_orbit(model, ignore="k", parameters={"n": 86400}).warnings
    assert "switches on k" in warning and "10000 periods" in warning


@pytest.mark.slow
def test_the_command(capsys, tmp_path):
    assert main(["orbit", "neuron", "--edge", "spike", "--json", "--out", str(tmp_path)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["period"] / (2 + 10 * np.log(4)) - 1) <= found["error"] <= 1e-7
    assert (tmp_path / "orbit.csv").read_text().startswith("t,j,mode,v,clock")
    assert main(["orbit", "neuron", "--edge", "spike", "--set", "drive=1", "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["status"] == "none"
