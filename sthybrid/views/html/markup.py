"""Pieces of HTML. Every plain string that goes in is escaped; only `Html` is taken as it is."""

import base64
import html
from collections.abc import Iterable, Sequence

_CELL = "text-align:left;vertical-align:top;white-space:pre-wrap;padding-right:1em"


class Html(str):
    """Text that is markup already."""


def tag(name: str, *content: object, **attributes: str) -> Html:
    written = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{written}>{joined(content)}</{name}>")


def joined(content: Iterable[object]) -> Html:
    return Html("".join(part if isinstance(part, Html) else _escaped(part) for part in content))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    """Without a header, the first cell of each row is its label."""
    cell = lambda name, value: tag(name, value, style=_CELL)
    head = [tag("thead", tag("tr", *(cell("th", label) for label in header)))] if header else []
    body = (
        tag("tr", *(cell("td" if header or place else "th", value) for place, value in enumerate(row)))
        for row in rows
    )
    return tag("table", *head, tag("tbody", *body))


def image(png: bytes, description: str) -> Html:
    """At two thirds of its pixels, which is about the size that it was drawn for."""
    width = int.from_bytes(png[16:20], "big") * 2 // 3
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return Html(
        f'<img src="{source}" alt="{html.escape(description)}" width="{width}" style="max-width:100%">'
    )


def _escaped(value: object) -> str:
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:.6g}"
    return html.escape(str(value))
