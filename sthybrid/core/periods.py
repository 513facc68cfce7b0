"""The search for the fewest equal steps with which a run achieves its goal."""

import functools
from collections.abc import Callable, Mapping

from sthybrid.base.errors import ModelError

_MOST_SAMPLES = 2**17
_FURTHER = 8  # a count is the fewest once this many below it fail: a lucky period can beat a shorter one


def fewest_samples(
    works: Callable[[int], bool], settings: Mapping[str, int], goal: str, interrupted: Callable[[], bool]
) -> int:
    """The least number of equal steps found that `works`, which means that it keeps the `goal`."""
    works = functools.cache(works)
    failing, working = 0, 1
    while not works(working):
        if working >= min(_MOST_SAMPLES, settings["max_jumps"]):
            raise ModelError(f"No period keeps {goal} with up to {working:,} samples.")
        failing, working = working, 2 * working
    while working - failing > 1:
        middle = (failing + working) // 2
        if works(middle):
            working = middle
        else:
            failing = middle
    while fewer := [count for count in range(max(working - _FURTHER, 1), working) if works(count)]:
        if interrupted():  # every count then seems to work, and the answer is thrown away
            return 1
        working = fewer[0]
    return working
