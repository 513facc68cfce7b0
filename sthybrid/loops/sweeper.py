"""How a sampled loop runs in a sweep. It has no batches."""

from sthybrid.core.sweeper import Sweeper
from sthybrid.loops.loop import SampledLoop


class LoopSweeper(Sweeper[SampledLoop]):
    def keep(self, for_user: str) -> str:
        return "arc"  # the column largest_difference needs both arcs
