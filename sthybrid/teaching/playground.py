"""The playground, a marimo notebook. `sthybrid playground` serves it."""

import marimo

app = marimo.App(width="full", app_title="sthybrid playground")

with app.setup:
    from typing import Any

    import marimo as mo

    from sthybrid.teaching.screen import playground


@app.cell
def _() -> tuple[Any]:
    page = mo.ui.anywidget(playground(str(mo.cli_args().get("model", "bouncing-ball"))))
    mo.output.replace(page)
    return (page,)


if __name__ == "__main__":
    app.run()
