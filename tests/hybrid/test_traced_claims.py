"""Claims under jit, vmap and grad, and in the batches of a sweep, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import Automaton, Edge, Mode, SampledLoop, simulate
from sthybrid.studies import runner

G = 9.81
# Only the claim whose number is p["on"] can have a small margin, so one compiled run serves them all.
CLAIMS = [
    lambda x, t: x["v"] >= -6,  # it is least just before the impact
    lambda x, t: x["v"] <= 4,  # just after it
    lambda x, t: (t < 0.2) | (x["h"] <= 1.9),  # at a corner of the logic
    lambda x, t: jnp.where(x["h"] > 1, -x["v"], 0) <= 4,  # where the claim itself jumps
    lambda x, t: x["h"] + 3 * t - 5 * t**2 <= 2.1,  # at a smooth minimum
]
BALL = Automaton(
    state={"h": 2.0, "v": 0.0},
    parameters={"on": 0.0},
    modes={"air": Mode(lambda x: {"h": x["v"], "v": -G})},
    edges=[Edge("air", guard=lambda x: (x["h"] <= 0) & (x["v"] < 0), reset=lambda x: {"v": -0.7 * x["v"]})],
    claims={
        str(k): lambda x, t, p, k=k: CLAIMS[k](x, t) | (1000 * (1 - 2 * (p["on"] == k)) > 0)
        for k in range(len(CLAIMS))
    },
    t_end=0.7,
)


def closed_forms(h):
    """The margin and the first violation of each claim."""
    speed, corner, bend = jnp.sqrt(2 * G * h), (jnp.sqrt(1 + 2 * G * (h - 1.7)) - 1) / G, 5 + G / 2
    return jnp.array(
        [
            [6 - speed, 6 / G],
            [4 - 0.7 * speed, speed / G],
            [0.2 - corner, np.nan],
            [4 - jnp.sqrt(2 * G * (h - 1)), 4 / G],
            [2.1 - h - 9 / (4 * bend), (3 - jnp.sqrt(9 - 4 * bend * (2.1 - h))) / (2 * bend)],
        ]
    )


@pytest.mark.slow
def test_the_margin_and_the_first_violation_have_their_derivatives():
    def figures(h, on):
        result = simulate(BALL, state={"h": h}, parameters={"on": on})
        return jnp.stack([result.margin, result.violated_at])

    with jax.enable_x64(True):
        found = np.array([jax.jvp(lambda h, k=k: figures(h, k), (2.0,), (1.0,)) for k in np.arange(5.0)])
        values, slopes = map(np.array, jax.jvp(closed_forms, (2.0,), (1.0,)))
    slopes[np.isnan(values)] = np.nan
    np.testing.assert_allclose(found[:, 0], values, atol=1e-9)
    np.testing.assert_allclose(found[:, 1], slopes, atol=1e-7)


@pytest.mark.slow
def test_a_bound_that_a_claim_closes_over_has_a_first_derivative_and_no_wrong_second():
    def margin(c):
        claims = {"low": lambda x, t: x * t * c - t**2 <= 1}
        return simulate(Automaton(state=1.0, modes={"on": Mode()}, claims=claims), t_end=2).margin

    with jax.enable_x64(True):
        slope, bend = jax.jvp(jax.grad(margin), (1.0,), (1.0,))  # of 1 - c²/4
    assert slope == pytest.approx(-0.5) and np.isnan(bend)


@pytest.mark.slow
def test_each_row_of_a_traced_loop_has_its_verdict():
    loop = SampledLoop(
        plant=lambda x, u: u + jnp.maximum(x - 5, 0) ** 2,
        control=lambda x: -x,
        period=0.5,
        state=1.0,
        claims={"large": lambda x: x >= 0.2},
        t_end=1.5,
    )
    with jax.enable_x64(True):
        runs = jax.vmap(lambda x: simulate(loop, state=x, t_eval=[0.25]))(jnp.array([1.0, 2.0, 100.0]))
    assert runs.holds.tolist() == [False, True, False]  # the last escapes
    np.testing.assert_allclose(runs.margin, [-0.075, 0.05, np.nan])
    np.testing.assert_allclose(runs.violated_at, [1.2, np.nan, np.nan])
    np.testing.assert_allclose(runs.states[:2, 0], [0.75, 1.5])


def test_the_rows_of_a_batch_agree_with_simulate_to_the_last_bit(monkeypatch):
    monkeypatch.setattr(runner, "simulate_quietly", lambda *_, **__: pytest.fail("A row left the batch."))
    rows = sthybrid.sweep(BALL, grid={"h": [1.0, 1.5, 2.0], "on": [0, 1, 2, 3, 4]}).rows
    assert {row["verdict"] for row in rows} == {"holds", "violated"}
    assert rows[10]["margin"] == pytest.approx(6 - math.sqrt(4 * G))
    for row in rows:
        alone = simulate(BALL, state={"h": row["h"]}, parameters={"on": row["on"]})
        assert [row[name] for name in ("verdict", "violated_at", "margin")] == [
            alone.verdict,
            alone.violated_at,
            alone.margin,
        ]


def test_the_margin_at_a_sample_that_falls_on_the_end():
    """With n samples, x(T) = (1 - h)^n (1 - (T - n h)). Nearby runs that make the last sample have n = 4."""
    loop = sthybrid.SampledLoop(
        plant=lambda x, u: u, control=lambda x: -x, period=0.25, state=1.0, claims={"c": lambda x: x >= 0.1}
    )
    slopes = jax.grad(lambda h, end: simulate(loop, period=h, t_end=end).margin, (0, 1))(0.25, 1.0)
    assert np.array(slopes) == pytest.approx([4 * 0.75**4 - 4 * 0.75**3, -(0.75**4)], abs=1e-9)
