"""Events that the rules drop get a warning, and ordinary crossings get none."""

import jax.numpy as jnp
import pytest

from sthybrid import Automaton, Edge, Mode, compose, simulate, sweep

HEIGHT = lambda x: x[0]


def ball(direction):
    bounce = Edge("m", "m", crossing=HEIGHT, direction=direction, reset=lambda x, t, e: [x[0], -e * x[1]])
    return Automaton(
        state=[1.0, 0.0], parameters=0.8, modes={"m": Mode(lambda x: [x[1], -9.81])}, edges=[bounce], t_end=2
    )


def two_modes(down, up):
    """x falls above 0, and has the slope p below."""
    modes = {"above": Mode(lambda x: [-1.0]), "below": Mode(lambda x, t, p: [p])}
    edges = [
        Edge("above", "below", crossing=lambda x: x[0], direction=down),
        Edge("below", "above", crossing=lambda x: x[0], direction=up),
    ]
    return Automaton(state=[1.0], parameters=3.0, modes=modes, edges=edges, t_end=3)


def cradle(direction):
    """Three balls in a row, as gaps and velocities. The last two touch."""
    swap = lambda a, b: lambda x: {a: x[b], b: x[a]}
    return Automaton(
        state={"first": 1.0, "second": 0.0, "u": 1.0, "v": 0.0, "w": 0.0},
        modes={"m": Mode(lambda x: {"first": x["v"] - x["u"], "second": x["w"] - x["v"]})},
        edges=[
            Edge("m", "m", crossing=lambda x, gap=gap: x[gap], direction=direction, reset=reset, name=gap)
            for gap, reset in (("first", swap("u", "v")), ("second", swap("v", "w")))
        ],
        t_end=3,
    )


def warned(model, **changes):
    return " ".join(simulate(model, **changes).warnings)


def test_a_ball():
    down, both = ball("down"), ball("both")
    assert "At t = 0 the crossing of edge 'm → m' was at zero" in warned(down, state=[0.0, -1.0])
    for model in (down, both):
        assert "At t = 0.45152" in warned(model, parameters=0.0)  # a plastic impact, and it sinks
        assert not warned(model) + warned(model, state=[0.0, 1.0]) + warned(model, parameters=0.3, t_end=9)


@pytest.mark.parametrize("directions", [("down", "up"), ("both", "both"), ("down", "down")])
def test_a_relay(directions):
    model = two_modes(*directions)
    assert ("At t = 1 the crossing of edge 'below → above'" in warned(model)) == (directions[1] != "down")
    assert not warned(model, parameters=-2.0)


@pytest.mark.parametrize("direction", ["down", "both"])
def test_balls_in_contact(direction):
    model = cradle(direction)
    assert "At t = 1 the crossing of edge 'second'" in warned(model)
    assert not warned(model, state={"second": 1e-6})


@pytest.mark.parametrize(
    ("formula", "never"),
    [
        (lambda t, T: jnp.mod(t, T), True),
        (lambda t, T: jnp.sin(jnp.pi * t / T) ** 2, True),
        (lambda t, T: jnp.abs(jnp.cos(jnp.pi * t / T)), True),
        (lambda t, T: (t - T) ** 2, False),
        (lambda t, T: jnp.abs(jnp.mod(t, T) - T / 2) - T / 4, False),
        (lambda t, T: jnp.sin(jnp.pi * t / T), False),
    ],
)
@pytest.mark.slow
def test_a_formula_that_never_changes_sign(formula, never):
    count = Edge("m", "m", crossing=lambda x, t, T: formula(t, T), reset=lambda x: x + 1)
    model = Automaton(state=0.0, parameters=1.0, modes={"m": Mode()}, edges=[count])
    for period in (24.0, 0.1, 1 / 3):
        found = warned(model, parameters=period, t_end=3.3 * period)
        assert "never changed sign" in found if never else not found


@pytest.mark.slow
def test_a_jump_that_disables_the_edge_of_another_component():
    tick = lambda x: x["clock"] >= 0.5
    timer = Automaton(
        state={"clock": 0.0},
        modes={"m": Mode(lambda x: {"clock": 1.0})},
        edges=[Edge("m", "m", guard=tick, reset=lambda x: {"clock": 0.0}, name="tick")],
    )
    lamp = Automaton(
        state={"n": 0.0}, modes={"off": Mode(), "on": Mode()}, edges=[Edge("off", "on", guard=tick)]
    )
    lost = "At t = 0.5 edge 'lamp: off → on' was due, but edge 'timer: tick' fired first"
    assert lost in warned(compose({"timer": timer, "lamp": lamp}), t_end=2)
    assert "was due" in warned(compose({"all": compose({"timer": timer, "lamp": lamp})}), t_end=2)
    assert not warned(compose({"lamp": lamp, "timer": timer}), t_end=2)
    early, late = sweep(compose({"timer": timer, "lamp": lamp}), grid={"t_end": [0.25, 2]}).rows
    assert early["message"] is None and lost in late["message"]


