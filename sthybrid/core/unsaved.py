"""Stand-ins for the Python objects of a model, which a saved run cannot hold."""

from dataclasses import dataclass
from typing import NoReturn

from sthybrid.base.errors import ModelError

Text = str | dict[str, str]


def text_of(function: object) -> Text:
    """The formula of a function, or one for each variable; else its name; and "" for a lambda."""
    if isinstance(text := getattr(function, "text", None), str | dict):
        return text
    name = str(getattr(function, "__name__", ""))
    return f"{name}(…)" if name.isidentifier() else ""


@dataclass(frozen=True, eq=False)
class UnsavedFunction:
    """How a function was shown. It refuses to be called."""

    text: Text

    def __call__(self, *_: object) -> NoReturn:
        raise ModelError(
            "This needs the model's functions, and a saved run does not hold those of a model built in "
            "Python. You can still read its arc and verdict, and draw its figures. For anything else, build "
            "the model and simulate it again."
        )


class UnsavedSolver:
    """How a solver object was shown. It passes as a setting, and a run refuses it."""

    step = interpolation_cls = None

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return self._text
