"""A sampled loop beside periodic sampling."""

from collections.abc import Callable
from typing import Any

from sthybrid.base.errors import ModelError
from sthybrid.core.periods import fewest_samples
from sthybrid.hybrid.engine.run import run_until
from sthybrid.loops.automata import Automata
from sthybrid.loops.loop import SampledLoop
from sthybrid.numerics.precision import float64

_CLOSELY = 1e-4  # the relative width to which the longest period is closed in


def periodic(loop: SampledLoop, period: float) -> Any:
    """The loop with this period, which its limits on the time between samples then leave alone."""
    return loop.replace(period=period, shortest=None, longest=None, check_every=None)


@float64
def longest_period(loop: SampledLoop, interrupted: Callable[[], bool]) -> float:
    """The longest period found at which all the claims hold."""
    if not loop.claims or not (span := loop.settings["t_end"] - loop.settings["t0"]):
        raise ModelError(
            "The search for the best period needs claims, which say what a period must achieve, and it needs "
            "t_end > t0."
        )

    def works(period: float) -> bool:
        run = run_until(
            Automata(periodic(loop, period).replace(keep="summary")).sampled(), lambda *_: interrupted()
        )
        return interrupted() or (run.status, run.verdict) == ("finished", "holds")

    count = fewest_samples(lambda count: works(span / count), loop.settings, "the claims", interrupted)
    good, bad = span / count, span / max(count - 1, 1)
    while bad - good > _CLOSELY * good:
        middle = (good + bad) / 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return float(good)
