"""Where errors cancel along many paths, the estimate of rounding must neither grow nor fall short."""

import jax
import mpmath
import numpy as np
import pytest
from scipy.optimize import brentq

import sthybrid
from sthybrid.numerics.precision import BAND, EPS
from sthybrid.numerics.tracing.rounding import with_magnitude


def cube_root(a):
    y = 1 + a / 3
    for _ in range(45):
        y = y - (y * y * y - a) / (3 * y * y)
    return y


def chebyshev(a):
    before, now = 1 + 0 * a, a / 4
    for _ in range(80):
        before, now = now, a / 2 * now - before
    return now


CHAINS = {
    "Newton": cube_root,
    "Newton after a cancellation": lambda a: cube_root((a + 1e8) - 1e8),
    "the difference of two": lambda a: cube_root((a + 1e8) - 1e8) - cube_root((a + 3e7) - 3e7),
    "Chebyshev": chebyshev,
}


@pytest.mark.parametrize("chain", CHAINS.values(), ids=CHAINS)
@pytest.mark.slow
def test_the_estimate_covers_the_true_error_and_stays_near_it(chain):
    points = np.random.default_rng(0).uniform(1, 3, 200)
    with jax.enable_x64(True):
        values, magnitudes = map(np.asarray, with_magnitude(chain)(points))
    with mpmath.workdps(60):
        errors = np.array([float(abs(chain(mpmath.mpf(a)) - v)) for a, v in zip(points, values, strict=True)])
    assert np.all(errors <= BAND * EPS * magnitudes)
    assert EPS * magnitudes.max() < 1e5 * errors.max()


def test_a_product_of_many_rotations_keeps_a_small_estimate():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]

    def turned(x):
        for _ in range(60):
            x = turn @ x
        return x

    with jax.enable_x64(True):
        assert 1 < with_magnitude(turned)(np.ones(8))[1].max() < 1e6


def test_a_flow_with_an_iteration_in_it_is_solved_to_the_tolerance():
    model = sthybrid.Automaton(state=1.0, modes={"on": sthybrid.Mode(cube_root)}, t_end=30)
    assert sthybrid.simulate(model).state == pytest.approx(21**1.5, rel=1e-10)


@pytest.mark.slow
def test_a_guard_with_an_iteration_in_it_fires_at_its_root():
    guard = lambda x: cube_root(x) >= 1.5 + x / 20
    model = sthybrid.Automaton(
        state=1.0,
        modes={"on": sthybrid.Mode(lambda x: 1.0)},
        edges=[sthybrid.Edge("on", "on", guard=guard, stop=True)],
        t_end=10,
    )
    root = brentq(lambda x: np.cbrt(x) - 1.5 - x / 20, 1, 10, xtol=1e-14)
    assert sthybrid.simulate(model).t == pytest.approx(root - 1, abs=1e-9)
