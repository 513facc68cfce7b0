"""The periodic strategies against Euler's method and tvopt."""

import jax.numpy as jnp
import numpy as np
import pytest
from tvopt import costs, prediction, sets, solvers

from sthybrid.core.simulation import simulate
from sthybrid.tracking.problem import TrackingProblem

PERIOD = 0.125
PROBLEM = TrackingProblem(
    objective=lambda x, t: (x - jnp.cos(t)) ** 2 / 2 + 2 * jnp.log(1 + jnp.exp(x)),
    state=1.0,
    period=PERIOD,
    t_end=4,
    route="closed-form",
    keep="jumps",
)


class Cost(costs.Cost):
    """The same objective, with derivatives by hand."""

    def __init__(self):
        super().__init__(sets.R(), sets.T(PERIOD, t_max=5))
        self.smooth = 2

    def function(self, x, t):
        return float(np.sum((x - np.cos(t)) ** 2 / 2 + 2 * np.log1p(np.exp(x))))

    def gradient(self, x, t):
        return x - np.cos(t) + 2 / (1 + np.exp(-x))

    def hessian(self, x, t):
        return 1 + 2 * np.exp(x) / (1 + np.exp(x)) ** 2

    def time_derivative(self, x, t, der="tx"):
        return np.sin(t) + 0 * x


def newton_step(cost, x):
    """One full step: with c = 0 tvopt's line search accepts any decrease."""
    return solvers.newton({"f": cost}, c=0, x_0=x, num_iter=1)


@pytest.mark.parametrize("trigger", ["correction-only", "prediction-correction"])
def test_against_tvopt(trigger):
    cost, states = Cost(), [np.ones((1, 1))]
    model = prediction.TaylorPrediction(cost)
    for k in range(31):
        x = states[-1]
        if trigger == "prediction-correction":
            # tvopt's model also holds the present gradient. Simonetto's prediction is the part without it.
            model.update(k * PERIOD, x)
            x = newton_step(model, x) + cost.gradient(x, k * PERIOD) / cost.hessian(x, k * PERIOD)
        states.append(newton_step(cost.sample((k + 1) * PERIOD), x))
    result = simulate(PROBLEM, trigger=trigger)
    np.testing.assert_allclose(result.table.x[:, 0], [np.sum(x) for x in states], rtol=0, atol=1e-13)
    assert (result.verdict, result.checks) == ("none", ())
    predictions = 32 * (trigger == "prediction-correction")
    assert result.evaluations == {"gradient": 31, "hessian": 31 + predictions, "mixed": predictions}


def test_correction_by_event_detection():
    routes = ("events", "closed-form")
    events, closed = (simulate(PROBLEM, trigger="prediction-correction", route=route) for route in routes)
    np.testing.assert_allclose(events.arc.before, closed.arc.before, atol=1e-12)
    np.testing.assert_allclose(events.arc.after, closed.arc.after, atol=1e-12)
    assert simulate(events.model, period=0.3, t_end=0.9).samples == 3


def test_periodic_is_euler_on_an_exact_grid():
    cost, x = Cost(), 1.0
    for t in PERIOD * np.arange(32):
        x -= PERIOD * (3 * cost.gradient(x, t) + np.sin(t)) / cost.hessian(x, t)
    periodic = PROBLEM.replace(trigger="periodic", alpha=3)
    assert simulate(periodic).state == pytest.approx(x, abs=1e-14)
    assert simulate(periodic, period=0.3, t_end=0.9).samples == 3
    np.testing.assert_allclose(
        simulate(periodic, period=1e-3).sample_times, 1e-3 * np.arange(4000), rtol=1e-15
    )
