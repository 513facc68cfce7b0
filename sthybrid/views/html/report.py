"""The report of a run: one HTML page that needs no other file and no network."""

import base64
import hashlib
import json
from collections.abc import Mapping
from importlib import resources
from typing import TYPE_CHECKING

from sthybrid.base.version import versions_of
from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.modelfiles.origin import FileOrigin
from sthybrid.views.html import facts
from sthybrid.views.html.glossary import glossary_of
from sthybrid.views.html.markup import Html, image, joined, table, tag
from sthybrid.views.subjects import view_of

if TYPE_CHECKING:
    from sthybrid.tracking.proofs.certify import Certificate

_MOST = 500  # numbers in a row, and rows in a table


def report_of(result: Run, certificate: "Certificate | None", figures: Mapping[str, bytes]) -> str:
    model = result.model
    script = _asset("report.js")
    view = view_of(model)
    title = model.name or model.driver.title.capitalize()
    # The page may run its own script and show its own images, and nothing else.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head = tag(
        "head",
        Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'),
        Html(
            f'<meta http-equiv="Content-Security-Policy" content="{policy}"><link rel="icon" href="data:,">'
        ),
        tag("title", f"{title}: sthybrid report"),
        tag("style", _asset("report.css")),
    )
    pictures = [
        tag("figure", image(png, view.captions[name]), tag("figcaption", view.captions[name]))
        for name, png in figures.items()
    ]
    parts = [
        tag("header", tag("h1", title), tag("p", model.description), facts.badges(result, certificate)),
        *pictures[:1],
        _section("Summary", facts.summary_table(result), facts.checks_table(result)),
    ]
    if certificate is not None:
        parts.append(_section("Certificate", facts.certificate_table(certificate)))
    parts.append(_section("Terms", glossary_of(view.terms(result))))
    parts.append(_explorer(result, script))
    if len(pictures) > 1:
        parts.append(_section("Figures", tag("div", *pictures[1:], class_="figures")))
    parts.append(_section("Model", _model(model)))
    parts.append(_section("Versions", tag("p", ", ".join(map(" ".join, versions_of(result).items())))))
    body = tag("body", *parts)
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _explorer(result: Run, script: Html) -> Html:
    if (data := view_of(result).explorer(result)) is None:
        why = "kept only its summary" if result.model.settings["keep"] == "summary" else "took no sample"
        return _section("Explore", tag("p", f"This run {why}, so there is no interval to look into."))
    # Without a "<", nothing in a user's text can end the element.
    text = Html(json.dumps(data, allow_nan=False).replace("<", "\\u003c"))
    return _section(
        "Explore",
        tag("noscript", "Zooming needs JavaScript. The figures do not."),
        tag("div", id="explorer"),
        tag("script", text, type="application/json", id="data"),
        tag("script", script),
    )


def _model(model: Model) -> Html:
    parts = [facts.numbers_table(model, _MOST)]
    if view_of(model).lists_dynamics:
        parts.append(facts.dynamics_tables(model, _MOST))
    if not isinstance(origin := model.spec.origin, FileOrigin):
        return joined([*parts, tag("p", "This model was built in Python, so it has no file to show.")])
    if overrides := origin.file.overrides:
        parts.append(table((), [("--set", "\n".join(overrides))]))
    remark = tag("p", "The model file follows. Where its numbers differ, those above were in force.")
    return joined([*parts, remark, tag("pre", "\n", origin.text)])


def _section(title: str, *content: Html) -> Html:
    return tag("section", tag("h2", title), *content, id=title.lower())


def _asset(name: str) -> Html:
    return Html(resources.files("sthybrid.views.html").joinpath(name).read_text("utf-8"))
