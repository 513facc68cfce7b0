"""What the saved results of several kinds share. The names here are those of the format."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sthybrid.core.claims import Claim, ClaimCurves, curves_of
from sthybrid.core.summaries import Steps
from sthybrid.runs.arrays import Arrays
from sthybrid.runs.codecs import NUMBER, TEXT, TREE, many, optional, record

END = {
    "status": TEXT,
    "message": TEXT,
    "t": NUMBER,
    "state": TREE,
    "warnings": many(TEXT),
    "compiler": optional(TEXT),
    "compiler_reason": optional(TEXT),
}
STEPS = optional(record(Steps, smallest=NUMBER, mean=NUMBER, deviation=NUMBER, largest=NUMBER))
CLAIMS = many(
    record(
        Claim,
        name=TEXT,
        text=TEXT,
        verdict=TEXT,
        violated_at=NUMBER,
        margin=NUMBER,
        t=NUMBER,
        tolerance=NUMBER,
        doubt=optional(TEXT),
    )
)


def write_curves(claims: Sequence[Claim], arrays: Arrays) -> None:
    for number, claim in enumerate(claims):
        if (curves := curves_of(claim)) is not None:
            arrays[f"claims.{number}"] = curves


def with_curves(fields: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """The fields of a result, with the saved curves put back into its claims."""
    claims = list(fields["claims"])
    for number, claim in enumerate(claims):
        if (rows := arrays.get(f"claims.{number}")) is not None:
            claims[number] = replace(claim, curves=ClaimCurves([rows]))
    return fields | {"claims": tuple(claims)}
