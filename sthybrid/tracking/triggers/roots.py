"""The roots that give a step, for coefficients of any relative size."""

import jax
import jax.numpy as jnp

from sthybrid.numerics.precision import Array, Real

Coefficients = tuple[Array | float, ...]  # of a polynomial, lowest power first


def horner(coefficients: Coefficients, tau: Real) -> Real:
    """c0 + c1 tau + c2 tau² + ..., for NumPy and JAX alike."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * tau + coefficient
    return total


def ratio(top: Real, bottom: Real) -> Real:
    """top / bottom for bottom >= 0: infinite, with derivative 0, where bottom is 0."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1.0), jnp.inf)


def quadratic_root(c0: Real, c1: Real, c2: Real) -> Real:
    """The larger root of c0 + c1 tau + c2 tau², for c2 >= 0, without cancellation.

    It is infinite where the polynomial never rises, and the vertex where it falls without reaching 0.
    """
    square = c1 * c1 - 4 * c0 * c2
    total = jnp.abs(c1) + jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
    return ratio(jnp.where(c1 > 0, -2 * c0, total), jnp.where(c1 > 0, total, 2 * c2))


@jax.custom_jvp
def last_root(coefficients: Coefficients) -> Real:
    """The largest root of a quartic c0 + ... + c4 tau⁴ with c0 <= 0 and c2, c3, c4 >= 0.

    It is convex on tau >= 0, so Newton's method falls to the root from any point beyond it. Leaving out
    terms gives two such points. The result is infinite where the polynomial never rises.
    """
    c0, c1, c2, c3, c4 = coefficients
    depth = jnp.where(c1 < 0, ratio(c1 * c1, 4 * c2), 0.0) - c0
    start = jnp.minimum(quadratic_root(c0, c1, c2), jnp.sqrt(jnp.sqrt(ratio(depth, c4))))
    # Where neither applies only c3 can be left above c1, and Cauchy's bound on the roots serves.
    rest = jnp.abs(c0) + jnp.abs(c1)
    start = jnp.where(jnp.isinf(start), jnp.sign(rest) + ratio(rest, c3), start)
    slopes = _derivative(coefficients)

    def fall(state: tuple[Array, Array | bool]) -> tuple[Real, Real]:
        tau = state[0]
        step = horner(coefficients, tau) / horner(slopes, tau)
        # Convergence is quadratic: after a relative step of 1e-9 the error is below rounding.
        return jnp.where(step > 0, tau - step, tau), step > 1e-9 * tau

    return jax.lax.while_loop(lambda state: state[1], fall, (start, True))[0]


@last_root.defjvp
def _root_tangent(primals: tuple[Coefficients], tangents: tuple[Coefficients]) -> tuple[Real, Real]:
    root = last_root(*primals)
    simple = jnp.isfinite(root) & (root > 0)
    tau = jnp.where(simple, root, 0.0)
    slope = jnp.where(simple, horner(_derivative(*primals), tau), 1.0)
    return root, horner(tangents[0], tau) * jnp.where(simple, -1 / slope, 0.0)


def _derivative(coefficients: Coefficients) -> Coefficients:
    return tuple(power * coefficient for power, coefficient in enumerate(coefficients))[1:]
