"""Edit a model in the browser, and watch its pictures follow.

examples:
  sthybrid playground
  sthybrid playground my.toml"""

import argparse
import contextlib
import importlib.util
import signal
import subprocess
import sys
from pathlib import Path

from sthybrid.base.errors import ModelError
from sthybrid.modelfiles.reading import source_of

_NOTEBOOK = Path(__file__).parents[1] / "teaching" / "playground.py"
_SECONDS_TO_END = 2  # a server that is busy with a run would wait for its end


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        nargs="?",
        default="bouncing-ball",
        metavar="MODEL",
        help="the file or bundled model to start from",
    )
    parser.add_argument("--port", type=int, help="the port on 127.0.0.1 (default: a free one)")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def execute(arguments: argparse.Namespace) -> int:
    source_of(arguments.model)
    if importlib.util.find_spec("marimo") is None:
        raise ModelError("The playground needs marimo. Install it with: python -m pip install marimo")
    # A model can read files, so only this machine is served, and only a browser that has the token.
    options = ["--host", "127.0.0.1", "--token"]
    if arguments.no_browser:
        options.append("--headless")
    if arguments.port is not None:
        options += ["--port", str(arguments.port)]
    command = [
        sys.executable,
        "-m",
        "marimo",
        "run",
        str(_NOTEBOOK),
        *options,
        "--",
        f"--model={arguments.model}",
    ]
    # SIGTERM ends this process as Ctrl-C does, so that the server does not outlive it.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    with subprocess.Popen(command) as server:
        try:
            return server.wait()
        except KeyboardInterrupt:
            server.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                server.wait(_SECONDS_TO_END)
            return 0
        finally:
            server.kill()
            signal.signal(signal.SIGTERM, before)
