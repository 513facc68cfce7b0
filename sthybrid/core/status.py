"""How a run can end."""

import enum

from sthybrid.core.model import Model


class Status(enum.IntEnum):
    """Why a run stopped, as a number. A run under jax.jit, vmap or grad gives this; others give the name.

    Example:
        >>> sthybrid.Status(1).name.lower()
        'zeno'
    """

    FINISHED = 0
    ZENO = 1
    MAX_JUMPS = 2
    BLOCKED = 3
    NON_FINITE = 4
    STEP_FAILURE = 5
    MAX_STEPS = 6
    INTERRUPTED = 7
    NOT_CONVEX = 8
    STOPPED = 9


# The ends that are an answer about the model, rather than a failure to find one.
NORMAL_ENDS = ("finished", "stopped", "zeno", "max_jumps")


def has_failed(status: str, model: Model) -> bool:
    """A limit on the jumps is an end like t_end only if the user has set it."""
    if status == "max_jumps":
        return "max_jumps" not in model.spec.given
    return status not in NORMAL_ENDS
