"""Which solver takes the steps of a run. Only the model and the settings decide that, never the clock."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import jax
import numpy as np

from sthybrid.base.settings import IMPLICIT_SOLVERS, without_series
from sthybrid.compiler.kernels import kernel
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.buffers import Buffers, row_count
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.loop import Loop
from sthybrid.hybrid.engine.model.shared import SharedLoop, shared_loop
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.monitors.stiffness import Rival, implicit_price
from sthybrid.hybrid.engine.options import RUNNING, Options
from sthybrid.hybrid.engine.steps.control import UNRESTRAINED
from sthybrid.hybrid.engine.steps.taylor import order_for
from sthybrid.numerics.keys import fingerprint

# Where there is no series, another solver makes this many passes. If the series is soon lost again, it makes
# twice as many the next time.
_FIRST_STINT = 32
_FIRST_REVIEW, _CHEAPER = 2000, 4  # passes, and how many times less those of Taylor's method cost
# The explicit steps that the other kind of solver must have saved before it takes over. A run goes back only
# for a saving that repays the two changes. Each number grows when a change turns out to have been a mistake.
_UNTIL_IMPLICIT, _UNTIL_EXPLICIT, _CAUTION = 16, 400, 4
_MANY_OPERATIONS = 200  # in a flow
_LONGER_AT_ONCE = 16  # the first implicit step, over the last explicit one
_FAIR_TRIAL = 24  # implicit steps, in which they can grow to their own length
_LOW_ORDER_STEP = 0.1  # time constants, at most


class Solvers:
    """`solver` is the one in use. Taylor's method hands over where it has no series, or the flow is stiff."""

    def __init__(
        self,
        automaton: Automaton,
        system: System,
        c: Carry,
        options: Options,
        earlier: Mapping[str, int] | None = None,
    ) -> None:
        """`earlier` has the steps of each solver in a run that this one continues."""
        self._system, self._options, self._example = system, options, c
        self._automatic, self._is_asked = not automaton.conduct.has_own_atol, "solver" in automaton.spec.given
        self.solver = self._explicit = automaton.settings["solver"]
        self._steps = dict(earlier or {})
        self._stint, self._since = _FIRST_STINT // 2, -np.inf  # the pass at which the solver last changed
        self._may_change = self.solver == "taylor"
        self.restraint = UNRESTRAINED
        self._until_implicit: float = _UNTIL_IMPLICIT
        self._until_explicit: float = _UNTIL_EXPLICIT
        # The automata of a tracking problem take few steps, of a long formula. A series would not repay that.
        if self.solver == "taylor" and not (self._automatic or self._is_asked):
            self.solver = self._explicit = without_series(self.solver)

    @cached_property
    def shared(self) -> SharedLoop | None:
        """The loop of the present solver, if the system is small enough to share one."""
        self._look_for_series()
        return self._shared(self._method)

    @property
    def _method(self) -> object:
        """The solver as a `Loop` takes it."""
        return order_for(float(self._options.rtol)) if self.solver == "taylor" else self.solver

    def _look_for_series(self) -> None:
        if self.solver == "taylor" and not self._has_series():
            self._forgo_series()

    def _has_series(self) -> bool:
        return self._shared(self._method) is not None

    def _forgo_series(self) -> None:
        self.solver = self._explicit = "picard" if _is_large(self._system) else without_series(self.solver)

    def _shared(self, solver: object) -> SharedLoop | None:
        example = self._prepared(self._example)
        return shared_loop(self._system, solver, self._automatic, self._is_asked, example, self._options)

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

    def prepared(self, c: Carry) -> Carry:
        """A carry that the present solver has not yet moved, with what that solver needs."""
        self._look_for_series()
        return self._prepared(c)

    def _prepared(self, c: Carry) -> Carry:
        rival = Rival.start()
        if self._may_change and self.solver == "radau":
            rival = Rival.start(max(self._until_explicit, _FAIR_TRIAL * self._price), self._price)
        elif self._may_change:
            rival = Rival.start(self._until_implicit)
        return c._replace(stepper=c.stepper.for_solver(self.solver, rival, self.restraint))

    def steps(self, c: Carry) -> dict[str, int]:
        """How many each solver has taken."""
        name = self.solver if isinstance(self.solver, str) else _name(self.solver)
        own = int(c.effort.steps) - sum(count for other, count in self._steps.items() if other != name)
        return {other: count for other, count in (self._steps | {name: own}).items() if count}

    @property
    def first_review(self) -> int:
        """After how many passes the host looks at the run. Counting seconds would let the machine decide."""
        return _FIRST_REVIEW * (_CHEAPER if self.solver == "taylor" else 1)

    def passes_worth(self, explicit_passes: int) -> int:
        """How many passes of the present solver take about as long as these."""
        price = self._price if self.solver == "radau" else 1
        return max(1, int(explicit_passes / price))

    def passes_left(self, c: Carry) -> float:
        """Until the series is to be tried again."""
        stands_in = self._explicit == "taylor" and self.solver == without_series("taylor")
        return self._since + self._stint - c.passes if stands_in else np.inf

    def is_held_back(self, c: Carry, step: float) -> bool:
        """Whether stiffness keeps the steps this short, under an explicit solver that the user has named."""
        rival = c.stepper.rival
        if self._may_change or self.solver in ("radau", *IMPLICIT_SOLVERS):
            return False
        # A solver of low order shows the signs of stiffness on any flow, but its steps are far shorter.
        spans_fastest = step * c.stepper.rounding.rate > _LOW_ORDER_STEP
        return bool(spans_fastest and rival.total - rival.least > _UNTIL_IMPLICIT)

    def with_series(self, c: Carry) -> Carry:
        """Taylor's method goes on counting the signs of stiffness that its stand-in has seen."""
        return self._same_rival(c, self._explicit)

    def handed_over(self, c: Carry) -> Carry:
        """The carry to go on with, where the loop has stopped to ask for another solver."""
        c = c._replace(status=np.asarray(RUNNING))
        if not c.stepper.rival.is_ahead:
            self._stint = 2 * self._stint if c.passes - self._since < self._stint else _FIRST_STINT
            return self._same_rival(c, without_series(self.solver))
        if self.solver == "radau":
            return self._to_explicit(c)
        return self._to_implicit(c)

    def _to_implicit(self, c: Carry) -> Carry:
        # A dear step is tried only once the explicit ones have cost as much as a few of them.
        self._until_implicit = max(self._until_implicit, _CAUTION * self._price)
        if self._until_implicit > c.stepper.rival.patience:
            rival = c.stepper.rival._replace(patience=np.asarray(self._until_implicit))
            if not rival.is_ahead:
                return c._replace(stepper=c.stepper._replace(rival=rival))
        return self._changed(c._replace(h=np.asarray(_LONGER_AT_ONCE * c.h)), "radau")

    def _to_explicit(self, c: Carry) -> Carry:
        has_paid = c.stepper.rival.total < 0
        if has_paid:  # so the stiffness may well return
            self._until_explicit = _CAUTION * float(c.stepper.rival.patience)
        else:
            self._until_implicit = _CAUTION * max(self._until_implicit, float(c.stepper.rival.patience))
        return self._changed(c, self._explicit)

    @cached_property
    def _price(self) -> float:
        return implicit_price(self._system, self._explicit == "taylor")

    def _same_rival(self, c: Carry, solver: str) -> Carry:
        changed = self._changed(c, solver)
        return changed._replace(stepper=changed.stepper._replace(rival=c.stepper.rival))

    def _changed(self, c: Carry, solver: str) -> Carry:
        self._steps, self.solver, self._since = self.steps(c), solver, c.passes
        for name in ("shared", "loop"):
            vars(self).pop(name, None)
        return self.prepared(c)


def _is_large(system: System) -> bool:
    """Whether a step's time goes into the flow and into arrays, so that few and wide operations pay."""
    return system.flows.operations > _MANY_OPERATIONS


def _name(solver: object) -> str:
    return (solver if isinstance(solver, type) else type(solver)).__name__.lower()
