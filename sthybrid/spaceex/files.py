"""Reading the XML file of a SpaceEx model, and its configuration file."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from sthybrid.base.errors import ModelError
from sthybrid.files.decoding import decode
from sthybrid.modelfiles.places import refusal

MOST_BYTES = 8_000_000
_DEEPEST = 20  # the format needs 5
_DECLARED = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["']([^"']*)""")
_SETTING = re.compile(r"""^[ \t]*([\w-]+)[ \t]*=[ \t]*(?:"([^"]*)"|([^#\n]*))""", re.M)


@dataclass
class Element:
    """An XML element, without its namespace. `place` is its file and line."""

    tag: str
    attributes: dict[str, str]
    place: str
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    def __getitem__(self, attribute: str) -> str:
        if attribute not in self.attributes:
            raise refusal(self.place, f"This <{self.tag}> lacks the attribute {attribute}.")
        return self.attributes[attribute].strip()

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    def has(self, attribute: str, value: str = "true") -> bool:
        return self.attributes.get(attribute, "").strip().lower() == value


def read_xml(path: Path) -> Element:
    """The root of the file. Entities are refused, so that a small file cannot grow, or read another."""
    parser = expat.ParserCreate()
    top = Element("", {}, str(path))
    stack = [top]
    place = lambda: f"{path}, line {parser.CurrentLineNumber}"
    texts: list[list[str]] = [[]]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > _DEEPEST:
            raise refusal(place(), f"Elements are nested more than {_DEEPEST} deep, which is the limit.")
        stack[-1].children.append(element := Element(tag.rpartition(":")[2], attributes, place()))
        stack.append(element)
        texts.append([])

    def end(_: str) -> None:
        stack.pop().text = "".join(texts.pop()).strip()

    def refuse(*_: object) -> None:
        raise refusal(
            place(),
            "A SpaceEx model needs no DOCTYPE and no entities, and sthybrid does not read them. Remove this "
            "declaration.",
        )

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = lambda text: texts[-1].append(text)
    parser.StartDoctypeDeclHandler = parser.EntityDeclHandler = refuse
    try:
        parser.Parse(_text_of(path), True)
    except expat.ExpatError as error:
        raise refusal(
            f"{path}, line {error.lineno}", f"This is not XML: {expat.ErrorString(error.code)}."
        ) from None
    if (root := top.children[0]).tag != "sspaceex":
        raise refusal(
            root.place, f"This is not a SpaceEx model: it starts with <{root.tag}>, not <sspaceex>."
        )
    return root


def read_config(path: Path) -> dict[str, Element]:
    """Each setting of the file, as an element with its text and place."""
    text = decode(_bytes_of(path), str(path)).replace("\r\n", "\n").replace("\r", "\n")
    settings = {}
    line = 1
    last = 0
    for match in _SETTING.finditer(text):
        line, last = line + text.count("\n", last, match.start()), match.start()
        settings[match[1]] = Element(
            match[1], {}, f"{path}, line {line}", (match[2] or match[3] or "").strip()
        )
    return settings


def _text_of(path: Path) -> str:
    """In the encoding that the file declares. Without one it is UTF-8, or what a byte-order mark says."""
    data = _bytes_of(path)
    if (declared := _DECLARED.match(data.lstrip())) is None:
        return decode(data, str(path)).lstrip("\ufeff \t")
    encoding = declared[1].decode("latin-1")
    try:
        return data.lstrip().decode(encoding)
    except (LookupError, ValueError) as error:
        raise refusal(
            str(path), f"This cannot be read in its declared encoding, {encoding!r}: {error}."
        ) from None


def _bytes_of(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ModelError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > MOST_BYTES:
        raise refusal(
            str(path), f"This is larger than {MOST_BYTES // 10**6} MB, the limit for a SpaceEx file."
        )
    return data
