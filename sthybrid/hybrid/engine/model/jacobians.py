"""The pattern of the Jacobian of a system's flows, which holds in every mode and while the state slides."""

import numpy as np

from sthybrid.hybrid.engine.model.flows import Flows
from sthybrid.numerics.sparse.graphs import members
from sthybrid.numerics.sparse.pattern import dependences, union
from sthybrid.numerics.tracing.held import Held


def jacobian_pattern(flows: Flows) -> list[int]:
    """For each variable, those that its derivative depends on, as a set of bits."""
    return np.bitwise_or.reduce([_of_mode(held) for held in set(flows.by_mode)]).tolist()


def _of_mode(held: Held) -> np.ndarray:
    x, t, p, k, free = (np.zeros(aval.shape, object) for aval in held.fixed.in_avals)
    x[:] = [1 << i for i in range(len(x))]
    switched = 1 << len(x)  # one more bit, for the switches that may slide
    k[held.traits.may_slide] = switched
    rows = dependences(held.fixed, [x, t, p, k, free], switched)
    is_pushed = (rows & switched).astype(bool)
    rows = rows & ~switched
    if not is_pushed.any():
        return rows
    # The shares of the two sides depend on the surfaces, and on the flow of each variable that those read.
    read = union(dependences(held.margins, [x, t, p, 0 * k, free], 0)[:, held.traits.may_slide])
    return np.where(is_pushed, rows | read | union(rows[members(read)]), rows)
