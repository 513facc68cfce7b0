"""The label and the line style that the caller of a plot asks for, and the colours that its axes give it."""

import contextvars
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from sthybrid.base.errors import ModelError, suggestion

T = TypeVar("T")
_COMMON = ("color", "linewidth", "linestyle", "marker", "markersize", "alpha", "label")


@dataclass
class Pen:
    """That of one call. All its panels take their colours from the cycle of the first axes that it uses."""

    label: str | None = None
    look: dict[str, Any] = field(default_factory=dict)
    colours: list[ColorType] = field(default_factory=list)
    first: Axes | None = None
    is_overlay: bool = False

    def colour(self, ax: Axes, index: int = 0) -> ColorType:
        """That of the run's series number `index`."""
        if self.first is None:
            self.first = ax
            self.is_overlay = ax.has_data()
        if "color" in self.look:
            return self.look["color"]
        while len(self.colours) <= index:  # matplotlib tells the next colour only by drawing with it
            (probe,) = self.first.plot([], [])
            self.colours.append(probe.get_color())
            probe.remove()
        return self.colours[index]

    def line(self, ax: Axes, usual: dict[str, Any], name: str = "", index: int = 0) -> dict[str, Any]:
        """Keywords of `Axes.plot` for one of the run's own lines."""
        if self.label is not None:
            name = self.label if name in ("", "flow") else f"{self.label}: {name}"
        return usual | {"color": self.colour(ax, index), "label": name} | self.look

    def beside(self, ax: Axes, usual: dict[str, Any]) -> dict[str, Any]:
        """Those for a companion, such as a jump or a bound. Among several runs it has its run's colour."""
        colour = self.colour(ax)
        is_among = self.is_overlay or self.label is not None or "color" in self.look
        look = usual | self.only("alpha")
        if is_among:
            look["color"] = colour
        return look

    def only(self, *keys: str) -> dict[str, Any]:
        return {key: self.look[key] for key in keys if key in self.look}


_pens: contextvars.ContextVar[Pen] = contextvars.ContextVar("pens")


def pen() -> Pen:
    """That of the plot in progress."""
    return _pens.get()


def styled(plot: Callable[..., T]) -> Callable[..., T]:
    """Let a plot take `label` and the keywords of a matplotlib line. Nested plots share a pen."""
    signature = inspect.signature(plot)

    @functools.wraps(plot)
    def wrapped(*arguments: object, label: object = None, **keywords: object) -> T:
        look = {key: keywords.pop(key) for key in list(keywords) if key not in signature.parameters}
        look = cbook.normalize_kwargs(look, Line2D)
        unknown = [key for key in look if not hasattr(Line2D, f"set_{key}")]
        if unknown:
            known = [*signature.parameters, *_COMMON]
            raise ModelError(f"This plot takes no {unknown[0]!r}. {suggestion(unknown[0], known)}")
        token = _pens.set(_pens.get(Pen(None if label is None else str(label), look)))
        try:
            return plot(*arguments, **keywords)
        finally:
            _pens.reset(token)

    more = [
        inspect.Parameter("label", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=str | None),
        inspect.Parameter("style", inspect.Parameter.VAR_KEYWORD, annotation=Any),
    ]
    vars(wrapped)["__signature__"] = signature.replace(parameters=[*signature.parameters.values(), *more])
    wrapped.__doc__ = plot.__doc__ and inspect.cleandoc(plot.__doc__).replace(
        "\n\nReturns:",
        "\n    label: What the legend calls this run.\n"
        "    **style: Keywords of a matplotlib line, such as color, linestyle or linewidth.\n\nReturns:",
    )
    return wrapped
