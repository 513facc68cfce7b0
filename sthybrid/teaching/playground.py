"""The playground, a marimo notebook. `sthybrid playground` serves it."""

import marimo

app = marimo.App(width="columns", app_title="sthybrid playground", css_file="playground.css")

with app.setup:
    import contextlib
    from pathlib import Path
    from typing import Any

    import marimo as mo

    from sthybrid.errors import ModelError
    from sthybrid.modelfiles import library
    from sthybrid.modelfiles.reading import parse, source_of
    from sthybrid.teaching import workbench
    from sthybrid.teaching.screen import Screen
    from sthybrid.teaching.sliders import Sliders


@app.cell(column=0)
def _() -> tuple[Any]:
    _first = str(mo.cli_args().get("model", "bouncing-ball"))
    choice = mo.ui.dropdown(list(dict.fromkeys([*library.names(), _first])), _first, label="Start from")
    mo.hstack([mo.md("## sthybrid playground"), choice], justify="start", align="center", gap=2, wrap=True)
    return (choice,)


@app.cell
def _(choice: Any) -> tuple[Any, Path, Any, Screen, Sliders]:
    _text, folder = source_of(choice.value)
    editor, screen, sliders = workbench.editor(_text), Screen(folder), Sliders()
    reset = mo.ui.button(label="Reset the sliders", on_change=lambda _: sliders.reset())
    mo.vstack([editor])
    return editor, folder, reset, screen, sliders


@app.cell
def _(choice: Any, editor: Any, reset: Any, sliders: Sliders) -> None:
    _save = mo.download(
        lambda: sliders.applied(editor.value).encode(),
        f"{Path(choice.value).stem}.toml",
        label="Save the text, with the sliders' values",
    )
    mo.hstack([_save, reset], justify="start", align="center", wrap=True)


@app.cell(column=1)
def _(editor: Any, folder: Path, reset: Any, sliders: Sliders) -> tuple[Any]:
    _ = reset  # marimo runs a cell again when a control that it names is used
    knobs = mo.ui.dictionary({})
    with contextlib.suppress(ModelError):  # the next cell shows it
        knobs = sliders.of(parse(editor.value, "your model", folder))
    mo.hstack(list(knobs.values()), justify="start", wrap=True, gap=1)
    return (knobs,)


@app.cell
def _(editor: Any, knobs: Any, screen: Screen, sliders: Sliders) -> None:
    _ = knobs
    mo.output.replace(screen.waiting())
    mo.output.replace(screen.showing(sliders.applied(editor.value), sliders.remark()))


if __name__ == "__main__":
    app.run()
