"""Looking for a kink at which a function bends the wrong way, as the smaller of two quadratics does.

The Hessian of such a function is positive definite wherever it exists, and a run may never come near the
kink. So lines through the start are searched for switches, and the slopes on their two sides are compared.
"""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.compiler.kernels import kernel, remembered
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.held import Held
from sthybrid.numerics.tracing.rounding import with_magnitude
from sthybrid.numerics.unstable import jaxpr_as_fun
from sthybrid.tracking.problem import PointFunction

_LINES, _TIMES = 8, 9  # in more than one variable; and over the run
_DISTANCES = 2.0 ** np.arange(-10, 31)  # along each half of a line, in units of 1 + |x|
_HALVINGS = 52
_NOTICEABLE = 1e-9  # a jump in the value or a fall in the slope, as a share of the terms that make it up


class Kink(NamedTuple):
    x: np.ndarray
    t: float
    entry: int  # of the function's result


def concave_kink(
    key: Hashable, function: PointFunction, x: np.ndarray, span: tuple[float, float], p: np.ndarray
) -> Kink | None:
    """The earliest that is found in `function(x, t, p)`, which `key` determines and which may be a vector."""
    switches = remembered(("kinks", key), lambda: Held(jax.make_jaxpr(function)(x, 0.0 * x[0], p), [], False))
    if not switches.traits.reads_state.any():
        return None
    search = kernel(("concave", key), lambda: partial(_on_lines, switches, function))
    points, times, entries = map(np.asarray, search(x, np.array(span, float), p))
    found = np.flatnonzero(np.isfinite(points).all(axis=1))
    if not len(found):
        return None
    first = found[0]
    return Kink(points[first], float(times[first]), int(entries[first]))


def has_concave_kink(function: PointFunction, x: Array, span: Array, p: Array) -> Array:
    """Whether `concave_kink` finds one, for traced code."""
    x, span, p = lax.stop_gradient((x, span, p))
    switches = Held(jax.make_jaxpr(function)(x, span[0], p), [], False)
    return jnp.any(jnp.all(jnp.isfinite(_on_lines(switches, function, x, span, p)[0]), axis=1))


def _on_lines(switches: Held, function: PointFunction, x: Array, span: Array, p: Array) -> tuple[Array, ...]:
    """For each line, the fields of its `Kink`. The point is not finite if there is none."""
    shares = np.repeat(np.linspace(0, 1, _TIMES), _LINES if len(x) > 1 else 1)
    times = span[0] + shares * (span[1] - span[0])
    ways = np.random.default_rng(0).normal(size=(len(times), len(x))) * (1 + jnp.abs(x))
    places, entries = lax.map(lambda row: _on_line(switches, function, x, row[0], row[1], p), (ways, times))
    return x + places[:, None] * ways, times, entries


def _on_line(
    switches: Held, function: PointFunction, x: Array, way: Array, t: Array, p: Array
) -> tuple[Array, Array]:
    """The s nearest to 0 at which x + s way has such a kink, or inf; and the entry that has it."""
    free = np.ones(switches.count, bool)
    weights = np.random.default_rng(0).uniform(1, 2, switches.count)
    ends = jnp.concatenate([-_DISTANCES[::-1], _DISTANCES])

    def branch(s: Array) -> Array:
        """One number for all the switches."""
        return jnp.nansum(weights * jaxpr_as_fun(switches.branches)(x + s * way, t, p, 0.0 * free, free)[0])

    def examined(low: Array, high: Array, first: Array) -> tuple[Array, Array]:
        def halved(_: Array, ends: Array) -> Array:
            middle = ends[0] / 2 + ends[1] / 2
            return jnp.where((branch(middle) == first) == np.array([True, False]), middle, ends)

        ends = lax.fori_loop(0, _HALVINGS, halved, jnp.stack([low, high]))
        along = lambda y, way: jax.jvp(lambda y: jnp.ravel(function(y, t, p)), (y,), (way,))
        (values, slopes), sizes = lax.map(lambda s: with_magnitude(along)(x + s * way, way), ends)
        step, fall = (_NOTICEABLE * jnp.sum(size, axis=0) for size in sizes)
        step += 2 * (ends[1] - ends[0]) * jnp.sum(jnp.abs(slopes), axis=0)
        is_wrong = (slopes[0] - slopes[1] > fall) | (jnp.abs(values[1] - values[0]) > step)
        is_wrong &= jnp.isfinite(values[0] + values[1])
        return jnp.where(jnp.any(is_wrong), ends[0], np.inf), jnp.argmax(is_wrong)

    def segment(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        first = branch(ends[k])
        new = lax.cond(
            first != branch(ends[k + 1]), lambda: examined(ends[k], ends[k + 1], first), lambda: found
        )
        return jax.tree.map(lambda a, b: jnp.where(jnp.abs(new[0]) < jnp.abs(found[0]), a, b), new, found)

    return lax.fori_loop(0, len(ends) - 1, segment, (jnp.asarray(np.inf), jnp.zeros((), int)))
