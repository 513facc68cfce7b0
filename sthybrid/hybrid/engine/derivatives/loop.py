"""The compiled loop with derivatives. It holds the model's functions, and so serves one system only."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.compiler.jets import Form, Jet
from sthybrid.compiler.programs.assembly import Unfit
from sthybrid.hybrid.engine.buffers import row_count
from sthybrid.hybrid.engine.carry import CLOCK, STATE, Carry
from sthybrid.hybrid.engine.derivatives.readings import BranchedSteps
from sthybrid.hybrid.engine.loop import Loop
from sthybrid.hybrid.engine.model.shared import has_series
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.solvers import Solvers
from sthybrid.hybrid.engine.steps.taylor import order_for
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array
from sthybrid.numerics.withholding import blank_like

OPTIONS = ("p", "t0", "t_end")  # those that may have derivatives
# Radau's method guesses each step from the last. If its derivatives were dropped between two calls, the last
# digits of the result would depend on the clock.
_GUESS = "guess"


class Chunk(NamedTuple):
    """What one call of the loop gives."""

    carry: Carry
    fields: dict[str, Jet]  # of that carry
    steps: Jet
    branches: np.ndarray  # of each step
    jumps: Jet
    passes: Array


class DifferentiatingSolvers(Solvers):
    """They are chosen as in a plain run, but none of that run's loops is compiled."""

    def _has_series(self) -> bool:
        order, p = order_for(float(self._options.rtol)), np.asarray(self._options.p)
        return has_series(self._system, order, self._automatic, self._is_asked, p)

    def advanced(self, form: Form, c: Carry, budget: Array, moving: Mapping[str, Jet]) -> Chunk:
        """`Loop.advance` of the present solver. `moving` has the fields and options that have derivatives."""
        if not (self.solver == "taylor" and form.is_wide):
            with contextlib.suppress(Unfit):
                return self._advanced(form, c, budget, dict(moving))
        # With so many derivatives, the series is too long.
        self._forgo_series()
        return self._advanced(form, self.prepared(c), budget, dict(moving))

    def _advanced(self, form: Form, c: Carry, budget: Array, moving: dict[str, Jet]) -> Chunk:
        if c.stepper.last is None:
            moving.pop(_GUESS, None)
        else:
            moving.setdefault(_GUESS, form.constant(np.asarray(c.stepper.last.terms)))
        system, method, automatic = self._system, self._method, self._automatic
        parts, (c, branches, step_count, jump_count, passes) = form.through(
            ("loop", system.key, fingerprint(method), automatic),
            lambda: partial(_stage, system, Loop(system, method, automatic=automatic, traced=True), form),
            moving,
            c,
            self._options,
            budget,
            needs_program=self.solver == "taylor",
        )
        fields, steps, jumps = zip(*parts, strict=True)
        return Chunk(
            c,
            {name: np.array([part[name] for part in fields]) for name in fields[0]},
            np.array([part[:step_count] for part in steps]),
            branches[:step_count],
            np.array([part[:jump_count] for part in jumps]),
            passes,
        )


def _stage(
    system: System,
    loop: Loop,
    form: Form,
    moving: dict[str, Array],
    c: Carry,
    options: Options,
    budget: Array,
) -> tuple[tuple[dict[str, Array], Array, Array], tuple[Carry, Array, Array, Array, Array]]:
    def among(names: Sequence[str]) -> dict[str, Any]:
        return {name: moving[name] for name in names if name in moving}

    c = c._replace(**among((*STATE, *CLOCK)))
    if c.stepper.last is not None:
        c = c._replace(stepper=c.stepper._replace(last=c.stepper.last._replace(terms=moving[_GUESS])))
    rows = row_count(system.size * form.width)
    # Older JAX takes an empty array to differ from one direction to the next.
    allocate: Callable[..., Array] = jnp.zeros if form.is_wide else lax.empty
    new = lambda shape, dtype: blank_like(allocate(shape, dtype), moving["x"])
    pieces = BranchedSteps.empty(system, rows, new, allocate)
    c, buffers = loop.advance(c, options._replace(**among(OPTIONS)), budget, rows, rows, new, pieces)
    fields = {name: getattr(c, name) for name in (*STATE, *CLOCK)}
    if c.stepper.last is not None:
        fields[_GUESS] = c.stepper.last.terms
    steps, branches = cast(BranchedSteps, buffers.pieces)
    jumps = buffers.jumps
    return (fields, steps.rows, jumps.rows), (c, branches.rows, steps.used, jumps.used, buffers.passes)
