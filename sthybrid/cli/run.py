"""Simulate a model, and check its claims or the bound of a tracking problem.

examples:
  sthybrid run paper --out out/paper
  sthybrid run paper --set trigger=local --set x=3 --certify
  sthybrid run bouncing-ball --set e=0.9 --json"""

import argparse
import dataclasses
from typing import TYPE_CHECKING, cast

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.cli import console
from sthybrid.cli.arguments import add_figure, add_json, add_model, model_file, model_of
from sthybrid.cli.kinds import kind_of
from sthybrid.files.folders import check_folder, write_files
from sthybrid.runs.document import run_files
from sthybrid.runs.saving import FIGURE, FILE_NAMES, REPORT, save_run

if TYPE_CHECKING:
    from sthybrid.core.model import Model
    from sthybrid.core.run import Run
    from sthybrid.tracking.proofs.certify import Certificate
    from sthybrid.tracking.result import TrackingResult


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_json(parser)
    add_figure(parser)
    parser.add_argument("--out", metavar="DIR", help="save the run, a CSV, the figures and a report here")
    parser.add_argument(
        "--certify",
        action="store_true",
        help="for a tracking problem, prove or refute the run's bound by interval arithmetic",
    )


def execute(arguments: argparse.Namespace) -> int:
    file = model_file(arguments, tracking_for="--certify" if arguments.certify else "")
    if arguments.out is not None:
        check_folder(arguments.out, FILE_NAMES)
    elif arguments.show or arguments.figsize:
        raise ModelError("--show and --figsize need --out DIR, the folder for the figure.")
    known = [*file.state, *file.names("state")]
    if kind_of(file).shows_definitions:
        known += file.definitions
    for name in arguments.show:
        if name not in known:
            raise ModelError(f"--show: there is no variable {name!r}. {suggestion(name, known)}")
    result = _simulate(model_of(file))
    certificate = None
    if arguments.certify and result.status != "interrupted":
        from sthybrid.tracking.proofs.certify import certify

        certificate = certify(cast("TrackingResult", result))
    code = tell(result, certificate, as_json=arguments.json)
    if arguments.out is not None:
        _save(result, certificate, arguments)
    return code


def _save(result: "Run", certificate: "Certificate | None", arguments: argparse.Namespace) -> None:
    say = console.note if arguments.json else console.show
    arguments.json = False  # the one JSON object is out, so a failure from here on must not print another
    if result.status == "interrupted":
        write_files(arguments.out, run_files(result, None), replacing=FILE_NAMES)
        console.note(
            f"The run so far is saved in {arguments.out}. Adding its CSV, figures and report may take a "
            f"while. Ctrl-C skips that, and `sthybrid report {arguments.out}` draws them later."
        )
    paths = save_run(
        result, arguments.out, certificate=certificate, variables=arguments.show, figsize=arguments.figsize
    )
    labels = {FIGURE: "figure", REPORT: "report"}
    for path in paths:
        if path.name in labels:
            say(f"{labels[path.name]:<17}{path}")


def _simulate(model: "Model") -> "Run":
    from sthybrid.core.simulation import simulate_quietly

    t0, t_end = model.settings["t0"], model.settings["t_end"]
    with console.Progress() as bar:
        return simulate_quietly(
            model, progress=lambda t, j: bar.update((t - t0) / (t_end - t0 or 1), f"t = {t:.6g}, j = {j}")
        )


def tell(result: "Run", certificate: "Certificate | None", *, as_json: bool) -> int:
    """Print a result, and return the exit status that it calls for."""
    from sthybrid.core.status import has_failed
    from sthybrid.core.summaries import rows_text

    if as_json:
        proof = {} if certificate is None else {"certificate": dataclasses.asdict(certificate)}
        console.print_json(result.to_dict() | proof)
    else:
        console.show(rows_text(result.summary_rows(beside_warnings=True)))
        if certificate is not None:
            console.show(f"{'certificate':<17}{certificate.message}")
    for warning in result.warnings if as_json else result.warnings_beside_summary:
        console.warn(warning)
    normal = not has_failed(result.status, result.model)
    if result.status == "stopped":
        console.note(result.message)
    elif result.status != "finished":
        console.note(f"{'warning' if normal else 'error'}: {result.message}")
    refuted = certificate is not None and certificate.outcome == "refuted"
    violated = result.verdict == "violated"
    return 0 if normal and not violated and not refuted else 1
