"""Which solver takes the steps of a run. Only the model and the settings decide that, never the clock."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from sthybrid.base.settings import without_series
from sthybrid.compiler.kernels import kernel
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.buffers import Buffers, row_count
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.loop import Loop
from sthybrid.hybrid.engine.model.shared import SharedLoop, shared_loop
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.monitors import stiffness
from sthybrid.hybrid.engine.options import RUNNING, Options
from sthybrid.hybrid.engine.steps.taylor import order_for
from sthybrid.numerics.keys import fingerprint

# This many explicit steps still to come take about as long as compiling another solver.
_WORTH_CHANGING = 100_000
# Where there is no series, another solver makes this many passes. If the series is soon lost again, it makes
# twice as many the next time.
_FIRST_STINT = 32
_FIRST_REVIEW, _CHEAPER = 2000, 4  # passes, and how many times less those of Taylor's method cost


class Solvers:
    """`solver` is the one in use. Taylor's method hands over where it has no series, or the flow is stiff."""

    def __init__(
        self, automaton: Automaton, system: System, c: Carry, options: Options, earlier: Any = None
    ) -> None:
        """`earlier` has the steps of each solver in a run that this one continues."""
        self._system, self._options, self._example = system, options, c
        self._automatic, self._is_asked = not automaton.conduct.has_own_atol, "solver" in automaton.spec.given
        self.solver = self._explicit = automaton.settings["solver"]
        self._steps: dict[str, int] = dict(earlier or {})
        self._stint, self._since = _FIRST_STINT // 2, -np.inf  # the pass at which the solver last changed
        self._may_change = self.solver == "taylor"
        # The automata of a tracking problem take few steps, of a long formula. A series would not repay that.
        if self.solver == "taylor" and not (self._automatic or self._is_asked):
            self.solver = self._explicit = without_series(self.solver)

    @cached_property
    def shared(self) -> SharedLoop | None:
        """The loop of the present solver, if the system is small enough to share one."""
        rest = self._automatic, self._is_asked, self._example, self._options
        if self.solver == "taylor":
            if (found := shared_loop(self._system, order_for(float(self._options.rtol)), *rest)) is not None:
                return found
            self.solver = self._explicit = without_series(self.solver)
        return shared_loop(self._system, self.solver, *rest)

    @cached_property
    def loop(self) -> Callable[[Carry, Options, np.ndarray], tuple[Carry, Buffers]]:
        """The compiled `Loop.advance` of the present solver."""
        if self.shared is not None:
            return self.shared
        system, solver, automatic = self._system, self.solver, self._automatic
        rows = row_count(system.size)
        build = lambda: partial(Loop(system, solver, automatic=automatic).advance, pieces=rows, jumps=rows)
        compiled = kernel(("loop", system.key, fingerprint(solver), automatic), build)
        return lambda *arguments: jax.tree.map(np.asarray, compiled(*arguments))

    def steps(self, c: Carry) -> dict[str, int]:
        """How many each solver has taken."""
        name = self.solver if isinstance(self.solver, str) else _name(self.solver)
        own = int(c.effort.steps) - sum(count for other, count in self._steps.items() if other != name)
        return {other: count for other, count in (self._steps | {name: own}).items() if count}

    @property
    def first_review(self) -> int:
        """After how many passes the host looks at the run. Counting seconds would let the machine decide."""
        return _FIRST_REVIEW * (_CHEAPER if self.solver == "taylor" else 1)

    def passes_left(self, c: Carry) -> float:
        """Until the series is to be tried again."""
        stands_in = self._explicit == "taylor" and self.solver == without_series("taylor")
        return self._since + self._stint - c.passes if stands_in else np.inf

    def without_series(self, c: Carry) -> Carry:
        """The carry for the solver that stands in, where the loop has found no series."""
        self._stint = 2 * self._stint if c.passes - self._since < self._stint else _FIRST_STINT
        return self._changed(c, without_series(self.solver))._replace(status=np.asarray(RUNNING))

    def with_series(self, c: Carry) -> Carry:
        return self._changed(c, self._explicit)

    def reviewed(self, c: Carry, stretch: stiffness.RecentWork) -> Carry | None:
        """The carry for another solver, if the flow has become stiff or has ceased to be."""
        system, p = self._system, np.asarray(self._options.p)
        if self.is_implicit:
            return self._changed(c, self._explicit) if stiffness.has_passed(system, c, p, stretch) else None
        is_far = self._options.t_end - c.t > _WORTH_CHANGING * stretch.step
        if not (self._may_change and is_far and stiffness.holds_back(system, c, p, stretch)):
            return None
        return self._changed(c, stiffness.IMPLICIT_SOLVER)

    @property
    def is_implicit(self) -> bool:
        """Whether the run has changed to the implicit solver by itself."""
        return self._may_change and self.solver == stiffness.IMPLICIT_SOLVER

    def _changed(self, c: Carry, solver: str) -> Carry:
        self._steps, self.solver, self._since = self.steps(c), solver, c.passes
        for name in ("shared", "loop"):
            vars(self).pop(name, None)
        return c._replace(stepper=c.stepper.for_solver(self.is_implicit, float(self._options.rtol)))


def _name(solver: Any) -> str:
    return (solver if isinstance(solver, type) else type(solver)).__name__.lower()
