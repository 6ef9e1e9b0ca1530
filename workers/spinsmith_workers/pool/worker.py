"""A worker's side of a *step*, which is a job's task or its report. It is the same in every pool.

Pickles pass only between the processes of one running service. None is stored or comes from a user.
"""

import contextlib
import importlib
import io
import itertools
import logging
import pickle
import socket
import threading
import time
import traceback
from collections.abc import Callable, Collection
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from spinsmith_kernels.base.shelf import Shelf, using_shelf
from spinsmith_workers import registry
from spinsmith_workers.formats.depot import Depot, FolderDepot, using
from spinsmith_workers.formats.large_file import LargeFile
from spinsmith_workers.framework import plugins
from spinsmith_workers.framework.job import AnyJob, JobError
from spinsmith_workers.pool.compiling import report_compiling
from spinsmith_workers.pool.interface import Fault, Parcel, Reply
from spinsmith_workers.pool.machine import return_free_memory
from spinsmith_workers.pool.shelves import MemoryShelf
from spinsmith_workers.pool.threads import use_one_thread

SHARED_BYTES = 32 * 10**6
"""Arrays of a spec over this size reach a worker as read-only views, not as copies."""
MEMORY_BYTES = 900 * 10**6
"""A worker drops the jobs that it keeps before it passes the 1 GB that operators are told to give it."""
MOST_JOBS = 64
"""It bounds the jobs that understate their memory."""
IDLE_S, IDLE_WITH_SHARED_S = 60.0, 3.0
"""How long an idle worker on Ray keeps its jobs; and those with shared arrays, which it holds in the node's store."""
_RELEASE = metadata.version("spinsmith")
_keys = itertools.count()

log = logging.getLogger(__name__)


def pack_job(job: AnyJob, folder: Path | None = None, on_file: Callable[[LargeFile], object] = id) -> Parcel:
    """What a worker needs to build its own instance of a job. `on_file` puts each large file into its `folder`."""

    class Packer(pickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, LargeFile):
                on_file(value)
            return NotImplemented

    buffers: list[NDArray[np.uint8]] = []

    def is_copied(buffer: pickle.PickleBuffer) -> bool:
        view = buffer.raw()
        if view.nbytes > SHARED_BYTES:
            buffers.append(np.frombuffer(view.toreadonly(), np.uint8))
        return view.nbytes <= SHARED_BYTES

    Packer(body := io.BytesIO(), protocol=5, buffer_callback=is_copied).dump((type(job), job.spec))
    plugin = plugins.LOADED.get(job.spec.kind)
    origin = (job.spec.kind, f"{plugin.package} {plugin.version}") if plugin else None
    return Parcel(
        next(_keys),
        body.getvalue(),
        buffers,
        job.memory_bytes(),
        _RELEASE,
        origin,
        str(folder) if folder else None,
    )


def pack_step(function: Callable[..., object], *arguments: object) -> bytes:
    """The call `function(job, *arguments)`."""
    return pickle.dumps((function, arguments), protocol=5)


def unpack_value(reply: bytes) -> Any:
    """What a step returned."""
    return pickle.loads(reply)


def import_for_reports() -> None:
    """Import now what every job's report would wait for."""
    for module in (
        "spinsmith_workers.framework.rounds",
        "matplotlib.figure",
        "matplotlib.backends.backend_agg",
    ):
        importlib.import_module(module)


def import_kinds() -> None:
    """Import now what the first job would wait a few seconds for. A fault is left for that job to report."""
    with contextlib.suppress(Exception):
        use_one_thread()
        for kind in registry.KINDS.copy():
            registry.job_type(kind)
        import_for_reports()
        for fault in registry.broken_plugins().values():
            log.warning("%s", fault)


def _require_plugin(kind: str, wanted: str) -> None:
    """Raise a `JobError` unless this machine has the same plug-in as the service."""
    place = f"the worker on {socket.gethostname()}"
    try:
        plugin = plugins.find(kind)
    except plugins.PluginError as error:
        raise JobError(f"for {place}, {error}") from None
    if plugin is None:
        raise JobError(
            f"{place} lacks the plug-in {kind!r}; install {wanted} on every node, and retry the job"
        )
    if (found := f"{plugin.package} {plugin.version}") != wanted:
        raise JobError(f"{place} has {found} and the service {wanted}; install one version, and restart them")


