"""One look at a claim: its event functions at the nodes of a *panel*, which is a part of one step."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.claims.accuracy import Errors, Tolerances
from sthybrid.hybrid.engine.claims.formulas import ClaimSample, Formulas, Point
from sthybrid.hybrid.engine.events.location import Events, find_root, first_change, rounding_noise
from sthybrid.hybrid.engine.rows import StepRow
from sthybrid.numerics import polynomials
from sthybrid.numerics.precision import BAND, EPS, Array
from sthybrid.numerics.tracing.features import keeps_pace
from sthybrid.numerics.tracing.sampling import Choices

MIDDLE = NODES // 2


class Path(NamedTuple):
    """A step, as a function of the share of its length."""

    row: StepRow
    p: Array

    def at(self, share: Array) -> Point:
        weights = polynomials.weights(NODES, share, jnp)
        return self._point(share, *(polynomials.times(weights, rows) for rows in self._at_nodes))

    def on(self, panel: "Panel") -> Point:
        """The points at its nodes. Most panels are a whole step, and so have the nodes of its row."""
        own = lambda: jax.vmap(self._point)(polynomials.nodes(NODES), *self._at_nodes)
        return lax.cond(panel.width == 1, own, lambda: lax.map(self.at, panel.nodes))

    @property
    def _at_nodes(self) -> tuple[Array, Array]:
        """The increments of the state, and their slopes by the share."""
        increments = self.row.values - self.row.values[0]
        return increments, polynomials.times(polynomials.to_derivative(NODES), increments)

    def _point(self, share: Array, increment: Array, slope: Array) -> Point:
        row = self.row
        z = jnp.append(row.values[0] + increment, slope / self._length)
        return Point(z, row.start + share * (row.end - row.start), jnp.append(self.p, row.slides))

    def magnitudes(self, at: Point, errors: Errors, tolerances: Tolerances) -> Point:
        """Those of a point that has these errors."""
        values = self.row.values
        speed = jnp.minimum(jnp.abs(at.z[len(errors.x) :]), BAND * tolerances.speed)
        # Differentiating a polynomial magnifies its error by at most twice the square of its degree.
        rough = polynomials.fit_error(values) + EPS * jnp.max(jnp.abs(values), axis=0)
        velocity = (2 * NODES**2 * rough + errors.x) / self._length
        z = jnp.append(errors.x + tolerances.jitter * speed, velocity) / (BAND * EPS)
        return Point(z, errors.t / (BAND * EPS), jnp.append(jnp.abs(self.p), 0.0))

    @property
    def _length(self) -> Array:
        """An instant has no velocity."""
        return jnp.where(self.row.length > 0, self.row.length, np.inf)


class Panel(NamedTuple):
    """From one share of its step to another."""

    low: Array
    high: Array

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def nodes(self) -> Array:
        return jnp.append(self.low + polynomials.nodes(NODES)[:-1] * self.width, self.high)


class PanelLook(NamedTuple):
    """The arrays have a row for each node, except for the last two."""

    points: Point
    values: Array
    events: Events
    bounds: Array  # the size of a side of a comparison that is known far better than the other, or 0
    is_tie: Array  # the sides of a comparison are exact, and equal
    branches: Array  # in the middle
    is_paced: Array

    @property
    def crosses(self) -> Array:
        """Which event functions are clear of zero on both sides."""
        return jnp.any(self.events.signs > 0, axis=0) & jnp.any(self.events.signs < 0, axis=0)


class Subject(NamedTuple):
    """One claim on one step."""

    formulas: Formulas
    number: Array
    path: Path
    tolerances: Tolerances

    def look(self, panel: Panel, errors: Errors, tilts: Array) -> PanelLook:
        """The middle node comes first, since the others take its branches where theirs are in doubt.

        One more point shows which comparisons are exact. All that is not exact is NaN there, and the switches
        are held. So a comparison stays defined only if nothing that it reads can move it.
        """
        points = self.path.on(panel)
        middle = jax.tree.map(lambda rows: rows[MIDDLE], points)
        is_exact = jnp.pad(self.tolerances.is_exact, (0, len(errors.x)))
        exact = jnp.where(is_exact, middle.z, np.nan)
        # An exact variable that has an error has also been rounded. One that has none is what it says.
        last = self.path.magnitudes(jax.tree.map(lambda rows: rows[-1], points), errors, self.tolerances)
        exact_sizes = jnp.where(last.z > 0, jnp.abs(middle.z), 0.0)

        def sampled(branches: Array, row: list[jax.Array]) -> tuple[Array, ClaimSample]:
            k, z, t = row
            at = Point(z, t, middle.q)
            sizes = self.path.magnitudes(at, errors, self.tolerances)
            sizes = sizes._replace(z=jnp.where(k == NODES, exact_sizes, sizes.z))
            sample = self.formulas.sample(self.number, at, sizes, Choices(branches, tilts, k == NODES))
            return jnp.where(k == MIDDLE, sample.branches, branches), sample

        columns = np.arange(NODES + 1), jnp.vstack([points.z, exact]), jnp.append(points.t, np.nan)
        middle_first = [jnp.roll(column, -MIDDLE, axis=0) for column in columns]
        unknown: Array = np.full(self.formulas.switch_count, np.nan)
        branches, samples = lax.scan(sampled, unknown, middle_first)
        samples = jax.tree.map(lambda rows: jnp.roll(rows, MIDDLE, axis=0), samples)
        values, noise = samples.values[:NODES], rounding_noise(samples.magnitudes)
        is_tie = (jnp.abs(samples.values[NODES]) <= noise[NODES]) & (values == samples.values[NODES])
        is_paced = keeps_pace(samples.paces[:NODES], jnp.asarray(self.formulas.is_pulse)[self.number])
        return PanelLook(
            points,
            values,
            Events.of(values, noise[:NODES]),
            samples.bounds[:NODES],
            is_tie,
            branches,
            is_paced,
        )

    def first_root(self, panel: Panel, look: PanelLook) -> Array:
        """The share of the step at which the first of the event functions that cross zero does so."""
        events, crosses = look.events, look.crosses
        events = events._replace(signs=jnp.where(crosses, events.signs, 1.0))

        def values_at(part: Array) -> Array:
            at = self.path.at(panel.low + part * panel.width)
            return self.formulas.plain_sample(self.number, at, look.branches).values

        part, nudge = find_root(values_at, events, *first_change(events))
        return panel.low + (part + nudge) * panel.width

    def margins(self, look: PanelLook, values: Array, is_tie: Array) -> Array:
        """For several sets of values at the nodes, which lie along the first axis."""

        def of_node(row: tuple[Point, Array, Array]) -> Array:
            return jax.vmap(partial(self.formulas.margin, self.number, row[0]))(*row[1:])

        return lax.map(of_node, (look.points, values.swapaxes(0, 1), is_tie.swapaxes(0, 1))).T
