"""Maximising along the sampled arc."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sthybrid.numerics.maximise import Maxima, Panels, maximise
from sthybrid.numerics.precision import Array
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.guides import guides_of


class SearchPoints(NamedTuple):
    """Points at tau (nodes, panels) into the intervals k (panels,). x, v and t have one row a point."""

    k: np.ndarray
    tau: np.ndarray
    x: np.ndarray
    v: np.ndarray
    t: np.ndarray

    @classmethod
    def on(cls, table: Samples, k: np.ndarray, tau: np.ndarray) -> "SearchPoints":
        v = np.tile(table.v[k], (len(tau), 1))
        x = table.x[k] + table.v[k] * tau[..., None]
        return cls(k, tau, x.reshape(v.shape), v, (table.t[k] + tau).ravel())


Measure = Callable[[SearchPoints], tuple[Sequence[Array], Sequence[Array]]]


def search(setup: Setup, table: Samples, measure: Measure, panels: Panels, **options: Any) -> Maxima:
    """The maxima on each interval of the functions that `measure` gives, with their tolerances."""
    guides = guides_of(setup.objective)
    count = 0

    def evaluate(k: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal count
        # Panels without width are single points, which may be costly.
        points = SearchPoints.on(table, k, tau[:1] if np.array_equal(tau[0], tau[-1]) else tau)
        values, tolerances = measure(points)
        count = len(values)
        if guides is not None:
            more, slack = guides(points.x, points.t, setup.numbers.p)
            values, tolerances = [*values, *more], [*tolerances, *slack]
        stacks = (np.array([f.reshape(points.tau.shape) for f in part]) for part in (values, tolerances))
        first, second = (np.broadcast_to(stack, (len(values), *tau.shape)) for stack in stacks)
        return first, second

    finest = 4 * np.spacing(np.abs(table.t) + table.step)
    return maximise(evaluate, panels, finest, **options).of(slice(count))