class Worker:
    """Runs steps, and keeps their jobs, with all that those derive from their specs, while memory allows."""

    def __init__(self, depot_of: Callable[[Path], Depot] = FolderDepot, shelf: Shelf | None = None) -> None:
        """`depot_of` reaches a folder of the service. Without a `shelf` to share, it has one of its own."""
        self._jobs: dict[int, AnyJob] = {}
        self._depot_of, self._shelf = depot_of, shelf or MemoryShelf()

    def execute(self, parcel: Parcel, step: bytes) -> Reply:
        """Run a step of a job."""
        try:
            job = self._jobs.pop(parcel.key) if parcel.key in self._jobs else self._build(parcel)
            self._jobs[parcel.key] = job  # The least recently used comes first.
            function, arguments = pickle.loads(step)
            with (
                using(self._depot_of(Path(parcel.folder)) if parcel.folder else None),
                using_shelf(self._shelf),
            ):
                return pickle.dumps(function(job, *arguments), protocol=5)
        except JobError as error:
            return Fault("refused", str(error))
        except (Exception, SystemExit) as error:
            self._jobs.pop(parcel.key, None)
            return Fault("raised", f"{type(error).__name__}: {error}", traceback.format_exc())

    def keep_only(self, keys: Collection[int]) -> None:
        """Drop the jobs that have ended."""
        self._jobs = {key: job for key, job in self._jobs.items() if key in keys}

    def _build(self, parcel: Parcel) -> AnyJob:
        if parcel.release != _RELEASE:
            raise JobError(f"a worker has Spinsmith {_RELEASE} and the service {parcel.release}; install one")
        if parcel.plugin:
            _require_plugin(*parcel.plugin)
        process = psutil.Process()
        while self._jobs and (
            len(self._jobs) >= MOST_JOBS or process.memory_info().rss + parcel.memory_bytes > MEMORY_BYTES
        ):
            del self._jobs[next(iter(self._jobs))]
        job_type, spec = pickle.loads(parcel.body, buffers=parcel.buffers)
        use_one_thread()
        report_compiling()
        job: AnyJob = job_type(spec)
        return job


class SelfClearingWorker:
    """A worker that hears of the ends of jobs only with its next step, which may never come."""

    def __init__(
        self,
        depot_of: Callable[[Path], Depot] = FolderDepot,
        tidy: Callable[[], None] = lambda: None,
        shelf: Shelf | None = None,
    ) -> None:
        """`tidy` is called after each step, and when it drops its jobs."""
        self._worker, self._turn, self._tidy = Worker(depot_of, shelf), threading.Condition(), tidy
        self._has_shared: set[int] = set()
        self._clear_at: float | None = None
        threading.Thread(target=self._clear_when_idle, name="clearing", daemon=True).start()

    def execute(self, parcel: Parcel, step: bytes, live: Collection[int]) -> Reply:
        """Run a step, after dropping the jobs that are not `live`."""
        with self._turn:
            self._worker.keep_only(live)
            self._has_shared = {key for key in self._has_shared if key in live}
            if parcel.size_bytes > SHARED_BYTES:
                self._has_shared.add(parcel.key)
            reply = self._worker.execute(parcel, step)
            self._tidy()
            self._clear_at = time.monotonic() + (IDLE_WITH_SHARED_S if self._has_shared else IDLE_S)
            self._turn.notify()
            return reply

    def _clear_when_idle(self) -> None:
        with self._turn:
            while True:
                if self._clear_at is None:
                    self._turn.wait()
                elif (left := self._clear_at - time.monotonic()) > 0:
                    self._turn.wait(left)
                else:
                    self._worker.keep_only(())
                    self._tidy()
                    return_free_memory()
                    self._has_shared, self._clear_at = set(), None
