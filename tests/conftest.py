"""Compiling is most of the suite's time, so its processes share a cache of kernels made for this run."""

import os
import shutil
import signal
import tempfile

import matplotlib

matplotlib.use("agg")


def pytest_configure(config):
    signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # a shell's background job starts with it ignored
    if not hasattr(config, "workerinput"):
        folder = os.environ["STHYBRID_CACHE"] = tempfile.mkdtemp(prefix="sthybrid-kernels-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
