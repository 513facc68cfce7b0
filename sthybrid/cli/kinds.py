"""What the commands need to know of a kind of model before JAX is imported, and so before it has a view."""

from typing import NamedTuple

from sthybrid.modelfiles.model_file import ModelFile


class FileKind(NamedTuple):
    noun: str  # with its article, for a refusal
    is_compared: bool = False  # whether `compare` takes it
    shows_definitions: bool = False  # whether --show takes a name from [define]
    has_trigger: bool = False  # whose needs a sweep checks before it starts


_KINDS = {
    "automaton": FileKind("an automaton", shows_definitions=True),
    "loop": FileKind("a loop", is_compared=True),
    "tracking": FileKind("a tracking problem", is_compared=True, has_trigger=True),
}


def kind_of(file: ModelFile) -> FileKind:
    return _KINDS.get(file.kind, FileKind(f"of the kind {file.kind!r}"))
