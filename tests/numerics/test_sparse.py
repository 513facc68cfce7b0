"""Patterns against dense Jacobians, and the shifted systems against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid.compiler.kernels import kernel
from sthybrid.numerics.precision import float64
from sthybrid.numerics.sparse.graphs import colours, members, minimum_degree
from sthybrid.numerics.sparse.pattern import dependences
from sthybrid.numerics.sparse.shifted import systems_for
from sthybrid.numerics.sparse.spectra import bounds, eigenvalues

SIZE = 12
BANDED = np.eye(SIZE) + np.eye(SIZE, k=2)
SOURCES, TARGETS = np.array([0, 3, 3, 7, 11]), np.array([5, 5, 2, 0, 11])
EXACT = {
    "differences": lambda x: jnp.diff(jnp.concatenate([x[:1], x**2, x[-1:]]), 2),
    "padding": lambda x: jnp.pad(x, 1)[2:] + jnp.pad(x, 1, "edge")[:-2] + x,
    "a ring": lambda x: jnp.roll(x, 1) * jnp.roll(x, -2),
    "a constant matrix": lambda x: BANDED @ jnp.sin(x) + x @ (2 * jnp.asarray(BANDED)),
    "a graph": lambda x: jnp.zeros(SIZE).at[TARGETS].add(x[SOURCES] ** 2) + x,
    "ends that are set": lambda x: (jnp.roll(x, 1) * x).at[0].set(0.0).at[-2:].set(x[:2]),
    "a grid": lambda x: (x.reshape(3, 4) * x.reshape(3, 4).sum(axis=0)).T.ravel(),
    "a choice": lambda x: jnp.where(x[0] > x[::-1], x, x**2),
    "a stencil": lambda x: jnp.convolve(x, jnp.array([1.0, -2, 1]), "same"),
    "a running sum": jnp.cumsum,
}
INEXACT = {
    "a computed index": lambda x: x[jnp.argmax(x)] * x,
    "a loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, x: jnp.roll(x, 1), x),
    "a branch": lambda x: jax.lax.cond(x[0] > 0, jnp.flip, jnp.sin, x),
}


def as_sets(matrix):
    return [sum(1 << int(j) for j in np.flatnonzero(row)) for row in matrix]


@pytest.mark.parametrize("name", EXACT | INEXACT)
@float64
def test_a_pattern_holds_the_jacobian(name):
    function, x = (EXACT | INEXACT)[name], np.random.default_rng(0).uniform(1, 2, SIZE)
    truth = as_sets(np.asarray(jax.jit(jax.jacfwd(function))(x)))
    found = dependences(jax.make_jaxpr(function)(x), [np.array(as_sets(np.eye(SIZE)), object)], 0).tolist()
    assert [own | true for own, true in zip(found, truth, strict=True)] == found
    if name == "ends that are set":  # an entry that is overwritten keeps its set
        assert sum(own.bit_count() for own in found) <= 2 * SIZE + 2
    elif name in EXACT:
        assert found == truth


def test_a_star_needs_no_fill_and_a_chain_three_colours():
    star = np.eye(500)
    star[0] = star[:, 0] = 1
    assert len(minimum_degree(as_sets(star), np.inf).columns) == np.count_nonzero(star)
    assert colours(as_sets(np.eye(500, k=-1) + np.eye(500) + np.eye(500, k=1))).max() == 2
    assert members(0b101 << 70).tolist() == [70, 72]


@pytest.mark.parametrize(("size", "share"), [(1, 1), (7, 0.3), (80, 0.02), (30, 1)])
@float64
def test_shifted_systems(size, share):
    random = np.random.default_rng(size)
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < share)
    shifts, right = random.uniform(2, 5, (2, 4)), random.normal(size=(size, 2, 4))
    systems = systems_for(as_sets(matrix))

    def solved(shifts, right):
        return systems.factorised(systems.jacobian(lambda x: matrix @ x, jnp.ones(size)), shifts).solved(
            right
        )

    found = np.asarray(kernel(("shifted systems of a test", size), lambda: solved)(shifts, right))
    for k, shift in enumerate(shifts[0] + 1j * shifts[1]):
        truth = np.linalg.solve(shift * np.eye(size) - matrix, right[:, 0, k] + 1j * right[:, 1, k])
        np.testing.assert_allclose(found[:, 0, k] + 1j * found[:, 1, k], truth, rtol=1e-10)


@pytest.mark.parametrize("size", [6, 120])
def test_eigenvalues_and_their_bounds(size):
    matrix = 50 * (np.eye(size, k=1) + np.eye(size, k=-1)) - 500 * np.eye(size)
    matrix[:2, :2] = [[20, 60], [-60, 20]]
    entries = systems_for(as_sets(matrix)).entries
    values, truth = matrix[None, entries.rows, entries.columns], np.linalg.eigvals(matrix)
    assert np.array_equal(values[0, entries.mirrors], matrix[entries.columns, entries.rows])
    (real,), (imaginary,) = bounds(entries, values)
    assert real >= truth.real.max() > 0 and imaginary >= truth.imag.max()
    assert eigenvalues(entries, values, 0.1)[0].real.max() == pytest.approx(truth.real.max(), rel=1e-6)
