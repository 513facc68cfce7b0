"""A model in words: its modes and edges, as the diagram and the tables show them."""

from collections.abc import Callable
from typing import NamedTuple

from sthybrid.base.errors import ModelError
from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.core.unsaved import text_of
from sthybrid.views.subjects import lacks_view, view_of


class ModeText(NamedTuple):
    name: str
    flow: list[str]
    invariant: str


class EdgeText(NamedTuple):
    source: str
    target: str
    name: str  # "" where it only repeats the two ends
    condition: str
    reset: list[str]


class Outline(NamedTuple):
    modes: list[ModeText]
    edges: list[EdgeText]
    start: str


def outline_of(subject: Model | Run) -> Outline:
    """Of a model, or of the model of a result."""
    model = subject.model if isinstance(subject, Run) else subject
    if not isinstance(model, Model):
        raise ModelError(f"A diagram is drawn from a model, or from a result that has one, not {subject!r}.")
    outline = view_of(model).outline(model)
    if outline is None:
        raise ModelError(f"A diagram is drawn from an outline. {lacks_view(model, 'outline')}")
    return outline


def formula(function: Callable[..., object] | None, unnamed: str = "…") -> str:
    """The text of a function with one value, on one line: "" for None, and `unnamed` for a lambda."""
    if function is None:
        return ""
    return " ".join(str(text_of(function)).split()).replace("<=", "≤").replace(">=", "≥") or unnamed


def equations(function: Callable[..., object] | None, sign: str, unnamed: str = "x") -> list[str]:
    if function is None:
        return []
    text = text_of(function)
    formulas = text if isinstance(text, dict) else {unnamed: text or "…"}
    return [f"{name}{sign} {' '.join(str(value).split())}" for name, value in formulas.items()]


def named_formula(function: Callable[..., object]) -> str:
    """`formula`, for a table."""
    return formula(function, "a Python function")
