"""The parts of a lesson's page that all lessons share."""

import contextlib
import functools
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import marimo as mo

from sthybrid.base.errors import ModelError
from sthybrid.teaching import homework, workbench
from sthybrid.teaching.homework import Exercise, Task
from sthybrid.teaching.page import Data, Page, script
from sthybrid.views.html.markup import Html, joined, tag

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_SECONDS = 60  # for a student's model. After a reload it runs again, so it must not block the page for ever
_INTRODUCTION = "## Exercises\n\nAn answer may be a formula, and may carry its unit, as in `sqrt(7)/3 s`."


class _Sliders(Page):
    _esm = script("knobs.js")


class _Sheet(Page):
    _esm = script("editor.js", "homework.js")


class Knobs(mo.ui.anywidget):
    """Sliders. marimo runs each cell that reads them again when they move."""

    @property  # type: ignore[misc]
    def value(self) -> dict[str, float]:
        """Their places, by their names."""
        return self.widget.state


def sliders(**ranges: tuple[str, float, float, float, float]) -> Knobs:
    """For each name: the label, the two ends, the step and the first value."""
    given = []
    places = {}
    for name, (label, low, high, step, first) in ranges.items():
        places[name] = first
        stops = {round(low + k * step, 12) for k in range(round((high - low) / step) + 1)}
        given.append({"name": name, "label": label, "stops": sorted(stops | {first})})
    return Knobs(_Sliders(given=json.dumps(given), request=json.dumps({"state": places})))


@contextlib.contextmanager
def computing(knobs: Knobs, after: object) -> Iterator[None]:
    """The sign that the picture is on its way. marimo first runs the cell that defines `after`."""
    try:
        with mo.status.spinner("Computing the picture…"):
            yield
    finally:
        knobs.widget.tell({}, is_final=True)


def panels(columns: int, rows: int = 1, **keywords: Any) -> tuple["Figure", Any]:
    """A figure and its axes, made without pyplot so that a slider leaves no figures behind."""
    from sthybrid.views.style import new_figure

    figure = new_figure((9, 1.2 + 2.6 * rows))
    return figure, figure.subplots(rows, columns, **keywords)


def sheet(file: str, exercises: list[Exercise], task: Task) -> mo.ui.anywidget:
    """The homework of the lesson in this file: the exercises with their marks, and the task."""

    def answers(work: Data) -> Iterator[Data]:
        marks = [exercise.mark(reply) for exercise, reply in zip(exercises, work["replies"], strict=True)]
        yield {"marks": list(map(_markup, marks))}
        yield marked(work["text"])

    # A new answer does not run the model again.
    marked = functools.lru_cache(8)(functools.partial(_marked, task))
    given = {
        "lesson": Path(file).stem,
        "introduction": _markup(_INTRODUCTION),
        "questions": [_markup(f"**{k}.** {own.question}") for k, own in enumerate(exercises, start=1)],
        "instruction": _markup(f"## Your model\n\n{task.instruction}"),
        "start": task.text,
    }
    page = _Sheet(given=json.dumps(given))
    page.answer_with(answers)
    return mo.ui.anywidget(page)


def _markup(markdown: str) -> Html:
    """Only for the words of a lesson. Markdown may hold HTML, so a student's words must not come here."""
    return Html(mo.md(markdown).text)


def _marked(task: Task, text: str) -> Data:
    """The run of the student's model, with its mark; or the error in it."""
    deadline = time.monotonic() + _SECONDS

    def watch(t: float, j: int) -> None:
        if time.monotonic() > deadline:
            raise ModelError(f"Your model was stopped at t = {t:.6g}, after running for {_SECONDS} seconds.")

    try:
        result = homework.run(text, watch)
    except ModelError as error:
        return workbench.refusal(text, error)
    words = joined([tag("strong", _markup(task.mark(result))), workbench.outcome(result)])
    return {"words": words, "pictures": workbench.pictures(result, "phase.png", "automaton.png")}
