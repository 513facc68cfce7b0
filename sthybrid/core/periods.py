"""The search for the fewest equal steps with which a run achieves its goal."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from sthybrid.base.errors import ModelError

_MOST_SAMPLES = 2**17
_FURTHER = 8  # a count is the fewest once this many below it fail: a lucky period can beat a shorter one


def fewest_samples(
    works: Callable[[int], bool], settings: Mapping[str, Any], goal: str, interrupted: Callable[[], bool]
) -> int:
    """The least number of equal steps found that `works`, which means that it keeps the `goal`."""
    works, low, high = functools.cache(works), 0, 1
    while not works(high):
        if high >= min(_MOST_SAMPLES, settings["max_jumps"]):
            raise ModelError(f"No period keeps {goal} with up to {high:,} samples.")
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if works(middle) else (middle, high)
    while fewer := [count for count in range(max(high - _FURTHER, 1), high) if works(count)]:
        high = 1 if interrupted() else fewer[0]
    return high
