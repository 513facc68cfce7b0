"""Derive certified constants of a tracking problem over a region.

examples:
  sthybrid bounds paper --region x=-0.77:0.77
  sthybrid bounds my.toml --json        (the file has a [region])"""

import argparse
import dataclasses
import decimal
import math
from typing import TYPE_CHECKING, cast

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.cli import console
from sthybrid.cli.arguments import add_json, add_model, model_file, model_of
from sthybrid.formulas.arrays import frozen
from sthybrid.modelfiles.model_file import ModelFile

if TYPE_CHECKING:
    from sthybrid.tracking.problem import TrackingProblem
    from sthybrid.tracking.proofs.constants import Bound

_DIGITS = 5


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--region",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="the range of one variable, as in x=-1:1; repeat it for each variable",
    )
    add_json(parser)


def execute(arguments: argparse.Namespace) -> int:
    file = model_file(arguments, runnable=False, tracking_for="bounds")
    region = file.region | dict(_range(text, file) for text in arguments.region)
    for name in file.state:
        if name not in region:
            raise ModelError(
                f"No range is given for {name}. Add it to [region], or pass --region {name}=LOW:HIGH."
            )
    model = cast("TrackingProblem", model_of(file)).replace(region=region)
    from sthybrid.tracking.proofs.constants import derive_bounds

    bounds = derive_bounds(model)
    span = model.settings["t0"], model.settings["t_end"]
    ends = {name: tuple(map(frozen, pair)) for name, pair in region.items()}
    if arguments.json:
        console.print_json({"region": ends, "t": span, "bounds": {k: _strict(b) for k, b in bounds.items()}})
    else:
        ranges = ", ".join(f"{name} in {_listed(pair)}" for name, pair in {**ends, "t": span}.items())
        console.show(f"Over {ranges}:\n")
        rows = [_row(name, bound, file.bounds.get(name)) for name, bound in bounds.items()]
        console.show(console.table(("constant", "certified", "attained", "asserted", "attained at"), rows))
    return 0 if _check(bounds, file.bounds) else 1


def _range(text: str, file: ModelFile) -> tuple[str, tuple[float, float]]:
    name, _, ends = (part.strip() for part in text.partition("="))
    if name not in file.state:
        raise ModelError(f"--region {text}: {name!r} is not a variable. {suggestion(name, file.state)}")
    try:
        low, high = map(float, ends.split(":"))
    except ValueError:
        raise ModelError(f"--region {text}: write two numbers, as in {name}=-1:1.") from None
    return name, (low, high)


def _listed(value: object) -> str:
    """A number, or nested tuples of them as a model file writes them."""
    return f"[{', '.join(map(_listed, value))}]" if isinstance(value, tuple) else f"{value:g}"


def _strict(bound: "Bound") -> dict[str, object]:
    return dataclasses.asdict(bound) | {
        "certified": bound.certified if math.isfinite(bound.certified) else None
    }


def _row(name: str, bound: "Bound", asserted: float | None) -> list[object]:
    digits = _digits(bound.attained, asserted) if _is_wrong(name, bound.attained, asserted) else _DIGITS
    # Rounded to the safe side, since people copy this number into their files.
    safely = decimal.Context(digits, decimal.ROUND_FLOOR if name == "m" else decimal.ROUND_CEILING)
    numbers = float(safely.create_decimal(bound.certified)), bound.attained, asserted
    place = ", ".join(f"{key} = {value:.4g}" for key, value in {**bound.state, "t": bound.t}.items())
    return [name, *(number if digits == _DIGITS else f"{number:.{digits}g}" for number in numbers), place]


def _is_wrong(name: str, attained: float | None, asserted: float | None) -> bool:
    if attained is None or asserted is None:
        return False
    return asserted > attained if name == "m" else asserted < attained


def _digits(attained: float | None, asserted: float | None) -> int:
    """As many as it takes to show that the two differ."""
    return next((n for n in range(_DIGITS, 18) if f"{attained:.{n}g}" != f"{asserted:.{n}g}"), _DIGITS)


def _check(bounds: dict[str, "Bound"], asserted: dict[str, float]) -> bool:
    """Warn of what is amiss, and return whether every constant is certified."""
    for name, value in asserted.items():
        attained = bounds[name].attained
        if _is_wrong(name, attained, value):
            form = f".{_digits(attained, value)}g"
            console.warn(
                f"The asserted constant {name} = {value:{form}} does not hold on this region, since the "
                f"derivative that it bounds reaches {attained:{form}} there. Use the certified value instead."
            )
    missing = [name for name, bound in bounds.items() if not math.isfinite(bound.certified)]
    if missing:
        console.warn(
            f"No finite bound was found for {', '.join(missing)}: is the objective smooth on this region?"
        )
    convexity_unproved = bounds["m"].certified <= 0
    if convexity_unproved:
        console.warn(
            "m, the least eigenvalue of the Hessian, is not certified positive, so the objective may not be "
            "strongly convex on this region."
        )
    return not (missing or convexity_unproved)
