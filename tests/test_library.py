"""Each bundled model against a closed form or an invariant."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, special
from tvopt import costs

from sthybrid import periodic_orbit
from sthybrid.cli.main import main
from sthybrid.core.simulation import simulate
from sthybrid.modelfiles import library
from sthybrid.modelfiles.loading import load
from sthybrid.modelfiles.reading import read


def run(name, status="finished", **changes):
    result = simulate(load(name), **changes)
    assert result.status == status, result.message
    # A new release of JAX could send any model to XLA, where the first answer takes many times as long.
    assert result.compiler_reason is None
    if result.model.kind == "automaton" and "solver" not in changes:
        assert "taylor" in result.solvers
    return result


def close(found, expected, tolerance=1e-8):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def gradient_sizes(result, gradient):
    """|gradient| on a fine grid, from the time at which the run claims to have reached epsilon."""
    assert result.verdict == "holds"
    t = np.linspace(result.entry_time, result.t, 2001)
    return np.array([np.linalg.norm(gradient(x, at)) for x, at in zip(result.arc(t), t, strict=True)])


def test_every_model_has_a_one_line_description_and_a_test_here():
    assert "paper" in library.names()
    for name in library.names():
        description = read(name).description
        assert 0 < len(description) <= 80
        assert "\n" not in description
        assert f"test_{name.replace('-', '_')}" in globals()


def test_bouncing_ball():
    result = run("bouncing-ball")
    fall = math.sqrt(2 * 2 / 9.81)
    close(result.jump_times[:10], fall * (1 + 2 * 0.7 * (1 - 0.7 ** np.arange(10)) / 0.3))
    close([result.zeno_time, result.jump_times[-1]], fall * 1.7 / 0.3)
    assert (result.t, result.mode, result.state) == (5, "rest", {"h": 0, "v": 0})


def test_thermostat():
    first, half_cycle = 10 * math.log(10 / 8), 10 * math.log(12 / 8)
    close(run("thermostat").jump_times, np.arange(first, 50, half_cycle))


def test_two_tanks():
    result = run("two-tanks", "zeno")
    close(result.jump_times[:10], 8 - 6 / 2 ** np.arange(10))
    close([result.zeno_time, *result.zeno_state.values()], [8, 0, 0])


def test_impact_pendulum():
    result = run("impact-pendulum")
    k = math.sin(1 / 2)
    swing = (special.ellipk(k**2) + special.ellipkinc(math.asin(math.sin(0.1) / k), k**2)) / math.sqrt(9.81)
    close(result.jump_times, swing * (2 * np.arange(1000) + 1))
    close(result.state["v"] ** 2 / 2 - 9.81 * math.cos(result.state["x"]), -9.81 * math.cos(1))


def test_fireflies():
    t, phases, flashes = 0.0, [0.0, 0.3], []
    while (t := t + 1 - max(phases)) < 15:
        flashes.append(t)
        phases = [0.0, min(1.1 * (min(phases) + 1 - max(phases)), 1)]
        if phases[1] == 1:
            flashes.append(t)
            phases = [0.0, 0.0]
    result = run("fireflies")
    close(result.jump_times, flashes)
    assert result.jump_times[-1] == result.jump_times[-2]
    assert result.state["a"] == result.state["b"]


def test_neuron():
    rise = 10 * math.log(20 / 5)
    spikes = np.arange(rise, 100, rise + 2)
    close(run("neuron").jump_times, np.sort([*spikes, *(spikes + 2)]))


@pytest.mark.parametrize(("h", "stable"), [(0.3, True), (0.69, True), (0.7, False)])
def test_sample_and_hold(h, stable):
    result = run("sample-and-hold", parameters={"h": h})
    k = np.arange(1, 4 / h)
    close(result.jump_times, h * k)
    close(result.arc.after[:, 0], (3 - 2 * math.exp(h)) ** k)
    assert (abs(result.arc.after[-1, 0]) < 1) == stable


def test_event_triggered():
    arc = run("event-triggered").arc
    x, held = arc.before[:, :2], arc.before[:, 2:]
    close(np.linalg.norm(held - x, axis=1) / np.linalg.norm(x, axis=1), 0.05)
    system = np.array([[0, 1, 0, 0], [-2, 3, 1, -4], [0, 0, 0, 0], [0, 0, 0, 0]])
    flows = zip(np.diff(arc.jump_times), arc.after[:-1], strict=True)
    close(arc.before[1:], [linalg.expm(system * length) @ start for length, start in flows])
    x1, x2 = arc(np.linspace(0, 10, 5001))[:, :2].T
    assert np.all(np.diff(x1**2 + x1 * x2 / 2 + x2**2) < 0)


def test_unstable_switching():
    result = run("unstable-switching")
    turns = np.arange(1, 11)
    close(result.jump_times, turns * math.pi / 4)
    close(np.linalg.norm(result.arc.after, axis=1), (2 * math.exp(-math.pi / 8)) ** turns)
    for mode in result.model.modes.values():
        columns = [mode.flow({"x": x, "y": y}, 0.0, result.model.parameters) for x, y in np.eye(2)]
        assert np.linalg.eigvals([[float(c[name]) for c in columns] for name in "xy"]).real.max() < 0


def test_paper():
    def gradient(x, t):
        return x - math.cos(math.pi / 5 * t) + math.cos(2 * math.pi / 5 * t) ** 2 * x * np.exp(x**2 / 2)

    result = run("paper")
    assert result.samples == 53  # as a separate implementation of the algorithm finds
    assert gradient_sizes(result, gradient).max() <= math.sqrt(2 * 0.01)
    assert not result.warnings


def test_logistic():
    cost = costs.DynamicExample_1D(0.1, 200)
    result = run("logistic")
    assert gradient_sizes(result, lambda x, t: cost.gradient(x[0], t)).max() <= math.sqrt(2e-4)
    assert abs(result.state["x"] - optimize.brentq(cost.gradient, -3, 1, args=(200,))) <= math.sqrt(2e-4)
    x = np.linspace(-5, 5, 20001)
    hessians = np.array([cost.hessian(at) for at in x])
    bounds = result.model.bounds
    close([bounds["C_xx"], bounds["C_xxx"]], [hessians.max(), np.gradient(hessians, x).max()], 1e-6)


def test_robot():
    def gradient(position, t):
        push = 3 * special.expit(3 * (position[0] - 1.5))
        return position - [2 * math.cos(t / 2) - push, 2 * math.sin(t / 2)]

    result = run("robot")
    assert gradient_sizes(result, gradient).max() <= math.sqrt(2e-3)
    assert result.table.x[:, 0].max() < 1.5


def test_buck_converter():
    source, L, C, R, period = 12, 100e-6, 47e-6, 20, 20e-6
    conducting = np.array([[0, -1 / L, 1 / L], [1 / C, -1 / (R * C), 0], [0, 0, 0]])
    after = lambda span, i, v, u: (linalg.expm(conducting * span) @ [i, v, u])[:2]
    i, v, rests, off = 0.0, 0.0, 0, 0.6 * period
    for _ in range(50):
        i, v = after(0.4 * period, i, v, source)
        empty = off
        if after(off, i, v, 0)[0] < 0:
            empty = optimize.brentq(lambda s, *at: after(s, *at, 0)[0], 0, off, (i, v), xtol=1e-20)
            rests += 1
        i, v = after(empty, i, v, 0) * [1, math.exp((empty - off) / (R * C))]
    result = run("buck-converter")
    close([result.state["i"], result.state["v"]], [i, v])
    assert (rests, result.j, result.warnings) == (40, 0, ())
    assert result.arc(np.linspace(0, result.t, 5000))[:, 0].min() == pytest.approx(0, abs=1e-12)


def test_dry_friction():
    slip = lambda _, z: [z[1], -z[0] + 1 / (1 + 3 * (0.2 - z[1]))]
    caught = lambda t, z: z[1] - 0.2 if t else -1
    caught.terminal, caught.direction = True, 1
    first, cycle = (
        integrate.solve_ivp(slip, (0, 30), start, "DOP853", rtol=1e-12, atol=1e-14, events=caught)
        for start in ([0, 0], [1, 0.2])
    )
    tears, stuck = first.t[-1] + (1 - first.y[0, -1]) / 0.2, (1 - cycle.y[0, -1]) / 0.2
    slipped = tears + cycle.t[-1]
    close(run("dry-friction").sliding[:2], [[first.t[-1], tears], [slipped, slipped + stuck]])


def test_sliding_mode():
    reached = optimize.brentq(lambda t: 3 - 2 * t + 0.8 * (1 - math.cos(3 * t)) / 3, 0, 6, xtol=1e-14)
    result = run("sliding-mode")
    close(result.sliding, [[reached, 6]])
    close(list(result.state.values()), result.arc(reached)[0] * math.exp(reached - 6) * np.array([1, -1]))


def test_obstacles():
    result = run("obstacles", keep="jumps")
    path = result.arc(np.linspace(0, 10, 20001))
    for centre in ((2, 0.4), (5, -0.3), (8, 0.5)):
        assert 0.8 < np.linalg.norm(path - centre, axis=1).min() < 1
    assert (result.verdict, result.feasibility.feasible_from) == ("holds", 0)


def test_dispatch():
    """Each station runs where its marginal cost is the price, or at a limit."""
    result, linear, square = run("dispatch", keep="jumps"), np.array([1, 2, 3]), np.array([0.2, 0.3, 0.5])
    at_price = lambda price: np.clip((price - linear) / (2 * square), 0, [4, 3, 5])
    for t in np.linspace(2, 24, 12):
        demand = 7 - 3 * math.cos(2 * math.pi * (t - 4) / 24)
        price = optimize.brentq(lambda price, demand=demand: at_price(price).sum() - demand, 0, 20)
        optimum = result.curves(t).optimum
        close(optimum, at_price(price))
        assert np.linalg.norm(result.arc(t) - optimum) <= result.worst_error
        assert abs(result.arc(t).sum() - demand) <= math.sqrt(2e-3)
    assert -next(iter(result.feasibility.multipliers.values())) == pytest.approx(price, abs=0.1)


def test_logged_track(tmp_path):
    script = Path(__file__).parents[1] / "examples" / "make_track.py"
    runpy.run_path(str(script))["main"](tmp_path / "made.csv")
    assert main(["models", "logged-track", "--copy", str(tmp_path / "mine.toml")]) == 0
    assert (tmp_path / "logged-track.csv").read_text() == (tmp_path / "made.csv").read_text()
    time, *columns = np.loadtxt(tmp_path / "made.csv", delimiter=",", skiprows=1).T

    def gradient(position, t):
        gap = position - [np.interp(t, time, column) for column in columns]
        return gap * (0.2 + 1 / math.sqrt(1 + gap @ gap))

    result = run(tmp_path / "mine.toml", keep="jumps")
    assert gradient_sizes(result, gradient).max() <= math.sqrt(0.02)
    assert result.samples < len(time) / 8


def test_lossy_network():
    """Between jumps x' = x + u is solved exactly, and the draws are read from the run."""
    result = run("lossy-network", t_end=100, keep="jumps")
    before, after, arrives = result.arc.before, result.arc.after, np.array(result.arc.jump_edges) != "send"
    x, u = after[:-1, :2].T
    np.testing.assert_allclose(before[1:, 0], (x + u) * np.exp(np.diff(result.jump_times)) - u, rtol=1e-6)
    close(result.jump_times[~arrives], np.arange(1, 1001) / 10)
    close(result.jump_times[arrives], (result.jump_times + after[:, 3])[~arrives][:-1])
    assert np.mean(before[arrives, 1] == after[arrives, 1]) == pytest.approx(
        0.3, abs=3 * math.sqrt(0.21 / 1000)
    )
    assert abs(result.state["x"]) < 1e-50


