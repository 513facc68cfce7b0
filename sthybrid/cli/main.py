"""The `sthybrid` command. Nothing imports JAX until a command's input has passed its checks."""

import argparse
import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from types import FrameType

import platformdirs

from sthybrid.base.errors import ModelError, RunWarning
from sthybrid.base.version import __version__
from sthybrid.cli import console

# Each is a module here, with configure(parser) and execute(arguments), whose docstring is its help.
_COMMANDS = (
    "run",
    "models",
    "playground",
    "bounds",
    "compare",
    "sweep",
    "orbit",
    "reproduce",
    "report",
    "import",
    "mark",
)
_EPILOGUE = """\
examples:
  sthybrid models                          list the bundled models
  sthybrid run paper --out out/paper       run one, and save its figures and report
  sthybrid run thermostat --set t_end=20   change a number for one run
  sthybrid playground                      edit a model in the browser, with sliders
  sthybrid models neuron --copy my.toml    start a model of your own

exit status: 0 for a normal end, 1 for an abnormal end or a violated bound, 2 for refused input
`sthybrid COMMAND --help` has more on each command."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sthybrid",
        description="Simulate hybrid systems, and verify self-triggered time-varying convex optimisation.",
        epilog=_EPILOGUE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sthybrid {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        stem = "importing" if name == "import" else name  # a keyword cannot name a module
        module = importlib.import_module(f"sthybrid.cli.{stem}")
        summary, _, examples = (module.__doc__ or "").partition("\n\n")  # python -OO drops docstrings
        command = commands.add_parser(
            name,
            help=summary[:1].lower() + summary[1:].rstrip("."),
            description=summary,
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.configure(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if argv is not None or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return _main(argv)
    was_interrupted = False

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal was_interrupted
        was_interrupted = True
        signal.default_int_handler(number, frame)

    signal.signal(signal.SIGINT, interrupt)
    code = _main(argv)
    if was_interrupted:  # a compiler may still be at work on another thread, and Python would wait for it
        sys.stdout.flush()
        os._exit(code)
    return code


def _main(argv: Sequence[str] | None) -> int:
    console.tolerate_any_text()
    parser = _parser()
    arguments = parser.parse_args(argv)
    if "execute" not in arguments:
        parser.print_help()
        return 0
    os.environ.setdefault("STHYBRID_CACHE", platformdirs.user_cache_dir("sthybrid", appauthor=False))
    # Importing and tracing make millions of objects that live on, and collecting among them frees nothing.
    gc.set_threshold(200_000)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
            warnings.simplefilter("ignore", RunWarning)  # each command words these itself
            return int(arguments.execute(arguments))
    except BrokenPipeError:
        # The reader has gone, as `head` does. This keeps Python from complaining when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ModelError, OSError) as error:
        return _fail(arguments, "refused", str(error), 2)
    except KeyboardInterrupt:
        return _fail(arguments, "interrupted", "Interrupted.", 1)


def _fail(arguments: argparse.Namespace, status: str, message: str, code: int) -> int:
    console.note(f"error: {message}")
    if getattr(arguments, "json", False):
        console.print_json({"status": status, "message": message})
    return code
