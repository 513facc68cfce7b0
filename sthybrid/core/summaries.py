"""The pieces of a run's summary and of its JSON."""

import math
from dataclasses import dataclass

from sthybrid.numerics.layout import Layout

Rows = list[tuple[str, str]]  # a label and a text. A row with no label goes on from the one before.


@dataclass(frozen=True)
class Steps:
    """Statistics of the time between samples, without the interval that the end of the run cut short."""

    smallest: float
    mean: float
    deviation: float
    largest: float

    def summary(self) -> str:
        spread = f"from {self.smallest:.3g} to {self.largest:.3g}"
        return f"mean {self.mean:.3g}, deviation {self.deviation:.3g}, {spread}"


def rows_text(rows: Rows) -> str:
    """A summary, from the label and the text of each line."""
    return "\n".join(f"{label:<17}{text}" for label, text in rows)


def named_numbers(state: object) -> dict[str, float | None]:
    """A state as JSON data: one name an entry, and None for what is not finite."""
    layout = Layout.of(state)
    numbers = layout.flatten(state, "state").tolist()
    return {name: x if math.isfinite(x) else None for name, x in zip(layout.names, numbers, strict=True)}


def state_text(state: object) -> str:
    """A state in one line, cut after eight entries."""
    entries = []
    for name, x in named_numbers(state).items():
        entries.append(f"{name} = not finite" if x is None else f"{name} = {x:.10g}")
    if len(entries) > 8:
        entries[8:] = ["..."]
    return ", ".join(entries)
