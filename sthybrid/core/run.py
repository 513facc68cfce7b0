"""What the result of every kind of model has."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from sthybrid.core.announcing import announced
from sthybrid.core.arc import Arc
from sthybrid.core.chosen import chosen_times, fill
from sthybrid.core.display import Displayed
from sthybrid.core.model import Model
from sthybrid.core.status import has_failed
from sthybrid.core.summaries import Rows, named_numbers, rows_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sthybrid.tracking.proofs.certify import Certificate
    from sthybrid.views.figure_data import Planes, Profile

Progress = Callable[[float, int], None]  # it gets the time and the number of jumps so far
INTERNAL = {"internal": True}  # marks a field that only other parts of sthybrid read


@dataclass(eq=False)
class FigureCache:
    """What figures have computed from the model's functions. A saved run keeps it, and so needs no model."""

    data: "Profile | Planes | None" = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run(Displayed):
    """Each kind adds its own fields, and says which rows and columns describe it."""

    status: str
    message: str  # why the run stopped, and where
    t: float
    state: Any
    warnings: tuple[str, ...]
    model: Model
    compiler: str | None = None
    compiler_reason: str | None = None
    # At the times of t_eval, where no arc is kept to read them from.
    kept_states: np.ndarray | None = field(default=None, metadata=INTERNAL)
    # Only a run from `load_run` has these two.
    certificate: "Certificate | None" = None
    versions: Mapping[str, str] = field(default_factory=dict)  # of Python and the packages that made the run
    figure_cache: FigureCache = field(default_factory=FigureCache, init=False)

    if TYPE_CHECKING:  # every kind has these two, as fields or as properties

        @property
        def arc(self) -> Arc | None: ...

        @property
        def verdict(self) -> str: ...

    @property
    def times(self) -> np.ndarray | None:
        """The times of t_eval, or None."""
        return chosen_times(self.model.settings)

    @property
    def states(self) -> Any:
        """The state at those times, after any jumps there. It is NaN beyond an early end of the run."""
        return None if self.flat_states is None else self.model.spec.layout.unflatten(self.flat_states.copy())

    @cached_property
    def flat_states(self) -> np.ndarray | None:
        """The same with one row for each time."""
        if self.kept_states is not None or (times := self.times) is None:
            return self.kept_states
        rows = np.full((len(times), self.model.spec.layout.size), np.nan)
        arc = self.arc
        return rows if arc is None else fill(rows, arc, times, arc.t0)

    @property
    def remarks(self) -> list[str]:
        """What a caller must hear even if it never looks at the result."""
        if has_failed(self.status, self.model):
            return [self.message, *self.warnings]
        return list(self.warnings)

    @property
    def warnings_beside_summary(self) -> list[str]:
        """Without those that only repeat one of its rows."""
        return list(self.warnings)

    def summary(self) -> str:
        """A few lines for a person to read."""
        return rows_text(self.summary_rows())

    def summary_rows(self, beside_warnings: bool = False) -> Rows:
        # With `beside_warnings`, it leaves out the rows that a warning explains.
        raise NotImplementedError

    def sweep_row(self) -> dict[str, object]:
        # The columns of a sweep that this kind has, besides the status, the time, the state and the message.
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        return {
            "kind": self.model.kind,
            "status": self.status,
            "message": self.message,
            "t": self.t,
            "state": named_numbers(self.state),
            "warnings": list(self.warnings),
            "compiler": self.compiler,
            "compiler_reason": self.compiler_reason,
        }

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.status} at t = {self.t:g}>"

    def _compiler_rows(self) -> Rows:
        """They explain a long wait for the first answer."""
        if not self.compiler_reason:
            return []
        return [("compiler", f"XLA, the slower one, since {self.compiler_reason}")]

    def resume(self, *, progress: Progress | None = None, **changes: object) -> Self:
        """The whole run so far, continued. This result stays as it is.

        Timers, random draws, sliding and the sides of crossings go on as if the run had not stopped.

        Args:
            progress: As in `simulate`.
            **changes: A later `t_end`, and any other `parameters` or settings from here on. `state` and
                `mode` change the point that the run has reached, by a jump named "resume".

        Example:
            >>> room = sthybrid.simulate(sthybrid.load("thermostat"), t_end=1)
            >>> room.resume(t_end=3, state={"T": 15}).arc.t_end
            3.0
        """
        new_remarks = lambda whole: [remark for remark in whole.remarks if remark not in self.warnings]
        return announced(lambda: self.model.driver.resumed(self, changes, progress), new_remarks)

    def plot(
        self,
        *variables: str,
        figsize: Sequence[float] | None = None,
        label: str | None = None,
        **style: object,
    ) -> "Figure":
        """Draw the usual figure of this run in a new pyplot figure, and return that figure.

        It is the figure.png of a saved run. `sthybrid.plot` has the other figures.

        Args:
            *variables: The names of those to show. By default there are a few, among them those that jump.
            figsize: The width and the height, in inches.
            label: What the legend calls this run.
            **style: Keywords of a matplotlib line, such as color, linestyle or linewidth.

        Example:
            >>> room = sthybrid.simulate(sthybrid.load("thermostat"))
            >>> room.plot("T", figsize=(3.5, 2.5)).savefig("room.pdf")
        """
        from sthybrid.views.plots.figures import overview  # views stand above all that they show

        return overview(self, *variables, shown=True, figsize=figsize, label=label, **style)
