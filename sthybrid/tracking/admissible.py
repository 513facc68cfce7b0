"""Whether constraints are of the kind that the method needs: affine or convex, independent, and feasible."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.compiler.kernels import kernel
from sthybrid.tracking.constraints import Constraints
from sthybrid.tracking.kinks import concave_kink

_TIMES = 33  # over the run, at which a feasible point is sought
_ROUNDING = 1e-9  # relative: a smaller curvature, singular value or change of slope is taken for 0


def tested_times(settings: Mapping[str, Any]) -> list[float]:
    """Those at which a problem is examined before its run. A stepper may have no t_end."""
    t0 = settings["t0"]
    return np.unique(np.linspace(t0, settings.get("t_end", t0), _TIMES)).tolist()


def check_constraints(
    constraints: Constraints, x: np.ndarray, settings: Mapping[str, Any], q: np.ndarray
) -> None:
    """Refuse, before a run from x, what can be seen without one."""
    t0 = settings["t0"]
    times = tested_times(settings)
    for t in times:
        _check_affine(constraints, x, t, q)
        if not 0 < (c := constraints.at(x, t, q)[0].c) < np.inf:
            raise ModelError(f"barrier must be positive, and at t = {t:.6g} it is {c:.6g}.")
    undefined = np.flatnonzero(~np.isfinite(constraints.at(x, t0, q)[0].h))
    if len(undefined):
        raise ModelError(
            f"The constraint {constraints.inequalities[undefined[0]]!r} has no value at the start: it is "
            "undefined or infinite at the initial state."
        )
    if fault := nonconvexity(constraints, x, t0, q):
        raise ModelError(fault)
    if constraints.inequalities:
        inequalities = lambda x, t, q: constraints.values(x, t, q).h
        if kink := concave_kink(constraints.key, inequalities, x, (t0, times[-1]), q):
            raise ModelError(_not_convex(constraints.inequalities[kink.entry], kink.t))
    for earlier, t in zip([t0, *times], times, strict=False):
        x, fault = infeasibility(constraints, x, t, q)
        while fault and t - earlier > 1e-4 * (times[-1] - t0):  # bisect for the time at which it begins
            middle = earlier / 2 + t / 2
            if found := infeasibility(constraints, x, middle, q)[1]:
                t = middle
                fault = found
            else:
                earlier = middle
        if fault:
            advice = " End the run earlier, or relax the constraints." if t > t0 else ""
            raise ModelError(f"At t = {t:.4g} {fault}{advice}")


def _check_affine(constraints: Constraints, x: np.ndarray, t: float, q: np.ndarray) -> None:
    away = np.random.default_rng(0).uniform(5, 10, len(x)) * (1 + np.abs(x)) * (-1) ** np.arange(len(x))
    slopes = np.array([constraints.at(x + side * away, t, q)[1].e for side in (0, 1, -1)])
    same = np.ptp(slopes, axis=0).sum(axis=1) <= _ROUNDING * np.abs(slopes[0]).sum(axis=1)
    if not same.all():
        k = np.flatnonzero(~same)[0]
        raise ModelError(
            f"The constraint {constraints.equalities[k]!r} is not affine in the variables, so the problem "
            "is not convex. An equality must be linear in them, with coefficients that may depend on t."
        )


def nonconvexity(constraints: Constraints, z: np.ndarray, t: float, q: np.ndarray) -> str | None:
    """A sentence on the first inequality that curves the wrong way at this point."""
    if not constraints.inequalities:
        return None
    build = lambda: jax.jacfwd(jax.jacfwd(lambda *point: constraints.values(*point).h))
    hessians = np.nan_to_num(
        kernel(("curvature", constraints.key), build)(z[: constraints.size], np.float64(t), q)
    )
    curved = np.flatnonzero(hessians.any(axis=(1, 2)))
    spectra = np.linalg.eigvalsh(hessians[curved])
    concave = curved[spectra[:, 0] < -_ROUNDING * np.abs(spectra).max(axis=1)]
    if len(concave):
        return _not_convex(constraints.inequalities[concave[0]], t)
    return None


def _not_convex(name: str, t: float) -> str:
    return (
        f"The constraint {name!r} is not convex at t = {t:.6g}. For a constraint a <= b, the difference a - "
        "b must be a convex function of the variables. Staying outside an obstacle is not convex, so use a "
        "half-plane that moves with t instead."
    )


def infeasibility(
    constraints: Constraints, z: np.ndarray, t: float, q: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """A point near z that is strictly feasible at time t; or else half a sentence on why there is none."""
    x = z[: constraints.size]
    values, slopes = constraints.at(x, t, q)
    if constraints.equalities:
        if fault := _dependence(constraints, slopes.e, values.e):
            return x, fault
        x = x - np.linalg.lstsq(slopes.e, values.e)[0]
    if np.all((h := constraints.at(x, t, q)[0].h) < 0) or not np.isfinite(h).all():
        return x, None
    from scipy.optimize import minimize

    # The deepest point: the least level, which is the last unknown, that no inequality exceeds.
    at = lambda point, order: constraints.at(point, t, q)[order]
    wider = lambda rows, last: np.column_stack([rows, np.full(len(rows), last)])
    rules = [{"type": "ineq", "fun": lambda y: y[-1] - at(y, 0).h, "jac": lambda y: wider(-at(y, 1).h, 1.0)}]
    rules += [{"type": "eq", "fun": lambda y: at(y, 0).e, "jac": lambda y: wider(at(y, 1).e, 0.0)}] * len(
        values.e[:1]
    )
    found = minimize(
        lambda y: (y[-1], np.append(0 * x, 1.0)),
        np.append(x, h.max()),
        jac=True,
        method="SLSQP",
        constraints=rules,
        bounds=[(None, None)] * len(x) + [(-1 - h.max(), None)],
        options={"ftol": 1e-12, "maxiter": 200},
    )
    if not (found.success and (h := at(found.x, 0).h).max() >= 0):
        return found.x[:-1] if found.success else x, None
    names = [
        *constraints.equalities,
        *(constraints.inequalities[k] for k in np.flatnonzero(h >= h.max() - 1e-6)),
    ]
    return x, f"the problem is infeasible: no point lies strictly inside {_listed(names)}."


def _dependence(constraints: Constraints, rows: np.ndarray, values: np.ndarray) -> str | None:
    sizes = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), 1.0)
    left, singular, _ = np.linalg.svd(rows / sizes[:, None])
    if len(singular) == len(rows) and singular[-1] > _ROUNDING**0.75:
        return None
    names = _listed([constraints.equalities[k] for k in np.flatnonzero(np.abs(left[:, -1]) > 1e-6)])
    if abs(left[:, -1] @ (values / sizes)) > _ROUNDING * (1 + np.abs(values / sizes).max()):
        return f"the problem is infeasible: no point satisfies {names}."
    return (
        f"the equalities {names} are not independent, so their Lagrange multipliers are not unique. Remove "
        "one of them."
    )


def _listed(names: list[str]) -> str:
    listed = " and ".join(map(repr, names[:6]))
    if len(names) > 6:
        listed += f" and {len(names) - 6} more"
    return listed
