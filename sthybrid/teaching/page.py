"""A part of a page whose state belongs to the browser. `browser/shared.js` is its other half.

The browser sends all that is on the screen as one request. The server never writes any of it back. It only
replies, and names the state that it replies to, so that the browser can tell an old reply from a current one.
"""

import json
import logging
import secrets
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

import anywidget
import traitlets

Data = dict[str, Any]  # as JSON holds it
_SERVER = secrets.token_hex()  # it tells an open page that the server was started again


def _source(name: str) -> str:
    return resources.files("sthybrid.teaching").joinpath("browser", name).read_text("utf-8")


def script(*names: str) -> str:
    """One module, since a widget can import no file."""
    return "\n".join(map(_source, ("shared.js", *names)))


class Page(anywidget.AnyWidget):
    _css = _source("page.css")
    server = traitlets.Unicode(_SERVER).tag(sync=True)
    # These three are JSON.
    given = traitlets.Unicode().tag(sync=True)  # what the browser builds the page from
    request = traitlets.Unicode().tag(sync=True)
    reply = traitlets.Unicode("{}").tag(sync=True)

    @property
    def state(self) -> Data:
        return json.loads(self.request)["state"]

    def tell(self, found: Data, *, is_final: bool) -> None:
        self.reply = json.dumps(found | {"to": self.request, "isFinal": is_final})

    def answer_with(self, answers: Callable[[Data], Iterator[Data]]) -> None:
        """Each part of an answer is shown as soon as it is known."""

        def answer(_: object) -> None:
            found: Data = {}
            try:
                for part in answers(self.state):
                    found |= part
                    self.tell(found, is_final=False)
            except Exception as error:  # the page must not wait for ever, whatever was typed
                logging.getLogger(__name__).exception("A page's request failed.")
                found["fault"] = f"sthybrid failed on this, with {error!r}. Your work is kept."
            self.tell(found, is_final=True)

        self.observe(answer, "request")
