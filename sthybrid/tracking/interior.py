"""The optimum of a convex problem with inequalities, by a primal-dual interior-point method.

The unknowns z are x, the multipliers of the equalities e = 0, and the multipliers of the inequalities h <= 0.
Each inequality also has a *room*, an unknown that tends to -h. So the start need not be feasible. Newton's
method is applied to

    the gradient of the Lagrangian in x = 0,    e = 0,    h + room = 0,    multiplier * room = mu,

while mu falls. These are the KKT conditions if mu = 0, and those of the barrier with c = 1/mu otherwise.
Every test is made in the problem's own scales, so no iterate depends on the units of f, e or h.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import EPS, Array, Real
from sthybrid.tracking.pivoting import solve_pivoted

_NOISE = 16 * EPS  # times its magnitude: a residual below this counts as 0
_MOST_ITERATIONS = 300
_SHORTEST = 1e-12  # the share of a Newton step at which the line search gives up
_FASTEST = 1e-4  # mu and each positive unknown keep at least this share of their value in one step


class Optimality(NamedTuple):
    """A problem, as functions of z."""

    gradient: Callable[[Array], Array]  # of the Lagrangian: its gradient in x, then e, then h
    magnitude: Callable[[Array], Array]  # EPS times this bounds the rounding error of that gradient
    units: Array  # a length for each variable
    equalities: int
    inequalities: int

    def split(self, vector: Array) -> list[Array]:
        """The entries that belong to the variables, to the equalities and to the inequalities."""
        first = len(self.units)
        last = first + self.equalities
        return [vector[:first], vector[first:last], vector[last:]]

    def slopes(self, z: Array) -> Array:
        """The Jacobian of `gradient` in x: the Hessian of the Lagrangian, and below it the normals."""
        size = len(self.units)
        return jax.jacfwd(lambda x: self.gradient(jnp.concatenate([x, z[size:]])))(z[:size])


class Iterate(NamedTuple):
    z: Array
    room: Array


class Solution(NamedTuple):
    """The last iterate, whose z is NaN if the method failed, and the scales in which it was found."""

    point: Iterate
    scales: Array  # a typical size of each entry of z


def solve_conditions(problem: Optimality, x: Array, mu: Real = 0.0) -> Solution:
    """The optimum with the barrier 1/mu, or the true optimum, sought from x."""
    first, scales = _start(problem, x, mu)
    # At x* = 0 there may be no rounding, so an error this small in x is allowed as well.
    negligible = 1e-3 * scales[: len(x)]
    # That must not excuse a point at the edge of the domain of f, where the slopes have no limit.
    most_excused = jnp.abs(problem.slopes(first.z)) @ negligible

    def iterate(state: tuple[Iterate, Array, Array, int]) -> tuple[Iterate, Array, Array, int]:
        point, _, _, count = state
        gradient, slopes = problem.gradient(point.z), problem.slopes(point.z)
        excused = jnp.minimum(jnp.abs(slopes) @ negligible, most_excused)
        noise = _NOISE * (problem.magnitude(point.z) + excused)
        is_found = _is_solved(problem, point, gradient, slopes, noise, mu)
        following, share = _advance(problem, Solution(point, scales), gradient, slopes, noise, mu, ~is_found)
        point = jax.tree.map(lambda old, new: jnp.where(is_found, old, new), point, following)
        return point, is_found, share, count + 1

    def unfinished(state: tuple[Iterate, Array, Array, int]) -> Array:
        _, is_found, share, count = state
        return ~is_found & (share > _SHORTEST) & (count < _MOST_ITERATIONS)

    state: tuple[Iterate, Array, Array, int] = (first, jnp.asarray(False), jnp.ones(()), 0)
    last, is_found, _, _ = jax.lax.while_loop(unfinished, iterate, state)
    return Solution(last._replace(z=jnp.where(is_found, last.z, jnp.nan)), scales)


def response(problem: Optimality, at: Solution, slopes: Array, changes: Array) -> Array:
    """The change of z that makes up for each column of `changes` to the gradient, to first order."""
    size = len(problem.units)
    count = problem.inequalities
    others = len(at.point.z) - count
    weights = jnp.concatenate([np.ones(others), problem.split(at.point.z)[2]])[:, None]
    # Without some room, the system is singular where the active constraints are dependent.
    least = _NOISE * jnp.abs(problem.split(slopes)[2]) @ at.scales[:size]
    least *= jnp.minimum(problem.split(at.point.z / at.scales)[2], 1.0)
    rooms = jnp.concatenate([np.zeros(problem.equalities), jnp.maximum(at.point.room, least)])
    of_multipliers = jnp.concatenate([slopes[size:].T, -jnp.diag(rooms)])
    matrix = jnp.concatenate([weights * slopes, of_multipliers], axis=1)
    return -at.scales[:, None] * solve_pivoted(matrix * at.scales, weights * changes)


def _start(problem: Optimality, x: Array, mu: Real) -> tuple[Iterate, Array]:
    """A well-centred point at x, whose rooms are about as large as the way that x has to go."""
    size = len(x)
    units = problem.units
    z = jnp.concatenate([x, np.zeros(problem.equalities + problem.inequalities)])
    gradient, slopes = problem.gradient(z), problem.slopes(z) * units
    force = jnp.max(jnp.abs(gradient[:size] * units))
    curvature = jnp.max(jnp.abs(slopes[:size] * units[:, None]))
    steepness = jnp.max(jnp.abs(slopes[size:]), axis=1)
    distances = _ratio(gradient[size:], steepness)
    missed = jnp.concatenate([jnp.abs(distances[: problem.equalities]), distances[problem.equalities :]])
    # A linear objective has no length of its own, and is stopped only by the constraints.
    reach = jnp.where(curvature > 0, _ratio(force, curvature), jnp.max(jnp.abs(distances)))
    length = jnp.maximum(jnp.maximum(reach, jnp.max(missed)), 1e-3 * jnp.max(jnp.abs(x) / units))
    length = jnp.where(length > 0, length, 1.0)
    energy = jnp.maximum((force + curvature * length) * length, mu)
    energy = jnp.where(energy > 0, energy, 1.0)
    spans = jnp.abs(gradient[size:]) + steepness * length
    spans = jnp.where(spans > 0, spans, 1.0)
    room = spans[problem.equalities :]
    z = jnp.concatenate([x, np.zeros(problem.equalities), energy / room])
    return Iterate(z, room), jnp.concatenate([length * units, energy / spans])


def _is_solved(
    problem: Optimality, point: Iterate, gradient: Array, slopes: Array, noise: Array, mu: Real
) -> Array:
    """Whether every condition holds to within rounding."""
    multipliers = problem.split(point.z)[2]
    normals = problem.split(slopes)[2]
    force_noise, _, room_noise = problem.split(noise)
    excess = jnp.abs(multipliers * point.room - mu)
    is_tight = excess <= multipliers * room_noise + _NOISE * mu
    is_idle = jnp.all(excess[:, None] * jnp.abs(normals) <= point.room[:, None] * force_noise, axis=1)
    return jnp.all(_misses(point, gradient, noise) == 0) & jnp.all(is_tight | is_idle)


def _misses(point: Iterate, gradient: Array, noise: Array) -> Array:
    """By how much more than rounding the conditions are missed, apart from those on mu."""
    rooms = jnp.concatenate([np.zeros(len(gradient) - len(point.room)), point.room])
    return jnp.maximum(jnp.abs(gradient + rooms) - noise, 0.0)


def _advance(
    problem: Optimality, at: Solution, gradient: Array, slopes: Array, noise: Array, mu: Real, wanted: Array
) -> tuple[Iterate, Array]:
    """The next iterate, and the share of Newton's step that leads there."""
    z, room = at.point
    size = len(problem.units)
    multipliers, h, normals = (problem.split(a)[2] for a in (z, gradient, slopes))
    of_mu = jnp.concatenate([np.zeros(len(z) - len(room)), 1 / multipliers])
    to_optimum, per_mu = response(problem, at, slopes, jnp.stack([gradient, of_mu], axis=1)).T
    # The room of an active inequality is far below the rounding of h, so it follows from the product.
    typical = problem.split(at.scales)[2]
    is_active = multipliers * (jnp.abs(normals) @ at.scales[:size]) > room * typical

    def step_for(target: Real) -> Iterate:
        step = to_optimum + target * per_mu
        from_product = (target - room * problem.split(step)[2]) / multipliers - room
        return Iterate(step, jnp.where(is_active, from_product, -h - room - normals @ step[:size]))

    def moved(step: Iterate, share: Array) -> Iterate:
        return Iterate(z + share * step.z, room + share * step.room)

    def products(point: Iterate) -> Array:
        return problem.split(point.z)[2] * point.room

    def longest(step: Iterate) -> Array:
        """The share of the step at which a room or a multiplier reaches 0, or about 1 if that is more."""
        falls = jnp.concatenate([-step.room / room, -problem.split(step.z)[2] / multipliers])
        return 1 / jnp.maximum(jnp.max(falls), 0.5)

    weights = _weights(problem, at.point, slopes)
    missed = lambda point, gradient: jnp.sum(weights * _misses(point, gradient, noise) ** 2)
    mean = jnp.mean(products(at.point))
    # Mehrotra's rule for the next mu. It must not run ahead of the other conditions.
    predictor = step_for(0.0)
    predicted = jnp.mean(products(moved(predictor, jnp.minimum(longest(predictor), 1.0))))
    lagging = jnp.minimum(0.1 * missed(at.point, gradient) / mean, 0.3)
    kept = jnp.clip(jnp.maximum((predicted / mean) ** 2, lagging), _FASTEST, 0.8)
    target = jnp.maximum(kept * mean, mu)
    step = step_for(target)

    def merit(point: Iterate, gradient: Array) -> Array:
        return missed(point, gradient) + jnp.sum((products(point) - target) ** 2) / mean

    # The extra term lets a step along a curved boundary pass, and one that is all rounding.
    highest = merit(at.point, gradient) + mean

    def is_too_long(share: Array) -> Array:
        trial = moved(step, share)
        return wanted & (share > _SHORTEST) & ~(merit(trial, problem.gradient(trial.z)) <= highest)

    share = jnp.minimum(longest(step) * (1 - jnp.minimum(kept, 0.05)), 1.0)
    share = jax.lax.while_loop(is_too_long, lambda share: share / 2, share)
    return moved(step, share), share


def _weights(problem: Optimality, point: Iterate, slopes: Array) -> Array:
    """Those that turn the square of each miss into the units of f."""
    hessian, rows, normals = problem.split(slopes)
    stiffness = problem.split(point.z)[2] / point.room
    diagonal = jnp.abs(jnp.sum(hessian * np.eye(len(hessian)), axis=0)) + stiffness @ normals**2
    compliance = _ratio(1.0, diagonal)
    return jnp.concatenate([compliance, _ratio(1.0, rows**2 @ compliance), stiffness])


def _ratio(a: Real, b: Array) -> Array:
    """a/b, or 0 where b is 0."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1.0), 0.0)
