"""What the run so far shows of one claim, and how each further panel adds to that."""

import enum
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.settings import is_traced
from sthybrid.core.pieces import NODES
from sthybrid.numerics.precision import Array

T = TypeVar("T")
# The looks that a claim may take beyond its allowance for each step, counted in event functions.
_SPARE_WORK, _WORK_OF_A_LOOK = 2**23, 16


class Doubt(enum.IntEnum):
    """Why a claim that is not violated may still not hold. The names are the keys of `claims.DOUBTS`."""

    NONE = 0
    ERROR = 1
    EQUALITY = 2
    OVERFLOW = 3
    SPEED = 4
    INDEX = 5


class Place(NamedTuple):
    """A point of the run."""

    t: Array
    row: Array  # how many rows came before its own
    share: Array  # of its step


class Outcome(NamedTuple):
    """A panel on which no event function changes sign. The first five have an entry for each node."""

    places: Place
    wide: Array  # the truth of the claim, 1, -1 or 0 for unknown, given all the error that the run can have
    narrow: Array  # likewise, given only the error within which a quantity touches its bound
    margins: Array
    tolerances: Array
    is_rough: Array
    stays_on_bound: Array
    is_blurred: Array  # it fails as computed, by less than a touch, but a touch is as large as its bound
    swing: Array
    arrived_from: Array


class Findings(NamedTuple):
    margin: Array  # the smallest
    tolerance: Array  # of that margin
    worst: Place
    is_violated: Array
    onset: Place  # of the first violation, or else of the latest span in which the claim seemed to fail
    seems_to_fail: Array  # at the last node
    doubt: Array
    # Since the claim last held for sure: whether the error of a rough run could have hidden a failure, and
    # whether it has touched its bound. That explains why it came near, as on the way to a guard.
    is_near: Array
    has_touched: Array
    arrived_from: Array  # the side from which each event function has just reached zero, or 0
    swing: Array  # the largest size of each while it was clear of zero
    spare: Array  # looks

    @classmethod
    def start(cls, t: Array, events: int) -> "Findings":
        place = Place(t, np.asarray(-1), np.zeros(()))
        no = np.asarray(False)
        return cls(
            margin=np.asarray(np.inf),
            tolerance=np.zeros(()),
            worst=place,
            is_violated=no,
            onset=place,
            seems_to_fail=no,
            doubt=np.asarray(int(Doubt.NONE)),
            is_near=no,
            has_touched=no,
            arrived_from=np.zeros(events),
            swing=np.zeros(events),
            spare=np.asarray(spare_looks(events)),
        )

    def after(self, panel: Outcome) -> "Findings":
        new = self.with_margin(panel).with_onset(panel).with_doubts(panel)
        return new._replace(
            is_violated=self.is_violated | jnp.any(panel.wide < 0),
            arrived_from=panel.arrived_from,
            swing=panel.swing,
        )

    def doubting(self, applies: Array, doubt: Doubt | Array) -> "Findings":
        """The first doubt stands."""
        code = int(doubt) if isinstance(doubt, Doubt) else doubt
        return self._replace(doubt=jnp.where(applies & (self.doubt == int(Doubt.NONE)), code, self.doubt))

    @property
    def last_doubt(self) -> Array:
        """The doubt if the run ends here."""
        is_open = (self.doubt == int(Doubt.NONE)) & self.is_near & ~self.has_touched
        where = jnp.where if is_traced(is_open) else np.where
        return where(is_open, int(Doubt.ERROR), self.doubt)

    def with_margin(self, panel: Outcome) -> "Findings":
        k = jnp.argmin(panel.margins)
        new = panel.margins[k], panel.tolerances[k], _place(panel, k)
        margin, tolerance, worst = picked(
            new[0] < self.margin, new, (self.margin, self.tolerance, self.worst)
        )
        return self._replace(margin=margin, tolerance=tolerance, worst=worst)

    def with_onset(self, panel: Outcome) -> "Findings":
        """A failure begins where its panel does, unless the claim clearly holds at some later node."""
        fails = (panel.narrow < 0) | (panel.wide < 0)
        holds_before = (panel.narrow > 0) & (np.arange(NODES) < jnp.argmax(fails))
        k = jnp.max(jnp.where(holds_before, np.arange(NODES), 0))
        goes_on = self.seems_to_fail & fails[0]
        begins = jnp.any(fails) & ~goes_on & ~self.is_violated
        return self._replace(onset=picked(begins, _place(panel, k), self.onset), seems_to_fail=fails[-1])

    def with_doubts(self, panel: Outcome) -> "Findings":
        cause = jnp.where(panel.stays_on_bound, int(Doubt.EQUALITY), int(Doubt.ERROR))
        new = self.doubting(jnp.any(panel.narrow < 0), cause).doubting(panel.is_blurred, Doubt.ERROR)
        new = new._replace(
            is_near=self.is_near | (panel.is_rough & jnp.any((panel.wide == 0) & (panel.narrow > 0))),
            has_touched=self.has_touched | jnp.any(panel.narrow == 0) | panel.stays_on_bound,
        )
        no = np.asarray(False)
        settled = new._replace(doubt=new.last_doubt, is_near=no, has_touched=no)
        return picked(panel.wide[-1] > 0, settled, new)


def spare_looks(events: int) -> int:
    return _SPARE_WORK // max(events, _WORK_OF_A_LOOK)


def _place(panel: Outcome, k: Array) -> Place:
    return panel.places._replace(t=panel.places.t[k], share=panel.places.share[k])


def picked(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
