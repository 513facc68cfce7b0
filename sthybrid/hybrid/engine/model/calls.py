"""All that the loop computes of a model. It reaches these functions through `System.call`.

The loop of a large model holds their code. For a small model each is compiled by itself: see `shared.py`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.compiler.programs.series import Request
from sthybrid.compiler.programs.series import series as taylor_series
from sthybrid.hybrid.engine.events import sliding, switching
from sthybrid.hybrid.engine.events.branches import At, Branches
from sthybrid.hybrid.engine.model.flows import choose
from sthybrid.hybrid.engine.model.system import Firing, System
from sthybrid.hybrid.engine.model.timers import Moment
from sthybrid.hybrid.engine.steps import collocation, tangents
from sthybrid.hybrid.engine.steps.collocation import Collocation, Corrector, Posed
from sthybrid.numerics.precision import BAND, CLEAR, EPS, Array
from sthybrid.numerics.tracing.features import keeps_pace
from sthybrid.numerics.unstable import in_plain_primitives

# Where a reset or a flow is undefined at a landing point, it is tried this many roundings along the path.
# Those points are still on the surface.
NUDGES = (0.0, BAND / 2, -BAND / 2)


class Landing(NamedTuple):
    x: Array
    due: Array
    fired: Array  # which watched event functions are entries of the edge's crossing that passed zero
    spent: Array  # for each, the direction in which its formula fired, in whichever edge; else 0


def velocity(system: System, at: At) -> Array:
    return sliding.velocity(system.flows, at)


def magnitude(system: System, at: At) -> Array:
    return system.flows.magnitude(at.holding(system.flows), *at.point)


def response(system: System, at: At, errors: Array) -> Array:
    return system.flows.response(at.holding(system.flows), *at.point, errors)


def series(system: System, at: At, h: Array, *, order: int, most: int) -> tuple[Array, Array, Array]:
    """The terms of the series of a step of length h, the magnitude of the flow, and whether it may read 0/0.

    The flow is traced once. The number of the mode is then a constant in each copy, which leaves one formula.
    """
    flows = system.flows
    b = at.branches
    variants = []

    def field(slides: bool, mode: Array, b: Branches, p: Array, x: Array, t: Array) -> tuple[Array, Array]:
        return sliding.held_velocity(flows, At(mode, b, x, t, p), slides)

    def expanded(request: Request, mode: int) -> list[Array]:
        return taylor_series(request, np.asarray(mode), *jax.tree.leaves(b), at.p, at.x, at.t, h=h)

    for slides in (False, True) if system.sizes.may_slide else (False,):
        traced = in_plain_primitives(partial(field, slides), (at.mode, b, at.p, at.x, at.t))[0]
        request = Request(traced, order, most, is_optional=slides)
        use = lambda held, request=request: expanded(request, flows.by_mode.index(held))
        variants.append(partial(choose, at.mode, flows.by_mode, use))
    terms, magnitude = lax.switch(jnp.any(b.slides).astype(int), variants)
    return terms, magnitude, np.asarray(flows.may_cancel)


def by_newton(system: System, at: At, posed: Posed, follows_tangents: bool = False) -> Collocation:
    """A step of Radau's method. It may have to keep the error of derivatives under control too."""
    corrector = collocation.newton(_field(system, at, posed), system.shifted_systems, posed)
    return _collocated(system, at, posed, corrector, follows_tangents)


def by_picard(system: System, at: At, posed: Posed, follows_tangents: bool = False) -> Collocation:
    return _collocated(system, at, posed, collocation.picard(posed), follows_tangents)


def _field(system: System, at: At, posed: Posed) -> collocation.Field:
    def field(share: Array, increment: Array) -> Array:
        moved = at._replace(x=at.x + (posed.x_low + increment), t=at.t + (posed.t_low + share * posed.h))
        return velocity(system, moved)

    return field


def _collocated(system: System, at: At, posed: Posed, corrector: Corrector, follows: bool) -> Collocation:
    def of_tangents(increments: Array, errors: Array, rate: Array) -> Array:
        # Stiffness damps the rounding of the flow.
        lasting = posed.h / lax.stop_gradient(1 + posed.h * rate / CLEAR)
        return tangents.error_ratio(system.flows, at, lasting, increments, errors, posed.allowance.rtol)

    field = _field(system, at, posed)
    return collocation.collocated(field, corrector, posed, of_tangents if follows else None)


