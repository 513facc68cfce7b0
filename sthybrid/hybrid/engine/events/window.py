"""The look ahead from a point of the run: an attempted step, and the event functions along it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.events.location import Events, first_change, is_resolved, rounding_noise
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.steps.base import Fit, Step
from sthybrid.numerics.polynomials import nodes
from sthybrid.numerics.precision import BAND, CLEAR, EPS, ROOT_EPS, TINY, Array

# An accurate step is halved up to this often. Beyond that its first nodes would lie where its polynomial is
# too poor, measured against the small distance that the state has moved.
_HALVINGS = 3
# A switch that is not held must lie beyond this node, so that some stages of the solver come before it.
_EARLIEST_SWITCH = NODES // 3


class StepLimits(NamedTuple):
    """The limits on the next step."""

    h: Array  # the longest to try
    left: Array  # until t_end
    shortest: Array  # the resolution of time
    stuck: Array  # as in `Window`

    @classmethod
    def ahead(cls, c: Carry, options: Options) -> "StepLimits":
        left = (options.t_end - c.t) - c.t_low
        h = lax.stop_gradient(jnp.minimum(c.h, options.max_step))
        # Time is resolved to the rounding of the time since the last jump. At that jump it is half as many
        # digits finer, and a run is stuck once steps that are finer by as much again still fail.
        shortest = BAND / 2 * EPS * c.elapsed + EPS * ROOT_EPS * jnp.minimum(options.t_end - options.t0, 1.0)
        # On a steep rise the steps may be finer still, for as long as they lead towards a threshold.
        finest = ROOT_EPS * jnp.minimum(shortest, c.failure.nearing_step) + TINY
        stuck = (c.h <= finest) & (left > 0)
        return cls(jnp.where((h >= left) & (left > 0), left, h), left, shortest, stuck)

    @property
    def is_brief(self) -> Array:
        return self.h <= self.shortest


class Window(NamedTuple):
    step: Step
    halvings: Array
    resolved: Array  # no root of an event function can hide in it
    events: Events
    errors: Array  # how far the error of integration may have moved each event function
    offsets: Array  # added to them, so that no switch starts beyond the end of its branch, or by `Fading`
    is_last: Array  # it ends at t_end
    at_end: Array  # it starts there
    is_brief: Array  # it is below the resolution of time, and so may pass over a discontinuity
    stuck: Array  # no step can be taken from here, however short
    leaving: Array  # as in Branches: the switches that leave at once, so that this step is on a wrong branch
    resting: Array  # likewise, those whose arguments stay on an end that belongs to another branch

    @property
    def accepted(self) -> Array:
        return (self.step.ratio <= 1) & self.resolved & ~self.changes_branches

    @property
    def changes_branches(self) -> Array:
        return jnp.any((self.leaving != 0) | (self.resting != 0))


class Look(NamedTuple):
    """The fields of a `Window` that follow its step, and whether to try the first half of that step."""

    halvings: Array
    resolved: Array
    events: Events
    errors: Array
    offsets: Array
    again: Array

    @classmethod
    def start(cls, c: Carry) -> "Look":
        """Before any step. After a plain arrival none is needed."""
        zeros = np.zeros(len(c.arrival.values))
        return cls(
            np.asarray(-1), np.asarray(True), c.arrival.events, c.arrival.noise, zeros, ~c.arrival.is_plain
        )

    def further(self, system: System, c: Carry, options: Options, step: Step, fit: Fit) -> "Look":
        """A step is halved until no root can hide in it."""
        c, options, step = lax.stop_gradient((c, options, step))
        events, errors, offsets = _fitted(system, c, options, step, fit)
        is_fit = fit.paced & ~_is_unsampled(system, c, events)
        halvings = self.halvings + 1
        resolved = (is_fit & _hides_nothing(system, events)) | (
            step.h <= StepLimits.ahead(c, options).shortest
        )
        again = ~resolved & is_fit & (step.ratio <= 1) & ~events.is_partly_defined & (halvings < _HALVINGS)
        return Look(halvings, resolved, events, errors, offsets, again)


def window_of(system: System, c: Carry, options: Options, step: Step, look: Look, may_rest: Array) -> Window:
    """`may_rest` has a flag for each end of the branch of each switch."""
    span = StepLimits.ahead(c, options)
    events = look.events
    at_end = span.left <= 0
    watched = system.sizes.watched
    # After a jump at t_end the switches settle once more, for the sake of any further reset.
    is_sound = (step.ratio <= 1) & look.resolved & (~at_end | (c.cascade > 0))
    at_once = events.departure < jnp.maximum(first_change(events)[0], 2)
    leaving = ways_out(system, at_once & (events.first_side < 0) & is_sound)
    stays = jnp.where(span.stuck | at_end, events.signs[0] == 0, is_sound & (events.departure == NODES))
    resting = ways_out(system, stays & jnp.pad(may_rest.ravel(), (watched, 0)) & ~jnp.any(leaving != 0))
    is_last = (step.h == span.left) & ~at_end
    return Window(step, *look[:-1], is_last, at_end, span.is_brief, span.stuck, leaving, resting)


def ways_out(system: System, flags: Array) -> Array:
    """For each switch: -1 if the event function of its lower end has a flag, 1 for its upper, or 0."""
    below, above = jnp.reshape(flags[system.sizes.watched :], (2, system.sizes.switches))
    return jnp.where(below, -1.0, jnp.where(above, 1.0, 0.0))


def _is_unsampled(system: System, c: Carry, events: Events) -> Array:
    """Whether the flow changes formula so early in the step that the solver may not have seen its start."""
    if not system.sizes.has_events:
        return np.asarray(False)
    node, changed = first_change(events)
    unheld = jnp.append(
        ~system.wiring.mode(c.mode).reads, jnp.full(2 * system.sizes.switches, c.branches.unheld)
    )
    return (node <= _EARLIEST_SWITCH) & jnp.any(changed & unheld)


def _hides_nothing(system: System, events: Events) -> Array:
    """It must also be plain whether one function leaves its surface before another reaches its own."""
    if not system.sizes.has_events:
        return np.asarray(True)
    unordered = (first_change(events)[0] == 1) & jnp.any(events.departure[: system.sizes.watched] == 1)
    return is_resolved(events) & ~unordered


def _fitted(system: System, c: Carry, options: Options, step: Step, fit: Fit) -> tuple[Events, Array, Array]:
    """The event functions along a step, their error bounds, and their offsets."""
    sizes = system.sizes
    if not sizes.has_events:
        return Events(*np.ones((3, NODES, 1))), np.zeros(1), np.zeros(1)
    watched = np.arange(sizes.events) < sizes.watched
    entered = c.branches.entered
    came_through = jnp.concatenate([np.zeros(sizes.watched, bool), entered > 0, entered < 0])
    offsets = jnp.where(~watched & ((fit.values[0] < 0) | came_through), -fit.values[0], 0.0)
    noise = rounding_noise(fit.magnitudes)
    offsets += c.fading.offsets(fit.values[0], noise[0])
    values = fit.values + offsets
    errors = fit.errors + noise[0]
    distance = jnp.abs(values[0])
    on_surface = distance <= jnp.maximum(noise[0], c.sides.band)

    # When one function reaches its surface, so does any other that falls short of its own only by its error
    # bound, or by what it moves within the rounding of the clock.
    in_flow = (c.sides.side != 0) & (c.cascade == 0)
    together = jnp.where(jnp.any(on_surface & in_flow) & in_flow, options.rtol * fit.magnitudes[0], 0.0)
    # The smaller of two secants, since one may span a step in the function.
    speed = jnp.min(-jnp.sign(values[0]) * (values[1:3] - values[:2]), axis=0) / (nodes(NODES)[1] * step.h)
    # One that only creeps towards its surface is not about to arrive, however near it is.
    together = jnp.minimum(together, speed * jnp.maximum(c.elapsed, step.h) / CLEAR)
    together = jnp.where(c.fading.offset != 0, 0.0, together)  # nor is one that has faded
    shortfall = noise[0] + jnp.minimum(errors, together) + speed * _lateness(c, options, step)
    on_surface |= (speed > 0) & (distance <= shortfall) & (shortfall < np.inf)
    noise = jnp.maximum(noise, jnp.where(on_surface & watched, distance, 0.0))
    return Events.of(values, noise), errors, offsets


def _lateness(c: Carry, options: Options, step: Step) -> Array:
    """The rounding of the clock, by which timers of different periods can miss each other, or miss t_end.

    It never exceeds a small share of the flow or the step, lest it swallow the short flows before a Zeno
    point. A step whose error exceeds the state says nothing about speeds.
    """
    flown = jnp.where(options.t_end - c.t <= c.t_low, step.h, jnp.minimum(c.elapsed, step.h))
    return jnp.minimum(2 * EPS * (c.t - options.t0), EPS ** (1 / 3) * flown) * (step.ratio * options.rtol < 1)