def test_a_reset_that_carries_a_formula_over_its_crossing():
    spike = Edge("m", "m", crossing=lambda v: v - 1, direction="up", reset=lambda v: 0.0, name="spike")
    kick = Edge("m", "m", every=1, reset=lambda v, t, p: v + p[0])
    cell = Automaton(
        state=0.0,
        parameters=[0.3, 0],
        modes={"m": Mode(lambda v, t, p: p[1])},
        edges=[spike, kick],
        t_end=9.5,
    )
    assert "At t = 4 a reset carried the crossing of edge 'spike' over zero" in warned(cell)
    assert not warned(cell, parameters=[-0.1, 0.73])


@pytest.mark.parametrize("direction", ["up", "both"])
def test_an_angle_that_a_reset_wraps_is_no_cause_for_a_warning(direction):
    edges = [
        Edge("m", "m", guard=lambda a: a >= 6, reset=lambda a: 0.0),
        Edge("m", "m", crossing=lambda a: a - 1, direction=direction),
    ]
    assert not warned(Automaton(state=0.0, modes={"m": Mode(lambda a: 1.0)}, edges=edges), t_end=12.5)


@pytest.mark.parametrize(
    ("formula", "direction", "leaps"),
    [
        (lambda a: jnp.mod(a, 6) - 1, "both", True),
        (lambda a: jnp.mod(a, 6) - 1, "up", False),
        (lambda a: jnp.tan(a) - 1, "both", True),
        (lambda a: jnp.floor(a) - 2.5, "both", False),
        (lambda a: jnp.sign(jnp.sin(a)), "both", False),
    ],
)
def test_a_crossing_that_fires_at_a_discontinuity(formula, direction, leaps):
    marker = Edge("m", "m", crossing=formula, direction=direction, name="marker")
    text = warned(Automaton(state=0.1, modes={"m": Mode(lambda a: 1.0)}, edges=[marker]), t_end=10)
    assert "edge 'marker' fired where its formula jumps" in text if leaps else not text


@pytest.mark.parametrize(("guard", "ends_at"), [(lambda x: x[0] <= 0, 0), (lambda x: x[0] < 0, 2)])
def test_a_throw_from_the_ground_that_stops_at_once(guard, ends_at):
    lands = Edge("m", "m", guard=guard, stop=True, name="lands")
    result = simulate(
        Automaton(state=[0.0, 1.0], modes={"m": Mode(lambda x: [x[1], -1])}, edges=[lands]), t_end=5
    )
    assert result.t == pytest.approx(ends_at)
    assert ["the guard of edge 'lands' held" in text for text in result.warnings] == [True] * (ends_at == 0)


def test_a_mode_in_which_no_time_may_pass_is_no_cause_for_a_warning():
    modes = {"wait": Mode(lambda c: 1.0), "urgent": Mode(lambda c: 1.0, invariant=lambda c: c <= 0)}
    edges = [
        Edge("wait", "urgent", guard=lambda c: c >= 1, reset=lambda c: 0.0),
        Edge("urgent", "wait", guard=lambda c: c <= 0),
    ]
    result = simulate(Automaton(state=0.0, modes=modes, edges=edges), t_end=3.5)
    assert (result.j, result.warnings) == (6, ())


@pytest.mark.parametrize("keep", ["arc", "summary"])
def test_a_tick_that_fires_in_two_modes(keep):
    dose = lambda mode: Edge(mode, mode, every=1, reset=lambda n: n + 1, name=f"{mode} dose")
    edges = [dose("low"), dose("high"), Edge("low", "high", guard=lambda n, t, p: n + t > p)]
    model = Automaton(state=0.0, parameters=3.5, modes={"low": Mode(), "high": Mode()}, edges=edges, t_end=5)
    assert "t = 2 fired edge 'low dose' in mode 'low', and then edge 'high dose'" in warned(model, keep=keep)
    assert not warned(model, parameters=4.5, keep=keep)
