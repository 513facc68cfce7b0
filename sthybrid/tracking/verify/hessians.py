"""What needs a Hessian at each point: convexity between samples, the distance to x*, and the constants."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.maximise import NODES, Maxima, Panels
from sthybrid.numerics.precision import EPS, Array
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.checks import Exceeded
from sthybrid.tracking.verify.search import SearchPoints, search
from sthybrid.tracking.verify.values import at_points, optimum_at, stationary_at

# Each constant's unit is that of the Hessian times these powers of length and of time.
_UNITS = {"m": (0, 0), "C_xx": (0, 0), "C_xt": (1, -1), "C_xxx": (-1, 0), "C_xxt": (0, -1), "C_xtt": (1, -2)}
BOUNDED = ("C_xx", "C_xt", "C_xtt", "C_xxt", "C_xxx")
_WHOLE = 10  # up to this size third derivatives are formed whole; beyond it, only along the velocity
ACCURACY = 1e-8  # a constant counts as exceeded beyond this relative change in its square


class HessianChecks(NamedTuple):
    maxima: Maxima  # row 0 is |x - x*|², then -m and the squares of the other constants
    exceeded: list[Exceeded]
    lost: float | None  # a time at which x* was not found
    leeway: tuple[float, float]  # the least and the most |x - x*| that a unit of |g| stands for, once inside
    bias: float  # the farthest that the barrier and its slack move the point where g = 0 from x*, once inside


def check_hessians(setup: Setup, table: Samples, inside: np.ndarray, suspects: Panels) -> HessianChecks:
    """Search the intervals, or as many as the dimension allows. The distance counts on the rows `inside`.

    `suspects` are points of the arc that deserve a look, the most deserving first.
    """
    objective = setup.objective
    p = setup.numbers.p
    names = ["m", *compared_constants(setup)]
    length = float(np.abs(table.x).max() + np.abs(table.v * table.step[:, None]).max())
    duration = table.step.max()
    lost: list[float] = []
    leeways: list[tuple[float, float]] = []
    biases = [0.0]

    def measure(points: SearchPoints) -> tuple[list[np.ndarray], list[np.ndarray]]:
        sizes = derivative_sizes(objective, points.x, points.v, points.t, p, len(names) > 1)
        after = np.tile(inside[points.k], len(points.tau)) & (sizes["m"] > 0)
        seen = after if inside.any() else sizes["m"] > 0
        leeways.append((1 / sizes["C_xx"][seen].max(initial=0), sizes["leeway"][seen].max(initial=0)))
        gap = np.zeros(len(after))
        if after.any():
            optimum = optimum_at(objective, points.x[after], points.t[after], p, setup.numbers.radii)
            optimum = optimum[:, : objective.variables]
            gap[after] = np.linalg.norm(points.x[after, : objective.variables] - optimum, axis=1)
            if objective.kkt.inequalities:
                centre = stationary_at(objective, points.x[after], points.t[after], p)
                moved = np.linalg.norm(centre[:, : objective.variables] - optimum, axis=1)
                biases.append(np.fmax.reduce(moved, initial=0.0))
        lost.extend(points.t[np.isnan(gap)][:1])
        gap = np.nan_to_num(gap)
        blur = 64 * EPS * (length + np.abs(points.t) * np.abs(points.v).max(axis=1))
        # A Hessian that is not positive definite counts as the edge of the domain, which the search locates.
        values = [gap**2, np.where(sizes["m"] > 0, -sizes["m"], np.nan)]
        tolerances = [
            ACCURACY * gap**2 + blur * (gap + blur),
            ACCURACY * sizes["m"] + 64 * EPS * sizes["C_xx"],
        ]
        for name in names[1:]:
            scales = np.array([length or 1.0, duration or 1.0])
            floor = 1e-12 * sizes["C_xx"] * np.prod(scales ** _UNITS[name])
            values.append(np.nan_to_num(sizes[name] ** 2, posinf=1e300))
            tolerances.append(ACCURACY * values[-1] + np.nan_to_num(floor * (sizes[name] + floor), posinf=0))
        return values, tolerances

    panels = _panels(table, suspects, objective.size)
    budget = 2 * len(panels.segment) + 100
    maxima = search(setup, table, measure, panels, budget=budget, overall=True)
    found = (_exceeded(setup, table, maxima, row, name) for row, name in enumerate(names, 1))
    leeway = float(np.min(leeways, axis=0)[0]), float(np.max(leeways, axis=0)[1])
    first_lost = float(min(lost)) if lost else None
    return HessianChecks(maxima, list(filter(None, found)), first_lost, leeway, float(max(biases)))


def compared_constants(setup: Setup) -> list[str]:
    """The constants, other than m, that are compared with the derivatives along the arc."""
    used = set(setup.trigger.constants) - {"m"}
    if not used:
        return []
    return [name for name in _UNITS if name != "m" and name in setup.constants]


def _panels(table: Samples, suspects: Panels, size: int) -> Panels:
    """Every interval if that is cheap, else the suspects and an even spread. In high dimension, points."""
    points = max(2, len(table) // 64, int(2e7 / size**3))
    if points < 32 * NODES:
        return suspects.take(slice(points))
    most = min(points // NODES, int(1024 / size**0.75))
    if len(table) <= most:
        panels = Panels.covering(table.step, 4 * table.step.sum() / most)
    else:
        spread = np.linspace(0, len(table) - 1, most // 2).astype(int)
        rows = np.union1d(suspects.segment[: most // 2], spread)
        panels = Panels(rows, np.zeros(len(rows)), table.step[rows])
    # A node on each suspect puts one inside whatever narrow feature made it suspect.
    marks = np.zeros(len(table))
    marks[suspects.segment[::-1]] = suspects.low[::-1]
    return panels.cut(marks[panels.segment])


def _exceeded(setup: Setup, table: Samples, maxima: Maxima, row: int, name: str) -> Exceeded | None:
    if name not in setup.constants:
        return None
    asserted = setup.constants[name]
    scores = maxima.value[row] - maxima.tolerance[row]
    k = int(scores.argmax())
    limit = -asserted if name == "m" else asserted**2  # in the terms of `HessianChecks.maxima`
    if not scores[k] > limit:
        return None
    observed = -maxima.value[row, k] if name == "m" else np.sqrt(maxima.value[row, k])
    tau = maxima.position[row, k]
    x = tuple((table.x[k] + table.v[k] * tau).tolist())
    return Exceeded(name, asserted, float(observed), float(table.t[k] + tau), x, k)


def derivative_sizes(
    objective: Objective, x: np.ndarray, v: np.ndarray, t: np.ndarray, p: np.ndarray, third: bool
) -> dict[str, np.ndarray]:
    """At each point, the least values that m and C_xx, and with `third` all constants, could have there."""
    function = lambda *point: derivatives(objective, third, *point)
    hessian, *others = at_points(("derivatives", third), objective, function, (x, v, t), p, costly=True)
    spectrum = _eigenvalues(hessian)
    # Each equality gives the Hessian of the Lagrangian one negative eigenvalue.
    sizes = {"m": spectrum[:, objective.multipliers], "C_xx": np.abs(spectrum).max(axis=1)}
    sizes["leeway"] = 1 / sizes["m"]  # the norm of the rows of H⁻¹ that belong to x
    if objective.multipliers:
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))
        rows = vectors[:, : objective.variables] / values[:, None]
        sizes["leeway"] = np.sqrt(_eigenvalues(rows @ rows.swapaxes(1, 2))[:, -1])
    for name, tensor in zip(BOUNDED[1:], others, strict=False):
        if tensor.ndim == 2:
            sizes[name] = np.linalg.norm(tensor, axis=1)
        else:
            sizes[name] = np.abs(_eigenvalues(tensor)).reshape(len(t), -1).max(axis=1)
    return sizes


def derivatives(
    objective: Objective, third: bool, x: Array, v: Array, t: Array, p: Array
) -> tuple[Array, ...]:
    """The derivatives that the constants in BOUNDED bound; without `third`, only the Hessian."""
    if not third:
        return (objective.hessian(x, t, p),)
    one = jnp.ones_like(t)
    mixed = jax.jvp(lambda t: objective.mixed(x, t, p), (t,), (one,))
    if objective.size <= _WHOLE:
        hessian, change = jax.jvp(lambda t: objective.hessian(x, t, p), (t,), (one,))
        return hessian, *mixed, change, jax.jacfwd(objective.hessian)(x, t, p)
    unit = v / jnp.where(jnp.any(v != 0), jnp.linalg.norm(v), 1.0)

    def product(x: Array, t: Array) -> Array:
        return jax.jvp(lambda x: objective.gradient(x, t, p), (x,), (unit,))[1]

    in_time = jax.jvp(lambda t: product(x, t), (t,), (one,))[1]
    in_space = jax.jvp(lambda x: product(x, t), (x,), (unit / jnp.maximum(jnp.sum(jnp.abs(unit)), 1.0),))[1]
    return objective.hessian(x, t, p), *mixed, in_time, in_space


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Rising along the last axis, and NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(-1, -2))
    if matrices.shape[-1] == 1:
        return np.where(finite[..., None], matrices[..., 0], np.nan)
    spectra = np.linalg.eigvalsh(np.where(finite[..., None, None], matrices, 0.0))
    return np.where(finite[..., None], spectra, np.nan)
