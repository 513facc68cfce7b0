"""Where the blocks of a sweep run: on threads of this process, or on a Dask cluster."""

import contextlib
import functools
import importlib.util
import os
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

from sthybrid.base.errors import ModelError
from sthybrid.base.version import IMPORTED_SOURCE, __version__
from sthybrid.core.axes import Axis, Points

if TYPE_CHECKING:
    from distributed import Client
    from distributed import Future as DaskFuture

    from sthybrid.core.model import Model
    from sthybrid.studies.measures import Measures
    from sthybrid.studies.runner import Outcomes, Runner

_CONNECT_SECONDS = 10
_RELEASE = f"{__version__} (source {IMPORTED_SOURCE[:12]})"


class WorkersDied(Exception):
    """A block was under way on one worker after another when each died."""


class Pending(Protocol):
    """A block that was submitted. The futures of the standard library and of Dask both fit."""

    def add_done_callback(self, callback: Callable[[Self], object], /) -> object: ...


F = TypeVar("F", bound=Pending)


class Pool(Protocol[F]):
    def room(self) -> int:
        """How many blocks to keep under way: more than there are threads, so that none waits."""

    def submit(self, points: Points) -> F:
        """Start a block."""

    def outcomes(self, future: F) -> "Outcomes | None":
        """What a future that is done holds, or None if it was stopped."""

    def stop(self, futures: Sequence[F]) -> None:
        """Make these futures be done soon."""


class Threads:
    """Compiled code lets go of the interpreter, so threads share one compilation and use every core."""

    def __init__(self, runner: "Runner") -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._runner = runner
        self._count = cores or 1
        self._stop = threading.Event()
        self.executor = ThreadPoolExecutor(self._count)

    def room(self) -> int:
        return self._count + 1

    def submit(self, points: Points) -> "Future[Outcomes | None]":
        return self.executor.submit(self._runner, points, self._stop)

    def outcomes(self, future: "Future[Outcomes | None]") -> "Outcomes | None":
        return None if future.cancelled() else future.result()

    def stop(self, futures: "Sequence[Future[Outcomes | None]]") -> None:
        self._stop.set()
        for future in futures:
            future.cancel()


class Cluster:
    """Dask runs the blocks of a lost worker again elsewhere, and hands over each result once."""

    def __init__(self, client: "Client", model: "Model", axes: Sequence[Axis], measures: "Measures") -> None:
        import cloudpickle

        try:
            packed = cloudpickle.dumps((model, axes, measures))
        except Exception as error:
            raise ModelError(f"The model cannot be sent to a cluster: {error}.") from error
        self._client = client
        self._stopped = False
        # A task rather than scattered data, which would be lost with the worker that holds it.
        self._packed = client.submit(bytes, packed, pure=False)

    def room(self) -> int:
        with contextlib.suppress(OSError):
            if self._client.status == "running":
                return 2 * max(1, sum(self._client.nthreads().values()))
        raise self._lost()

    def submit(self, points: Points) -> "DaskFuture":
        return self._client.submit(run_block, _RELEASE, self._packed, points, pure=False)

    def outcomes(self, future: "DaskFuture") -> "Outcomes | None":
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise WorkersDied from None
        except CancelledError:
            if self._stopped:
                return None
            raise self._lost() from None
        except (ImportError, RuntimeError) as error:
            raise ModelError(
                f"The cluster cannot run the sweep. Is sthybrid installed on its workers? {error}"
            ) from error

    def stop(self, futures: "Sequence[DaskFuture]") -> None:
        self._stopped = True
        if self._client.status == "running":
            self._client.cancel([future for future in futures if not future.done()])

    def _lost(self) -> ConnectionError:
        return ConnectionError("The Dask scheduler was lost, or it cancelled the sweep. Saved rows are kept.")


def run_block(version: str, packed: bytes, points: Points) -> "Outcomes | None":
    """The task of a worker."""
    if version != _RELEASE:
        raise ModelError(f"A worker has sthybrid {_RELEASE}, and this sweep needs {version}.")
    return _unpacked(packed)(points)


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> "Runner":
    from sthybrid.studies.runner import Runner

    try:
        model, axes, measures = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise ModelError(
            f"A worker cannot load the model: {error}. Install the missing module on every worker."
        ) from None
    if "digest" in model.spec.traces:  # tracing holds the functions to the digest that the caller had
        try:
            model.driver.key_of_functions(model)
        except ModelError as error:
            raise ModelError(
                "A worker does not compute the caller's model: the same functions give different results "
                "there. Give the workers your version of each module that the model uses, and restart them. "
                f"{error}"
            ) from None
    return Runner(model, axes, measures)


def require_dask() -> None:
    if importlib.util.find_spec("distributed") is None:
        raise ModelError(
            "A sweep on a cluster needs Dask distributed. Install it with: pip install distributed"
        )


@contextlib.contextmanager
def pool_for(
    client: "Client | str | None", runner: "Runner", model: "Model", axes: Sequence[Axis]
) -> Iterator[Pool[Any]]:
    """Threads, or the cluster of a client or an address. A client that was given stays open."""
    if client is None:
        threads = Threads(runner)
        try:
            yield threads
        finally:
            threads.executor.shutdown(wait=False)
        return
    require_dask()
    from distributed import Client

    if isinstance(client, Client):
        if client.status != "running" or client.asynchronous:
            raise ModelError("The Dask client must be running, and not asynchronous.")
        yield Cluster(client, model, axes, runner.measures)
        return
    if not isinstance(client, str) or not client.strip():
        raise ModelError(f"client must be a distributed.Client or a scheduler's address, not {client!r}.")
    try:
        own = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"No Dask scheduler answers at {client}: {error}") from None
    with own:
        yield Cluster(own, model, axes, runner.measures)
