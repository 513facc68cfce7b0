"""Claims: conditions that should hold along the whole arc of a run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

# A claim can hold only if the run ends in one of these ways. Any other leaves a part of the span unchecked.
WHOLE_ENDS = ("finished", "stopped")
UNFINISHED = "unfinished"
DOUBTS = {
    UNFINISHED: "the run ended early",
    "error": "the error of the run could decide it. Tighten rtol and atol",
    "equality": "the sides of a strict inequality stay equal within the error of the run",
    "overflow": "the state is so large that its formula overflows",
    "speed": "it varies too fast to be checked",
    "index": "it computes an index that lies outside its array",
}


@dataclass(eq=False)
class ClaimCurves:
    """Rows of times, margins, and the two sides of a single comparison. Each part is computed on demand."""

    parts: list[np.ndarray | Callable[[], np.ndarray]]

    def followed_by(self, later: "ClaimCurves") -> "ClaimCurves":
        return ClaimCurves(self.parts + later.parts)

    def rows(self) -> np.ndarray:
        rows = np.hstack([part() if callable(part) else part for part in self.parts])
        self.parts = [rows]
        return rows

    def __reduce__(self) -> tuple[type, tuple[list[np.ndarray]]]:
        """The traces that compute a part cannot be pickled."""
        return ClaimCurves, ([self.rows()],)


@dataclass(frozen=True, eq=False)
class Claim:
    """What a run shows of one claim. The margin of a <= b is b - a, which is negative where it fails."""

    name: str
    text: str  # the condition, if it is a formula
    verdict: str  # "holds", "violated", or "none" if the run cannot tell
    violated_at: float | None  # the first time at which it fails
    margin: float  # the smallest, which is infinite where a side is undefined or nothing is compared
    t: float  # of that margin
    tolerance: float  # the error that the run can have in that margin
    doubt: str | None = None  # why the verdict is "none", as a key of DOUBTS
    curves: ClaimCurves | None = field(default=None, repr=False)  # with keep="arc", for figures

    def to_dict(self) -> dict[str, object]:
        """The claim as strict JSON data."""
        data = {name: value for name, value in vars(self).items() if name != "curves"}
        return data | {"margin": self.margin if math.isfinite(self.margin) else None}

    def __str__(self) -> str:
        named = f"{self.name}, {' '.join(self.text.split())}" if self.text else self.name
        margin = f"margin {self.margin:.3g} at t = {self.t:.6g}"
        if self.violated_at is not None:
            worst = margin if math.isfinite(self.margin) else "a side may be undefined"
            return f"FAILS {named}: first at t = {self.violated_at:.10g}; {worst}"
        if self.verdict == "none":
            return f"OPEN  {named}: {margin}, but {DOUBTS.get(self.doubt or '', 'the run cannot decide it')}"
        return f"ok    {named}: {margin if self.margin > self.tolerance else 'it touches its bound'}"


def curves_of(claim: Claim) -> np.ndarray | None:
    return None if claim.curves is None else claim.curves.rows()


class WithClaims:
    """What a result says of all its `claims` together."""

    claims: Sequence[Claim]
    status: str
    t: float

    @property
    def verdict(self) -> str:
        """ "holds" or "violated"; or "none" without claims, or if one could not be decided."""
        verdicts = {claim.verdict for claim in self.claims}
        if "violated" in verdicts:
            return "violated"
        return "holds" if verdicts == {"holds"} else "none"

    @property
    def violated_at(self) -> float | None:
        """The first time at which a claim fails."""
        return min(
            (claim.violated_at for claim in self.claims if claim.violated_at is not None), default=None
        )

    @property
    def margin(self) -> float | None:
        """The smallest margin of any claim, or None if that is not finite."""
        margin = min((claim.margin for claim in self.claims), default=math.inf)
        return margin if math.isfinite(margin) else None

    def _claim_figures(self) -> dict[str, object]:
        return {"verdict": self.verdict, "violated_at": self.violated_at, "margin": self.margin}

    def _claim_data(self) -> dict[str, object]:
        return self._claim_figures() | {"claims": [claim.to_dict() for claim in self.claims]}

    def _claim_rows(self) -> list[tuple[str, str]]:
        if not self.claims:
            return []
        verdict = self.verdict
        if self.violated_at is not None:
            verdict += f", first at t = {self.violated_at:.10g}"
        elif self.status != "finished":
            verdict += f" up to t = {self.t:.6g}"
        first, *others = map(str, self.claims)
        rows = [("claims", first), *(("", text) for text in others)]
        return [*rows, ("verdict", f"{verdict} (a numerical check, not a proof)")]
