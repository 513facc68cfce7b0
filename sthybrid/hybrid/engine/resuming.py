"""Going on from the end of a run, and joining the two parts into one result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.times import is_before
from sthybrid.compiler.kernels import kernel
from sthybrid.core.arc import Arc, Record, record_of
from sthybrid.core.chosen import chosen_times
from sthybrid.core.pieces import Pieces
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.carry import Carry, Pause, first_step
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.timers import Moment
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.run import run_until
from sthybrid.hybrid.result import Result
from sthybrid.numerics.draws import LAST_JUMP

BY_HAND = "resume"  # the name of the jump by which a resumed run takes another state or mode
# The parts of a carry that a saved run may lack. They then take their start values.
_OPTIONAL = (".failure.nearing_step", ".fading.", ".zeno.swing", ".stepper.rival.")


def continued(
    old: Result, automaton: Automaton, x: np.ndarray, mode: str, interrupted: Callable[[float, int], bool]
) -> Result:
    """`old` and then the run of `automaton` from x in this mode. It has the same functions as old's model."""
    pause = old.end
    before = old.model
    jumps = bool(mode != old.mode or np.any(x != pause.carry.x))
    is_new = bool(np.any(automaton.spec.p != before.spec.p))
    start = _restarted(pause, automaton, before.spec.p, x, mode, jumps=jumps, has_changed=jumps or is_new)
    pause = pause._replace(
        carry=start, recent=pause.recent[: 0 if jumps else None], by_hand=pause.by_hand + jumps
    )
    rows = _earlier_rows(old, automaton)
    new = run_until(automaton, interrupted, dataclasses.replace(old, pause=pause))
    if rows is not None and new.kept_states is not None:
        rows = np.where(np.isnan(new.kept_states), rows, new.kept_states)
    earlier = old.earlier_parameters
    if is_new:
        earlier += ((old.t, before.spec.p),)
    with_zeno_point = old if new.zeno_time is None else new
    return dataclasses.replace(
        new,
        kept_states=rows,
        arc=old.arc and new.arc and _joined(old.arc, new.arc, jumps),
        sliding=None if old.sliding is None else _merged(old.sliding, new.sliding),
        earlier_parameters=earlier,
        zeno_time=with_zeno_point.zeno_time,
        zeno_state=with_zeno_point.zeno_state,
    )


def restored(saved: Result) -> Result | None:
    """The result with its carry in one piece, as that of a loaded one is not. None if it lacks a part."""
    if saved.pause is None:
        return None
    if not isinstance(saved.pause.carry, dict):
        return saved
    automaton = saved.model
    system = System.of(automaton)
    named = saved.pause.carry
    options = Options.of(automaton.spec.p, automaton.settings)
    blank = Carry.start(system, options.t0, automaton.spec.x0, 0, options, np.zeros(system.timers.size))
    if ".due" in named:
        named = named | {".due": system.timers.with_tallies(named[".due"])}
    pairs, tree = jax.tree.flatten_with_path(blank)
    starts = {jax.tree_util.keystr(path): leaf for path, leaf in pairs}
    named = {name: leaf for name, leaf in starts.items() if name.startswith(_OPTIONAL)} | named
    leaves = [named.get(jax.tree_util.keystr(path)) for path, _ in pairs]
    if any(own is None or own.shape != np.shape(leaf) for own, (_, leaf) in zip(leaves, pairs, strict=True)):
        return None
    return dataclasses.replace(saved, pause=saved.pause._replace(carry=jax.tree.unflatten(tree, leaves)))


