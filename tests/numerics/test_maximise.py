"""The maximiser, on functions whose maxima are known."""

import numpy as np
import pytest

from sthybrid.numerics.maximise import Panels, maximise


def search(function, count=1, width=1.0, **options):
    def evaluate(segment, at):
        values = function(segment, at)[None]
        return values, np.full_like(values, 1e-15)

    return maximise(evaluate, Panels.covering(np.ones(count), width), np.full(count, 1e-15), **options)


def test_random_polynomials():
    coefficients = np.random.default_rng(0).normal(size=(13, 300))
    found = search(
        lambda k, at: np.polynomial.chebyshev.chebval(2 * at - 1, coefficients[:, k], tensor=False), 300
    )
    for k in range(300):
        polynomial = np.polynomial.Chebyshev(coefficients[:, k], domain=[0, 1])
        places = np.append(polynomial.deriv().roots().real.clip(0, 1), [0, 1])
        assert found.value[0, k] == pytest.approx(polynomial(places).max(), abs=1e-8)
    assert found.resolved.all()


@pytest.mark.parametrize(
    ("function", "place", "value"),
    [
        (lambda at: 1e-4 * at**2 - at**3, 2e-4 / 3, 4e-12 / 27),
        (lambda at: 1 - abs(at - 0.3), 0.3, 1),
        (lambda at: 2 / (1 + ((at - 0.37) / 1e-5) ** 2) + at, 0.37, 2.37),
    ],
    ids=["next to an end", "corner", "pulse"],
)
def test_narrow_maxima(function, place, value):
    found = search(lambda _, at: function(at))
    assert found.value[0, 0] == pytest.approx(value, rel=1e-9, abs=2e-14)
    assert found.position[0, 0] == pytest.approx(place, abs=2e-5)


def test_the_edge_of_the_domain():
    found = search(lambda k, at: -np.sqrt(0.3 + k - at), 2)
    assert found.defined[0] <= 0.3 < found.undefined[0] < found.defined[0] + 1e-14
    assert found.undefined[1] == np.inf


def test_noise_exhausts_the_budget_and_says_so():
    rng = np.random.default_rng(0)
    assert not search(lambda _, at: rng.normal(size=at.shape), budget=1000).resolved[0]
