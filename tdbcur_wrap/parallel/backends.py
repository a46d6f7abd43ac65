"""Two places that jobs can go: a user's executor, and local processes."""

import concurrent.futures
import contextlib
import multiprocessing.connection
import os
import shutil
import tempfile
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.conditions import most_threads, worker_threads
from tdbcur_wrap.base.signals import blocked, unbroken
from tdbcur_wrap.errors import InputError, WorkerError, warn
from tdbcur_wrap.parallel.shared_memory import FileSharedMemory, SharedMemory
from tdbcur_wrap.parallel.worker import Job, Outcome, end, kill_descendants, perform, start_local
from tdbcur_wrap.storage.scratch import scratch

MOST_LOCAL_WORKERS = 1024
SHARED_MEMORY = Path("/dev/shm")
# Seconds between looks for a dead worker.
LOOK = 0.5


class Crash(Exception):
    """A worker died, and took a job or a history with it."""


class Backend:
    """A user's `concurrent.futures.Executor`, and the base of the others."""

    retries = 2  # rounds in which the jobs of a crash are run together, before each is tried alone

    def __init__(self, executor: Any, count: int) -> None:
        self._executor, self.count, self.run = executor, count, uuid.uuid4().hex

    def submit(self, job: Job) -> Any:
        try:
            return self._executor.submit(perform, job)
        except concurrent.futures.BrokenExecutor as error:
            failed: concurrent.futures.Future[None] = concurrent.futures.Future()
            failed.set_exception(error)
            return failed
        except RuntimeError as error:
            raise WorkerError(f"The executor takes no work: {error}. Pass one that is running.") from None

    def wait(self, future: Any) -> Outcome | None:
        try:
            return future.result()
        except concurrent.futures.BrokenExecutor as error:
            raise Crash from error
        except concurrent.futures.CancelledError:
            raise WorkerError("The executor was shut down during the run. Keep it open until solve returns.") from None

    def recovered(self) -> "Backend":
        """The backend to go on with after a crash."""
        warn("A worker's death broke the executor. Going on with local processes; restart the executor for later.")
        end(self.run)
        return LocalBackend(min(self.count, processors()))

    def shared_memory(self, size: int) -> SharedMemory:
        """Room for a history of `size` bytes, in place of the last."""
        return SharedMemory()

    def take(self, ticket: Any, index: Any) -> Array:
        """Part of a history that this backend's shared memory has kept."""
        raise NotImplementedError

    def close(self) -> None:
        end(self.run)  # threads share this process


class LocalBackend(Backend):
    """If a worker dies while it sends a result, loky waits for the rest for ever.

    So this process gives up its own end of that pipe, and ends the other workers when one dies. The pipe then closes.
    """

    def __init__(self, count: int) -> None:
        if count > MOST_LOCAL_WORKERS:
            raise InputError(f"workers is {count:,}. Give at most {MOST_LOCAL_WORKERS:,}, or use a cluster.")
        allowed, (threads, variable) = processors(), most_threads()
        if allowed < (os.cpu_count() or 1):  # the rest of the machine is for others
            count = min(count, allowed)
        if threads > 1 and count * threads > allowed:
            warn(
                f"{variable} gives each of {count} workers {threads} threads, but this job may use only {allowed} "
                "processors. That can be very slow: lower it, or use fewer workers."
            )
        super().__init__(_processes(count), count)
        self._history = contextlib.ExitStack()
        self._workers: list[Any] = []
        self._room: dict[int, SharedMemory] = {}  # the latest, by its size

    def submit(self, job: Job) -> Any:
        with unbroken():
            future = super().submit(job)
            if not self._workers:  # the first job starts them all
                self._workers = list(self._executor._processes.values())
                self._executor._result_queue._writer.close()
        return future

    def wait(self, future: Any) -> Outcome | None:
        while not concurrent.futures.wait([future], LOOK).done:
            if len(self._living()) < len(self._workers):
                self._kill()
        return super().wait(future)

    def recovered(self) -> Backend:
        """The parts of the history that were finished are still there."""
        self._shut_down()
        self._executor = _processes(self.count)
        return self

    def shared_memory(self, size: int) -> SharedMemory:
        self._room = {size: self._room.get(size) or self._new_room(size)}
        return self._room[size]

    def _new_room(self, size: int) -> SharedMemory:
        from loky.backend import resource_tracker  # type: ignore[import-untyped]

        with unbroken():
            self._history.close()
            for place in history_places():
                with contextlib.suppress(OSError):
                    if shutil.disk_usage(place).free > 2 * size:
                        folder = self._history.enter_context(scratch(place))
                        resource_tracker.register(str(folder), "folder")  # it outlives this process, and tidies up
                        self._history.callback(resource_tracker.unregister, str(folder), "folder")
                        return FileSharedMemory(folder)
        return SharedMemory()

    def take(self, ticket: Any, index: Any) -> Array:
        return np.array(np.load(ticket, mmap_mode="r")[index])

    def close(self) -> None:
        with self._history:
            self._shut_down()

    def _shut_down(self) -> None:
        self._kill()
        self._executor.shutdown(kill_workers=True)
        while self._workers:
            self._workers.pop().join()  # it holds a semaphore until then

    def _living(self) -> list[Any]:
        return [worker for worker in self._workers if not multiprocessing.connection.wait([worker.sentinel], 0)]

    def _kill(self) -> None:
        import psutil

        for worker in self._living():
            with contextlib.suppress(psutil.Error):
                (process := psutil.Process(worker.pid)).suspend()  # so that it starts nothing more
                kill_descendants(process)
                process.kill()


def processors() -> int:
    """Those that this process may use, by its affinity and its container's quota."""
    from loky import cpu_count

    return cpu_count()


def history_places() -> list[Path]:
    try:
        return [SHARED_MEMORY, Path(tempfile.gettempdir())]
    except FileNotFoundError:
        return [SHARED_MEMORY]


def _processes(count: int) -> Any:
    from loky import ProcessPoolExecutor

    environment = worker_threads() | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}  # a history is no leak
    with blocked():  # loky's tracker of leftovers starts here, and must outlast a closed terminal
        return ProcessPoolExecutor(count, initializer=start_local, initargs=(os.getpid(),), env=environment)
