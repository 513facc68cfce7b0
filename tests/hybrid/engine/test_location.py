"""Event location against known roots. Scenarios are modes of one automaton, so that they compile once."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

from sthybrid import Automaton, Edge, Mode, simulate
from sthybrid.core.model import pinned

pytestmark = pytest.mark.usefixtures("optimised")

clock = lambda x: 1.0
GUARDS = {
    "gaussian": (lambda x: jnp.exp(-(((x - 5) / 1e-4) ** 2)) >= 0.5, 5 - 1e-4 * math.sqrt(math.log(2))),
    "lorentzian": (lambda x: 1 / (1 + ((x - 5) / 1e-5) ** 2) >= 0.5, 5 - 1e-5),
    "kink": (lambda x: jnp.abs(x - 5) <= 1e-7, 5 - 1e-7),
    "tent": (lambda x: jnp.maximum(0, 1 - 1e6 * jnp.abs(x - 5)) > 0.5, 5 - 5e-7),
    "sawtooth": (lambda x: (x + 0.5) % 1.5 <= 1e-6, 1),
    "staircase": (lambda x: jnp.floor(x) >= 3, 3),
    "integer": (lambda x: x.astype(int) == 4, 4),
    "window": (lambda x: (x > 12) & (x < 12 + 1e-9), 12),
    "negation": (lambda x: ~((x < 12) | (x > 12 + 1e-9)), 12),
    "vector": (lambda x: jnp.all(jnp.array([1, -1]) * x >= jnp.array([7, -7.000001])), 7),
    "equality": (lambda x: x == 2.5, 2.5),
    "touch": (lambda x: (x - 5) ** 2 <= 0, 5),
    "strict touch": (lambda x: (x - 5) ** 2 < 0, None),
    "pole": (lambda x: 1 / (x - 50) ** 2 <= 1e-9, None),
    "logarithm": (lambda x: jnp.where(x > 2, jnp.log(x - 2), -1.0) >= 0, 3),
    "spike": (lambda x: jnp.sin(x - 1) ** 10000 >= 0.5, 1 + math.asin(0.5**1e-4)),
    "beat": (
        lambda x: (jnp.sin(1000 * x) > 0.999999) & (x > 3),
        (math.asin(0.999999) + 956 * math.pi) / 1000,
    ),
}
WATCHED = pinned(
    Automaton(
        state=0.0,
        modes={**dict.fromkeys(GUARDS, Mode(clock)), "hit": Mode()},
        edges=[Edge(name, "hit", guard=guard) for name, (guard, _) in GUARDS.items()],
        t_end=100,
    )
)


@pytest.mark.parametrize("name", GUARDS)
def test_a_guard_fires_at_its_first_instant(name):
    result, instant = simulate(WATCHED, mode=name), GUARDS[name][1]
    assert result.status == "finished"
    assert result.jump_times == pytest.approx([] if instant is None else [instant], abs=1e-12)


CROSSINGS = pinned(
    Automaton(
        state=0.0,
        parameters={"roots": np.zeros(6), "w": 1.0, "phase": 0.0, "level": 0.0},
        modes=dict.fromkeys(("product", "wave", "tan"), Mode(clock)),
        edges=[
            Edge("product", "product", crossing=lambda x, t, p: jnp.prod(x - p["roots"])),
            Edge("wave", "wave", crossing=lambda x, t, p: jnp.sin(p["w"] * t + p["phase"]) - p["level"]),
            Edge("tan", "tan", crossing=jnp.tan, direction="down"),
        ],
        t_end=10,
    )
)


@pytest.mark.parametrize("seed", range(25))
def test_random_polynomials_with_clustered_roots(seed):
    random = np.random.default_rng(seed)
    first = random.uniform(0.1, 9, 3)
    roots = np.sort([*first, *(first + 10 ** random.uniform(-10, 0, 3))])
    assert simulate(CROSSINGS, parameters={"roots": roots}).jump_times == pytest.approx(roots, abs=1e-13)


@pytest.mark.parametrize("seed", range(25))
def test_random_waves_that_barely_reach_their_level(seed):
    random = np.random.default_rng(seed)
    w, phase, level = 10 ** random.uniform(0, 3), random.uniform(0, 6), 1 - 10 ** random.uniform(-8, 0)
    angles = np.add.outer(2 * np.pi * np.arange(2 * w + 2), [math.asin(level), np.pi - math.asin(level)])
    roots = (angles.ravel() - phase) / w
    result = simulate(CROSSINGS, mode="wave", parameters={"w": w, "phase": phase, "level": level})
    assert result.jump_times == pytest.approx(roots[(roots > 0) & (roots < 10)], abs=1e-10)


def test_a_wave_at_a_late_time():
    result = simulate(CROSSINGS, mode="wave", parameters={"w": 50.0}, t0=1e9, t_end=1e9 + 1)
    first = math.ceil(50e9 / math.pi)
    assert result.jump_times == pytest.approx((first + np.arange(16)) * math.pi / 50, rel=0, abs=5e-7)


def test_a_sign_change_through_a_pole():
    assert simulate(CROSSINGS, mode="tan").jump_times == pytest.approx(
        np.pi * np.array([0.5, 1.5, 2.5]), abs=1e-13
    )


OSCILLATOR = pinned(
    Automaton(
        state={"x": 0.0, "v": 1.0},
        parameters={"w": 1.0, "level": 0.5, "damping": 0.0},
        modes={
            "swing": Mode(
                lambda x, t, p: {"x": p["w"] * x["v"], "v": -p["w"] * (x["x"] + p["damping"] * x["v"])}
            )
        },
        edges=[Edge("swing", "swing", crossing=lambda x, t, p: x["x"] - p["level"])],
    )
)


@pytest.mark.parametrize("seed", range(20))
def test_rescaling_time_and_state_rescales_the_jumps_and_nothing_else(seed):
    unit, size = 10 ** np.random.default_rng(seed).uniform([-15, -100], [15, 100])
    result = simulate(
        OSCILLATOR, state={"v": size}, parameters={"w": 1 / unit, "level": size / 2}, t_end=10 * unit
    )
    assert result.jump_times / unit == pytest.approx(np.pi * np.array([1, 5, 13, 17]) / 6, abs=1e-9)
    assert result.state["x"] / size == pytest.approx(math.sin(10), abs=1e-9)


def test_crossings_stay_exact_while_the_state_decays_by_forty_orders():
    result = simulate(OSCILLATOR, parameters={"level": 0.0, "damping": 1.0}, t_end=200)
    assert result.jump_times == pytest.approx(np.arange(1, 56) * np.pi / math.sqrt(0.75), abs=1e-8)


@pytest.mark.parametrize(("gap", "jumps"), [(-1e-8, 2), (1e-8, 0)])
def test_a_graze_is_told_from_a_near_miss(gap, jumps):
    result = simulate(OSCILLATOR, parameters={"level": 1 + gap}, t_end=3)
    assert (result.j, result.warnings) == (jumps, ())


@pytest.mark.parametrize("t_end", [2, 3, 3.1, 4, 5.5, 7])
def test_an_exact_tangency_is_reported_as_doubtful(t_end):
    assert "error of integration" in simulate(OSCILLATOR, parameters={"level": 1.0}, t_end=t_end).warnings[0]


DOMAINS = pinned(
    Automaton(
        state=1.0,
        modes={
            "drain": Mode(lambda x: -jnp.sqrt(x)),
            "pump": Mode(lambda x: -1 - jnp.sqrt(x)),
            "decay": Mode(lambda x: -x),
            "plunge": Mode(lambda x: -1 / x),
            "pass": Mode(lambda x: -0.3),
            "bump": Mode(lambda x: 1 / (1 + jnp.exp(-(((x - 5) / 1e-3) ** 2)))),
            "fade": Mode(lambda x: -1000 * x),
            "rise": Mode(clock),
            "root": Mode(clock),
            "forced": Mode(
                lambda x, t: jnp.exp(-(((t - 5) / 1e-3) ** 2)) + jnp.where((t > 7) & (t < 7.001), 1.0, 0.0)
            ),
            "end": Mode(),
        },
        edges=[
            Edge("drain", "rise", guard=lambda x: jnp.sqrt(x) >= 2),
            Edge("drain", "end", guard=lambda x: x <= 0),
            Edge("plunge", "end", guard=lambda x: x <= 0),
            Edge("pass", "end", guard=lambda x: jnp.sqrt(x**2) <= 0),
            Edge("bump", "end", guard=lambda x: x >= 9),
            Edge("fade", "end", guard=lambda x: x <= 0),
            Edge("pump", "end", crossing=lambda x: x),
            Edge("decay", "end", guard=lambda x: x <= 1e-30),
            Edge("rise", "end", guard=lambda x: x**2 >= 2, reset=lambda x: jnp.sqrt(x**2 - 2)),
            Edge("root", "end", guard=lambda x: jnp.sqrt(x - 3) <= 1e-3),
        ],
        t_end=100,
    )
)


@pytest.mark.parametrize(
    ("mode", "instant"),
    [
        ("drain", 2),
        ("plunge", 0.5),
        ("pass", 1 / 0.3),
        ("bump", 8 + 1e-3 * math.sqrt(math.pi)),
        ("pump", 2 - math.log(4)),
        ("decay", 30 * math.log(10)),
        ("rise", 2**0.5 - 1),
        ("root", 2),
    ],
)
@pytest.mark.slow
def test_events_at_the_edge_of_a_domain(mode, instant):
    result = simulate(DOMAINS, mode=mode)
    assert (result.status, result.mode) == ("finished", "end")
    assert result.jump_times == pytest.approx([instant], abs=1e-10)
    assert any("NaN" in warning for warning in result.warnings) == (mode == "root")


def test_underflow_causes_no_jump():
    result = simulate(DOMAINS, mode="fade")
    assert (result.status, result.j, result.warnings) == ("finished", 0, ())


NEURON = pinned(
    Automaton(
        state=-70.0,
        parameters={"onset": 1.0, "peak": 0.0},
        modes={"m": Mode(lambda v, t, p: (p["onset"] * jnp.exp((v + 50) / p["onset"]) - v - 45) / 10)},
        edges=[Edge("m", guard=lambda v, t, p: v >= p["peak"], reset=lambda v: -70.0)],
        t_end=45,
    )
)


@pytest.mark.parametrize(("onset", "peak"), [(2, 20), (0.8, 0), (0.5, 30), (0.1, 0)])
def test_a_threshold_is_reached_within_the_rounding_of_time(onset, peak):
    slowness = lambda v: 10 / (onset * math.exp((v + 50) / onset) - v - 45)
    interval = quad(slowness, -70, peak, points=[-50, -49, -45], epsabs=1e-12, epsrel=1e-12)[0]
    result = simulate(NEURON, parameters={"onset": onset, "peak": peak})
    assert (result.status, result.warnings) == ("finished", ())
    assert result.jump_times == pytest.approx(np.arange(interval, 45, interval), abs=1e-8)
    assert result.arc.before.ravel() == pytest.approx(peak, abs=1e-12)


def test_an_apex_that_just_reaches_its_level_fires():
    edge = Edge("up", "end", guard=lambda x, t, p: x[0] >= p)
    modes = {"up": Mode(lambda x: [x[1], -1]), "end": Mode()}
    throw = pinned(Automaton(state=[0, 1], parameters=0, modes=modes, edges=[edge], t_end=30))
    for v in np.random.default_rng(0).uniform(0.01, 20, 200):
        assert simulate(throw, state=[0, v], parameters=v * v / 2).jump_times == pytest.approx([v], rel=2e-7)


def test_a_flow_cannot_step_over_a_pulse_in_time():
    assert simulate(DOMAINS, mode="forced").state == pytest.approx(
        1.001 + 1e-3 * math.sqrt(math.pi), abs=1e-12
    )
