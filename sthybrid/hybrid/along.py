"""Functions along a recorded arc, and the search for their worst points."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.compiler.kernels import kernel
from sthybrid.core.arc import Record
from sthybrid.core.pieces import NODES
from sthybrid.core.scenes import Scene
from sthybrid.hybrid.automaton import Automaton, Function
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.wiring import distinct
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.maximise import Maxima, Panels, maximise
from sthybrid.numerics.polynomials import fit_error, interpolate, to_derivative
from sthybrid.numerics.precision import EPS, Array
from sthybrid.numerics.tracing.features import Reading
from sthybrid.numerics.tracing.functions import trace
from sthybrid.numerics.tracing.guides import guides
from sthybrid.numerics.tracing.jaxprs import walk
from sthybrid.numerics.tracing.rounding import Rounded, given, propagate
from sthybrid.numerics.tracing.terms import arguments
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun

_UNIT = 16 * EPS  # a change within this many rounding errors is no change
_BLOCK = 256
_MOST_GUIDES = 256
_PANELS_A_STEP, _SPARE_PANELS = 256, 200_000  # the budget of a search
FINEST = 1e-9  # of a solver step


class Points(NamedTuple):
    """One row a point. The velocity counts only where the state `slides`."""

    mode: np.ndarray
    t: np.ndarray
    x: np.ndarray
    slides: np.ndarray
    velocity: np.ndarray
    velocity_error: np.ndarray

    @classmethod
    def exact(cls, mode: np.ndarray, t: np.ndarray, x: np.ndarray) -> "Points":
        return cls(mode, t, x, 0 * t, 0 * x, 0 * x)


class Seen(NamedTuple):
    """Some panels of a search, along the last axis."""

    steps: np.ndarray
    fractions: np.ndarray  # (nodes, panels)
    values: np.ndarray  # (rows, nodes, panels)
    tolerances: np.ndarray


class ArcSteps:
    """The solver steps of an arc, in order. With `instants`, a flow of no length is a step too."""

    def __init__(self, record: Record, sliding: np.ndarray | None, *, instants: bool) -> None:
        pieces = record.dense()
        wanted = np.arange(len(record.modes) if instants else 0)
        bare = np.setdiff1d(wanted, pieces.flow)  # the flows that have no step
        flow = np.append(pieces.flow, bare)
        order = np.argsort(flow, kind="stable")
        self.flow = flow[order]
        self.modes = record.modes[flow[order]]
        self.start, self.end = (
            np.append(ends, record.times[bare])[order] for ends in (pieces.start, pieces.end)
        )
        self.values = np.concatenate([pieces.values, np.repeat(record.starts[bare, None], NODES, 1)])[order]
        inside = np.searchsorted(np.ravel(() if sliding is None else sliding), (self.start + self.end) / 2)
        self._slides = (inside % 2 == 1) & (self.end > self.start)

    def __len__(self) -> int:
        return len(self.flow)

    def points(self, k: np.ndarray, fractions: np.ndarray) -> Points:
        """At these fractions, shaped (nodes, steps), of the steps k."""
        values = self.values[k]
        length = (self.end - self.start)[k]
        t = self.start[k] + fractions * length
        rows = lambda a: np.tile(a, (len(fractions), *[1] * (a.ndim - 1)))
        on = lambda values: interpolate(values, fractions.T).swapaxes(0, 1).reshape(t.size, -1)
        found = Points.exact(rows(self.modes[k]), t.ravel(), on(values))
        if not (slides := self._slides[k]).any():
            return found
        # While the state slides, the flow as written is not its velocity. The slope of the arc is, and
        # differentiating a polynomial magnifies its error by at most twice the square of its degree.
        by_node = values.swapaxes(0, 1)
        length = np.where(slides, length, np.inf)[:, None]
        slopes = to_derivative(NODES) @ (values - values[:, :1]) / length[:, None]
        errors = 2 * NODES**2 * (fit_error(by_node) + EPS * np.abs(by_node).max(axis=0)) / length
        return found._replace(slides=rows(slides * 1.0), velocity=on(slopes), velocity_error=rows(errors))


def traced_along(
    automaton: Automaton, functions: Sequence[Function], what: str, count: int = 0
) -> list[ClosedJaxpr]:
    """The trace of a function for each mode, which may call `der`. Each takes a scene and `count` numbers.

    A trace takes (z, t, q). z is the state, and then the velocity that `der` follows while the state slides.
    q is the parameters, the numbers, and 1 if it does slide.
    """
    layout, parameters = automaton.spec.layout, automaton.spec.parameter_layout
    system = System.of(automaton)  # its flows are those of the run, whatever has changed since
    follows_flow = False

    def flat(mode: int, z: Array, t: Array, q: Array) -> Array:
        p = parameters.unflatten(q[: parameters.size])

        def flow(x: Any, t: Array) -> Any:
            nonlocal follows_flow
            follows_flow = True
            at = jnp.asarray(layout.flatten(x, "der")), t, system.with_timers(q[: parameters.size])
            (written,) = jaxpr_as_fun(system.traces.flows[mode])(*at)
            return layout.unflatten(jnp.where(q[-1] > 0, z[layout.size :], written))

        scene = Scene(layout.unflatten(z[: layout.size]), t, lambda x: p, flow, is_claim=True)
        return functions[mode](scene, q[parameters.size : -1])

    traces: list[ClosedJaxpr] = []
    for mode, function in enumerate(functions):
        if traces and function is functions[0] and not follows_flow:
            traces.append(traces[0])
        else:
            shapes = (2 * layout.size,), (), (parameters.size + count + 1,)
            traces.append(trace(partial(flat, mode), what, *shapes, unfolds=True))
    return traces


class Probe:
    """A vector for each mode, as for `traced_along`, with a tolerance for the rounding of each entry.

    The `numbers` may change without compiling anything.
    """

    def __init__(
        self, automaton: Automaton, functions: Sequence[Function], what: str, numbers: Sequence[float] = ()
    ) -> None:
        self._p = np.append(automaton.spec.p, numbers)
        traces = traced_along(automaton, functions, what, len(numbers))
        self._rows = traces[0].out_avals[0].size
        self._compiled = kernel(("probe", fingerprint(*traces)), lambda: partial(_on_block, traces))

    def __call__(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Values and tolerances, each shaped (rows, points). Rows that only guide a search come last."""
        count = len(points.t)
        z = np.hstack([points.x, points.velocity])
        sizes = np.abs(z) + np.hstack([0 * points.x, points.velocity_error]) / _UNIT
        columns = points.mode.astype(np.int32), z, sizes, points.t, points.slides
        blocks = np.minimum(np.arange(-(-count // _BLOCK) * _BLOCK), count - 1).reshape(-1, _BLOCK)
        found = np.concatenate([self._compiled([part[rows] for part in columns], self._p) for rows in blocks])
        return found[:count, 0].T, found[:count, 1].T

    def search(
        self,
        row: int,
        points: Callable[..., Points],
        count: int,
        observe: Callable[[Seen], None] = lambda seen: None,
    ) -> Maxima:
        """The maximum of one row over `count` steps, and a lower bound on each. `points` as in `ArcSteps`."""

        def evaluate(k: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = [part.reshape(-1, *fractions.shape) for part in self(points(k, fractions))]
            observe(Seen(k, fractions, *found))
            values, tolerances = (np.concatenate([part[row, None], part[self._rows :]]) for part in found)
            return values, tolerances

        budget = _SPARE_PANELS + _PANELS_A_STEP * count
        panels = Panels.covering(np.ones(count), 1.0)
        return maximise(evaluate, panels, np.full(count, FINEST), budget=budget, overall=True).of(slice(1))


def _on_block(traces: list[ClosedJaxpr], columns: list[Array], p: Array) -> Array:
    kept, numbers = distinct(traces)

    def one(row: list[Array]) -> Array:
        mode, z, sizes, t, slides = row
        found = [_measured(traced, Rounded(z, sizes), t, jnp.append(p, slides)) for traced in kept]
        longest = max(part.shape[1] for part in found)
        padded = [jnp.pad(part, ((0, 0), (0, longest - part.shape[1]))) for part in found]
        return padded[0] if len(padded) == 1 else jnp.stack(padded)[numbers][mode]

    return jax.lax.map(one, columns)


def _measured(traced: ClosedJaxpr, z: Rounded, t: Array, q: Array) -> Array:
    """The values above their tolerances."""

    def read(*point: Array) -> Reading:
        (reading := Reading()).read(traced, arguments(*map(Rounded, point)))
        return reading

    (result,) = walk(traced, [z, given(t), given(q)], propagate, Rounded)
    values = result.value
    tolerances = _UNIT * result.bound
    more = guides(read, _MOST_GUIDES, z.value, t, q)
    return jnp.stack([jnp.concatenate(pair) for pair in zip((values, tolerances), more, strict=True)])
