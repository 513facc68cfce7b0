"""What the solver loop is given and never changes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.base.settings import is_traced
from sthybrid.base.times import is_before
from sthybrid.numerics.precision import Array, Real

# Values of the loop's status beside those of Status. The host looks into the last two: jumps may be
# accumulating, or another solver is to go on from here.
RUNNING, SUSPECT, HANDS_OVER = -1, -2, -3


class Options(NamedTuple):
    """The numbers of a run that stay fixed. None of them is compiled in."""

    p: Array
    t0: Array
    t_end: Array
    rtol: Array
    atol: Array
    max_step: Array
    seed: Array
    max_jumps: Array
    automatic: Array  # whether no atol is set
    flow_first: Array
    jumps_at_end: Array  # whether those at t_end are part of the result
    keep_pieces: Array
    keep_instants: Array  # of jumps, among the pieces
    keep_slides: Array

    @classmethod
    def of(cls, p: Array, settings: Mapping[str, Any], has_claims: bool = False) -> "Options":
        given = {"atol": 0.0, "max_step": np.inf, "jumps_at_end": True, **settings}
        return cls(
            p,
            **{key: number(given[key]) for key in ("t0", "t_end", "rtol", "atol", "max_step", "seed")},
            max_jumps=np.asarray(given["max_jumps"], np.int64),
            automatic=np.asarray("atol" not in settings),
            flow_first=np.asarray(given["priority"] == "flow"),
            jumps_at_end=np.asarray(given["jumps_at_end"]),
            keep_pieces=np.asarray(given["keep"] == "arc" or has_claims),
            keep_instants=np.asarray(has_claims),
            keep_slides=np.asarray(given["keep"] != "summary"),
        )

    def shows_jump(self, t: Array) -> Array:
        """Whether a jump at time t is part of the result."""
        return self.jumps_at_end | is_before(t, self.t_end, self.t0)


def number(value: Real) -> Array:
    xp = jnp if is_traced(value) else np
    return xp.asarray(value, np.float64)
