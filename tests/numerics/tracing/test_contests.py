"""A load that always drains the fullest cell levels the cells from the top, however that is spelled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.optimize import brentq

from sthybrid import Automaton, Mode, simulate

pytestmark = pytest.mark.slow

FULLEST = {
    "keepdims": lambda z: z >= jnp.max(z, keepdims=True),
    "entry by entry": lambda z: jnp.stack([z[k] >= jnp.max(jnp.array([*z])) for k in range(4)]),
    "nested to the right": lambda z: z >= jnp.maximum(z[0], jnp.maximum(z[1], jnp.maximum(z[2], z[3]))),
    "in pairs": lambda z: z >= jnp.maximum(z[:2].max(), jnp.maximum(z[2], z[3])),
    "by rows": lambda z: z >= z.reshape(2, 2).max(axis=1).max(),
    "at the argmax": lambda z: z >= z[jnp.argmax(z)],
    "negated": lambda z: z >= -jnp.sort(-z)[0],
    "nanmax": lambda z: z >= jnp.nanmax(z),
    "quotient": lambda z: z / z.max() >= 1,
    "sort": lambda z: z >= jnp.sort(z)[-1],
    "argsort": lambda z: jnp.arange(4) == jnp.argsort(z)[::-1][0],
    "top_k": lambda z: jnp.arange(4) == lax.top_k(z, 2)[1][0],
}


def levelled(start, drawn):
    level = brentq(lambda level: np.maximum(start - level, 0).sum() - drawn, -9, 9, xtol=1e-15)
    return np.minimum(start, level)


def drained(start, fullest):
    return Automaton(state=start, modes={"m": Mode(lambda z: -1.0 * fullest(z))})


@pytest.mark.parametrize("fullest", FULLEST.values(), ids=FULLEST)
def test_every_spelling_shares_the_load(fullest):
    start = np.array([0.8, 0.95, 0.7, 0.9])
    assert simulate(drained(start, fullest), t_end=0.6).state == pytest.approx(
        levelled(start, 0.6), abs=1e-10
    )


@pytest.mark.engine_only
def test_many_cells_share_the_load():
    start = np.random.default_rng(1).uniform(0.8, 1, 24)
    result = simulate(drained(start, lambda z: z >= z.max()), t_end=3)
    assert result.state == pytest.approx(levelled(start, 3), abs=1e-10)


@pytest.mark.engine_only
def test_each_row_has_a_contest_of_its_own():
    start = np.array([[0.8, 0.95, 0.7], [0.5, 0.1, 0.6]])
    result = simulate(drained(start, lambda z: z >= z.max(axis=1, keepdims=True)), t_end=0.6)
    assert result.state == pytest.approx(np.array([levelled(row, 0.6) for row in start]), abs=1e-10)


@pytest.mark.engine_only
def test_the_level_moves_with_each_cell_that_shares_it():
    model = drained(np.zeros(4), lambda z: z >= z.max())
    slopes = jax.grad(lambda start: simulate(model, state=start, t_end=0.4).state[1])
    assert slopes(jnp.array([0.8, 0.95, 0.1, 0.9])) == pytest.approx([1 / 3, 1 / 3, 0, 1 / 3], abs=1e-9)


@pytest.mark.engine_only
def test_cells_that_are_exactly_equal_share_the_load():
    model = drained(np.zeros(3), lambda z: z >= z.max())
    for start in np.array([[1.0, 1, 1], [0.8, 0.8, 1], [1, 0.8, 0.8], [0.8, 1, 0.8]]):
        assert simulate(model, state=start, t_end=0.6).state == pytest.approx(levelled(start, 0.6), abs=1e-10)


@pytest.mark.engine_only
def test_runners_that_stay_level_both_count_as_first():
    flow = lambda x: {"z": np.ones(2), "lead": 1.0 * (x["z"] >= x["z"].max())}
    race = Automaton(state={"z": np.ones(2), "lead": np.zeros(2)}, modes={"m": Mode(flow)})
    assert simulate(race, t_end=3).state["lead"] == pytest.approx([3, 3])


@pytest.mark.engine_only
def test_a_balancer_keeps_the_total_charge():
    start = np.array([0.8, 0.95, 0.7, 0.9])
    model = drained(start, lambda z: 1.0 * (z >= z.max()) - 1.0 * (z <= z.min()))
    assert simulate(model, t_end=0.6).state == pytest.approx([start.mean()] * 4, abs=1e-10)


def test_infinite_entries_are_left_out():
    is_sound = np.array([False, False, True, True])
    fullest = lambda z: jnp.max(jnp.where(is_sound, z, -np.inf))
    model = Automaton(
        state=[0.8, 0.95, 0.7, 0.9],
        modes={"m": Mode(lambda z: -1.0 * (is_sound & (z >= fullest(z))))},
        claims={"low": lambda z: fullest(z) <= 0.91},
    )
    result = simulate(model, t_end=0.6)
    assert result.state == pytest.approx([0.8, 0.95, 0.5, 0.5], abs=1e-10)
    assert result.verdict == "holds"


@pytest.mark.engine_only
def test_the_shortest_job_is_served_first():
    model = drained(np.array([1.0, 2, 3]), lambda z: z == jnp.min(jnp.where(z > 0, z, np.inf)))
    assert simulate(model, t_end=4).state == pytest.approx([0, 0, 2], abs=1e-10)


@pytest.mark.engine_only
def test_a_tie_slides_under_a_mask_that_reads_the_state():
    start = np.array([0.8, 0.95, 0.9])
    model = drained(start, lambda z: z >= jnp.where(z > 0, z, 0.0).max())
    assert simulate(model, t_end=0.6).state == pytest.approx(levelled(start, 0.6), abs=1e-10)
