"""What the lessons share: exercises that mark themselves, and a row of axes."""

import math
from typing import Any, NamedTuple

import marimo as mo
from matplotlib.figure import Figure


class Exercise(NamedTuple):
    """A question whose answer is a number, which the lesson gets from a simulation."""

    question: str
    answer: float
    hint: str

    def mark(self, reply: str) -> str:
        """Replies within 1% are right."""
        if not reply.strip():
            return ""
        try:
            number = float(reply)
        except ValueError:
            return "Write a number, such as 2.5."
        return "Right." if math.isclose(number, self.answer, rel_tol=0.01) else f"Not yet. {self.hint}"


def boxes(exercises: list[Exercise]) -> Any:
    """One input for each exercise."""
    return mo.ui.array([mo.ui.text(placeholder="your answer") for _ in exercises])


def sheet(exercises: list[Exercise], replies: Any) -> Any:
    """The exercises with their inputs and marks."""
    rows = [mo.md("## Exercises")]
    for k, exercise in enumerate(exercises):
        mark = mo.md(exercise.mark(replies.value[k]))
        rows += [mo.md(f"**{k + 1}.** {exercise.question}"), mo.hstack([replies[k], mark], justify="start")]
    return mo.vstack(rows)


def panels(columns: int, rows: int = 1) -> tuple[Figure, Any]:
    """A figure and its axes, made without pyplot so that a slider leaves no figures behind."""
    figure = Figure(figsize=(9, 1.2 + 2.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)
