"""What figures and reports both show of claims."""

import re
from collections.abc import Sequence

import numpy as np

from sthybrid.core.claims import Claim, WithClaims
from sthybrid.views.subjects import Subject


def claims_of(run: Subject) -> Sequence[Claim]:
    return run.claims if isinstance(run, WithClaims) else ()


def by_urgency(claims: Sequence[Claim]) -> list[Claim]:
    return sorted(claims, key=lambda claim: np.inf if claim.violated_at is None else claim.violated_at)


def sides_of(text: str) -> list[str]:
    """The names of the smaller and the larger side, if the text shows them."""
    parts = re.split("([<≤]=?|[>≥]=?)", text)
    is_negated = re.match(r"\s*(not\b|[!~¬])", text)
    is_in_brackets = parts[0].count("(") != parts[0].count(")")
    if len(parts) != 3 or is_negated or is_in_brackets:
        return ["value", "bound"]
    left, comparison, right = (part.strip() for part in parts)
    return [left, right] if comparison[0] in "<≤" else [right, left]


def violated_spans(claim: Claim, t: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Rows of two successive times of its curve, between which a violated claim fails."""
    onset = np.inf if claim.violated_at is None else claim.violated_at
    fails = np.flatnonzero(~(margin[1:] >= -claim.tolerance) & (t[1:] >= onset))
    return np.column_stack([np.maximum(t[fails], onset), t[fails + 1]])
