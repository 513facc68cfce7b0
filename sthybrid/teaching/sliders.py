"""The numbers of a model's text that the playground gives a slider, and where they stand in it."""

import numpy as np

from sthybrid.base.settings import TABLES
from sthybrid.modelfiles.document import value_spans
from sthybrid.modelfiles.entries import NAMED
from sthybrid.modelfiles.model_file import ModelFile
from sthybrid.modelfiles.places import Key
from sthybrid.teaching.page import Data

_SETTINGS = ("alpha", "epsilon", "max_error", *TABLES["loop"]["sampling"], "t_end")
_LONGEST_VECTOR = 6


def numbers_in(text: str, file: ModelFile) -> list[Data]:
    """`file` is what `text` says."""
    spans = value_spans(text)
    found: dict[str, Data] = {}
    for key, value in _numbers(file).items():
        if key not in spans:
            continue
        label = f"{key[1]}[{key[2]}]" if key[2:] else str(key[1])
        if key[0] == "state":
            label += " at the start"
        if label in found:
            label += f" in {key[0]}"
        start, stop = (_length_in_browser(text[:end]) for end in (spans[key].start, spans[key].stop))
        found[label] = {"label": label, "value": float(f"{value:.6g}"), "from": start, "to": stop}
    return list(found.values())


def _length_in_browser(text: str) -> int:
    """JavaScript counts a letter such as 𝜃 twice."""
    return len(text.encode("utf-16-le", "surrogatepass")) // 2


def _numbers(file: ModelFile) -> dict[Key, float]:
    """Parameters and initial values that are no formulas of others, and the settings worth trying."""
    numbers: dict[Key, float] = {}
    for key, value in file.values.items():
        is_named = key[0] in NAMED
        is_offered = not file.entries[key].names if is_named else key[1] in _SETTINGS
        if not is_offered:
            continue
        if isinstance(value, float):
            numbers[key] = value
        elif is_named and np.ndim(value) == 1 and len(value) <= _LONGEST_VECTOR:
            numbers |= {(*key, k): float(entry) for k, entry in enumerate(value)}
    return {key: value for key, value in numbers.items() if np.isfinite(value)}
