"""Tables, kinks and jumps under `local` and `lookahead`, against gradients that are derived by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import TrackingProblem, certify, simulate
from sthybrid.core.model import pinned
from sthybrid.tracking.objective import Objective

pytestmark = pytest.mark.usefixtures("optimised")

TRIGGERS = ("local", "lookahead")
ROWS = np.linspace(0, 6, 61)


def robust(x, t, p):
    """A Huber loss around logged data, as Optax writes it, with a squared hinge and a step in the target."""
    gap = jnp.abs(x - jnp.interp(t, ROWS, p["log"]) - p["height"] * (t > p["when"]))
    near = jnp.minimum(gap, p["delta"])
    return near**2 / 2 + p["delta"] * (gap - near) + x**2 / 2 + p["wall"] * jnp.maximum(x - 0.2, 0) ** 2


def true_V(x, t, p):
    u = x - np.interp(t, ROWS, p["log"]) - p["height"] * (t > p["when"])
    return (np.clip(u, -p["delta"], p["delta"]) + x + 2 * p["wall"] * np.maximum(x - 0.2, 0)) ** 2 / 2


PLAIN = {"log": np.sin(ROWS), "height": 0.0, "when": 2.55, "delta": 0.3, "wall": 0.0}
ROBUST = pinned(
    TrackingProblem(
        objective=robust, state=0.0, parameters=PLAIN, alpha=5, epsilon=1e-4, t_end=5.95, keep="jumps"
    )
)


@pytest.mark.parametrize("trigger", TRIGGERS)
@pytest.mark.slow
def test_random_problems_with_every_kind_of_switch_keep_their_bound(trigger):
    for seed in range(12):
        random = np.random.default_rng(seed)
        p = dict(zip(list(PLAIN)[1:], random.uniform([-2, 1, 0.1, 0], [2, 5, 2, 5]), strict=True))
        p["log"] = np.cumsum(random.normal(size=len(ROWS))) * 0.1
        start, epsilon = [0.2, random.normal()][seed % 2], 10 ** random.uniform(-7, -2)
        result = simulate(ROBUST, trigger=trigger, parameters=p, state=start, epsilon=epsilon)
        assert (result.status, result.verdict, result.warnings) == ("finished", "holds", ()), seed
        assert certify(result).outcome == "proved", seed
        assert set(np.round(result.restart_times, 12)) <= {round(p["when"], 12)}
        table = result.table
        tau = table.step[:, None] * np.linspace(1e-3, 1 - 1e-3, 200)
        V = true_V(table.x + table.v * tau, table.t[:, None] + tau + 1e-15, p)
        assert np.all(V.max(axis=1) <= np.maximum(table.V, epsilon) * (1 + 3e-6)), seed
        assert V[-1].max() <= epsilon * (1 + 3e-6), seed


@pytest.mark.parametrize("trigger", TRIGGERS)
def test_a_jump_takes_a_sample_and_starts_the_first_phase_again(trigger, tmp_path):
    result = simulate(ROBUST, trigger=trigger, parameters={"height": -2.0})
    assert result.restart_times == pytest.approx([2.55], abs=1e-14)
    k = result.sample_times.tolist().index(result.restart_times[0])
    assert result.table.phase[[k - 1, k, -1]].tolist() == [2, 1, 2]
    assert result.worst_error <= np.sqrt(2e-4) * (1 + 1e-5)
    assert "jumps, and V rises, at t = 2.55" in result.summary()
    assert result.curves(2.55, k - 1).V <= 1e-4 < result.curves(2.55).V
    loaded = sthybrid.load_run(sthybrid.save_run(result, tmp_path / "run")[0].parent)
    assert (loaded.restart_times, list(loaded.table.ceiling)) == (
        result.restart_times,
        list(result.table.ceiling),
    )


def test_local_samples_at_each_row_and_lookahead_passes_over_them():
    local, ahead = (simulate(ROBUST, trigger=trigger, epsilon=1e-2).sample_times for trigger in TRIGGERS)
    assert np.abs(local[:, None] - ROWS[:-1]).min(axis=0).max() < 1e-14
    assert len(ahead) < len(ROWS) / 3


@pytest.mark.slow
def test_derivatives_follow_a_jump_that_moves():
    f = lambda x, t, p: (x - (t > p)) ** 2 / 2
    problem = TrackingProblem(objective=f, state=0.0, parameters=1.0, alpha=2, epsilon=1e-4, t_end=1.25)
    with jax.enable_x64():
        # From the jump on, x = 2 (t - p).
        assert jax.jacfwd(lambda p: simulate(problem, parameters=p).state)(1.0) == pytest.approx(-2)


def test_a_gradient_that_jumps_is_named_with_a_substitute():
    lasso = TrackingProblem(objective=lambda x, t: (x - 2 + t) ** 2 / 2 + jnp.abs(x) / 2, state=1.0)
    result = simulate(lasso, trigger="lookahead", alpha=5, epsilon=1e-4, t_end=3, keep="jumps")
    assert (result.status, result.t) == ("step_failure", pytest.approx(1.5, abs=0.015))
    assert "jumps by 1 at abs" in result.message
    assert "sqrt(u^2 + d^2)" in result.message


CENTRES = np.linspace(0.3137, 6.7123, 40)


@pytest.mark.parametrize(
    ("target", "t_end", "expected"),
    [
        (lambda t: jnp.cosh(10 * (t - 3)) < 2, 100, 3 + np.arccosh(2) * np.array([-0.1, 0.1])),
        (
            lambda t: jnp.sum(((t - CENTRES) / 1e-8) ** 2 < 1),
            7,
            np.sort(np.add.outer(CENTRES, [-1e-8, 1e-8]).ravel()),
        ),
        (lambda t: t < 2 * jnp.sin(t), 100, [1.895494267033981]),
    ],
)
def test_no_break_is_passed_over(target, t_end, expected):
    with jax.enable_x64():
        breaks = Objective.of(TrackingProblem(objective=lambda x, t: (x - target(t)) ** 2, state=0.0)).breaks
        times = breaks.between(0.0, t_end, np.zeros(0))
    assert times == pytest.approx(expected, abs=1e-13)
