"""A seed gives the numbers of jax.random."""

import jax
import numpy as np
import pytest
from scipy import special

from sthybrid.compiler.kernels import kernel, noting_compilers
from sthybrid.numerics import draws
from sthybrid.numerics.precision import float64

# From JAX's uniform numbers. Its own normal ones differ between releases, by more than the tolerance here.
TRUTHS = {
    "uniform": lambda unit: unit,
    "exponential": lambda unit: -np.log1p(-unit),
    "normal": lambda unit: np.sqrt(2) * special.erfinv(2 * unit + np.nextafter(-1, 0)),
}


@pytest.mark.parametrize(("name", "rtol"), [("uniform", 0), ("exponential", 3e-16), ("normal", 1e-15)])
@float64
def test_a_program_draws_what_jax_does(name, rtol):
    compiled = kernel(("test draws", name), lambda: lambda seed, j: draws.draw(name, seed, j, 70_000, (2, 3)))
    with noting_compilers() as compilers:
        for seed, j in [(0, 0), (7, 12), (2**53 - 1, draws.LAST_JUMP)]:
            key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), j), 70_000)
            truth = TRUTHS[name](np.asarray(jax.random.uniform(key, (2, 3), float)))
            np.testing.assert_allclose(truth, getattr(jax.random, name)(key, (2, 3), float), rtol=1e-13)
            np.testing.assert_allclose(compiled(float(seed), float(j)), truth, rtol=rtol, atol=0)
    assert compilers()["compiler"] == "llvm"


@float64
def test_the_tails_of_the_normal_distribution():
    x = 1 - 2.0 ** -np.array([1, 5, 9, 11, 15, 20, 24, 26, 53])  # 1 - x² is not rounded much at these
    np.testing.assert_allclose(draws._inverse_erf(-x), special.erfinv(-x), rtol=1e-14)
