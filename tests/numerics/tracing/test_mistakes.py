"""Habits from SciPy, MATLAB and NumPy get a warning or a refusal that names the fix."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from scipy.interpolate import interp1d

from sthybrid import Automaton, HybridSystem, Mode, ModelError, compose, simulate
from sthybrid.hybrid.engine.model.system import System

RNG = np.random.default_rng(0)
TABLE = np.arange(5.0)


def trace(flow, parameters=None):
    return System.of(Automaton(state=[1.0, 2.0], modes={"m": Mode(flow)}, parameters=parameters))


def assigning(x):
    dx = np.zeros(2)
    dx[0] = x[1]
    return dx


def rarely():
    return RNG.random() < 1e-9


class Noisy:
    def __init__(self):
        self.source = np.random.default_rng(1)

    def flow(self, x):
        return x * (self.source.random() < 2)


@pytest.mark.parametrize(
    ("flow", "fix"),
    [
        (lambda t, y: [-y, y], "state comes first"),
        (lambda _, y: [-y, y], "state comes first"),
        (lambda t: t, "state comes first"),
        (lambda x, p: -p * x, r"write \(x, t, p\)"),
        (lambda x, k: -k * x, r"write \(x, t, p\)"),
        (lambda x, mu, t: -mu * x, r"write \(x, t, p\)"),
        (lambda x, t, j: -j * x, "keep a counter"),
        (lambda x: [x[2], -x[1]], "from 0 to 1"),
        (lambda x: [x[-3], 0.0], "from 0 to 1"),
        (lambda x: x[np.array([1, 2])], "from 0 to 1"),
        (lambda x: x.at[2].set(1.0), "from 0 to 1"),
        (lambda x: jnp.outer(x, x)[0, 2] * x, "from 0 to 1"),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: x[2] * x, lambda: x), "from 0 to 1"),
        (lambda x: x + RNG.normal(size=2), "one fixed value"),
        (lambda x: x + np.random.default_rng().normal(), "one fixed value"),
        (lambda x: x * (np.random.rand() < 2), "one fixed value"),
        (lambda x: x * random.choice([1, 1]), "one fixed value"),
        (lambda x: x * scipy.stats.bernoulli.rvs(1 - 1e-9), "one fixed value"),
        (lambda x: 0 * x if rarely() else x, "one fixed value"),
        (Noisy().flow, "one fixed value"),
        (functools.partial(lambda x, draw: x * (draw() < 2), draw=RNG.random), "one fixed value"),
    ],
)
def test_what_would_run_wrongly_is_refused(flow, fix):
    with pytest.raises(ModelError, match=f"The flow of mode 'm' .*{fix}"):
        trace(flow, 3.0)


@pytest.mark.parametrize(
    "flow",
    [
        lambda y, time: [y[-1], -y[-2] + time],
        lambda T, t, k: -k * T,
        lambda p, tau: p * tau,
        lambda x, _: x,
        lambda x, k=2.0: k * x,
        lambda *arguments: arguments[0],
        lambda x: np.random.default_rng(5).normal(size=(2, 2)) @ x,
        lambda x: jax.random.normal(jax.random.key(0), (2,)) * x,
        lambda x, t: jnp.interp(t, TABLE, TABLE) * jnp.roll(x, 1) + jnp.asarray(TABLE)[t.astype(int)],
        lambda x: jnp.take(x, np.array([1, 2]), mode="clip") + jnp.diag(jnp.outer(x, x)),
        lambda x: jnp.linalg.solve(np.eye(2) + jnp.outer(x, x), jnp.pad(x, 1, mode="edge")[1:3]),
        lambda x: jax.debug.print("{}", x) or x,
    ],
)
def test_right_code_is_quiet(flow, recwarn):
    trace(flow, 3.0)
    assert not recwarn.list


@pytest.mark.parametrize(
    ("flow", "fix"),
    [
        (assigning, r"Return a list.*\n  test_mistakes.py, line \d+: dx\[0\] = x\[1\]"),
        (lambda x: x * (x[0] <= 0 & x[1] < 0), "each comparison in parentheses"),
        (lambda x: x ^ 2, r"Write \*\*"),
        (lambda x: x * (10.0 ^ 2), r"Write \*\*"),
        (lambda x: x(2), "square brackets"),
        (lambda x, t: x * interp1d(TABLE, TABLE)(t), "jnp.interp"),
        (lambda x, t: x * np.interp(t, TABLE, TABLE), "jnp.interp"),
        (lambda x, t: x * x[t], "as an index"),
        (lambda x, t: x * TABLE[int(t)], "as an index"),
        (lambda x, t: x * TABLE[t], "look up a table"),
        (lambda x: np.sin(x), "jax.numpy"),
        (lambda x, t, p: p["gian"] * x, "Did you mean 'gain'"),
        (lambda x, t, p: p.gain * x, r'Write \["gain"\]'),
        (lambda t, y: [y[1], -y[0]], "state comes first"),
        (lambda x, p: p["gain"] * x, r"write \(x, t, p\)"),
    ],
)
def test_errors_name_the_fix(flow, fix):
    with pytest.raises(ModelError, match=f"The flow of mode 'm' .*{fix}"):
        trace(flow, {"gain": 1.0})


def test_a_reset_with_a_fixed_key():
    timer = HybridSystem(
        None, None, lambda x: x <= 0, lambda x: jax.random.uniform(jax.random.key(0)), state=1.0
    )
    with pytest.raises(ModelError, match="The jump map g draws with a fixed key"):
        System.of(timer)


def test_a_component_is_named():
    part = Automaton(state={"a": 1.0}, parameters={"k": 2.0}, modes={"m": Mode(lambda x, k: {"a": -k})})
    with pytest.raises(ModelError, match="flow of component 'tank'"):
        System.of(compose({"tank": part}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C": lambda x: 1}, "The flow set C must return a condition.*True for everywhere"),
        ({"D": lambda x: x - 1}, "The jump set D must return a condition.*the comparison itself"),
        ({"D": lambda x: None}, "The jump set D returns None"),
        ({"f": lambda x: x ^ 2}, "The flow map f uses"),
        ({"g": lambda x: [x, x]}, "The jump map g: expected shape"),
    ],
)
def test_a_hybrid_system_speaks_of_its_own_functions(change, message):
    functions = {"C": lambda x: x <= 1, "f": lambda x: 1.0, "D": lambda x: x >= 1, "g": lambda x: 0.0}
    with pytest.raises(ModelError, match=message):
        simulate(HybridSystem(**functions | change, state=0.0, t_end=1))
