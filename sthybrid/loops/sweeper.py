"""How a sampled loop runs in a sweep: as two batches that go side by side, one for each of its automata."""

import numpy as np

from sthybrid.base.times import is_before
from sthybrid.compiler.repeating import for_each_row
from sthybrid.core.status import Status
from sthybrid.core.variants import Stacked
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.batch import RunBatch
from sthybrid.hybrid.engine.events.jumping import JumpRows
from sthybrid.hybrid.engine.rows import first_variables
from sthybrid.hybrid.sweeper import BatchSweeper
from sthybrid.loops.automata import Automata, took_samples
from sthybrid.loops.difference import Differences
from sthybrid.loops.loop import SampledLoop


class LoopSweeper(BatchSweeper[SampledLoop]):
    def keep(self, for_user: str) -> str:
        return "arc"  # the column largest_difference needs both arcs

    def outcomes(self, model: SampledLoop, inputs: Stacked) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        automata = Automata.of(model)
        count = len(inputs.states)
        size = model.spec.layout.size
        settings = {"shortest": 0.0, "longest": np.inf, **model.settings, **inputs.numbers}
        column = lambda key: np.broadcast_to(np.asarray(settings[key], float), count)
        t0, t_end = column("t0"), column("t_end")
        p = np.column_stack([inputs.parameters, *map(column, automata.times)])
        first = inputs.states, t0, p
        (z,) = for_each_row(automata.sample, tuple(rows[0] for rows in first), first, count)
        automaton = automata.sampled(model)
        sampled = RunBatch(automaton, z, p, inputs.numbers, keep="arc")
        ideal = RunBatch(
            automata.ideal(model, model.settings["t_end"]), inputs.states, p, inputs.numbers, keep="arc"
        )

        samples = np.zeros(count, int)
        search = Differences(size)
        smallest_steps, differences = np.full((2, count), np.nan)
        for k, start in enumerate(t0.tolist()):
            run, twin = sampled.run(k), ideal.run(k)
            if run.status != Status.FINISHED or twin.status != Status.FINISHED:
                continue
            times = _sample_times(automaton, JumpRows.of(run.jumps), start, run.t)
            samples[k] = len(times)
            if len(times) > 1:
                smallest_steps[k] = (times[1:] - times[:-1]).min()
            difference = search.largest(first_variables(run.steps, size), first_variables(twin.steps, size))
            differences[k] = np.nan if difference is None else difference

        is_clean, fields = sampled.outcomes()
        is_clean &= ideal.outcomes()[0] & (column("shortest") <= column("longest"))
        is_clean &= fields["t"] == t_end  # `simulate` runs the twin to where the sampled loop has ended
        own = {"samples": samples, "smallest_step": smallest_steps, "largest_difference": differences}
        return is_clean, fields | own | {"state": fields["state"][:, :size]}


def _sample_times(sampled: Automaton, jumps: JumpRows, t0: float, t_end: float) -> np.ndarray:
    """Of a finished run. A sample at its very end does not count."""
    if t_end == t0:
        return np.zeros(0)
    times = np.maximum.accumulate(np.concatenate([[t0], jumps.t]))[1:]  # as in an arc
    is_sample = took_samples(sampled, jumps.edge, jumps.before, jumps.after) & is_before(times, t_end, t0)
    return np.concatenate([[t0], times[is_sample]])