def held_flow(x, length):
    """The plant of the two linear loops, from a sample at x."""
    system = np.array([[0, 1, 0, 0], [-2, 3, 1, -4], [0, 0, 0, 0], [0, 0, 0, 0]])
    return (linalg.expm(system * length) @ np.tile(x, 2))[:2]


def test_relative_error():
    result = run("relative-error")
    x = result.arc(result.sample_times)
    close(x[1:], [held_flow(*pair) for pair in zip(x, np.diff(result.sample_times), strict=False)])
    close(np.linalg.norm(np.diff(x, axis=0), axis=1) / np.linalg.norm(x[1:], axis=1), 0.05)
    assert (
        result.verdict == "holds" and run("relative-error", parameters={"sigma": 0.3}).verdict == "violated"
    )


def test_dynamic_trigger():
    result = run("dynamic-trigger")
    z = result.arc(result.sample_times)
    x, eta = z[:, :2], z[1:, 2]
    close(x[1:], [held_flow(*pair) for pair in zip(x, np.diff(result.sample_times), strict=False)])
    decay = np.sum(x[1:] @ [[0.5, 0.25], [0.25, 1.5]] * x[1:], axis=1)
    close(eta + 0.5 * decay - 2 * (x[1:] @ [0.25, 1]) * ((x[:-1] - x[1:]) @ [1, -4]), 0)
    assert result.verdict == "holds"


