"""What a run of an automaton returns."""

import enum
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sthybrid.core.arc import Arc
from sthybrid.core.chosen import WithStates
from sthybrid.core.claims import Claim, WithClaims
from sthybrid.core.display import Plotted
from sthybrid.core.model import Model
from sthybrid.hybrid.outputs import WithOutputs
from sthybrid.numerics.layout import Layout


class Status(enum.IntEnum):
    """Why a run stopped, as a number. A run under jax.jit, vmap or grad gives this; others give the name.

    Example:
        >>> sthybrid.Status(1).name.lower()
        'zeno'
    """

    FINISHED = 0
    ZENO = 1
    MAX_JUMPS = 2
    BLOCKED = 3
    NON_FINITE = 4
    STEP_FAILURE = 5
    MAX_STEPS = 6
    INTERRUPTED = 7
    NOT_CONVEX = 8
    STOPPED = 9


# The ends that are an answer about the model, rather than a failure to find one.
NORMAL_ENDS = ("finished", "stopped", "zeno", "max_jumps")


def has_failed(status: str, model: Model | None) -> bool:
    """A limit on the jumps is an end like t_end only if the user has set it."""
    if status == "max_jumps":
        return model is not None and "max_jumps" not in model._settings
    return status not in NORMAL_ENDS


@dataclass(frozen=True, eq=False, repr=False)
class Result(WithOutputs, WithClaims, WithStates, Plotted):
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

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("bouncing-ball"))
        >>> result.mode, round(result.zeno_time, 4)
        ('rest', 3.6185)
    """

    status: str
    message: str
    t: float
    j: int
    mode: str
    state: Any
    arc: Arc | None  # None with keep="summary"
    zeno_time: float | None  # the last accumulation time, also where the run went on from it
    zeno_state: Any
    steps: int
    warnings: tuple[str, ...]
    model: Model | None
    sliding: np.ndarray | None = None
    compiler: str | None = None
    compiler_reason: str | None = None
    solvers: dict[str, int] | None = None
    claims: tuple[Claim, ...] = ()
    _pause: Any = None  # what the engine needs to go on
    _earlier_parameters: tuple[tuple[float, np.ndarray], ...] = ()  # until each time, in a resumed run

    @property
    def jump_times(self) -> np.ndarray | None:
        """The time of each jump, or None with keep="summary"."""
        return None if self.arc is None else self.arc.jump_times

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        data = {
            "kind": "automaton",
            "status": self.status,
            "message": self.message,
            "t": self.t,
            "j": self.j,
            "mode": self.mode,
            "state": named_numbers(self.state),
            "jump_times": None if self.arc is None else self.arc.jump_times.tolist(),
            "jump_edges": None if self.arc is None else self.arc.jump_edges,
            "sliding": None if self.sliding is None else self.sliding.tolist(),
            "steps": self.steps,
            "solvers": self.solvers,
            "warnings": list(self.warnings),
            "compiler": self.compiler,
            "compiler_reason": self.compiler_reason,
        } | self._claim_data()
        if self.zeno_time is not None:
            data |= {"zeno_time": self.zeno_time, "zeno_state": named_numbers(self.zeno_state)}
        return data | ({"outputs": outputs} if (outputs := self._final_outputs()) else {})

    def summary(self) -> str:
        """A few lines for a person to read."""
        rows = {"status": self.status, "ended at": f"t = {self.t:.10g}, j = {self.j}, in mode {self.mode}"}
        rows["state"] = state_text(self.state)
        if outputs := self._final_outputs():
            rows["outputs"] = state_text({name: math.nan if x is None else x for name, x in outputs.items()})
        if self.arc is not None and self.j:
            times = [f"{t:.8g}" for t in self.arc.jump_times[[*range(min(self.j - 1, 4)), -1]]]
            rows["jump times"] = ", ".join(times[:-1] + ["..."] * (self.j > 5) + times[-1:])
        if self.zeno_time is not None:
            rows["Zeno point"] = f"t = {self.zeno_time:.10g}, {state_text(self.zeno_state)}"
        if self.sliding is not None and len(self.sliding):
            spans = [f"[{first:.6g}, {last:.6g}]" for first, last in self.sliding[:3]]
            rows["sliding"] = ", ".join(spans) + f", ... ({len(self.sliding)} spans)" * (
                len(self.sliding) > 3
            )
        rows["solver steps"] = str(self.steps)
        rows |= compiler_row(self)
        return rows_text([*rows.items(), *self._claim_rows()])

    def __repr__(self) -> str:
        return f"<Result {self.status} at t = {self.t:g}, j = {self.j}, in mode {self.mode!r}>"


@dataclass(frozen=True)
class Steps:
    """Statistics of the time between samples, without the interval that the end of the run cut short."""

    smallest: float
    mean: float
    deviation: float
    largest: float

    def summary(self) -> str:
        spread = f"from {self.smallest:.3g} to {self.largest:.3g}"
        return f"mean {self.mean:.3g}, deviation {self.deviation:.3g}, {spread}"


def rows_text(rows: list[tuple[str, str]]) -> str:
    """A summary, from the label and the text of each line."""
    return "\n".join(f"{label:<17}{text}" for label, text in rows)


def compiler_row(result: Any) -> dict[str, str]:
    """The line of a summary that explains a long wait for the first answer."""
    return (
        {"compiler": f"XLA, the slower one, since {result.compiler_reason}"} if result.compiler_reason else {}
    )


def named_numbers(state: Any) -> dict[str, float | None]:
    """A state as JSON data: one name an entry, and None for what is not finite."""
    layout = Layout.of(state)
    numbers = layout.flatten(state, "state").tolist()
    return {name: x if math.isfinite(x) else None for name, x in zip(layout.names, numbers, strict=True)}


def state_text(state: Any) -> str:
    """A state in one line, cut after eight entries."""
    entries = [
        f"{name} = {'not finite' if x is None else f'{x:.10g}'}" for name, x in named_numbers(state).items()
    ]
    return ", ".join(entries[:8] + ["..."] * (len(entries) > 8))
