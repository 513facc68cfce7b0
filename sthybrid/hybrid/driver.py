"""How an automaton runs, and what describes its run."""

from collections.abc import Mapping, Sequence

from sthybrid.core import resumption
from sthybrid.core.arc import Arc
from sthybrid.core.axes import Axis
from sthybrid.core.driver import Candidate, Driver, ModelParts
from sthybrid.core.run import Progress
from sthybrid.core.sweeper import Sweeper
from sthybrid.hybrid.automaton import Automaton, Function
from sthybrid.hybrid.engine.claims.formulas import traces_of
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.resuming import continued, restored
from sthybrid.hybrid.engine.run import run_until
from sthybrid.hybrid.engine.traced import needs_tracing, run_traced
from sthybrid.hybrid.outputs import check_outputs
from sthybrid.hybrid.result import Result
from sthybrid.numerics.interrupts import deferred_interrupt
from sthybrid.numerics.keys import Key, fingerprint
from sthybrid.numerics.precision import float64


class AutomatonDriver(Driver[Automaton, Result]):
    title = "automaton"

    def run(self, model: Automaton, progress: Progress | None) -> Result | tuple[object, ...]:
        check_outputs(model)
        system = System.of(model)
        if needs_tracing(model, system):
            return run_traced(model, system)
        with deferred_interrupt(progress) as interrupted:
            return run_until(model, interrupted)

    @float64
    def resumed(self, result: Result, changes: dict[str, object], progress: Progress | None) -> Result:
        state = changes.pop("state", None)
        mode = changes.pop("mode", None)
        model = resumption.changed(result.model, result, changes)
        resumption.refuse_zeno(result)
        check_outputs(model)
        result = restored(result) or resumption.repeated(result)
        mode = result.mode if mode is None else model.replace(mode=mode).settings["mode"]
        x = model.spec.layout.flatten(resumption.moved(model, result.state, state), "state")
        with deferred_interrupt(progress) as interrupted:
            return continued(result, model, x, mode, interrupted)

    @float64
    def key_of_functions(self, model: Automaton) -> Key:
        return System.of(model).key

    def keys_of_claims(self, model: Automaton) -> dict[str, Key]:
        return {name: fingerprint(*traces_of(model, name)) for name in model.claims}

    def parts(self, model: Automaton) -> ModelParts:
        edges = tuple((edge.source, edge.zeno) for edge in model.edges)
        return ModelParts(modes=tuple(model.modes), edges=edges, claims=tuple(model.claims))

    def sweeper(self, model: Automaton, axes: Sequence[Axis]) -> Sweeper[Automaton]:
        from sthybrid.hybrid.sweeper import AutomatonSweeper  # a single run need not wait for this import

        return AutomatonSweeper(model, axes)

    def candidate(self, result: Result, V: Function | Mapping[str, Function]) -> Candidate:
        return Candidate(result, V, lambda state: state)

    def arcs(self, result: Result) -> dict[str, Arc | None]:
        return {"arc": result.shown}
