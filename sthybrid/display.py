"""The hook by which notebooks show sthybrid's objects."""

from collections.abc import Callable
from typing import Any, ClassVar


class Displayed:
    """Shown as HTML in a notebook. The package sets `_render`, since views stand above all that they show."""

    _render: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return Displayed._render(self)