def events(system: System, at: At) -> Array:
    return _read(system, at, at.x)[0]


def along(system: System, at: At, magnitudes: Array) -> tuple[Array, Array, Array]:
    """The event functions and their magnitudes for each row of x and t, and whether the paces allow the step.

    All rows but the last are the nodes of that step. `magnitudes` are those of x.
    """
    read = lambda x, t, size: _read(system, at._replace(x=x, t=t), size)
    values, magnitudes, paces = jax.vmap(read)(at.x, at.t, magnitudes)
    return values, magnitudes, keeps_pace(paces[:-1], jnp.asarray(system.conditions.is_pulse)[at.mode])


def _read(system: System, at: At, x_magnitude: Array) -> tuple[Array, Array, Array]:
    flows = system.flows
    free = at.holding(system.flows).free
    watch = lambda k: system.conditions.watch(at.mode, at.x, x_magnitude, at.t, at.timed_p, (k, free))
    values, magnitudes, paces = watch(at.branches.k)
    if flows.conditions_slide:
        blended = lambda: sliding.blend_of_branches(flows, at, lambda k: watch(k)[0])
        values = lax.cond(jnp.any(at.branches.slides), blended, lambda: values)
    if flows.count:
        more = sliding.margins(flows, at, x_magnitude)
        values, magnitudes = jnp.append(values, more[0]), jnp.append(magnitudes, more[1])
    return values, magnitudes, paces


def truths(system: System, at: At, signs: Array, crossed: Array) -> tuple[Array, Array]:
    """`Conditions.decide` for each row of `signs` and `crossed`."""
    return jax.vmap(lambda s, c: system.conditions.decide(at.mode, s, c, at.x, at.t, at.timed_p))(
        signs, crossed
    )


def onto_surfaces(system: System, at: At) -> Array:
    return sliding.onto_surfaces(system.flows, at)


def settled(system: System, at: At, peak: Array, elapsed: Array) -> tuple[Branches, Array]:
    """The branches after `switching.settle`, and `switching.resting_places`."""
    at = switching.settle(system.flows, at, peak, elapsed, sensitive=False)
    return at.branches, switching.resting_places(system.flows, at)


def landing(system: System, at: At, firing: Firing, velocity: Array) -> Landing:
    """Where the reset is undefined, it is tried a few rounding errors further along the path, or back."""
    conditions, timers = system.conditions, system.timers
    k = jnp.where(at.branches.slides | at.holding(system.flows).free, np.nan, at.branches.k)

    def attempt(state: tuple[Any, Any]) -> tuple[Any, Any]:
        shift = lax.select_n(state[0], *NUDGES) * EPS
        x = at.x + shift * jnp.abs(at.x) * jnp.sign(velocity)
        t = at.t + shift * jnp.abs(at.t)
        reset = lambda beside=None: system.reset(x, t, at.timed_p, firing, k, beside)
        if not (system.flows.most_sliding and any(system.resets_switch)):
            return state[0] + 1, reset()
        blended = lambda: sliding.blend_of_sides(system.flows, at, reset)
        return state[0] + 1, lax.cond(jnp.any(at.branches.slides), blended, reset)

    undefined = lambda state: (state[0] < len(NUDGES)) & jnp.any(jnp.isnan(state[1]))
    x = lax.while_loop(undefined, attempt, (0, jnp.full_like(at.x, jnp.nan)))[1]
    fired = conditions.fired(firing.edge, firing.crossed)
    spent = jnp.where(fired, firing.crossed, 0.0)
    formulas = conditions.formulas
    if len(set(formulas)) < len(formulas):
        formulas = np.append(formulas, np.arange(len(formulas), conditions.count))
        spent = jnp.zeros_like(spent).at[formulas].add(spent)[formulas]
    moment = Moment(x, system.wiring.edge(firing.edge).target, firing.counts + np.array([0.0, 1.0]))
    has_reset = jnp.any(x != at.x)
    due = timers.after_jump(at.due, at.mode, firing.edge, at.t, firing.t0, at.p, moment, has_reset)
    return Landing(x, due, fired, spent)