@pytest.mark.slow
def test_walker():
    def flow(t, x):
        lean = math.sin(x[0] - 0.009)
        return [x[1], lean, x[3], lean + (x[1] ** 2 - math.cos(x[0] - 0.009)) * math.sin(x[2])]

    def step(start):
        x = [*start, 2 * start[0], (1 - math.cos(2 * start[0])) * start[1]]
        path = integrate.solve_ivp(
            flow, (0, 4.2), x, "DOP853", events=lambda t, x: x[2] - 2 * x[0], rtol=1e-12, atol=1e-14
        )
        end = path.y_events[0][-1]
        return np.array([-end[0], math.cos(2 * end[0]) * end[1]])

    arc, gait = run("walker").arc, optimize.fsolve(lambda x: step(x) - x, [0.2, -0.2], xtol=1e-11)
    close(arc.after[1, :2], step(arc.after[0, :2]))
    orbit = periodic_orbit(load("walker"), "step")
    close([orbit.state["stance"], orbit.state["stance_rate"]], gait)
    slope = [(step(gait + h) - step(gait - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    close(np.poly(orbit.multipliers), [*np.poly(slope), 0], 1e-5)


def test_rigid_body():
    result = run("rigid-body", t_end=0.1)
    a, b, c = result.arc(result.sample_times).T
    h, u, w = (
        np.diff(result.sample_times, append=0.1),
        -a * b - 2 * b * c - a - c,
        2 * a * b * c + 3 * c**2 - b,
    )
    close(h[:-1], (0.0051 / (1 + a**2 + b**2 + c**2))[:-1])
    close(c[1:], (c + a * b * h + (a * w + b * u) * h**2 / 2 + u * w * h**3 / 3)[:-1])
    assert result.verdict == "holds"
