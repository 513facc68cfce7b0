"""The discrete state of the switches: on which branch each is held, and which of them slide."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.hybrid.engine.model.flows import Flows, Holding
from sthybrid.numerics.precision import Array


class Trouble(enum.IntEnum):
    """Why the switches of a flow have stopped a run."""

    UNSETTLED = 1
    NOT_ADDITIVE = 2
    TOO_MANY = 3


class Branches(NamedTuple):
    """One entry for each switch of the present mode, and then three for all of them."""

    k: Array  # the branch that is held; NaN where it is yet to be found, or the argument is undefined
    leaving: Array  # 1 or -1 if it is about to leave through the upper or the lower end, and else 0
    entered: Array  # the same for its last change, if the state has not moved since
    surface: Array  # while it slides, a number that it shares with the other switches of its surface; else -1
    other: Array  # while it slides, its branch on the other side
    keeps_branch: Array  # even if its argument stays on an end that belongs to another. See `resting_places`.

    unheld: Array  # a held branch was undefined in the last attempt, so the next is made without
    changes: Array  # how many have been made since the state last moved
    trouble: Array  # a `Trouble`, or 0

    @classmethod
    def start(cls, count: int) -> "Branches":
        zeros, none = np.zeros(count), np.asarray(0)
        return cls(zeros * np.nan, zeros, zeros, zeros - 1, zeros, zeros != 0, np.asarray(False), none, none)

    def moved(self) -> "Branches":
        """Without what belongs to one instant."""
        return Branches.start(len(self.k))._replace(k=self.k, surface=self.surface, other=self.other)

    @property
    def slides(self) -> Array:
        return self.surface >= 0


class At(NamedTuple):
    """Where to evaluate the model."""

    mode: Array
    branches: Any  # None where the flow is not needed
    x: Array
    t: Array
    p: Array
    due: Any = None  # when each timer next is

    @property
    def timed_p(self) -> Array:
        """The p that conditions and resets take."""
        return jnp.concatenate([self.p, self.due])

    @property
    def for_flow(self) -> "At":
        """Without what a flow does not read. Every entry that is passed to it costs each stage time."""
        unread = dict.fromkeys(("leaving", "keeps_branch", "changes", "trouble"))
        return self.changed(**unread)._replace(due=None)

    @property
    def point(self) -> tuple[Array, Array, Array]:
        return self.x, self.t, self.p

    def holding(self, flows: Flows) -> Holding:
        """A switch that reads a sliding one has another argument on each side, so it is not held."""
        traits = flows.traits(self.mode)
        b = self.branches
        may_read = jnp.any(b.slides)
        if flows.has_contests:
            may_read = jnp.where(
                traits.reads_contest, may_read, jnp.any(b.slides & (flows.contests(self.mode) < 0))
            )
        nested = traits.is_nested & may_read
        # A floor or a mod that has just changed stays held, since rounding may still put it on the old
        # branch.
        unheld = b.unheld & (traits.is_sign | (b.entered == 0))
        return Holding(self.mode, b.k, ~b.slides & (unheld | jnp.isnan(b.k) | nested))

    def changed(self, **changes: Any) -> "At":
        """With these fields of its branches replaced."""
        return self._replace(branches=self.branches._replace(**changes))
