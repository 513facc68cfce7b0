"""`result.resume`, for every kind of result."""

from typing import Any

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.announcing import announced, remarks_on
from sthybrid.hybrid.engine.resuming import continued, restored
from sthybrid.hybrid.engine.traced import is_under_transformation
from sthybrid.hybrid.outputs import shown_arc
from sthybrid.numerics.interrupts import deferred_interrupt
from sthybrid.numerics.precision import ROOT_EPS, float64
from sthybrid.simulation import Progress, simulate_quietly


def resume(result: Any, progress: Progress | None, changes: dict[str, Any]) -> Any:
    def new_remarks(whole: Any) -> list[str]:
        return [remark for remark in remarks_on(whole) if remark not in result.warnings]

    return announced(lambda: _resumed(result, progress, changes), new_remarks)


@float64
def _resumed(result: Any, progress: Progress | None, changes: dict[str, Any]) -> Any:
    old = result.model
    if old.kind == "tracking":
        for key in changes.keys() - {"t_end", "t_eval", "max_jumps", "max_steps"}:
            raise ModelError(
                "A tracking run can be resumed only to a later t_end, since its guarantee holds for one "
                f"unchanged problem. To change {key} during a run, write your own loop with sthybrid.Stepper."
            )
        return simulate_quietly(_changed(result, changes), progress=progress)
    state, mode = changes.pop("state", None), changes.pop("mode", None) if old.kind == "automaton" else None
    model = _changed(result, changes)
    if result.status == "zeno":
        raise ModelError(
            f"This run cannot go on, since its jumps accumulate at t = {result.t:.10g} (Zeno behaviour)."
        )
    if result._pause is None:
        result = _repeated(result)
    elif old.kind == "automaton" and isinstance(result._pause.carry, dict):
        result = restored(result) or _repeated(result)

    def moved(now: Any) -> Any:
        """Checked as the start of a run is."""
        start = model.replace(state=now).replace(state=state) if state is not None else None
        return now if start is None else start.state

    if model.kind == "loop":
        from sthybrid.loops.run import resumed_loop

        return resumed_loop(result, model, moved, progress)
    mode = result.mode if mode is None else model.replace(mode=mode).settings["mode"]
    with deferred_interrupt(progress) as interrupted:
        whole = continued(
            result, model, model._layout.flatten(moved(result.state), "state"), mode, interrupted
        )
    shown_arc(whole)  # fixes the outputs as they are now
    return whole


def _changed(result: Any, changes: dict[str, Any]) -> Any:
    model = result.model.replace(**changes)._pinned()
    if is_under_transformation(model):
        raise ModelError(
            "resume cannot run under jit, vmap or grad. To change the state at a given time T, add an edge "
            "with at=[T] and a reset."
        )
    for key in ("t0", "keep"):
        if model.settings[key] != result.model.settings[key]:
            raise ModelError(f"{key} cannot change when a run is resumed.")
    if (t_end := model.settings["t_end"]) < result.t:
        raise ModelError(f"t_end = {t_end:g} lies before t = {result.t:g}, which the run has reached.")
    return model


def _repeated(saved: Any) -> Any:
    """A run that was saved without the state of its timers and crossings is first simulated again."""
    again = simulate_quietly(
        saved.model, t_end=saved.t if saved.status == "interrupted" else saved.model.settings["t_end"]
    )
    x, y = (saved.model._layout.flatten(run.state, "state") for run in (saved, again))
    if not np.allclose(np.append(x, saved.t), np.append(y, again.t), ROOT_EPS, ROOT_EPS * np.abs(x).max()):
        raise ModelError(
            "To resume this saved run, sthybrid had to simulate it again from the start, but the repeat ends "
            "in another state. The saved run may have been resumed with changes, or be chaotic. Start a new "
            "run from its final state."
        )
    return again
