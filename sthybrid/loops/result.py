"""What a run of a sampled loop returns."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sthybrid.core.arc import Arc, record_of, viewed
from sthybrid.core.claims import Claim, WithClaims
from sthybrid.core.run import INTERNAL, Run
from sthybrid.core.summaries import Rows, Steps, named_numbers, state_text
from sthybrid.hybrid.engine.resuming import BY_HAND
from sthybrid.hybrid.result import Result
from sthybrid.loops.automata import LAST
from sthybrid.loops.loop import SampledLoop

RULES = {"period": "periodic", "when": "event-triggered", "after": "self-triggered"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LoopResult(WithClaims, Run):
    """What `simulate` returns for a sampled loop: the sampled run, and the ideal one beside it.

    Attributes:
        status, message, warnings, t, model, compiler, compiler_reason, certificate, versions: As in `Result`.
        claims, verdict, violated_at, margin: As in `Result`. They are of the sampled run.
        state, ideal_state: The plant's state at the end. The second is None if the ideal loop ended early.
        times, states: As in `Result`. They are of the sampled run.
        samples, sample_times, steps: The count, the times, and statistics of the time between samples.
        arc, ideal: The `Arc` of the plant's state in each loop. The first jumps at each later sample.
        controls, ideal_controls, outputs, ideal_outputs: Likewise for the controls and the model's outputs.
        largest_difference: The largest distance between the two states, with keep="arc".
        zeno_time: The time at which samples accumulate, or None.

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("relative-error"))
        >>> result.samples, result.verdict
        (220, 'holds')
    """

    ideal_state: Any
    samples: int
    steps: Steps | None
    largest_difference: float | None
    zeno_time: float | None
    claims: tuple[Claim, ...]
    model: SampledLoop
    control_count: int = field(metadata=INTERNAL)
    # For the sampled and the ideal loop, the automaton's result or else the arc that `shown_arcs` gives.
    runs: tuple[Result | Arc | None, ...] = field(metadata=INTERNAL)
    # Those results as the engine gave them.
    pause: tuple[Result, Result | None] | None = field(default=None, metadata=INTERNAL)

    @property
    def sample_times(self) -> np.ndarray | None:
        """The times t_k, or None with keep="summary"."""
        return None if (arc := self.arc) is None else arc.domain[sampled_flows(arc)[: self.samples], 0]

    arc = property(lambda self: self._part(0, 0))
    controls = property(lambda self: self._part(0, 1))
    outputs = property(lambda self: self._part(0, 2))
    ideal = property(lambda self: self._part(1, 0))
    ideal_controls = property(lambda self: self._part(1, 1))
    ideal_outputs = property(lambda self: self._part(1, 2))

    def _part(self, run: int, part: int) -> Arc | None:
        """The state, the controls or the outputs."""
        if (arc := shown_arcs(self)[run]) is None:
            return None
        size = self.model.spec.layout.size
        ends = 0, size, size + self.control_count, len(arc.names)
        return _columns(arc, list(range(*ends[part : part + 2])), arc.names[slice(*ends[part : part + 2])])

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        times = self.sample_times
        data = super().to_dict() | {
            "ideal_state": None if self.ideal_state is None else named_numbers(self.ideal_state),
            "samples": self.samples,
            "sample_times": None if times is None else times.tolist(),
            "steps": None if self.steps is None else dataclasses.asdict(self.steps),
            "largest_difference": self.largest_difference,
            "zeno_time": self.zeno_time,
        }
        for name, arc in (("controls", self.controls), ("outputs", self.outputs)):
            if arc is not None:
                data[name] = named_numbers(dict(zip(arc.names, arc(arc.t_end), strict=True)))
        return data | self._claim_data()

    def summary_rows(self, beside_warnings: bool = False) -> Rows:
        rule = RULES[self.model.rule]
        if rule == "event-triggered" and "check_every" in self.model.settings:
            rule += f" and checked every {self.model.settings['check_every']:g}"
        rows = [("status", f"{self.status} at t = {self.t:.10g}, {state_text(self.state)}")]
        rows += [] if self.ideal_state is None else [("ideal loop", state_text(self.ideal_state))]
        if self.largest_difference is not None:
            rows.append(("difference", f"at most {self.largest_difference:.3g} between the two states"))
        rows += [("samples", f"{self.samples}, {rule}")] + (
            [("steps", self.steps.summary())] if self.steps else []
        )
        return [*rows, *self._compiler_rows(), *self._claim_rows()]

    def sweep_row(self) -> dict[str, Any]:
        own = {"samples": self.samples, "largest_difference": self.largest_difference}
        return own | {"smallest_step": self.steps and self.steps.smallest} | self._claim_figures()

    def __repr__(self) -> str:
        return f"<LoopResult {self.status} at t = {self.t:g}: {self.samples} samples, verdict {self.verdict}>"


def sampled_flows(arc: Arc) -> np.ndarray:
    """The numbers of the flows that begin with a sample. Any other begins where `resume` moved the state."""
    record = record_of(arc)
    is_sample = np.array([name != BY_HAND for name in record.edge_names], bool)[record.edges]
    return np.flatnonzero(np.append(True, is_sample))


def shown_arcs(result: LoopResult) -> list[Arc | None]:
    """For the sampled and the ideal loop, the arc of the state, the controls and the outputs."""
    arcs, own = [], result.model.spec.layout.names
    for run in result.runs:
        if isinstance(run, Result) and (arc := run.shown) is not None:
            kept = [k for k, name in enumerate(arc.names) if not name.startswith(LAST)]
            run = _columns(arc, kept, (*own, *(arc.names[k] for k in kept[len(own) :])))
        arcs.append(run if isinstance(run, Arc) else None)
    return arcs


def _columns(arc: Arc, kept: list[int], names: tuple[str, ...]) -> Arc | None:
    return viewed(arc, names, lambda x, t: record_of(arc).seen(x, t)[:, kept]) if kept else None
