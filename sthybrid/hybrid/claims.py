"""Claims: conditions that should hold along the whole arc of a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Claim:
    """What a run shows of one claim. The margin of a <= b is b - a, which is negative where it fails."""

    name: str
    text: str  # the condition, if it is a formula
    verdict: str  # "holds", "violated", or "none" if the run cannot tell
    violated_at: float | None  # the first time at which it fails
    margin: float  # the smallest, which is infinite where a side is undefined or nothing is compared
    t: float  # of that margin
    tolerance: float  # there: a margin above minus this only touches the bound
    # With keep="arc", for figures: rows of times, margins, and the two sides of a single comparison.
    _curves: np.ndarray | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The claim as strict JSON data."""
        data = {name: value for name, value in vars(self).items() if name != "_curves"}
        return data | {"margin": self.margin if math.isfinite(self.margin) else None}

    def __str__(self) -> str:
        named = f"{self.name}, {' '.join(self.text.split())}" if self.text else self.name
        margin = f"margin {self.margin:.3g} at t = {self.t:.6g}"
        if self.violated_at is not None:
            worst = margin if math.isfinite(self.margin) else "a side may be undefined"
            return f"FAILS {named}: first at t = {self.violated_at:.10g}; {worst}"
        if self.verdict == "none" and self.margin < 0:
            doubt = f"which the error of the run, up to {self.tolerance:.3g}, could explain"
            return f"OPEN  {named}: {margin}, {doubt}. Tighten rtol and atol"
        if self.verdict == "none":
            return f"OPEN  {named}: it varies too fast to be sure; {margin}"
        return f"ok    {named}: {margin if self.margin > self.tolerance else 'it touches its bound'}"


def curves_of(claim: Claim) -> np.ndarray | None:
    return claim._curves


class WithClaims:
    """What a result says of all its `claims` together."""

    claims: Sequence[Claim]
    status: str
    t: float

    @property
    def verdict(self) -> str:
        """ "holds" or "violated"; or "none" without claims, or if one could not be checked."""
        verdicts = {claim.verdict for claim in self.claims}
        return "violated" if "violated" in verdicts else "holds" if verdicts == {"holds"} else "none"

    @property
    def violated_at(self) -> float | None:
        """The first time at which a claim fails."""
        return min(
            (claim.violated_at for claim in self.claims if claim.violated_at is not None), default=None
        )

    @property
    def margin(self) -> float | None:
        """The smallest margin of any claim."""
        return min((claim.margin for claim in self.claims if math.isfinite(claim.margin)), default=None)

    def _claim_data(self) -> dict[str, Any]:
        claims = [claim.to_dict() for claim in self.claims]
        return {
            "verdict": self.verdict,
            "violated_at": self.violated_at,
            "margin": self.margin,
            "claims": claims,
        }

    def _claim_rows(self) -> list[tuple[str, str]]:
        span = f" up to t = {self.t:.6g}" * (self.status != "finished")
        span = span if self.violated_at is None else f", first at t = {self.violated_at:.10g}"
        rows = [("claims" * (k == 0), str(claim)) for k, claim in enumerate(self.claims)]
        return rows + [("verdict", f"{self.verdict}{span} (a numerical check, not a proof)")] * bool(rows)
