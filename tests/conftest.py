"""Compiling is most of the suite's time, so it skips most optimisation, and its processes share one cache."""

import collections
import contextlib
import gc
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile

import matplotlib
import pytest

matplotlib.use("agg")

QUICK = "JAX_DISABLE_MOST_OPTIMIZATIONS"
os.environ.setdefault(QUICK, "1")
KERNELS = collections.defaultdict(collections.OrderedDict)  # for each way of compiling


def pytest_configure(config):
    gc.set_threshold(200_000)  # as the command line does: tracing makes many objects that live on
    # A shell's background job starts with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(config, "workerinput"):
        folder = os.environ["STHYBRID_CACHE"] = tempfile.mkdtemp(prefix="sthybrid-kernels-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture
def optimised(monkeypatch):
    """Compile the very code that users get, for a test that rounding or code generation could decide."""
    import jax

    from sthybrid.compiler import kernels

    monkeypatch.setenv(QUICK, "0")
    monkeypatch.setenv("STHYBRID_CACHE", os.path.join(os.environ["STHYBRID_CACHE"], "optimised"))
    monkeypatch.setattr(kernels, "_kernels", KERNELS["as for users"])
    before = jax.config.read(QUICK.lower())
    jax.config.update(QUICK.lower(), False)
    yield
    jax.config.update(QUICK.lower(), before)


@pytest.fixture
def forbid_compiling(monkeypatch):
    """After a call of this, to need any new code fails the test. Code may still be optimised."""
    from sthybrid.compiler import disk_cache

    def through(key, *rest, old=disk_cache._through):
        return old(key, *rest) if key[0] == "object" else pytest.fail(f"It needs other code: {key}")

    return lambda: monkeypatch.setattr(disk_cache, "_through", through)


@pytest.fixture(params=["optimised", "xla"])
def each_compiler(request, monkeypatch):
    """A small model as programs that are optimised at once, and as XLA compiles a large one.

    The first reads the text of its programs from the cache, if another test has written them.
    """
    from sthybrid.compiler import kernels, machine_code
    from sthybrid.compiler.programs import assembly

    if request.param == "xla":
        request.getfixturevalue("optimised")
        monkeypatch.setenv("STHYBRID_CACHE", "")
        monkeypatch.setattr(assembly, "MOST_WRITTEN", -1)
    monkeypatch.setattr(kernels, "_kernels", KERNELS[request.param])
    monkeypatch.setattr(machine_code, "_SECONDS_TO_START", -1e9)


@pytest.fixture
def served(tmp_path):
    """A function that starts a marimo server by its command, and gives its page in a real browser."""
    if not shutil.which("chromium"):
        pytest.skip("needs chromium on PATH")
    from playwright.sync_api import sync_playwright

    def start(command):
        environment = os.environ | {"PYTHONUNBUFFERED": "1"}
        server = subprocess.Popen(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True
        )
        stack.enter_context(server)
        stack.enter_context(contextlib.suppress(ProcessLookupError))
        stack.callback(os.killpg, server.pid, signal.SIGKILL)
        found = (re.search(r"(http://(localhost|127.0.0.1):\d+)\S*", line) for line in server.stdout)
        return server, next(filter(None, found))

    def serve(*command):
        with socket.create_server(("127.0.0.1", 0)) as free:  # two tests would race for marimo's own choice
            command = (*command, "--port", str(free.getsockname()[1]))
        server, address = start(command)
        playwright = stack.enter_context(sync_playwright())
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        context = browser.new_context(viewport={"width": 1280, "height": 800})
        context.route(lambda url: not url.startswith(address[1]), lambda route: route.abort())
        page = context.new_page()
        page.goto(address[0])
        page.server, page.address = server, address[0]

        def restart():
            os.killpg(page.server.pid, signal.SIGKILL)
            page.server.wait()
            page.server = start(command)[0]

        page.restart_server = restart
        return page

    with contextlib.ExitStack() as stack:
        yield serve
