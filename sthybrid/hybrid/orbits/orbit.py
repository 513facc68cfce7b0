"""What the search for a periodic orbit returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sthybrid.core.arc import Arc
from sthybrid.core.summaries import named_numbers, rows_text, state_text


@dataclass(frozen=True, eq=False, repr=False)
class Orbit:
    """What `periodic_orbit` returns. `state`, `mode` and `t` are those just after the edge."""

    edge: str
    state: Any
    mode: str
    t: float
    period: float
    multipliers: np.ndarray  # of the return map, largest first, without the trivial one
    stable: bool  # whether all lie inside the unit circle by more than their error
    arc: Arc
    warnings: tuple[str, ...]
    error: float  # a bound on that of the state and of the period, relative to the size of each

    def to_dict(self) -> dict[str, Any]:
        """The orbit as strict JSON data. Each multiplier is a pair of its real and imaginary parts."""
        plain = {name: getattr(self, name) for name in ("edge", "mode", "t", "period", "stable", "error")}
        return plain | {
            "status": "found",
            "state": named_numbers(self.state),
            "multipliers": [[z.real, z.imag] for z in self.multipliers.astype(complex).tolist()],
            "warnings": list(self.warnings),
        }

    def summary(self) -> str:
        """A few lines for a person to read."""
        numbers = [f"{z if z.imag else z.real:.8g}" for z in self.multipliers[:8]]
        if len(self.multipliers) > 8:
            numbers.append("...")
        return rows_text(
            [
                ("orbit", f"{self._stability}, with period {self.period:.10g}"),
                ("after the edge", f"{state_text(self.state)}, in mode {self.mode}"),
                ("multipliers", ", ".join(numbers) or "none"),
                ("relative error", f"at most {self.error:.1e}"),
            ]
        )

    def __repr__(self) -> str:
        return f"<Orbit at edge {self.edge!r}: period {self.period:.6g}, {self._stability}>"

    @property
    def _stability(self) -> str:
        return "stable" if self.stable else "not stable"
