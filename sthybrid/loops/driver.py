"""How a sampled loop runs, and what describes its run."""

from collections.abc import Mapping, Sequence

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core import resumption
from sthybrid.core.arc import Arc
from sthybrid.core.axes import Axis
from sthybrid.core.driver import Candidate, Columns, Driver, ModelParts
from sthybrid.core.model import pinned
from sthybrid.core.run import Progress
from sthybrid.core.strategies import Strategies
from sthybrid.core.sweeper import Sweeper
from sthybrid.hybrid.automaton import Automaton, Function
from sthybrid.loops.automata import Automata
from sthybrid.loops.loop import SampledLoop
from sthybrid.loops.result import LoopResult, sampled_flows, shown_arcs
from sthybrid.loops.run import resumed_loop, run_loop
from sthybrid.loops.strategies import LoopStrategies
from sthybrid.loops.sweeper import LoopSweeper
from sthybrid.numerics.keys import Key
from sthybrid.numerics.precision import float64


class LoopDriver(Driver[SampledLoop, LoopResult]):
    title = "sampled loop"

    def run(self, model: SampledLoop, progress: Progress | None) -> LoopResult | tuple[object, ...]:
        return run_loop(model, progress)

    @float64
    def resumed(
        self, result: LoopResult, changes: dict[str, object], progress: Progress | None
    ) -> LoopResult:
        state = changes.pop("state", None)
        loop = resumption.changed(result.model, result, changes)
        resumption.refuse_zeno(result)
        if result.pause is None:
            result = resumption.repeated(result)
        return resumed_loop(result, loop, lambda now: resumption.moved(loop, now, state), progress)

    @float64
    def key_of_functions(self, model: SampledLoop) -> Key:
        sampled = _sampled(model)
        return sampled.driver.key_of_functions(sampled)

    def keys_of_claims(self, model: SampledLoop) -> dict[str, Key]:
        sampled = _sampled(model)
        return sampled.driver.keys_of_claims(sampled)

    def traceable(self, model: SampledLoop) -> SampledLoop:
        if model.when or model.after:
            return model
        return model.replace(period=1.0)

    def parts(self, model: SampledLoop) -> ModelParts:
        return ModelParts(claims=tuple(model.claims))

    def sweeper(self, model: SampledLoop, axes: Sequence[Axis]) -> Sweeper[SampledLoop]:
        return LoopSweeper(model, axes)

    def strategies(self) -> Strategies[SampledLoop, LoopResult]:
        return LoopStrategies()

    def candidate(self, result: LoopResult, V: Function | Mapping[str, Function]) -> Candidate:
        if isinstance(V, Mapping):
            raise ModelError("A loop has no modes, so V must be one function.")
        sampled = result.runs[0]
        if isinstance(sampled, Arc):
            raise ModelError(
                "A saved loop does not keep the held values that check_lyapunov needs. Check "
                "simulate(result.model) instead."
            )
        automata = Automata.of(result.model)
        return Candidate(sampled, automata.like_a_claim(V, "V"), automata.state_of)

    def arcs(self, result: LoopResult) -> dict[str, Arc | None]:
        return dict(zip(("arc", "ideal"), shown_arcs(result), strict=True))

    def samples(self, result: LoopResult) -> Columns | None:
        if (arc := shown_arcs(result)[0]) is None:
            return None
        flows = sampled_flows(arc)[: result.samples]
        t = arc.domain[flows, 0]
        values = [np.arange(result.samples), t, np.diff(t, append=arc.t_end), *arc(t, flows).T]
        return Columns(["k", "t", "step", *(f"value.{name}" for name in arc.names)], values)


def _sampled(loop: SampledLoop) -> Automaton:
    loop = pinned(loop)
    return Automata.of(loop).sampled(loop)