def _restarted(
    pause: Pause,
    automaton: Automaton,
    old_p: np.ndarray,
    x: np.ndarray,
    mode: str,
    *,
    jumps: bool,
    has_changed: bool,
) -> Carry:
    """The steps and the branches start afresh. A change is like a reset, which sets off no crossing."""
    system = System.of(automaton)
    options = Options.of(automaton.spec.p, automaton.settings)
    c = pause.carry
    due = c.due
    number = list(automaton.modes).index(mode)
    if system.timers.count and has_changed:
        after_change = kernel(("changed timers", system.key), lambda: system.timers.after_change)
        # A jump by hand leaves j as it is, so a wait that it starts would repeat an earlier draw of that j.
        moment = Moment.of(x, number, options.seed, LAST_JUMP - pause.by_hand)
        due = np.asarray(after_change(due, c.mode, c.t, options.t0, old_p, automaton.spec.p, moment))
        system.timers.check_waits(due)
    # Each mode has its own event functions after the crossings, and those of the switches come last.
    stays = np.arange(system.sizes.events) < (
        system.sizes.watched if number == c.mode else len(system.slot_edges)
    )
    if number != c.mode:
        stays[: system.sizes.watched] &= system.wiring.modes.reads[c.mode]
    side, band, at_jump = (np.where(stays, own, 0.0) for own in c.sides[:3])
    if not c.cascade:
        at_jump = np.where(band > 0, 0.0, side)
    fresh = Carry.start(system, c.t, x, number, options, due)
    kept = ["t_low", "j", "peak", "drift", "velocity", "notes"] + ([] if jumps else ["x_low", "elapsed"])
    return fresh._replace(
        **{name: getattr(c, name) for name in kept},
        h=np.asarray(first_step(options)),
        cascade=np.asarray(max(int(c.cascade), int(has_changed))),
        sides=c.sides._replace(side=side, band=band, at_jump=at_jump, are_firm=np.asarray(False)),
        fading=jax.tree.map(lambda old, new: np.where(stays, old, new), c.fading, fresh.fading),
        effort=c.effort._replace(slid=np.asarray(False)),
        zeno=fresh.zeno if has_changed else c.zeno,
    )


def _earlier_rows(old: Result, automaton: Automaton) -> np.ndarray | None:
    """The states at the chosen times so far, where no whole arc is kept to read them from."""
    if automaton.settings["keep"] == "arc" or (times := chosen_times(automaton.settings)) is None:
        return None
    known = {} if old.times is None else dict(zip(old.times.tolist(), old.flat_states, strict=True))  # type: ignore[arg-type]
    for t in times[is_before(times, old.t, automaton.settings["t0"])].tolist():
        if t not in known:
            raise ModelError(
                f"The run did not keep its state at t = {t:g}. Leave that time out of t_eval, or simulate "
                'from the start with keep="arc".'
            )
    return np.array([known.get(t, np.full(automaton.spec.layout.size, np.nan)) for t in times.tolist()])


def _joined(first: Arc, second: Arc, jumps: bool) -> Arc:
    """Unless a jump lies between them, the last flow of the first goes on in the second."""
    a, b = record_of(first), record_of(second)
    shared = 0 if jumps else 1  # flows
    names = a.edge_names
    has_jumped_by_hand = len(a.edge_names) != len(b.edge_names)
    if jumps and not has_jumped_by_hand:
        names += (BY_HAND,)
    pieces = None
    if a.pieces and b.pieces:
        later = dataclasses.replace(b.pieces, flow=b.pieces.flow + len(a.modes) - shared)
        pieces = Pieces(*map(np.concatenate, zip(vars(a.pieces).values(), vars(later).values(), strict=True)))
    record = Record(
        np.concatenate([a.times[:-1], b.times[shared:]]),
        np.concatenate([a.starts, b.starts[shared:]]),
        np.concatenate([a.ends[: len(a.ends) - shared], b.ends]),
        np.concatenate([a.modes, b.modes[shared:]]),
        a.mode_names,
        np.concatenate([a.edges, np.full(int(jumps), len(names) - 1, np.int32), b.edges]),
        names,
        pieces,
    )
    return Arc(first.names, record, first.j0)


def _merged(first: np.ndarray, second: Any) -> np.ndarray:
    """Spans of sliding. One that was cut by the pause is whole again."""
    if len(first) and len(second) and first[-1, 1] == second[0, 0]:
        return np.concatenate([first.ravel()[:-1], second.ravel()[1:]]).reshape(-1, 2)
    return np.concatenate([first, second])
