"""A model's text in an editor, with its errors, its sliders and its pictures."""

import re
from collections.abc import Mapping
from typing import Any

import marimo as mo

from sthybrid.errors import ModelError
from sthybrid.modelfiles import library
from sthybrid.modelfiles.loading import build
from sthybrid.modelfiles.reading import parse
from sthybrid.settings import TABLES
from sthybrid.views.html.markup import Html, image, tag

# A page cannot interrupt a run, so a model that sets no limits gets these.
_LIMITS = {"max_steps": 200_000, "max_jumps": 20_000}
_TYPING = 700  # milliseconds without a key, after which the text is run
_SLIDING = ("alpha", "epsilon", "max_error", *TABLES["loop"]["sampling"], "t_end")
_STOPS = 20  # of a slider, on each side of the model's value
_CODE = "white-space:pre-wrap;font:13px ui-monospace,monospace;margin:0"


def _html(markup: Html) -> Any:
    return mo.Html(str(markup))  # marimo takes no subclass of str


def editor(text: str) -> Any:
    return mo.ui.code_editor(text, language="toml", debounce=_TYPING, max_height=620, show_copy_button=False)


def model_of(text: str, folder: Any = library.FOLDER) -> Any:
    """The model, with any data files from `folder`. Raises ModelError."""
    file = parse(text, "your model", folder)
    file.check_runnable()
    return build(file).replace(**{key: most for key, most in _LIMITS.items() if key not in file.settings})


def refusal(text: str, error: ModelError) -> Any:
    """The message, under the lines of `text` around the one that it names."""
    named, lines = re.search(r"\bline (\d+)", str(error)), text.splitlines()
    wrong = int(named[1]) if named else -9
    excerpt = [
        tag("pre", f"{k:3}  {line}", style=_CODE + ";background:#D55E0033" * (k == wrong))
        for k, line in enumerate(lines, start=1)
        if abs(k - wrong) <= 1
    ]
    return mo.callout(
        _html(tag("div", *excerpt, tag("pre", str(error), style=f"{_CODE};margin-top:1em"))), "danger"
    )


def sliders(model: Any) -> Any:
    """One for each parameter that is no formula of others, and for the settings that are worth trying."""
    entries = model._origin.file.entries
    values = {name: x for name, x in model.parameters.items() if not entries["parameters", name].names}
    numbers = {f"parameters.{name}": x for name, x in values.items() if isinstance(x, float)}
    settings = {name: model.settings.get(name) for name in _SLIDING}
    numbers |= {name: x for name, x in settings.items() if isinstance(x, float)}
    return mo.ui.dictionary({key: _slider(key.removeprefix("parameters."), x) for key, x in numbers.items()})


def _slider(name: str, value: float) -> Any:
    """From 0 to twice the value, or around a value of 0. Its middle stands for the value itself."""
    near = lambda k: float(f"{value + k / _STOPS * (abs(value) or 1.0):.3g}")
    steps = sorted({near(k) for k in range(-_STOPS, _STOPS + 1) if k} | {_shown(value)})
    return mo.ui.slider(steps=steps, value=_shown(value), label=f"`{name}`", show_value=True, debounce=True)


def _shown(value: float) -> float:
    return float(f"{value:.6g}")


def run(model: Any, positions: Mapping[str, float]) -> Any:
    """The result with the sliders at these positions. What is left alone still follows its formula."""
    from sthybrid.simulation import simulate

    given = {key.removeprefix("parameters."): x for key, x in positions.items() if "." in key}
    given = {name: x for name, x in given.items() if x != _shown(model.parameters[name])}
    settings: dict[str, Any] = {
        key: x for key, x in positions.items() if "." not in key and x != _shown(model.settings[key])
    }
    return simulate(model, parameters=given, **settings)


def pictures(result: Any) -> list[Any]:
    """The run against time, its phase plane and its diagram."""
    from sthybrid.views.plots.figures import figures_of

    figures = figures_of(result, without=("domain.png", "interval.png", "outputs.png"))
    return [_html(image(png, name.removesuffix(".png"))) for name, png in figures.items()]


def outcome(result: Any) -> Any:
    """How the run ended, in a sentence or a few, and its warnings."""
    from sthybrid.views.wording import new_warnings

    has_verdict = result.model.kind == "tracking" or result.claims
    text = f"{result.message} " + (
        f"Jumps: {result.j:,}." if hasattr(result, "j") else f"Samples: {result.samples:,}."
    )
    text += f" Verdict: {result.verdict}." * bool(has_verdict)
    failures = [str(claim) for claim in getattr(result, "claims", ()) if claim.verdict != "holds"]
    is_plain = result.status == "finished" and not (result.warnings or failures)
    return mo.callout(
        _html(tag("div", *(tag("p", line) for line in (text, *failures, *new_warnings(result))))),
        "neutral" if is_plain else "warn",
    )
