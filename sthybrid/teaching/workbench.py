"""What both pages show of a model's text: its mistake, or else its outcome and its pictures."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from sthybrid.base.errors import ModelError
from sthybrid.modelfiles.loading import build
from sthybrid.modelfiles.measured import Source
from sthybrid.modelfiles.model_file import ModelFile
from sthybrid.modelfiles.reading import parse
from sthybrid.views.html.markup import Html, image, joined, tag

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sthybrid.core.model import Model
    from sthybrid.core.run import Run


# A page cannot interrupt a run, so a model that sets no limits gets these.
_LIMITS = {"max_steps": 200_000, "max_jumps": 20_000}


def model_of(text: str, source: Source = Path()) -> "Model":
    """The model, with any data files from `source`. Raises ModelError."""
    return limited(parse(text, "your model", source))


def limited(file: ModelFile) -> "Model":
    """Its model, with limits that keep a run short."""
    file.check_runnable()
    return build(file).replace(**{key: most for key, most in _LIMITS.items() if key not in file.settings})


def refusal(text: str, error: ModelError) -> dict[str, object]:
    """A reply with the message, under the lines of `text` around the one that it names."""
    named = re.search(r"\bline (\d+)", str(error))
    wrong = int(named[1]) if named else None
    excerpt = [
        tag("pre", f"{k:3}  {line}", class_="wrong" if k == wrong else "")
        for k, line in enumerate(text.split("\n"), start=1)
        if wrong is not None and abs(k - wrong) <= 1
    ]
    return {"words": tag("div", *excerpt, tag("pre", str(error)), class_="note danger"), "line": wrong}


def pictures(
    result: "Run", *without: str, finish: "Callable[[Figure], Figure]" = lambda figure: figure
) -> Html:
    """The run against time, its phase plane and its diagram."""
    from sthybrid.views.plots.figures import figures_of

    figures = figures_of(result, ("domain.png", "interval.png", "outputs.png", *without), finish=finish)
    return joined(image(png, name.removesuffix(".png")) for name, png in figures.items())


def outcome(result: "Run") -> Html:
    """How the run ended, where each claim fails, and the warnings, which name a failed check of tracking."""
    from sthybrid.views.claims import claims_of
    from sthybrid.views.subjects import view_of

    view = view_of(result)
    ending = result.message
    if (count := view.count(result)) is not None:
        ending += f" {count}"
    if (verdict := view.verdict(result)) is not None:
        ending += f" Verdict: {verdict.outcome}."
    remarks = [str(claim) for claim in claims_of(result) if claim.verdict != "holds"]
    remarks += result.warnings
    is_plain = result.status == "finished" and not remarks
    return tag(
        "div", *(tag("p", line) for line in (ending, *remarks)), class_="note" if is_plain else "note warn"
    )
