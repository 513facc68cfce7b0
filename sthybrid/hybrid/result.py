"""What a run of an automaton returns."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sthybrid.core.arc import Arc
from sthybrid.core.claims import Claim, WithClaims
from sthybrid.core.run import INTERNAL
from sthybrid.core.summaries import Rows, named_numbers, state_text
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.outputs import RunWithOutputs

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Pause


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(WithClaims, RunWithOutputs):
    """What `simulate` returns for an automaton: the end of the run, and the arc that led there.

    Attributes:
        status: "finished" at t_end, and "stopped" after an edge with stop. Otherwise "zeno", "max_jumps",
            "blocked", "non_finite", "step_failure",
            "max_steps" or "interrupted".
        message: Why and where the run stopped.
        warnings: What could make the answer wrong, in words.
        t, j, mode, state: Where it ended. `state` is shaped like the model's.
        arc: The `Arc`, or None with keep="summary".
        times, states: The times of t_eval, and the state at each, with time as a new first axis.
        outputs: The `Arc` of the model's outputs, or None.
        claims: What the run shows of each of the model's claims: its `verdict`, `violated_at` and `margin`.
        verdict, violated_at, margin: The same for all of them: "holds", "violated" or "none"; the first time
            at which one fails; and the smallest margin.
        zeno_time, zeno_state: The last point at which jumps accumulated, or None.
        sliding: One row (first t, last t) for each span of sliding, or None with keep="summary".
        steps: How many steps the solver took.
        solvers: How many of them each solver took, such as {"taylor": 80}.
        model: The model as it was run.
        compiler: "llvm", which compiles quickly, or "xla" if any part of the run needed that.
        compiler_reason: Why XLA was needed, or None.
        certificate, versions: Those of a run from `load_run`. Any other has None and an empty dictionary.

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("bouncing-ball"))
        >>> result.mode, round(result.zeno_time, 4)
        ('rest', 3.6185)
    """

    j: int
    mode: str
    arc: Arc | None  # None with keep="summary"
    zeno_time: float | None  # the last accumulation time, also where the run went on from it
    zeno_state: Any
    steps: int
    model: Automaton
    cause: str = field(default="", metadata=INTERNAL)  # the part of the message that says why it stopped
    sliding: np.ndarray | None = None
    solvers: dict[str, int] | None = None
    claims: tuple[Claim, ...] = ()
    pause: "Pause | None" = field(default=None, metadata=INTERNAL)  # what the engine needs to go on
    # In a resumed run, those that held until each of these times.
    earlier_parameters: tuple[tuple[float, np.ndarray], ...] = field(default=(), metadata=INTERNAL)

    @property
    def end(self) -> "Pause":
        """The `pause` of a run that this process made. Only a loaded run may lack one."""
        assert self.pause is not None
        return self.pause

    @property
    def jump_times(self) -> np.ndarray | None:
        """The time of each jump, or None with keep="summary"."""
        return None if self.arc is None else self.arc.jump_times

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        data = super().to_dict() | {
            "j": self.j,
            "mode": self.mode,
            "jump_times": None if self.arc is None else self.arc.jump_times.tolist(),
            "jump_edges": None if self.arc is None else self.arc.jump_edges,
            "sliding": None if self.sliding is None else self.sliding.tolist(),
            "steps": self.steps,
            "solvers": self.solvers,
        }
        data |= self._claim_data()
        if self.zeno_time is not None:
            data |= {"zeno_time": self.zeno_time, "zeno_state": named_numbers(self.zeno_state)}
        if outputs := self._final_outputs():
            data["outputs"] = outputs
        return data

    def summary_rows(self, beside_warnings: bool = False) -> Rows:
        rows = {"status": self.status, "ended at": f"t = {self.t:.10g}, j = {self.j}, in mode {self.mode}"}
        rows["state"] = state_text(self.state)
        if outputs := self._final_outputs():
            rows["outputs"] = state_text({name: math.nan if x is None else x for name, x in outputs.items()})
        if self.arc is not None and self.j:
            first_few = range(min(self.j - 1, 4))
            times = [f"{t:.8g}" for t in self.arc.jump_times[[*first_few, -1]]]
            if self.j > 5:
                times.insert(-1, "...")
            rows["jump times"] = ", ".join(times)
        if self.zeno_time is not None:
            rows["Zeno point"] = f"t = {self.zeno_time:.10g}, {state_text(self.zeno_state)}"
        if self.sliding is not None and len(self.sliding):
            spans = [f"[{first:.6g}, {last:.6g}]" for first, last in self.sliding[:3]]
            if len(self.sliding) > 3:
                spans.append(f"... ({len(self.sliding)} spans)")
            rows["sliding"] = ", ".join(spans)
        rows["solver steps"] = str(self.steps)
        return [*rows.items(), *self._compiler_rows(), *self._claim_rows()]

    def sweep_row(self) -> dict[str, object]:
        return {"jumps": self.j, "mode": self.mode, "zeno_time": self.zeno_time} | self._claim_figures()

    def __repr__(self) -> str:
        return f"<Result {self.status} at t = {self.t:g}, j = {self.j}, in mode {self.mode!r}>"
