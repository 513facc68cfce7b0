"""Fixed points of maps whose own are known, with noise added to each image."""

import numpy as np
import pytest

from sthybrid.numerics.fixed_points.linearisation import MapSample
from sthybrid.numerics.fixed_points.newton import NoFixedPointError, refinements


def noisy(function, jacobian, size, seed=0):
    random = np.random.default_rng(seed)

    def sample(point, tolerance):
        noise = 100 * tolerance * size
        image = function(point) + noise * random.uniform(-0.5, 0.5, len(point))
        return MapSample(point, image, jacobian(point), size, noise, 100 * tolerance)

    return sample


@pytest.mark.parametrize("seed", range(30))
def test_every_box_holds_the_fixed_point(seed):
    random = np.random.default_rng(seed)
    size, basis = 10 ** random.uniform(-9, 9, 4), random.normal(size=(4, 4))
    pulls = random.choice([-1, 1], 4) * 10 ** random.uniform(-6, 0.5, 4)
    pull = size[:, None] * (basis * pulls) @ np.linalg.inv(basis) / size
    function = lambda x: x - pull @ (size * np.expm1(x / size - 1))
    jacobian = lambda x: np.eye(4) - pull * np.exp(x / size - 1)
    boxes = list(refinements(noisy(function, jacobian, size, seed), 1.2 * size, 1e-7, 1e-15))
    assert boxes[-1].error < 1e-3
    for box in boxes:
        assert np.all(np.abs(box.sample.point - size) <= box.radius)


@pytest.mark.parametrize("miss", [1e-4, 1e-8, 1e-10, 1e-12, 1e-14])
@pytest.mark.parametrize("tolerance", [1e-6, 1e-11])
def test_a_small_gap_beside_a_fold_is_no_fixed_point(miss, tolerance):
    fold = noisy(lambda x: x - (x - 1) ** 2 - miss, lambda x: np.diag(3 - 2 * x), np.ones(1))
    with pytest.raises(NoFixedPointError):
        next(refinements(fold, np.array([1.3]), tolerance, 1e-15))
