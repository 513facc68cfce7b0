"""With a max_error, an objective that is concave somewhere in a bounded feasible set is not tracked."""

import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import ModelError, Stepper, TrackingProblem, certify, simulate
from sthybrid.tracking.messages import concavity
from sthybrid.tracking.setup import Setup


def problem(objective, inequalities, state, **more):
    given = {"alpha": 5, "max_error": 0.01, "t_end": 6, "keep": "jumps"} | more
    return TrackingProblem(objective=objective, inequalities=inequalities, state=state, **given)


def box(low, high):
    return lambda x: jnp.append(low - x, x - high)


def fault(*parts, **more):
    """The constant m spares the search for a barrier, which takes longer than all the rest."""
    return concavity(Setup.of(problem(*parts, bounds={"m": 1}, **more)))


@pytest.mark.slow
def test_a_double_well_is_not_tracked():
    """The lower well changes sides with sin(t), and f is convex near both."""
    wells = problem(lambda x, t: (x * x - 1) ** 2 + x * jnp.sin(t) / 2, lambda x: x * x - 0.64, 0.75)
    result = simulate(wells)
    assert (result.status, result.verdict, certify(result).outcome) == ("not_convex", "none", "undecided")
    with pytest.raises(ModelError, match="inside the feasible set"):
        Stepper(wells)


CONCAVE = {
    "a narrow well": (lambda x: x + x * x / 10 - 2 * jnp.exp(-(((x - 1) / 0.02) ** 2)), box(0, 2), 0.1),
    "late, from outside": (lambda x, t: x**4 + (5 - t) * x * x, box(-1, 1), 3.0),
    "one of six, from a corner": (
        lambda x: (x[3] ** 2 - 1) ** 2 + x @ x / 10,
        box(-0.8, 0.8),
        np.full(6, 0.7999),
    ),
    "small units": (lambda x: 1e-9 * ((1e6 * x) ** 2 - 1) ** 2, box(-8e-7, 8e-7), 7e-7),
}
CONVEX = {
    "all but linear": (lambda x: jnp.log(jnp.exp(x) + jnp.exp(-x / 3)), box(-300, 300), 1.0),
    "a Hessian that cancels": (lambda x: jnp.sqrt(1 + x * x), box(-1e8, 5e8), 1.0),
    "undefined in a part": (lambda x: x * jnp.log(x), box(-3, 2), 1.0),
    "concave only outside": (lambda x: x**3, box(0, 2), -1.0),
    "concave beyond a pole": (lambda x: x**3, lambda x: jnp.array([1 / x - 1, x - 9]), 2.0),
}


@pytest.mark.parametrize("name", CONCAVE)
def test_a_concave_part_is_found(name):
    assert "inside the feasible set" in fault(*CONCAVE[name])


@pytest.mark.parametrize("name", CONVEX)
def test_no_false_alarm(name):
    assert fault(*CONVEX[name]) is None


def test_only_the_directions_that_the_equalities_leave_count():
    saddle = problem(
        lambda x, t, p: p * (x[0] ** 2 - x[1] ** 2),
        box(-1, 1),
        np.zeros(2),
        equalities=lambda x, t: x[1] - x[0] / 3 - jnp.sin(t) / 2,
        parameters=1.0,
    )
    assert concavity(Setup.of(saddle)) is None
    assert "inside the feasible set" in concavity(Setup.of(saddle.replace(parameters=-1.0)))
