"""Saving a run with its CSV, figures and report, and loading it.

Importing this imports neither JAX nor matplotlib.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

from sthybrid.base.errors import ModelError
from sthybrid.files.folders import check_folder, write_files
from sthybrid.runs.document import ARRAYS, DOCUMENT, read_run, run_files

if TYPE_CHECKING:
    from sthybrid.core.run import Run
    from sthybrid.hybrid.result import Result
    from sthybrid.loops.result import LoopResult
    from sthybrid.tracking.proofs.certify import Certificate
    from sthybrid.tracking.result import TrackingResult

FIGURE, REPORT = "figure.png", "report.html"
VIEW_NAMES = (FIGURE, "interval.png", "outputs.png", "phase.png", "domain.png", "automaton.png", REPORT)
# All that a run may write.
FILE_NAMES = (DOCUMENT, ARRAYS, "arc.csv", "ideal.csv", "samples.csv", *VIEW_NAMES)


def save_run(
    result: "Run",
    folder: str | os.PathLike[str],
    *,
    certificate: "Certificate | None" = None,
    variables: Sequence[str] = (),
    figsize: Sequence[float] | None = None,
) -> list[Path]:
    """Write a run into a folder, with a CSV file, its figures and report.html.

    Args:
        result: What `simulate` or `load_run` returned.
        folder: It is made if need be. An earlier run in it is replaced, and a file of your own never is.
        certificate: What `certify` returned for this run, to keep with it.
        variables, figsize: What figure.png shows and its size, as in `result.plot`.

    Returns:
        The paths that were written.

    Example:
        >>> paths = sthybrid.save_run(sthybrid.simulate(sthybrid.load("thermostat")), "room")
        >>> "report.html" in [path.name for path in paths]
        True
    """
    from sthybrid.runs.spreadsheet import csv_of

    _check_arguments(result, folder)
    if certificate is None:
        certificate = result.certificate
    if certificate is not None:
        _check_certificate(certificate, result)
    check_folder(folder, (DOCUMENT, ARRAYS, REPORT))
    # Drawing comes first, since it leaves the figure data with the result, to be saved.
    views = _views(result, certificate, variables, figsize)
    return write_files(folder, run_files(result, certificate) | csv_of(result) | views, replacing=FILE_NAMES)


def load_run(folder: str | os.PathLike[str]) -> "Result | LoopResult | TrackingResult":
    """Read a saved run. Nothing is simulated again, and nothing in the files is executed.

    Args:
        folder: One that `save_run` or `sthybrid run --out` wrote.

    Returns:
        The result, with two more attributes: `certificate`, and the `versions` of the packages that made it.

    Example:
        >>> _ = sthybrid.save_run(sthybrid.simulate(sthybrid.load("thermostat"), keep="summary"), "room")
        >>> sthybrid.load_run("room").status
        'finished'
    """
    if not isinstance(folder, str | os.PathLike):
        raise ModelError(f"load_run takes the path of a folder, not {folder!r}.")
    return cast("Result | LoopResult | TrackingResult", read_run(Path(folder)))


def redraw(
    result: "Run",
    folder: str | os.PathLike[str],
    variables: Sequence[str] = (),
    figsize: Sequence[float] | None = None,
) -> list[Path]:
    """Write the figures and the report of a loaded run again, and leave its data as it is."""
    return write_files(folder, _views(result, result.certificate, variables, figsize), replacing=VIEW_NAMES)


def _views(
    result: "Run",
    certificate: "Certificate | None",
    variables: Sequence[str],
    figsize: Sequence[float] | None,
) -> dict[str, bytes]:
    from sthybrid.views.html.report import report_of
    from sthybrid.views.plots.figures import figures_of
    from sthybrid.views.style import checked_size
    from sthybrid.views.subjects import shown_of

    variables = [variables] if isinstance(variables, str) else variables
    if variables and result.arc is not None:
        shown_of(result).select(*variables)  # refuses an unknown name
    figures = figures_of(result, (), variables, None if figsize is None else checked_size(figsize))
    return figures | {REPORT: report_of(result, certificate, figures).encode(errors="backslashreplace")}


def _check_arguments(result: object, folder: object) -> None:
    from sthybrid.core.run import Run
    from sthybrid.runs.kinds.table import format_of

    if not isinstance(result, Run):
        raise ModelError(f"save_run takes the result of simulate, not {result!r}.")
    format_of(result.model.kind)  # refuses a kind that has none, before anything is drawn
    if not isinstance(folder, str | os.PathLike):
        raise ModelError(f"save_run takes the path of a folder, not {folder!r}.")


def _check_certificate(certificate: object, result: "Run") -> None:
    from sthybrid.runs.kinds.table import format_of
    from sthybrid.tracking.proofs.certify import Certificate

    reconciled = None
    if isinstance(certificate, Certificate):
        reconciled = format_of(result.model.kind).reconciled(certificate, result)
    if reconciled is None:
        raise ModelError(f"certificate must be what certify returned for this run, not {certificate!r}.")
    if reconciled is not certificate:
        raise ModelError(
            "This certificate proves a bound that the run violates, so it must be another run's. Pass "
            "the one that certify returned for this run."
        )
