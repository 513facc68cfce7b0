"""One compiled loop for all the small models of one outline, so that a new formula does not wait for it.

The loop of `loop.py` is written as a program for a `LoopOutline`: the sizes of a system, without its
formulas or its wiring. The functions of `calls.py` are programs of their own, which are quick to compile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from sthybrid.base.settings import COLLOCATING_SOLVERS, IMPLICIT_SOLVERS
from sthybrid.compiler.kernels import Translated, as_program, remembered
from sthybrid.compiler.machine_code import Linked
from sthybrid.compiler.notice import compiling
from sthybrid.compiler.programs.assembly import MOST_WRITTEN
from sthybrid.compiler.programs.linking import linked_call
from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.buffers import Buffers, row_count
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.events.branches import At, Branches
from sthybrid.hybrid.engine.events.instants import Cases
from sthybrid.hybrid.engine.loop import Loop
from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import Firing, Sizes, System
from sthybrid.hybrid.engine.model.wiring import Wiring
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.steps.allowance import Allowance
from sthybrid.hybrid.engine.steps.collocation import Collocation, Posed
from sthybrid.hybrid.engine.steps.tableau import STAGES
from sthybrid.numerics.precision import Array

# Variables and event functions together. The time to compile the loop grows with both, and is XLA's here.
_LARGEST = 48
_LONGEST_SERIES = 30_000  # instructions. A longer one takes seconds to optimise, and must be asked for.
NO_PARAMETERS = np.zeros(0)  # the model's own programs hold them


class LoopOutline(NamedTuple):
    """All that the loop may read of a System. It calls the programs that `links` point to."""

    sizes: Sizes
    wiring: Wiring
    forms: dict[Callable[..., Any], tuple[Any, Any]]
    links: Array

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        assert _form_of(arguments) == _form_of(self.forms[function][0]), function.__name__
        return linked_call(self.links[list(self.forms).index(function)], arguments, self.forms[function][1])


@dataclass
class SharedLoop:
    """What stands for the compiled `Loop.advance` of one system. It calls the `functions`."""

    loop: Translated
    functions: Linked
    wiring: list[np.ndarray]
    speed: float = 0.0  # in passes a second, when it last ran

    def __call__(self, c: Carry, options: Options, budget: Array) -> tuple[Carry, Buffers]:
        _block, links = self.functions.block(np.asarray(options.p))  # which must outlive the call
        return self.loop.tree.unflatten(
            self.loop.code([*self.leaves(c, options, budget), links], self.functions.codes)
        )

    def leaves(self, c: Carry, options: Options, budget: Array) -> list[Any]:
        return jax.tree.leaves((c, options._replace(p=NO_PARAMETERS), budget)) + self.wiring


def shared_loop(
    system: System, solver: Any, automatic: bool, is_asked: bool, c: Carry, options: Options
) -> SharedLoop | None:
    """The loop for runs like this one, if the system is small. A whole number is an order of Taylor's method.

    One of Diffrax's must be known to be explicit, since the rest differentiate the flow.
    """
    if not isinstance(solver, str | int) or solver in IMPLICIT_SOLVERS:
        return None
    most = MOST_WRITTEN if is_asked else _LONGEST_SERIES
    key = "linked loop", system.key, solver, automatic, most
    return remembered(key, partial(_linked, system, solver, automatic, most, c, options))


def has_series(system: System, order: int, automatic: bool, is_asked: bool, p: np.ndarray) -> bool:
    """Whether the system is small, and all its functions are programs. No loop is compiled for that."""
    most = MOST_WRITTEN if is_asked else _LONGEST_SERIES

    @compiling()
    def is_written() -> bool:
        forms = _forms(system.sizes, system.conditions.exit_count, automatic, order)
        return _is_small(system, order, most) and _programs(system, forms, p, most) is not None

    return remembered(("has series", system.key, order, automatic, most), is_written)


def _is_small(system: System, solver: str | int, most: int) -> bool:
    if system.sizes.state + system.sizes.events > _LARGEST:
        return False
    if not isinstance(solver, int):
        return True
    # Even the series of a pendulum has about 2 order² instructions. So too many flows need not be traced.
    return not system.hides_pulses and 2 * solver**2 * len(set(system.flows.by_mode)) <= most


@compiling()
def _linked(
    system: System, solver: str | int, automatic: bool, most: int, c: Carry, options: Options
) -> SharedLoop | None:
    sizes, wiring, rows = system.sizes, system.wiring, row_count(system.size)
    if not _is_small(system, solver, most):
        return None
    forms = _forms(sizes, system.conditions.exit_count, automatic, solver)
    if (functions := _programs(system, forms, np.asarray(options.p), most)) is None:
        return None

    def advance(c: Carry, options: Options, budget: Array, wiring: Wiring, links: Array) -> Any:
        outline: Any = LoopOutline(sizes, wiring, forms, links)
        return Loop(outline, solver, automatic=automatic).advance(c, options, budget, rows, rows, lax.empty)

    fixed, links = jax.tree.leaves(wiring), np.zeros((len(functions), 2), int)
    key = "shared loop", tuple(sizes), tuple(array.shape for array in fixed), solver, automatic
    examples = c, options._replace(p=NO_PARAMETERS), np.asarray(0), wiring, links
    loop = remembered(key, partial(as_program, key, lambda: advance, examples, is_shared=True))
    if isinstance(loop, str):
        return None
    return SharedLoop(loop, Linked([own.code for own in functions]), fixed)


def _programs(system: System, forms: dict[Any, Any], p: np.ndarray, most: int) -> list[Translated] | None:
    def with_parameters(function: Callable[..., Any], arguments: tuple[Any, ...], p: Array) -> Any:
        at, *more = arguments
        return function(system, at._replace(p=p), *more)

    found = []
    for function, (arguments, results) in forms.items():
        own = {"order": len(results[0]), "most": most} if function is calls.series else {}
        key = (
            function.__name__,
            system.key if function is calls.landing else system.key_without_jumps,
            *own.values(),
        )
        build = partial(partial, with_parameters, partial(function, **own))
        program = remembered(key, partial(as_program, key, build, (arguments, p), is_linked=True))
        if isinstance(program, str):
            return None
        assert [place[1:] for place in program.code.program.results] == _form_of(results), function.__name__
        found.append(program)
    return found


def _form_of(tree: Any) -> list[Any]:
    return [(aval.shape, aval.dtype) for aval in map(jax.typeof, jax.tree.leaves(tree))]


def _forms(
    sizes: Sizes, exits: int, automatic: bool, solver: str | int
) -> dict[Callable[..., Any], tuple[Any, Any]]:
    """Examples of the arguments and the result of each call. Here p is empty."""
    x, real, whole, due = np.zeros(sizes.state), np.zeros(()), np.asarray(0), np.zeros(sizes.timers)
    watched, events, truth = np.zeros(sizes.watched), np.zeros(sizes.events), np.asarray(False)
    rows = lambda array, count=NODES + 1: np.stack([array] * count)
    cases = partial(rows, count=len(Cases._fields))
    at = At(whole, Branches.start(sizes.switches), x, real, np.zeros(0), due)
    forms: dict[Callable[..., Any], tuple[Any, Any]] = {
        calls.velocity: ((at.for_flow,), x),
        calls.along: ((at._replace(x=rows(x), t=rows(real)), rows(x)), (rows(events), rows(events), truth)),
        calls.truths: (
            (at._replace(branches=None), cases(watched), cases(watched)),
            (cases(np.zeros(exits, bool)), cases(truth)),
        ),
    }
    if isinstance(solver, int):  # it comes first, since it is the likeliest to be unfit
        forms = {calls.series: ((at.for_flow, real), (rows(x, solver), x, truth)), **forms}
    elif solver in COLLOCATING_SOLVERS:
        del forms[calls.velocity]
        posed = Posed(real, x, real, rows(x, STAGES), Allowance(x, real, real, truth), x, x)
        found = Collocation(rows(x, NODES), x, x, real, whole, truth, real)
        solve: Callable[..., Collocation] = calls.by_newton if solver == "radau" else calls.by_picard
        forms = {solve: ((at.for_flow, posed), found), **forms}
        forms[calls.magnitude] = (at.for_flow,), x
    elif automatic or sizes.has_events:
        forms[calls.magnitude] = (at.for_flow,), x
    if automatic:
        forms[calls.response] = (at.for_flow, x), x
    if sizes.has_events:
        forms[calls.events] = (at,), events
    if sizes.switches:
        forms[calls.settled] = (at, x, real), (at.branches, np.zeros((2, sizes.switches)))
    if sizes.may_slide:
        forms[calls.onto_surfaces] = (at.for_flow,), x
    if sizes.has_exits:
        firing = Firing(whole, np.zeros(2), real, watched, watched)
        forms[calls.landing] = (at, firing, x), calls.Landing(x, due, watched != 0, watched)
    return forms
