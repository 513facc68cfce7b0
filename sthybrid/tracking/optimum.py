"""The optimum x* of a problem with inequalities, and the way from it into the feasible set.

Every `objective` here is a plain Lagrangian, `Objective.kkt`. Nothing here is proved.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import EPS, Array, Real
from sthybrid.numerics.tracing.rounding import with_magnitude
from sthybrid.tracking.interior import Optimality, response, solve_conditions
from sthybrid.tracking.objective import Objective


class Optimum(NamedTuple):
    """Each field is NaN if x* is not found."""

    z: Array  # x*, and then the multipliers
    pace: Array  # the velocity of z
    slopes: Array  # the Hessian of the Lagrangian in x, and below it the normals of the constraints
    blur: Array  # for each entry of x*, an estimate of its error


def conditions_of(objective: Objective, t: Array, p: Array, units: Array) -> Optimality:
    return Optimality(
        gradient=lambda z: objective.defined_gradient(z, t, p),
        magnitude=lambda z: with_magnitude(objective.gradient)(z, t, p)[1],
        units=units,
        equalities=objective.multipliers - objective.inequalities,
        inequalities=objective.inequalities,
    )


def optimum(objective: Objective, start: Array, t: Array, p: Array, units: Array) -> Optimum:
    """x*(t), sought from the variables of `start`. `units` has a length for each of them."""
    size = objective.variables
    problem = conditions_of(objective, t, p, units)
    fixed_start, *fixed = jax.lax.stop_gradient((start[:size], t, p, units))
    found = solve_conditions(conditions_of(objective, *fixed), fixed_start)
    z = found.point.z
    # One more Newton step carries the derivatives, so the iteration need not be differentiated.
    changes = jnp.stack([problem.gradient(z), objective.mixed(z, t, p)], axis=1)
    roundings = jnp.diag(EPS * problem.magnitude(z))
    responses = response(problem, found, problem.slopes(z), jnp.concatenate([changes, roundings], axis=1))
    step = responses[:, 0]
    pace = responses[:, 1]
    # Dependent constraints leave the multipliers undetermined, so those keep their values.
    z = z + step - jax.lax.stop_gradient(jnp.where(np.arange(len(z)) < size, 0.0, step))
    blur = jnp.abs(step) + jnp.sum(jnp.abs(responses[:, 2:]), axis=1) + EPS * (jnp.abs(z) + jnp.abs(pace * t))
    return Optimum(z, pace, problem.slopes(z), blur[:size])


def inwards(objective: Objective, z: Array, t: Array, p: Array, lengths: Array) -> Array:
    """A step from x* that keeps the equalities, and gains room from every inequality that is near.

    It minimises |step/lengths|²/2 plus the logarithmic barrier of the linearised inequalities. So it is one
    length long beside a single inequality, ends halfway between two close ones, and vanishes far from all.
    """
    size = objective.variables
    problem = conditions_of(objective, t, p, lengths)
    normals = problem.slopes(z)[size:] * lengths
    h = problem.split(problem.gradient(z))[2]
    values = jnp.concatenate([np.zeros(problem.equalities), jnp.minimum(h, 0.0)])

    def gradient(point: Array, normals: Array, values: Array) -> Array:
        step = point[:size]
        multipliers = point[size:]
        return jnp.concatenate([step + multipliers @ normals, values + normals @ step])

    linearised = problem._replace(
        gradient=lambda point: gradient(point, normals, values),
        # A rough answer serves as well as an exact one.
        magnitude=lambda point: 1e8 * gradient(jnp.abs(point), jnp.abs(normals), jnp.abs(values)),
        units=jnp.ones(size),
    )
    return lengths * solve_conditions(linearised, jnp.zeros(size), 1.0).point.z[:size]


def barrier_gap(objective: Objective, best: Array, t: Array, p: Array, units: Array, c: Real) -> Array:
    """The optimum with the barrier c and no slack, less x*, which `best` begins with."""
    x = best[: objective.variables]
    return solve_conditions(conditions_of(objective, t, p, units), x, 1 / c).point.z[: len(x)] - x
