"""The product in which a change of zero hides an undefined slope."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid.compiler.kernels import kernel, noting_compilers
from sthybrid.numerics.precision import float64
from sthybrid.numerics.products import effect

SLOPES = np.array([2.0, np.nan, np.inf])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@float64
def test_an_undefined_slope_stays_in_its_own_entry(mode):
    np.testing.assert_array_equal(mode(lambda change: effect(SLOPES, change))(np.ones(3)), np.diag(SLOPES))


@float64
def test_it_has_the_second_derivatives_of_a_product_at_zero_too():
    bend = jax.grad(jax.grad(lambda u: effect(jnp.exp(u), jnp.sin(u))))(0.0)
    assert float(bend) == pytest.approx(2)


@float64
def test_it_needs_no_xla():
    """Every differentiated run contains it, and would take twice as long to compile."""
    with noting_compilers() as compilers:
        found = kernel("effect", lambda: effect)(SLOPES, np.array([3.0, 0.0, 0.0]))
        assert (found.tolist(), compilers()["compiler"]) == ([6, 0, 0], "llvm")
