"""What a run of a sampled loop returns."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal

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
_SAMPLED, _IDEAL = 0, 1  # their places in `LoopResult.runs`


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
        if (arc := self.arc) is None:
            return None
        flows = sampled_flows(arc)[: self.samples]
        return arc.domain[flows, 0]

    @property
    def arc(self) -> Arc | None:
        """The plant's state in the sampled loop."""
        return self._part(_SAMPLED, "state")

    @property
    def controls(self) -> Arc | None:
        """The held controls."""
        return self._part(_SAMPLED, "controls")

    @property
    def outputs(self) -> Arc | None:
        """The model's outputs in the sampled loop."""
        return self._part(_SAMPLED, "outputs")

    @property
    def ideal(self) -> Arc | None:
        """The plant's state in the ideal loop."""
        return self._part(_IDEAL, "state")

    @property
    def ideal_controls(self) -> Arc | None:
        """The controls in the ideal loop."""
        return self._part(_IDEAL, "controls")

    @property
    def ideal_outputs(self) -> Arc | None:
        """The model's outputs in the ideal loop."""
        return self._part(_IDEAL, "outputs")

    def _part(self, run: int, part: Literal["state", "controls", "outputs"]) -> Arc | None:
        """A shown arc holds the three parts in this order."""
        if (arc := shown_arcs(self)[run]) is None:
            return None
        first_control = self.model.spec.layout.size
        first_output = first_control + self.control_count
        columns = {
            "state": range(first_control),
            "controls": range(first_control, first_output),
            "outputs": range(first_output, len(arc.names)),
        }[part]
        return _columns(arc, list(columns), arc.names[columns.start : columns.stop])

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
        if self.ideal_state is not None:
            rows.append(("ideal loop", state_text(self.ideal_state)))
        if self.largest_difference is not None:
            rows.append(("difference", f"at most {self.largest_difference:.3g} between the two states"))
        rows.append(("samples", f"{self.samples}, {rule}"))
        if self.steps is not None:
            rows.append(("steps", self.steps.summary()))
        return [*rows, *self._compiler_rows(), *self._claim_rows()]

    def sweep_row(self) -> dict[str, object]:
        return {
            "samples": self.samples,
            "largest_difference": self.largest_difference,
            "smallest_step": None if self.steps is None else self.steps.smallest,
            **self._claim_figures(),
        }

    def __repr__(self) -> str:
        return f"<LoopResult {self.status} at t = {self.t:g}: {self.samples} samples, verdict {self.verdict}>"


def sampled_flows(arc: Arc) -> np.ndarray:
    """The numbers of the flows that begin with a sample. Any other begins where `resume` moved the state."""
    record = record_of(arc)
    is_sample = np.array([name != BY_HAND for name in record.edge_names], bool)[record.edges]
    return np.flatnonzero(np.append(True, is_sample))


def shown_arcs(result: LoopResult) -> list[Arc | None]:
    """For the sampled and the ideal loop, the arc of the state, the controls and the outputs."""
    arcs = []
    own = result.model.spec.layout.names
    for run in result.runs:
        if isinstance(run, Result) and (arc := run.shown) is not None:
            kept = [k for k, name in enumerate(arc.names) if not name.startswith(LAST)]
            run = _columns(arc, kept, (*own, *(arc.names[k] for k in kept[len(own) :])))
        arcs.append(run if isinstance(run, Arc) else None)
    return arcs


def _columns(arc: Arc, kept: list[int], names: tuple[str, ...]) -> Arc | None:
    return viewed(arc, names, lambda x, t: record_of(arc).seen(x, t)[:, kept]) if kept else None
