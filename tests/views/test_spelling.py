"""The formulas that are read back from Python functions mean what those functions compute."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import Automaton, Edge, Mode, load_run, normal, save_run, simulate
from sthybrid.formulas.parser import parse_formula
from sthybrid.formulas.scope import Scope
from sthybrid.views.outline import outline_of

FLOWS = {
    "-(a + b)*k - (a - b)": lambda a, b, t, k: -(a + b) * k - (a - b),
    "a/(b*k) - 2*b": lambda a, b, t, k: a / (b * k) + -2 * b,
    "-a^2 + (-a)^3 + k^(b^2)": lambda a, b, t, k: -(a**2) + (-a) ** 3 + k ** (b**2),
    "if((a > 0 or b <= 1) and not t < 1, sign(a), max(b, 0.25))": lambda a, b, t, k: jnp.where(
        ((a > 0) | (b <= 1)) & ~(t < 1), jnp.sign(a), jnp.maximum(b, 0.25)
    ),
    "softplus(a)*mod(t, 2) + sqrt(abs(b))": lambda a, b, t, k: (
        jax.nn.softplus(a) * (t % 2) + jnp.sqrt(abs(b))
    ),
}


@pytest.mark.parametrize("text", FLOWS)
def test_a_formula_is_read_back(text):
    flow = lambda x, t, p: {"a": FLOWS[text](x["a"], x["b"], t, p["k"])}
    model = Automaton(state={"a": 0, "b": 0}, parameters={"k": 2}, modes={"m": Mode(flow)})
    assert outline_of(model).modes[0].flow == [f"a′ = {text}"]
    formula = parse_formula(text, Scope(["k"], ["a", "b"]))
    for a, b, t in np.random.default_rng(0).uniform(-2, 2, (5, 3)):
        expected = float(FLOWS[text](a, b, t, 2.0))
        assert formula.evaluate({"a": float(a), "b": float(b), "t": float(t), "k": 2.0}) == pytest.approx(
            expected, rel=1e-4
        )


@pytest.mark.slow
def test_what_has_no_formula_shows_its_name_and_a_saved_run_keeps_both(tmp_path):
    def kick(x):
        return x - 1 + normal(0, 0.01)

    edge = Edge("m", "m", guard=lambda x: x >= 1, reset=kick)
    result = simulate(
        Automaton(state=0.0, modes={"m": Mode(lambda x: 1.0)}, edges=[edge], t_end=0.5), keep="summary"
    )
    save_run(result, tmp_path)
    for subject in (result, load_run(tmp_path)):
        assert outline_of(subject).edges[0][3:] == ("x ≥ 1", ["x⁺ = kick(…)"])
