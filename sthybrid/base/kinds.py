"""Looking up a kind of model in the table of a feature."""

from collections.abc import Mapping
from typing import TypeVar

from sthybrid.base.errors import ModelError

T = TypeVar("T")


def entry_for(kind: str, table: Mapping[str, T], lacking: str, place: str) -> T:
    """Its entry. The refusal says what it is `lacking` without one, and the `place` of the table."""
    if kind not in table:
        raise ModelError(f"A model of the kind {kind!r} has no {lacking}. It needs an entry in {place}.")
    return table[kind]
