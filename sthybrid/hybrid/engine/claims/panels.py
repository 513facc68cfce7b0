"""Event location for one claim along one step.

The step is walked in panels. As for a guard, a panel is shortened until no pulse or root can hide in it, and
is cut at the first root. Each comparison then keeps its side throughout, so the nodes show the claim's truth.

A panel may need several looks. The first allows for all the error that the run can have. If that leaves a
comparison undecided, another allows only for a touch. If a switch is in doubt even in the middle of the
panel, each of those two is repeated on the branches below and above, and a truth counts only if all agree.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.claims.findings import Doubt, Findings, Outcome, Place, picked, spare_looks
from sthybrid.hybrid.engine.claims.looks import MIDDLE, Panel, PanelLook, Subject
from sthybrid.hybrid.engine.events.location import is_resolved
from sthybrid.hybrid.engine.steps.control import GROWTH
from sthybrid.numerics import polynomials
from sthybrid.numerics.precision import BAND, CLEAR, EPS, Array
from sthybrid.numerics.tracing.margins import reported

# Shares of a step: the narrowest panel, and the narrowest that is split for the sake of the margin alone.
_FINEST, _FINEST_FOR_MARGIN = BAND * EPS, 2.0**-32
_LOOKS_A_STEP, _LOOKS_A_FUNCTION = 256, 16  # the allowance
# A quantity that lies on its bound for this share of a solver's step does more than touch it.
_LONGEST_TOUCH = 1 / 64
# A gap is no touch if it is this share of the bound, or of the largest gap that the comparison has had.
_WIDEST_TOUCH = 0.01
_HUGE = float(np.finfo(float).max) ** 0.25  # products of such states overflow


class _Walk(NamedTuple):
    findings: Findings
    panel: Panel
    was_halved: Array
    is_narrow: Array  # which errors the next look allows for
    tilt: Array  # and its branches: first 0, then -1, then 1
    in_doubt: Array  # the event functions that are undecided in the middle of the panel
    is_undecided: Array  # some event function is, at some node, given the wide errors
    outcome: Outcome  # so far


class _Judged(NamedTuple):
    """The logic of the claim, applied to one look. The first three have an entry for each node."""

    truth: Array
    margins: Array
    tolerances: Array
    lowest: Array  # that the margin may be between the nodes
    is_undecided: Array  # each event function at each node
    stays_on_bound: Array  # each event function


def checked(subject: Subject, findings: Findings, row: Array) -> Findings:
    """The findings after this step, which has `row` rows before it."""
    count = subject.formulas.event_count
    no = np.asarray(False)
    zeros = np.zeros(NODES)
    findings = findings._replace(spare=findings.spare + _LOOKS_A_STEP + _LOOKS_A_FUNCTION * count)
    blank = Outcome(
        Place(zeros, row, zeros), zeros, zeros, zeros, zeros, no, no, no, np.zeros(count), np.zeros(count)
    )
    whole = Panel(np.zeros(()), np.ones(()))
    start = _Walk(findings, whole, no, no, np.zeros(()), np.zeros(count, bool), no, blank)
    return lax.while_loop(lambda walk: walk.panel.low < 1, lambda walk: _next(subject, walk), start).findings


def _next(subject: Subject, walk: _Walk) -> _Walk:
    """Take one look. Then shorten the panel, look at it again, or go on to the next."""
    errors = picked(walk.is_narrow, subject.tolerances.narrow, subject.tolerances.wide)
    look = subject.look(walk.panel, errors, walk.tilt * walk.in_doubt)
    judged = _judged(subject, walk, look)
    is_first = (walk.tilt == 0) & ~walk.is_narrow
    may_hold_less = is_first & _may_hold_less(walk, judged)
    walk = _with_look(subject, walk, look, judged)

    is_sound = look.is_paced & is_resolved(look.events) & ~jnp.any(look.crosses)
    is_too_long = (walk.tilt == 0) & ~is_sound & (walk.panel.width > 2 * _FINEST)
    has_spare = walk.findings.spare > 0
    findings = walk.findings.doubting(is_too_long & ~has_spare, Doubt.SPEED)
    findings = findings.doubting(_has_overflowed(subject, look), Doubt.OVERFLOW)
    walk = walk._replace(findings=findings._replace(spare=findings.spare - 1))

    # The search for the margin must leave enough for the verdict.
    may_hold_less &= walk.findings.spare > spare_looks(subject.formulas.event_count) // 2
    is_shortened = (is_too_long & has_spare) | may_hold_less
    return lax.cond(is_shortened, lambda: _shortened(subject, walk, look), lambda: _onwards(subject, walk))


def _judged(subject: Subject, walk: _Walk, look: PanelLook) -> _Judged:
    signs, values = look.events.signs, look.values
    is_undecided = (signs == 0) & ~look.is_tie
    stays = _stays_on_bound(subject, walk, is_undecided)
    is_equal = look.is_tie | stays | _passes_through(signs, walk.findings.arrived_from)
    hull = polynomials.hull(values)
    no_ties = np.zeros(signs.shape, bool)
    cases = [
        (jnp.where(signs == 0, 0.0, values), is_equal),
        (values, no_ties),
        (values, look.is_tie),
        (jnp.where(jnp.isfinite(hull), hull, values), no_ties),
    ]
    decisive, without_ties, with_ties, of_hull = subject.margins(
        look, *map(jnp.stack, zip(*cases, strict=True))
    )
    margins = reported(without_ties, with_ties)
    # Each margin is the value of one event function, but for its sign, and has the error of that one.
    decides = jnp.abs(values) == jnp.abs(margins)[:, None]
    rounding = jnp.where(jnp.isfinite(margins), BAND * EPS * jnp.abs(margins), 0.0)
    tolerances = jnp.max(jnp.where(decides, look.events.noise, 0.0), axis=1) + rounding
    lowest = _lowest(margins, of_hull, has_corner=~jnp.any(jnp.all(decides, axis=0)))
    return _Judged(jnp.sign(decisive), margins, tolerances, lowest, is_undecided, stays)


def _with_look(subject: Subject, walk: _Walk, look: PanelLook, judged: _Judged) -> _Walk:
    is_tilted = walk.tilt != 0
    is_first = ~is_tilted & ~walk.is_narrow
    wide = picked(
        is_tilted, _tilted_outcome(walk.outcome, judged), _first_outcome(subject, walk, look, judged)
    )
    in_doubt = judged.is_undecided[MIDDLE] & ~judged.stays_on_bound
    return walk._replace(
        in_doubt=jnp.where(is_tilted, walk.in_doubt, in_doubt),
        is_undecided=jnp.where(is_first, jnp.any(judged.is_undecided), walk.is_undecided),
        outcome=picked(walk.is_narrow, _narrow_outcome(walk, look, judged), wide),
    )


def _first_outcome(subject: Subject, walk: _Walk, look: PanelLook, judged: _Judged) -> Outcome:
    signs = look.events.signs
    sizes = jnp.where(jnp.abs(signs) == 1, jnp.abs(look.events.values), 0.0)
    return Outcome(
        places=walk.outcome.places._replace(t=look.points.t, share=walk.panel.nodes),
        wide=judged.truth,
        narrow=judged.truth,
        margins=judged.margins,
        tolerances=judged.tolerances,
        is_rough=subject.tolerances.is_rough,
        stays_on_bound=np.asarray(False),
        is_blurred=np.asarray(False),
        swing=jnp.maximum(walk.findings.swing, jnp.max(sizes, axis=0)),
        arrived_from=jnp.where(signs[-1] == 0, signs[-2], 0.0),
    )


def _tilted_outcome(old: Outcome, judged: _Judged) -> Outcome:
    truth = _agreed(old.wide, judged.truth)
    return old._replace(wide=truth, narrow=truth, margins=jnp.maximum(old.margins, judged.margins))


def _narrow_outcome(walk: _Walk, look: PanelLook, judged: _Judged) -> Outcome:
    old = walk.outcome
    gaps = jnp.abs(look.values)
    is_wide = lambda size: (size > 0) & (gaps > _WIDEST_TOUCH * size)
    is_blurred = judged.is_undecided & (is_wide(look.bounds) | is_wide(old.swing))
    is_failing = (old.wide == 0)[:, None] & (gaps == -judged.margins[:, None])
    return old._replace(
        narrow=jnp.where(walk.tilt == 0, judged.truth, _agreed(old.narrow, judged.truth)),
        stays_on_bound=jnp.any(judged.stays_on_bound),
        is_blurred=jnp.any(is_blurred & is_failing),
    )


def _agreed(truth: Array, other: Array) -> Array:
    return jnp.where(truth == other, truth, 0.0)


def _stays_on_bound(subject: Subject, walk: _Walk, is_undecided: Array) -> Array:
    """Such a comparison is taken as a tie in the narrow look, which leaves a strict one in doubt."""
    duration = walk.panel.width * subject.path.row.length
    is_long = duration > _LONGEST_TOUCH * subject.tolerances.longest
    return walk.is_narrow & is_long & jnp.all(is_undecided, axis=0)


def _passes_through(signs: Array, arrived_from: Array) -> Array:
    """A function that changes sign is exactly zero on the way, so x != 0 fails there.

    Of two that do so together, it is not known which comes first.
    """
    leaves = (signs[0] == 0) & (signs[1] != 0)
    passes = leaves & (signs[1] * arrived_from < 0) & (jnp.sum(leaves) == 1)
    return passes & (np.arange(NODES) == 0)[:, None]


def _lowest(margins: Array, of_hull: Array, has_corner: Array) -> Array:
    """How low the margin may fall between the nodes.

    The margins `of_hull`, at the Bernstein coefficients, show a dip that another operand hides. At a
    corner one operand takes over from another, and no polynomial fits.
    """
    smooth = jnp.min(polynomials.hull(margins)[1:-1]) - polynomials.fit_error(margins)
    cornered = jnp.min(margins) - jnp.max(jnp.abs(jnp.diff(margins)))
    return jnp.minimum(jnp.where(has_corner, cornered, smooth), jnp.min(of_hull))


def _may_hold_less(walk: _Walk, judged: _Judged) -> Array:
    margins = judged.margins
    lowest = judged.lowest
    tolerance = jnp.max(judged.tolerances)
    is_flat = jnp.ptp(margins) <= 2 * tolerance
    best = jnp.minimum(walk.findings.margin, jnp.min(margins))
    return (lowest < best - tolerance) & ~is_flat & (walk.panel.width > _FINEST_FOR_MARGIN)


def _has_overflowed(subject: Subject, look: PanelLook) -> Array:
    """A comparison with NaN is false, but `not` must not turn the NaN of inf - inf into a truth."""
    return jnp.any(jnp.isnan(look.values)) & (jnp.max(jnp.abs(subject.path.row.values)) > _HUGE)


def _shortened(subject: Subject, walk: _Walk, look: PanelLook) -> _Walk:
    """The panel is cut at its first root. If there is none, or that gains nothing, it is halved."""
    panel = walk.panel
    has_root = look.is_paced & jnp.any(look.crosses)
    root = lax.cond(has_root, lambda: subject.first_root(panel, look), lambda: panel.high)
    is_cut = root < panel.high - _FINEST
    high = jnp.where(is_cut, jnp.maximum(root, panel.low + _FINEST), panel.low + panel.width / 2)
    return walk._replace(panel=Panel(panel.low, high), was_halved=~is_cut, is_narrow=np.asarray(False))


def _onwards(subject: Subject, walk: _Walk) -> _Walk:
    """On to the next look at this panel, or else to the next panel."""
    has_steps = jnp.asarray(subject.formulas.has_steps)[subject.number]
    tilts = has_steps & jnp.any(walk.in_doubt) & (walk.tilt <= 0)
    narrows = ~walk.is_narrow & walk.is_undecided & ~walk.findings.is_violated
    tilted = walk._replace(tilt=jnp.where(walk.tilt == 0, -1.0, 1.0))
    narrowed = walk._replace(tilt=np.zeros(()), is_narrow=np.asarray(True))

    low = walk.panel.high
    width = jnp.where(walk.was_halved, 1.0, GROWTH) * walk.panel.width
    is_last = (low + width > 1 - _FINEST) | (walk.findings.spare <= 0)
    moved = walk._replace(
        findings=_findings_after(subject, walk),
        panel=Panel(low, jnp.where(is_last, 1.0, low + width)),
        was_halved=np.asarray(False),
        is_narrow=np.asarray(False),
        tilt=np.zeros(()),
    )
    return picked(tilts, tilted, picked(narrows, narrowed, moved))


def _findings_after(subject: Subject, walk: _Walk) -> Findings:
    """A panel on which an index has left its array shows nothing, and leaves the claim in doubt.

    A mere instant does not, since a table may end with the run.
    """
    findings = walk.findings.after(walk.outcome)
    panel = walk.panel
    if not subject.formulas.may_be_lost:
        return findings
    middle = subject.path.at(panel.low + panel.width / 2)
    lasts = panel.width * subject.path.row.length > CLEAR * EPS * jnp.abs(middle.t)
    is_lost = subject.formulas.is_lost(subject.number, middle)
    return picked(is_lost, walk.findings.doubting(lasts, Doubt.INDEX), findings)
