"""The derivatives of the state at chosen times, from the pieces of the arc in which those times lie."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.settings import is_traced
from sthybrid.base.times import rounding_of_time
from sthybrid.compiler.jets import Form, Jet
from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.buffers import Rows
from sthybrid.hybrid.engine.events import sensitivity
from sthybrid.hybrid.engine.events.branches import At, Branches
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.rows import StepRow, step_width
from sthybrid.numerics.polynomials import weights
from sthybrid.numerics.precision import Array

_BLOCK = 128  # readings in one call


class BranchedSteps(NamedTuple):
    """In a differentiated loop it takes the place of the buffer of pieces, and adds the branches of each."""

    steps: Rows
    branches: Rows

    @classmethod
    def empty(
        cls, system: System, count: int, moving: Callable[..., Array], fixed: Callable[..., Array]
    ) -> "BranchedSteps":
        """The two functions make an array that has derivatives, and one that has none."""
        steps = moving((count, step_width(system.size)), jnp.float64)
        branches = fixed((count, _width_of_branches(system)), jnp.float64)
        return cls(Rows(steps, jnp.zeros((), int)), Rows(branches, jnp.zeros((), int)))

    @property
    def has_room(self) -> Array:
        return self.steps.has_room

    def add_piece(self, piece: Array, counts: Array, at: At) -> "BranchedSteps":
        row = lax.stop_gradient(flat(at.branches))
        return BranchedSteps(self.steps.add(piece, counts), self.branches.add(row, counts))


def flat(b: Branches) -> Array:
    """All that a flow reads of the branches, as one row."""
    parts = [b.k, b.entered, b.surface, b.other, b.unheld[None]]
    return jnp.concatenate(parts) if any(map(is_traced, parts)) else np.concatenate(parts)


def _width_of_branches(system: System) -> int:
    return 4 * system.sizes.switches + 1


def _branches(row: Array) -> Branches:
    k, entered, surface, other = jnp.split(row[:-1], 4)
    return Branches.start(len(k))._replace(
        k=k, entered=entered, surface=surface, other=other, unheld=row[-1] != 0
    )


class Readings:
    """For each of some times, the row of a step and its branches."""

    def __init__(self, system: System, form: Form, times: Jet, t0: float) -> None:
        self._form = form
        self._system, self._times, self._t0 = system, times, t0
        self._order = np.argsort(times[0])
        self._rising = times[0, self._order]
        self._count = 0  # of the rising times, so many have their rows
        self._steps = np.full((*times.shape, step_width(system.size)), np.nan)
        self._branches = np.zeros((times.shape[1], _width_of_branches(system)))

    def add(self, steps: Jet, branches: np.ndarray) -> None:
        """A time at the end of a step waits for the next, which starts after any jumps there."""
        starts, ends = steps[0, :, 0], steps[0, :, 1]
        lasting = np.flatnonzero(ends > starts)
        limits = np.maximum.accumulate(ends[lasting] - rounding_of_time(ends[lasting], self._t0))
        if len(lasting):
            stop = max(self._count, int(np.searchsorted(self._rising, limits[-1])))
            rows = lasting[np.searchsorted(limits, self._rising[self._count : stop], side="right")]
            self._take(stop, steps[:, rows], branches[rows])

    def end_at(self, instant: Jet, branches: Branches) -> None:
        """All the times that are left are read from this row of an instant."""
        self._take(len(self._rising), instant[:, None], np.asarray(flat(branches)))

    def _take(self, stop: int, steps: Jet, branches: np.ndarray) -> None:
        places = self._order[self._count : stop]
        self._steps[:, places], self._branches[places], self._count = steps, branches, stop

    def states(self, p: Jet, p_varies: bool, peak: Array) -> Jet:
        """The state at each time. It is NaN for a time that has no row."""
        states = np.full((*self._times.shape, self._system.size), np.nan)
        for first in range(0, self._count, _BLOCK):
            places = self._order[first : min(first + _BLOCK, self._count)]
            padded = np.resize(places, _BLOCK)
            moving = {"steps": self._steps[:, padded], "times": self._times[:, padded]}
            if p_varies:
                moving["p"] = p
            fixed = self._branches[padded], p[0], peak, np.asarray(len(places))
            stage = lambda: partial(_states, self._system)
            parts, _ = self._form.through(("readings", self._system.key), stage, moving, *fixed)
            states[:, places] = np.array(parts)[:, : len(places)]
        return states


def _states(
    system: System, moving: dict[str, Array], branches: Array, p: Array, peak: Array, count: Array
) -> tuple[Array, None]:
    """The first `count` of a block."""

    def read(k: Array, states: Array) -> Array:
        pick = partial(lax.dynamic_index_in_dim, index=k, keepdims=False)
        step, time, own = jax.tree.map(pick, (moving["steps"], moving["times"], branches))
        state = _state(system, StepRow.of(step), _branches(own), time, moving.get("p", p), peak)
        return lax.dynamic_update_index_in_dim(states, state, k, 0)

    return lax.fori_loop(0, count, read, jnp.zeros((_BLOCK, system.size))), None


def _state(system: System, step: StepRow, branches: Branches, time: Array, p: Array, peak: Array) -> Array:
    """There are two ways to get its derivatives when the time moves against the step.

    With each order, the polynomial multiplies the error of the state by about NODES² over its length. The
    flow multiplies it by its Jacobian. So the flow is better, unless it is stiff and the step is long.
    """
    flows, length = system.flows, step.end - step.start
    share = jnp.where(length > 0, (time - step.start) / jnp.where(length > 0, length, 1.0), 0.0)

    def on_polynomial(share: Array) -> Array:
        increments = step.values - step.values[0]
        return step.values[0] + jnp.sum(weights(NODES, share, jnp)[:, None] * increments, axis=0)

    fixed = lax.stop_gradient(share)
    at = At(step.mode, branches, on_polynomial(fixed), step.start + fixed * length, p).for_flow
    frozen = lax.stop_gradient(at)
    sizes = jnp.maximum(peak, jnp.abs(frozen.x))
    response = flows.response(frozen.holding(flows), *frozen.point, sizes)
    is_stiff = jnp.any((length * response > NODES**2 * sizes) & (sizes > 0))
    return jnp.where(is_stiff, on_polynomial(share), sensitivity.state_at(flows, at, time))
