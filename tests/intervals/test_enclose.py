import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import ModelError
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.enclose import enclose
from sthybrid.intervals.norms import spectral_norm, top_eigenvalue
from sthybrid.intervals.search import supremum

UNKNOWN = (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("function", "largest"),
    [
        (lambda u: jnp.log(1 + jnp.exp(u)), 3**0.5 / 18),
        (lambda u: jnp.logaddexp(u, 1.0), 3**0.5 / 18),
        (lambda u: 1 / (1 + jnp.exp(-u)), 1 / 8),
        (jnp.tanh, 2),
        (lambda u: jnp.log(jnp.cosh(u)), 4 / 27**0.5),
        (lambda u: jnp.sqrt(1 + u * u), 48 / 25 / 5**0.5),
    ],
)
def test_third_derivatives_are_tight_on_a_huge_box(function, largest):
    assert np.abs(enclose(function, -1e4, 1e4, order=3)).max() == pytest.approx(largest, rel=1e-9)


@pytest.mark.parametrize(
    "function",
    [
        jnp.abs,
        lambda u: jnp.maximum(u, 0) ** 2,
        lambda u: jnp.where(u > 0, 1.0, 0.0),
        lambda u: (u > 0) * u,
        lambda u: u * jnp.floor(u),
        lambda u: jnp.clip(u, 0, 5),
        lambda u: jnp.max(jnp.array([u, -u, -3.0])),
        lambda u: jnp.mod(u, 2.0),
        jnp.log,
        jnp.sqrt,
        lambda u: 1 / u,
    ],
)
def test_a_kink_or_the_edge_of_a_domain_gives_no_bound(function):
    assert enclose(function, -0.1, 0.2, order=3) == UNKNOWN
    assert np.isfinite(enclose(function, 0.1, 0.2, order=3)).all()


def test_no_derivative_is_bounded_outside_the_domain():
    assert enclose(jnp.log, -2.0, -1.0, order=1) == UNKNOWN
    assert enclose(jnp.arctanh, 2.0, 3.0, order=1) == UNKNOWN
    assert enclose(lambda u: 0 * jnp.sqrt(u), -2.0, -1.0) == UNKNOWN
    assert enclose(jnp.tan, 1.0, 2.0) == UNKNOWN


def test_squares_and_norms_reach_zero_and_no_lower():
    assert enclose(lambda u: (u - 1) * (u - 1), -1.0, 2.0) == (0, pytest.approx(4))
    assert enclose(jnp.linalg.norm, [-3, -4], [1, 1]) == (0, pytest.approx(5))
    low, high = enclose(lambda x: jnp.linalg.norm(x) ** 2, [-1, -1], [1, 1], order=2)
    np.testing.assert_allclose([low, high], [2 * np.eye(2)] * 2, atol=1e-12)


def test_overflow_and_subnormal_numbers_give_no_wrong_bound():
    assert enclose(jnp.exp, 0.0, 1000.0) == (pytest.approx(1), np.inf)
    assert enclose(jnp.exp, 800.0, 900.0)[0] < np.inf
    low, high = enclose(lambda u: u * 1e300, 1e-310, 1e-310)
    assert low <= 1e-10 <= high
    low, high = enclose(lambda u: u * 1e-310, 1e300, 1e300)
    assert low <= 1e-10 <= high


def test_arrays_are_enclosed():
    random = np.random.default_rng(0)
    A = random.normal(size=(4, 3))

    def function(x):
        rows = jax.nn.logsumexp(A * x, axis=1) + jnp.log(1 + jnp.sum(2 * jnp.exp(A * x), axis=1))
        picked = jnp.sin(x[np.array([2, 0, 0])]) @ jnp.cumsum(x) + jnp.prod(x) + x.at[1].set(2.0)[::-1] @ x
        return rows @ (A @ x) + picked + jnp.sqrt(1 + x @ x)

    with jax.enable_x64(True):
        points = random.uniform(0.3, 0.31, (200, 3))
        values = np.asarray(jax.jit(jax.vmap(jax.grad(function)))(points))
    low, high = enclose(function, [0.3] * 3, [0.31] * 3, order=1)
    assert np.all((low <= values) & (values <= high))
    assert np.max(high - low) < 1
    np.testing.assert_allclose(enclose(function, points[0], points[0], order=1), [values[0]] * 2, rtol=1e-8)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (jax.scipy.special.gammaln, "lgamma"),
        (lambda u: u * jax.lax.stop_gradient(u), "stop_gradient"),
        (lambda u: jnp.arange(3.0)[u.astype(int)], "convert_element_type to int64"),
        (lambda u: u.astype(np.float32), "convert_element_type to float32"),
        (lambda u: jax.lax.cond(u > 0, jnp.sin, jnp.cos, u), "cond|int32"),
        (lambda u: jax.lax.while_loop(lambda w: w < 3, lambda w: w + 1, u), "while"),
    ],
)
def test_an_unsupported_operation_is_refused_by_name(function, name):
    with pytest.raises(ModelError, match=name):
        enclose(function, 0.0, 1.0, order=1)


@pytest.mark.parametrize("box", [(1, 0), (0, np.inf), (np.nan, 1), ("a", 1), ([0, 0], [1, 1, 1])])
def test_a_bad_box_is_refused(box):
    with pytest.raises(ModelError, match="low"):
        enclose(jnp.sin, *box)


def test_bounds_on_eigenvalues_hold_for_every_matrix_inside():
    random = np.random.default_rng(0)
    symmetric = lambda matrices: (matrices + np.swapaxes(matrices, -1, -2)) / 2
    middle = symmetric(random.normal(size=(50, 4, 4)))
    radius = symmetric(random.random((50, 4, 4))) * np.geomspace(1e-6, 3, 50)[:, None, None]
    values = np.linalg.eigvalsh(middle + radius * symmetric(random.choice([-1, 1], (100, 50, 4, 4))))
    for bounds, truth in ((top_eigenvalue, values[..., -1]), (spectral_norm, abs(values).max(-1))):
        lo, hi = bounds(Interval(middle - radius, middle + radius))
        assert np.all((lo <= truth) & (truth <= hi))
        assert hi[0] - lo[0] < 1e-4


def test_the_search_finds_a_needle_and_respects_its_work_limit():
    def bounds(lows, highs):
        nearest = np.clip(0.3, lows, highs)
        farthest = np.maximum(abs(lows - 0.3), abs(highs - 0.3))
        return [np.exp(-1e12 * np.sum(gap**2, axis=1)) for gap in (farthest, nearest - 0.3)]

    found = supremum(bounds, np.zeros(2), np.ones(2), 1e-3, 10_000)
    assert 0.999 <= found.attained <= 1 <= found.certified <= 1.001
    hurried = supremum(bounds, np.zeros(2), np.ones(2), 1e-3, 20)
    assert hurried.attained < 0.5 and hurried.certified >= 1
