"""Finding a disturbance that grows, although the long steps of Radau's method damp it.

After a slow passage through a Hopf bifurcation, the oscillation is still far below the tolerance, so no error
estimate sees it. Only the eigenvalues do. They cost too much for each step, so the host finds them at a few
times. If a step has passed over such a growth, the run starts again with steps that are short enough for it.
"""

import jax
import numpy as np

from sthybrid.compiler.kernels import kernel
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import StepRow
from sthybrid.hybrid.engine.steps.control import Restraint
from sthybrid.numerics.precision import BAND, EPS, Array
from sthybrid.numerics.sparse.spectra import bounds, eigenvalues

_LOOKS = 12  # evenly spread over the span
_RESOLVED = 4.0  # a step follows a disturbance exp(λt) while h|λ| is below this
_SLOW = 3.0  # a disturbance that grows by less than e to this power in the whole span is of no account


def restraint_for(system: System, options: Options, steps: np.ndarray, old: Restraint) -> Restraint | None:
    """A stricter one than `old`, if one of these rows of Radau's steps has damped a growth."""
    if not len(steps):
        return None
    looks = np.linspace(options.t0, options.t_end, _LOOKS + 1)
    starts, ends = steps[:, 0], steps[:, 1]
    passes_a_look = np.searchsorted(looks, ends, "right") > np.searchsorted(looks, starts, "right")
    if not passes_a_look.any():
        return None
    rows = StepRow.of_many(steps[passes_a_look])
    jacobians = _jacobians(system, rows.mode, rows.values[:, -1], rows.end, options.p)
    slow = _SLOW / float(options.t_end - options.t0)
    entries = system.shifted_systems.entries
    most_real, most_imaginary = bounds(entries, jacobians)
    is_unclear = (most_real > slow) & (np.hypot(most_real, most_imaginary) * rows.length > _RESOLVED)
    unclear = np.flatnonzero(is_unclear)
    for k, rates in zip(unclear, eigenvalues(entries, jacobians[unclear], near=slow), strict=True):
        noise = BAND**3 * EPS * np.abs(rates).max(initial=0.0)
        is_damped = (rates.real > max(slow, noise)) & (np.abs(rates) * rows.length[k] > _RESOLVED)
        if is_damped.any():
            # The growth may have begun just after the look before. Half the limit lets its rate change.
            since = rows.start[k] - (looks[1] - looks[0])
            step = _RESOLVED / 2 / np.abs(rates[is_damped]).max()
            return Restraint(np.asarray(min(since, old.since)), np.asarray(min(step, old.step)))
    return None


def _jacobians(system: System, modes: Array, x: Array, t: Array, p: Array) -> np.ndarray:
    """Their entries at up to _LOOKS points, in one call."""

    def at_one(point: tuple[Array, Array, Array], p: Array) -> Array:
        mode, x, t = point
        return system.shifted_systems.jacobian(lambda x: system.flow(mode, x, t, p), x).ravel()

    def at_each(modes: Array, x: Array, t: Array, p: Array) -> Array:
        return jax.lax.map(lambda point: at_one(point, p), (modes, x, t))

    padded = np.arange(_LOOKS) % len(t)
    found = kernel(("jacobians", system.key), lambda: at_each)(modes[padded], x[padded], t[padded], p)
    return np.asarray(found)[: len(t)]
