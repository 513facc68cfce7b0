"""Running a sampled loop, and the ideal loop beside it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import TABLES
from sthybrid.base.times import is_before
from sthybrid.compiler.kernels import noting_compilers
from sthybrid.core.arc import Arc, Record, record_of
from sthybrid.core.failures import is_failure
from sthybrid.core.pieces import Pieces
from sthybrid.core.status import Status
from sthybrid.core.summaries import Steps, state_text
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.resuming import BY_HAND, continued
from sthybrid.hybrid.engine.run import run_until
from sthybrid.hybrid.engine.traced import needs_tracing, run_traced
from sthybrid.hybrid.result import Result
from sthybrid.loops.automata import LAST, Automata, took_samples
from sthybrid.loops.difference import Differences
from sthybrid.loops.loop import SampledLoop
from sthybrid.loops.result import LoopResult, sampled_flows
from sthybrid.numerics.interrupts import deferred_interrupt
from sthybrid.numerics.precision import Array


class TracedLoop(NamedTuple):
    """A run as arrays. `sample_times` has max_jumps + 1 entries, or 1001, and is padded with NaN."""

    status: Array  # a Status number
    t: Array
    state: Any
    ideal_state: Any  # NaN if the ideal loop ended early, or the sampled one failed
    sample_times: Array
    # These are as for an automaton.
    states: Any
    margin: Array | None
    violated_at: Array | None
    holds: Array | None


def run_loop(loop: SampledLoop, progress: Callable[[float, int], None] | None = None) -> Any:
    """A LoopResult; or, where any number of the loop is traced, a TracedLoop."""
    with noting_compilers() as compilers:
        automata = Automata.of(loop)
        sampled = automata.sampled(loop)
        if needs_tracing(sampled, System.of(sampled)):
            return _traced(loop, automata, sampled)
        with deferred_interrupt(progress) as interrupted:
            run, ideal = run_until(sampled, interrupted), None
            if run.status != "interrupted":
                ideal = run_until(automata.ideal(loop, run.t), lambda t, j: interrupted())
        return _result(loop, automata, run, ideal, compilers)


def resumed_loop(
    old: LoopResult, loop: SampledLoop, moved: Callable[[Any], Any], progress: Any
) -> LoopResult:
    """`old`, continued as `loop`. `moved` gives the state from which each of the two plants goes on."""
    times = lambda own: own.settings.keys() & TABLES["loop"]["sampling"].keys()
    added_or_removed = sorted(times(loop) ^ times(old.model))
    if added_or_removed:
        raise ModelError(
            f"When a loop is resumed, {added_or_removed[0]} may change its value, but cannot be added or "
            "removed."
        )
    assert old.pause is not None
    with noting_compilers() as compilers:
        automata, (run, ideal) = Automata.of(loop), old.pause
        sampled = automata.sampled(loop)
        z = sampled.spec.layout.flatten(automata.named(moved(old.state)), "state", run.state)
        with deferred_interrupt(progress) as interrupted:
            run, twin = continued(run, sampled, z, run.mode, interrupted), None
            if ideal is not None and ideal.status == "finished" and ideal.t == old.t:
                x = loop.spec.layout.flatten(moved(ideal.state), "state")
                twin = continued(
                    ideal, automata.ideal(loop, run.t), x, ideal.mode, lambda t, j: interrupted()
                )
        return _result(loop, automata, run, twin or ideal, compilers)


def _result(
    loop: SampledLoop, automata: Automata, whole: Result, ideal: Result | None, compilers: Any
) -> LoopResult:
    run = _only_samples(whole)
    assert run.arc is not None
    is_whole, state = ideal is not None and ideal.status == "finished", automata.state_of(run.state)
    is_kept = loop.settings["keep"] != "summary"
    lengths = np.diff(run.arc.domain[sampled_flows(run.arc), 0])
    figures = (lengths.min, lengths.mean, lengths.std, lengths.max)
    states = whole.flat_states
    return LoopResult(
        status=run.status,
        message=_message(loop, run, state),
        t=run.t,
        state=state,
        ideal_state=ideal.state if ideal and is_whole else None,
        samples=(len(lengths) + 1) * (run.t > run.arc.t0 or run.status != "finished"),
        steps=Steps(*(float(figure()) for figure in figures)) if len(lengths) else None,
        largest_difference=_largest_difference(whole, ideal) if ideal and is_whole else None,
        zeno_time=run.zeno_time,
        claims=run.claims,
        warnings=(*run.warnings, *_ideal_warnings(run, ideal)),
        model=loop,
        kept_states=None if states is None else states[:, : loop.spec.layout.size],
        **compilers(),
        control_count=automata.control_layout.size,
        runs=(run, ideal) if is_kept else (None, None),
        pause=(whole, ideal),
    )


def _only_samples(run: Result) -> Result:
    """The run without the jumps of checks that took no sample, and without a sample at its very end.

    A jump by which `resume` moved the state stays, under its own name.
    """
    assert run.arc is not None
    record = record_of(run.arc)
    is_move = np.array([name == BY_HAND for name in record.edge_names])[record.edges]
    is_kept = took_samples(run.model, record.edges, record.ends[:-1], record.starts[1:])
    first, last, flows = np.append(True, is_kept), np.append(is_kept, True), np.cumsum(np.append(0, is_kept))
    merged = dataclasses.replace(
        record,
        times=record.times[np.append(first, True)],
        starts=record.starts[first],
        ends=record.ends[last],
        modes=record.modes[first],
        edges=is_move[is_kept].astype(np.int32),
        edge_names=("sample", BY_HAND) if is_move.any() else ("sample",),
        pieces=record.pieces and dataclasses.replace(record.pieces, flow=flows[record.pieces.flow]),
    )
    if run.status == "finished":
        is_shown = is_before(merged.times[1:-1], run.t, run.arc.t0) | is_move[is_kept]
        last_shown = np.flatnonzero(is_shown).max(initial=-1)
        merged = _until_jump(merged, int(last_shown) + 1)
    arc = Arc(run.arc.names, merged)
    return dataclasses.replace(run, arc=arc, j=arc.j_end)


def _until_jump(record: Record, count: int) -> Record:
    """With only its first `count` jumps. Unlike `Arc.restrict`, it copies nothing."""
    pieces = record.pieces
    if pieces is not None:
        own = slice(np.searchsorted(pieces.flow, count, side="right"))
        pieces = Pieces(pieces.start[own], pieces.end[own], pieces.flow[own], pieces.values[own])
    flows = slice(count + 1)
    return dataclasses.replace(
        record,
        times=record.times[: count + 2],
        starts=record.starts[flows],
        ends=record.ends[flows],
        modes=record.modes[flows],
        edges=record.edges[:count],
        pieces=pieces,
    )


def _largest_difference(sampled: Result, ideal: Result) -> float | None:
    if sampled.model.settings["keep"] != "arc":
        return None
    assert sampled.arc is not None and ideal.arc is not None
    return Differences(ideal.model.spec.layout.size).largest(
        record_of(sampled.arc).dense(), record_of(ideal.arc).dense()
    )


def _message(loop: SampledLoop, run: Result, state: Any) -> str:
    if run.status == "finished":
        return f"Reached t_end = {run.t:.10g}."
    place = f"Stopped at t = {run.t:.10g} ({state_text(state)})"
    if run.status != "zeno":
        return f"{place}: {run.cause}"
    fix = (
        "Raise shortest, the least time between two samples"
        if "shortest" in loop.settings
        else "Set shortest, the least time between two samples"
    )
    return f"{place}: Zeno behaviour, since infinitely many samples accumulate there. {fix}."


def _ideal_warnings(run: Result, ideal: Result | None) -> list[str]:
    if ideal is None:
        return []
    texts = [f"In the ideal loop: {text}" for text in ideal.warnings if text not in run.warnings]
    if ideal.status != "finished":
        texts.append(f"The ideal loop ends early, which does not affect the sampled one. {ideal.message}")
    return texts


def _traced(loop: SampledLoop, automata: Automata, sampled: Automaton) -> TracedLoop:
    sources = automata.sources(loop)
    run = run_traced(sampled, System.of(sampled), sources[0])
    twin = run_traced(ideal := automata.ideal(loop, run.t), System.of(ideal), sources[1])
    times = _sample_times(sampled.settings["t0"], run.t, run.before[LAST]["t"], run.after[LAST]["t"])
    state, layout = automata.state_of(run.state), ideal.spec.layout
    leaves = lambda tree: [leaf for (leaf,) in layout.pieces_of(tree, "", None)]
    # The NaN of a failed run is passed on as it is, since its derivatives are NaN too.
    is_passed_on = (twin.status == int(Status.FINISHED)) | is_failure(twin.status, ideal)
    ideal_state = _ideal_state(
        is_passed_on, leaves(twin.state), is_failure(run.status, sampled), leaves(state)
    )
    states = None if run.states is None else automata.state_of(run.states)
    claims = run.margin, run.violated_at, run.holds
    return TracedLoop(run.status, run.t, state, layout.with_leaves(iter(ideal_state)), times, states, *claims)


# These two are compiled because, under a bare jax.grad, each operation would cost as much as a short run.


@jax.jit
def _sample_times(t0: Array, t: Array, before: Array, after: Array) -> Array:
    """From the time of the last sample on the two sides of each jump."""
    is_sample = (after > before) & is_before(after, t, t0)
    return jnp.sort(jnp.append(t0, jnp.where(is_sample | jnp.isnan(after), after, jnp.nan)))


@jax.jit
def _ideal_state(is_passed_on: Array, twin: list[Array], has_failed: Array, own: list[Array]) -> list[Array]:
    """The leaves of the twin's state, or those of the loop's own if that `has_failed`."""
    pairs = zip(twin, own, strict=True)
    return [jnp.where(has_failed, failed, jnp.where(is_passed_on, leaf, jnp.nan)) for leaf, failed in pairs]
