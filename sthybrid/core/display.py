"""The hooks by which sthybrid's objects show themselves."""

from collections.abc import Callable
from typing import Any, ClassVar, Self


class Displayed:
    """Shown as HTML in a notebook. The package sets `_render`, since views stand above all that they show."""

    _render: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return Displayed._render(self)


class Plotted(Displayed):
    """A result, which can draw itself and go on. The package sets `_draw` and `_resume`."""

    _draw: ClassVar[Callable[..., Any]]
    _resume: ClassVar[Callable[..., Any]]

    def resume(self, *, progress: Callable[[float, int], None] | None = None, **changes: Any) -> Self:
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
        return Plotted._resume(self, progress, changes)

    def plot(self, *variables: str, figsize: Any = None, label: str | None = None, **style: Any) -> Any:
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
        return Plotted._draw(self, *variables, figsize=figsize, label=label, **style)
