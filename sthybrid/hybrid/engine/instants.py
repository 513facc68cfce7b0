"""What happens at one instant: flow on, take an edge, or stop because neither is possible."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sthybrid.hybrid.engine.system import System


class Signs(NamedTuple):
    """The atoms around an instant."""

    before: Any  # the last side that each was on in this flow, or 0
    now: Any
    after: Any
    tolerated: Any  # the atom strays across its surface by no more than the error of integration
    marginal: Any  # it lingers so near its surface that this error could decide its sign


class Decision(NamedTuple):
    jumps: Any
    ready: Any  # for each of the mode's exits, whether it is enabled
    blocked: Any
    doubtful: Any  # a marginal atom decides whether an edge is enabled


def decide(system: System, mode: Any, signs: Signs, flow_first: Any, x: Any, t: Any, p: Any) -> Decision:
    """Apply the semantics to these signs.

    A guard fires if it holds now or just after now, so x > 1 and x >= 1 fire at the same instant. The flow
    may go on if the invariant holds just after now, or would hold with the tolerated atoms on their surfaces
    or back on the side that they came from.
    """
    before, now, after, tolerated, marginal = signs
    back = jnp.where(after == 0, before, -after)
    cases = [
        now,
        after,
        jnp.where(tolerated, 0.0, after),
        jnp.where(tolerated, back, after),
        jnp.where(marginal, 1.0, after),
        jnp.where(marginal, -1.0, after),
    ]
    stacked = jnp.stack(cases)
    crossed = jnp.where(stacked * before < 0, stacked, 0.0)
    enabled, invariant = jax.vmap(lambda s, c: system.decide(mode, s, c, x, t, p))(stacked, crossed)
    ready, may_flow = enabled[0] | enabled[1], jnp.any(invariant[1:4])
    jumps = jnp.any(ready) & ~(flow_first & may_flow)
    return Decision(jumps, ready, ~jumps & ~may_flow, jnp.any(enabled[4] != enabled[5]) & ~flow_first)
