"""Make the paper's figures, and a table of its claims beside what is measured.

examples:
  sthybrid reproduce
  sthybrid reproduce --out out/paper-figures --json"""

import argparse
import textwrap

from sthybrid.cli import console
from sthybrid.cli.arguments import add_json
from sthybrid.files.folders import check_folder, write_files

_TABLE = "claims.md"
_FIGURES = ("concept.png", "periods.png", "epsilon.png", "alpha.png")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        default="out/reproduce",
        metavar="DIR",
        help="save the figures and the table here (default: %(default)s)",
    )
    add_json(parser)


def execute(arguments: argparse.Namespace) -> int:
    check_folder(arguments.out, [_TABLE, *_FIGURES])
    from sthybrid.studies.claims import claims_of, markdown
    from sthybrid.studies.experiments import run_experiments
    from sthybrid.views import style
    from sthybrid.views.plots import paper

    with console.Progress() as bar:
        runs = run_experiments(lambda fraction: bar.update(fraction / 2, "runs"))
        bar.update(0.5, "claims")
        claims = claims_of(runs)
        files = {_TABLE: markdown(claims).encode()}
        figures = (paper.concept, paper.periods, paper.epsilons, paper.alphas)
        for name, figure in zip(_FIGURES, figures, strict=True):
            bar.update(0.5 + len(files) / 10, name)
            files[name] = style.png(figure(runs))
    paths = write_files(arguments.out, files)
    if arguments.json:
        found = {"claims": [claim._asdict() for claim in claims], "files": [str(path) for path in paths]}
        console.print_json({"status": "finished"} | found)
    else:
        for claim in claims:
            for label, text in zip(("paper", "measured", "agrees"), claim, strict=True):
                console.show(
                    textwrap.fill(text, 100, initial_indent=f"{label:<10}", subsequent_indent=" " * 10)
                )
            console.show("")
    console.note(f"Wrote {', '.join(files)} into {arguments.out}.")
    return 0
