"""The constraints along the sampled arc, between the samples as well as at them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.maximise import Panels
from sthybrid.numerics.precision import EPS, Array
from sthybrid.numerics.tracing.rounding import with_magnitude
from sthybrid.tracking.admissible import nonconvexity
from sthybrid.tracking.barrier import SLACK_SHARE
from sthybrid.tracking.constraints import Constraints, Values
from sthybrid.tracking.curvature import bends_down
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.claims import Excess
from sthybrid.tracking.verify.search import SearchPoints, search
from sthybrid.tracking.verify.values import at_points, optimum_at

_PANELS = 256  # in a stretch, at least
_CURVATURES = 64  # samples of a stretch at which each inequality is tested for convexity


@dataclass(frozen=True)
class Feasibility:
    """How a run meets its constraints. The first three fields are values at its end."""

    multipliers: dict[str, float]  # by constraint; under epsilon, 1/(c (slack - h)) for an inequality
    residual: float  # the largest amount by which a constraint is missed
    gap: float  # f at the barrier's optimum is at most this far above the true minimum
    feasible_from: float | None  # the sampling time from which every inequality holds; None if there is none
    slack: list[float] | None = None  # of each inequality at t0; None if a saved run lacks it
    barrier: float | None = None  # c at the end; None without inequalities, or if a saved run lacks it


class Worst(NamedTuple):
    """The largest of some functions on each interval, and the tau at which it is reached."""

    excess: Excess
    position: np.ndarray


def worst_constraints(setup: Setup, constraints: Constraints, table: Samples) -> dict[str, Worst]:
    """The largest |e| ("residual"), h - slack ("feasible") and h ("outside"), of those that exist."""
    counts = {"residual": 2 * len(constraints.equalities)} | dict.fromkeys(
        ("feasible", "outside"), len(constraints.inequalities)
    )

    # An inequality that the start satisfies must hold without its slack.
    needs_slack = constraints.at(setup.problem.spec.x0, setup.numbers.t0, setup.numbers.p)[0].h > 0

    def measure(points: SearchPoints) -> tuple[list[np.ndarray], list[np.ndarray]]:
        function = lambda *point: sum(with_magnitude(constraints.values)(*point), ())
        found = at_points(
            "constraint values", setup.objective, function, (points.x, points.t), setup.numbers.p
        )
        e, h, slack, _ = Values(*found[:4])
        sizes = Values(*found[4:])
        rows = (
            np.hstack([e, -e, h - slack * needs_slack, h]),
            4 * EPS * np.hstack([sizes.e, sizes.e, sizes.h + sizes.slack, sizes.h]),
        )
        return list(rows[0].T), list(rows[1].T)

    panels = Panels.covering(table.step, table.step.sum() / _PANELS)
    maxima = search(setup, table, measure, panels, budget=16 * len(panels.segment))
    worst = {}
    start = 0
    for name, count in counts.items():
        if count:
            at = start + maxima.value[start : start + count].argmax(axis=0), np.arange(len(table))
            worst[name] = Worst(Excess(maxima.value[at], maxima.tolerance[at]), maxima.position[at])
        start += count
    return worst


def slack_has_decayed(setup: Setup, table: Samples) -> np.ndarray:
    """The samples at which no slack moves its inequality by more than its share of max_error."""
    constraints = setup.objective.constraints
    size = setup.objective.variables
    assert constraints is not None

    def has_decayed(z: Array, t: Array, q: Array, radii: Array) -> tuple[Array]:
        normals = jax.jacfwd(lambda x: constraints.values(x, t, q).h)(z[:size])
        return (
            jnp.max(constraints.slack(t, q) ** 2 - SLACK_SHARE**2 * jnp.sum((normals * radii) ** 2, axis=1)),
        )

    shared = setup.numbers.p, setup.numbers.radii
    return (
        at_points("decayed", setup.objective, has_decayed, (table.x, table.t), *shared, costly=True)[0] <= 0
    )


def first_nonconvex(setup: Setup, table: Samples) -> int | None:
    """The first of some evenly spread samples at which an inequality is not convex, or f itself is not."""
    constraints = setup.objective.constraints
    q = setup.numbers.p
    assert constraints is not None
    for k in np.unique(np.linspace(0, len(table) - 1, _CURVATURES).astype(int)).tolist():
        point = table.x[k], table.t[k], q
        if nonconvexity(constraints, *point) or bends_down(setup.objective, *point):
            return k
    return None


def feasibility_at(
    setup: Setup, constraints: Constraints, z: np.ndarray, t: float, since: float | None
) -> Feasibility:
    q = setup.numbers.p
    radii = setup.numbers.radii
    e, h, slack, c = constraints.at(z, t, q)[0]
    if len(h) and len(radii):
        # max_error lets x stray so far from the barrier's optimum that its room says nothing.
        multipliers = optimum_at(setup.objective, z[None], np.array([t]), q, radii)[0, constraints.size :]
    else:
        with np.errstate(divide="ignore"):
            multipliers = np.append(z[constraints.size :], 1 / (c * (slack - h)))
    return Feasibility(
        dict(zip(constraints.equalities + constraints.inequalities, multipliers.tolist(), strict=True)),
        float(np.max([*np.abs(e), *h, 0.0])),
        float(len(h) / c),
        since,
        q[len(q) - len(h) :].tolist(),
        float(c) if len(h) else None,
    )
