"""An enclosure of x - x* over a piece of a step, for a problem with inequalities.

The proof never asks which inequalities are active at x*, and needs no unique multipliers. It has two parts,
which docs/explanation/proofs.md derives under "The error with inequalities".

1. Near the tangent of x* lies a point y that satisfies every constraint.
2. For any multipliers, with those of the inequalities not negative, a feasible point y + d at which f is at
   most f(y) has d·M d <= excess + weight gap². Here M is half the Hessian of the Lagrangian plus multiples of
   the squares of the normals, the gap is -multipliers·h(y), and the excess is that plus |gradient·d|.

If no d on the surface of an ellipsoid satisfies this, then convexity keeps x* inside the ellipsoid. Its axes
are chosen so that M is about the identity in them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.elimination import eliminate
from sthybrid.numerics.precision import EPS, Array
from sthybrid.tracking.newton import norm
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.offset import Offset
from sthybrid.tracking.optimum import inwards
from sthybrid.tracking.proofs.boxes import (
    FLOOR,
    control_points,
    enclosures_along,
    krawczyk,
    largest_product,
    product,
    scaled_norm,
    spread,
)
from sthybrid.tracking.proofs.segments import enclosed_along
from sthybrid.tracking.proofs.tube import Drift, Tube, tube

_MOST_TRIALS = 6  # of the box, for one piece. It starts as a point, and grows to twice what was needed.
_UP = 1 + 1e-12  # covers the rounding of a short formula, or of a sum of 1000 terms, that subtracts nothing


def error_tube(
    objective: Objective,
    sample: tuple[Array, Array, Array],
    p: Array,
    radii: Array,
    piece: Interval,
    at: Offset,
    wanted: Array | bool = True,
    *,
    drift: Drift | None = None,
) -> Tube:
    """`tube`, by the proof that suits the objective, which is an `Objective.kkt`."""
    prove = _dual_tube if objective.inequalities else tube
    return prove(objective, sample, p, radii, piece, at, wanted, drift=drift)


class _Enclosures(NamedTuple):
    """Over a piece, on every branch of the objective that the box around the tangent meets."""

    force: Interval  # the gradient of the Lagrangian on the tangent, along each axis
    values: Interval  # e and h on the tangent
    bends: Interval  # the Hessian on the box times each axis, as rows
    normals: Interval  # the gradients of e and h on the box, as rows
    is_smooth: Array


class _Feasible(NamedTuple):
    """What is proved of the point y, which lies on the tangent plus `shift`."""

    exists: Array
    shift: Interval
    force: Interval  # the gradient of the Lagrangian at y, along each axis
    room: Array  # a bound on -h(y)


class _DualTrial(NamedTuple):
    axes: Array  # as columns
    box: Array  # half its width, in each variable
    left: Array  # how many more trials may follow
    is_turned: Array  # whether the axes already follow the kinks
    tube: Tube


def _dual_tube(
    objective: Objective,
    sample: tuple[Array, Array, Array],
    p: Array,
    radii: Array,
    piece: Interval,
    at: Offset,
    wanted: Array | bool = True,
    *,
    drift: Drift | None = None,
) -> Tube:
    """The arguments are those of `tube`. An upper bound also proves that x keeps within the slack."""
    x, v, t = sample
    size = objective.variables
    drift = drift or Drift(objective, np.zeros(0, int), jnp.zeros(0))
    width = (piece.hi - piece.lo) * (1 + 2 * EPS)
    is_inequality = np.arange(objective.size) >= objective.size - objective.inequalities
    lengths = radii * jnp.maximum(at.error, 1.0)
    is_held = _is_held(objective, at, t + piece.hi, p, lengths)
    is_idle = jnp.concatenate([np.zeros(size, bool), ~is_held])
    best, pace = jnp.where(is_idle, 0.0, at.best), jnp.where(is_idle, 0.0, at.pace)
    # The multipliers of the inequalities must not be negative anywhere on the tangent.
    best = jnp.where(is_inequality, jnp.maximum(best, 0.0), best)
    pace = jnp.where(is_inequality, jnp.minimum(pace, best / (width * _UP)), pace)
    tangent = _Tangent(drift, size, best, pace, t, p, piece, width)
    multipliers = tangent.line.map(lambda end: end[is_inequality])

    weight, factors, axes = _ellipsoid(objective, at.hessian, best - pace * width / 2, lengths)
    pulls = jax.tree.map(lambda end: jnp.concatenate([factors, end]), multipliers)

    ahead = ia.subtract(ia.add(ia.multiply(ia.exact(piece.hi), ia.exact(v)), ia.exact(x)), ia.exact(best))
    closing = ia.subtract(ia.exact(v), ia.exact(pace))
    aheads = [a.map(lambda end: end[:size]) for a in control_points(ahead, closing, None, width)]

    def once(trial: _DualTrial) -> _DualTrial:
        found = tangent.enclosed(trial.axes, trial.box)
        on_edge = _feasible_point(objective, found, at, trial.axes, is_held, jnp.zeros(size))

        def inside() -> _Feasible:
            # An inequality is near if the tangent may meet it during the piece.
            near = radii * (norm(pace[:size] * width / radii) + 16 * at.rounding + 1e-9)
            way = inwards(objective, best, t + piece.hi, p, near)
            is_equality = ~is_inequality[size:]
            return _feasible_point(objective, found, at, trial.axes, is_equality, way)

        y = jax.lax.cond(on_edge.exists, lambda: on_edge, inside)
        gap = jnp.sum(ia.absolute(multipliers).hi * y.room) * _UP
        force = scaled_norm(y.force, jnp.ones(size)).hi
        matrix = _matrix(found, trial.axes, pulls, weight)
        least = _least_eigenvalue(matrix)
        is_definite = least > 0
        # The radius at which least radius² exceeds gap + force radius + weight gap². It is checked below.
        constant = gap * (1 + weight * gap) * _UP + FLOOR
        radius = 1.001 * (force + jnp.sqrt(force**2 + 4 * least * constant)) / (2 * least)
        excludes = is_definite & (least * radius**2 > (constant + force * radius) * _UP)
        excludes &= weight * (gap + force * radius) * _UP <= 1

        extents = jax.vmap(lambda row: scaled_norm(ia.exact(row), jnp.ones(size)).hi)(trial.axes)
        needed = (ia.absolute(y.shift).hi + radius * extents) * _UP
        holds = y.exists & excludes & jnp.all(needed <= trial.box)
        doubt = radius * _largest_stretch(trial.axes, radii) * _UP
        errors = [scaled_norm(ia.subtract(a, y.shift), radii) for a in aheads]
        highest = (jnp.max(jnp.stack([error.hi for error in errors])) + doubt) * _UP
        at_end = Interval(errors[0].lo / _UP - doubt, (errors[0].hi + doubt) * _UP)
        proved = Tube(
            jnp.where(holds, highest, np.inf),
            Interval(jnp.where(holds, at_end.lo, 0.0), jnp.where(holds, at_end.hi, np.inf)),
            at.error,
            at.rounding,
        )

        grows = y.exists & excludes & ~holds
        turns = ~is_definite & ~found.is_smooth & ~trial.is_turned
        axes = trial.axes
        if drift.objective.has_kinks:
            axes = jnp.where(turns, axes @ _along_kinks(matrix), axes)
        box = jnp.where(grows, 2 * needed, trial.box)
        return _DualTrial(axes, box, (trial.left - 1) * (grows | turns), trial.is_turned | turns, proved)

    trials = jnp.where(wanted & _keeps_slack(objective, drift, sample, p, piece, width), _MOST_TRIALS, 0)
    nothing = Tube(jnp.inf, Interval(jnp.zeros(()), jnp.asarray(jnp.inf)), jnp.zeros(()), jnp.zeros(()))
    first = _DualTrial(axes, jnp.zeros(size), trials, jnp.asarray(False), nothing)
    return jax.lax.while_loop(lambda trial: trial.left > 0, once, first).tube


class _Tangent:
    """The line of x* and its multipliers that ends at `best`, over a piece of the step from t."""

    def __init__(
        self,
        drift: Drift,
        size: int,
        best: Array,
        pace: Array,
        t: Array,
        p: Array,
        piece: Interval,
        width: Array,
    ) -> None:
        self._drift = drift
        self._size = size
        self._p = p
        self._width = width
        self._best, self._pace = _widened(drift, best), _widened(drift, pace)
        self._last = ia.add(ia.exact(piece.hi), ia.exact(t))
        self._times = ia.add(piece, ia.exact(t))
        self.line = ia.add(ia.multiply(Interval(-width, 0 * width), ia.exact(pace)), ia.exact(best))

    def enclosed(self, axes: Array, box: Array) -> _Enclosures:
        drift = self._drift
        size = self._size
        count = len(self.line.lo) - self._size
        at_end, on_box = enclosures_along(drift.objective)
        room = _widened(drift, jnp.concatenate([box, np.zeros(count)]), drift.size)
        around = spread(self.line.map(lambda end: _widened(drift, end)), room), self._times
        centre = Interval(self._best, self._best + 0.0)

        def along(way: Array) -> tuple[Interval, Interval, Array | bool]:
            """The derivative of the Lagrangian along `way`, on the tangent; and its gradient on the box."""
            given = self._pace, _widened(drift, way), self._p
            value, slope = at_end(around, centre, self._last, *given)[0]
            (bend, change), is_smooth = on_box(around, *around, *given)
            pushed = largest_product(change.map(lambda end: end[drift.places]), drift.size)
            value = spread(_hull(control_points(value, slope, bend, self._width)), pushed)
            return value, change.map(lambda end: end[:size]), True if is_smooth is None else is_smooth

        # Along a multiplier, the derivative of the Lagrangian is its constraint.
        ways = jnp.concatenate([jnp.pad(axes.T, ((0, 0), (0, count))), np.eye(size + count)[size:]])
        values, changes, is_smooth = jax.lax.map(along, ways)
        first, rest = (lambda end: end[:size]), (lambda end: end[size:])
        return _Enclosures(
            values.map(first), values.map(rest), changes.map(first), changes.map(rest), jnp.all(is_smooth)
        )


def _widened(drift: Drift, own: Array, drifting: Array | None = None) -> Array:
    """The variables of `drift.objective`. Those that drift are 0 by default."""
    if not len(drift.places):
        return own
    first = drift.places[0]
    return jnp.concatenate([own[:first], 0 * drift.size if drifting is None else drifting, own[first:]])


def _hull(points: list[Interval]) -> Interval:
    return Interval(ia.hull(*(a.lo for a in points)).lo, ia.hull(*(a.hi for a in points)).hi)


def _keeps_slack(
    objective: Objective,
    drift: Drift,
    sample: tuple[Array, Array, Array],
    p: Array,
    piece: Interval,
    width: Array,
) -> Array:
    """Whether f is defined at x, and h(x) < slack, on the whole piece."""
    assert objective.constraints is not None
    x, v, t = sample
    enclosed = enclosed_along(drift.objective, (0, 1, 2))
    start = spread(ia.exact(_widened(drift, x)), _widened(drift, 0 * x, drift.size))
    timed = lambda tau: (tau, ia.add(tau, ia.exact(t)))

    def on(low: Array) -> list[Interval]:
        return enclosed(start, _widened(drift, v), *timed(Interval(low, piece.hi)), p, timed(piece))[0]

    value, slope, bend = jax.lax.map(on, jnp.stack([piece.hi, piece.lo]))
    at_end = lambda end: end[0]
    whole = lambda end: end[1]
    highest = _hull(control_points(value.map(at_end), slope.map(at_end), bend.map(whole), width)).hi
    highest = jnp.minimum(highest, value.hi[1])
    # The slack falls, so it is least at the end.
    slack = objective.constraints.slack(timed(piece)[1].hi, p) / _UP
    return jnp.all(value.lo <= value.hi) & jnp.all(highest[-objective.inequalities :] < slack)


def _ellipsoid(objective: Objective, slopes: Array, z: Array, lengths: Array) -> tuple[Array, ...]:
    """In floating point: the weight of the normals in M, a multiplier for each equality, and the axes.

    Any values would be valid. With these, an active inequality is as stiff as f over the `lengths`.
    """
    size = objective.variables
    equalities = objective.multipliers - objective.inequalities
    hessian = slopes[:size]
    normals = slopes[size:]
    steepness = jnp.sqrt(jnp.sum((normals * lengths) ** 2, axis=1))
    multipliers = z[size + equalities :]
    energy = multipliers @ steepness[equalities:] + jnp.sum(hessian * np.eye(size) * lengths**2)
    factors = energy / steepness[:equalities]
    pulls = jnp.concatenate([factors, multipliers])[:, None] * normals
    return 1 / energy, factors, _orthonormal(hessian / 2 + pulls.T @ (pulls / energy), jnp.eye(size))


def _orthonormal(matrix: Array, axes: Array) -> Array:
    """The columns of `axes`, made orthonormal in the product of this positive definite matrix."""
    places = np.arange(len(matrix))

    def settle(k: Array, axes: Array) -> Array:
        axis = jax.lax.dynamic_index_in_dim(axes, k, 1, keepdims=False, allow_negative_indices=False)
        axis = axis / jnp.sqrt(axis @ (matrix @ axis))
        overlaps = jnp.where(places > k, (matrix @ axis) @ axes, 0.0)
        return jnp.where(places == k, axis[:, None], axes - jnp.outer(axis, overlaps))

    return jax.lax.fori_loop(0, len(matrix), settle, axes)


def _along_kinks(matrix: Interval) -> Array:
    """A rotation after which one axis crosses each kink, and the others lie along it.

    The Hessian changes by a matrix of rank one at a kink. Each reflection turns one such change to an axis.
    """
    eye = np.eye(len(matrix.lo))
    places = np.arange(len(eye))

    def reflect(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        change, rotation = state
        rest = jnp.where((places >= k)[:, None] & (places >= k), change, 0.0)
        sizes = jnp.sum(rest**2, axis=0)
        normal = jnp.sum(jnp.where(places == jnp.argmax(sizes), rest, 0.0), axis=1)
        length = jnp.sqrt(jnp.max(sizes))
        mirror = normal + jnp.where(places == k, jnp.where(normal < 0, -length, length), 0.0)
        reflection = eye - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror + FLOOR)
        return reflection @ change @ reflection, rotation @ reflection

    change = matrix.lo / 2 + matrix.hi / 2 - eye
    return jax.lax.fori_loop(0, len(eye), reflect, (change, jnp.asarray(eye)))[1]


def _is_held(objective: Objective, at: Offset, t: Array, p: Array, lengths: Array) -> Array:
    """For each constraint, whether it is an equality or seems to hold x* on its edge."""
    size = objective.variables
    room = -objective.gradient(at.best, t, p)[size:]
    is_equality = np.arange(objective.multipliers) < objective.multipliers - objective.inequalities
    return is_equality | (room <= jnp.abs(at.hessian[size:]) @ (16 * at.blur + 1e-9 * lengths))


def _feasible_point(
    objective: Objective, found: _Enclosures, at: Offset, axes: Array, is_held: Array, way: Array
) -> _Feasible:
    """The tangent plus a multiple of `way`, corrected so that the constraints in `is_held` are exactly 0.

    Krawczyk's test shows that such a correction exists. It is the shortest in the coordinates of the axes.
    """
    count = objective.multipliers
    first = objective.multipliers - objective.inequalities
    normals = jnp.where(is_held[:, None], at.hessian[objective.variables :] @ axes, 0.0)
    corrections = axes @ eliminate(normals @ normals.T, normals)[0].T
    effects = product(found.normals, ia.exact(corrections))
    only_held = lambda a: a.map(lambda end: jnp.where(is_held, end.T, 0.0).T)
    residual = only_held(ia.subtract(ia.exact(np.eye(count)), effects))
    relief = product(found.normals, ia.exact(way))

    def corrected(share: Array) -> tuple[Interval, Array, Array]:
        values = ia.add(found.values, ia.multiply(relief, ia.exact(share)))
        sizes, _, exists = krawczyk(residual, only_held(ia.absolute(values)).hi)
        return spread(values, largest_product(effects, sizes)), sizes, exists

    unshifted = corrected(jnp.zeros(()))[0]
    helps = ~is_held & (relief.hi < 0)
    share = 2 * jnp.max(jnp.where(helps, unshifted.hi / jnp.where(helps, -relief.hi, 1.0), 0.0), initial=0.0)
    values, sizes, exists = corrected(share)

    def image(matrix: Interval) -> Interval:
        """The matrix times the shift. It meets the corrections first, so that a stiff term cancels."""
        along_way = ia.multiply(product(matrix, ia.exact(way)), ia.exact(share))
        return spread(along_way, largest_product(product(matrix, ia.exact(corrections)), sizes))

    shift = image(ia.exact(jnp.eye(len(way))))
    force = ia.add(found.force, image(found.bends))
    room = jnp.where(is_held, 0.0, jnp.abs(values.lo))[first:]
    return _Feasible(exists & jnp.all(is_held | (values.hi <= 0)), shift, force, room)


def _matrix(found: _Enclosures, axes: Array, pulls: Interval, weight: Array) -> Interval:
    """M in the coordinates of the axes. `pulls` has the multiplier of each normal."""
    hessian = product(found.bends, ia.exact(axes))
    # The Hessian is symmetric, and beside a kink only one of two mirrored enclosures may be narrow.
    hessian = Interval(jnp.maximum(hessian.lo, hessian.lo.T), jnp.minimum(hessian.hi, hessian.hi.T))
    rows = ia.multiply(product(found.normals, ia.exact(axes)), pulls.map(lambda end: end[:, None]))
    squares = product(rows.map(jnp.transpose), rows)
    # A square is not negative, which the product of two intervals does not know.
    squares = Interval(jnp.where(np.eye(len(axes)) > 0, jnp.maximum(squares.lo, 0.0), squares.lo), squares.hi)
    return ia.add(ia.scaled(hessian, 0.5), ia.multiply(squares, ia.exact(weight)))


def _least_eigenvalue(matrix: Interval) -> Array:
    """A lower bound, by Gershgorin's theorem."""
    is_diagonal = np.eye(len(matrix.lo)) > 0
    others = jnp.sum(jnp.where(is_diagonal, 0.0, ia.absolute(matrix).hi), axis=1) * _UP
    diagonal = jnp.sum(jnp.where(is_diagonal, matrix.lo, 0.0), axis=1)
    return jnp.min(ia.subtract(ia.exact(diagonal), ia.exact(others)).lo)


def _largest_stretch(axes: Array, radii: Array) -> Array:
    """A bound on the norm of (axes u)/radii for |u| <= 1, again by Gershgorin's theorem."""
    scaled = ia.multiply(ia.exact(axes), ia.reciprocal(ia.exact(radii[:, None])))
    squares = ia.absolute(product(scaled.map(jnp.transpose), scaled)).hi
    return jnp.sqrt(jnp.max(jnp.sum(squares, axis=1))) * _UP
