"""Send jobs to a Dask cluster, and say what is wrong with it."""

import concurrent.futures
import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import cloudpickle

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import WorkerError, warn
from tdbcur_wrap.parallel.backends import Backend, Crash
from tdbcur_wrap.parallel.shared_memory import DaskSharedMemory, SharedMemory, read_held
from tdbcur_wrap.parallel.worker import Job, Outcome, end, perform, runs_held

# Seconds that a cluster may be without a worker, between looks at it, and that tidying may wait for a busy worker.
NO_WORKERS, LOOK, TIDYING = 60.0, 2.0, 5.0
# Workers that may go away under one job before it counts as a crash. Dask counts only those that die without warning.
MOST_LOSSES = 8
# A cluster object retires a worker that is down this long after it died. The usual 15 s would catch the workers that
# die again while a crashing sample is sought, and leave none.
PATIENT_CLUSTER = {"distributed.deploy.lost-worker-timeout": "10m"}
SILENT = (
    "Dask took a worker for dead, as it was silent for longer than distributed.scheduler.worker-ttl ({ttl:g} s). A "
    "call of the solver that holds the interpreter lock has that effect. Raise worker-ttl on the scheduler, or set it "
    "to null."
)


class DaskBackend(Backend):
    retries = 1  # Dask itself runs a job again when its worker dies, and gives up after a few deaths

    def __init__(self, client: Any, count: int | None) -> None:
        import dask

        super().__init__(client, count or 1)
        self.run = f"{client.id}/{self.run}"
        self._sweeps = self._jobs = 0
        self.count = count or max(1, len(self._workers()))
        self._places: dict[str, set[str]] = {}  # the workers on which each unfinished job has been seen
        self._began, self._warned = max((when for when, _ in self._asked("get_events", "scheduler")), default=0), False
        self._end_orphans()
        self._settings = contextlib.ExitStack()
        self._settings.enter_context(dask.config.set(PATIENT_CLUSTER))

    def submit(self, job: Job) -> Any:
        self._require_scheduler()
        with warnings.catch_warnings():
            # Scattered data would die with its worker. In the graph it is there for a second attempt.
            warnings.filterwarnings("ignore", "Sending large graph")
            self._jobs += 1  # first come, first served
            key = f"tdbcur-{self.run[-32:]}-{self._jobs}"
            return self._executor.submit(_opener(), cloudpickle.dumps((perform, job)), key=key, priority=-self._jobs)

    def wait(self, future: Any) -> Outcome | None:
        from distributed import KilledWorker

        staffed = time.monotonic()
        while True:
            try:
                outcome = future.result(timeout=LOOK)
                break
            except KilledWorker as error:
                if ttl := dict(self._silenced()).get(error.last_worker.address):
                    raise WorkerError(SILENT.format(ttl=ttl)) from error
                raise Crash from error
            except (TimeoutError, OSError, concurrent.futures.CancelledError):
                workers = self._workers()
                staffed = time.monotonic() if workers else staffed
                if future.cancelled():
                    raise _lost("cancelled a task") from None
                self._review(future, workers)
                if time.monotonic() - staffed > NO_WORKERS:
                    raise _lost(
                        f"has had no worker for {NO_WORKERS:g} s. If they died in this run, see their logs"
                    ) from None
        self._places.pop(future.key, None)
        if isinstance(outcome, str):
            raise WorkerError(outcome)
        return outcome

    def recovered(self) -> Backend:
        return self

    def shared_memory(self, size: int) -> SharedMemory:
        self._sweeps += 1
        return DaskSharedMemory(self.run, self._sweeps)

    def take(self, ticket: Any, index: Any) -> Array:
        address, slot = ticket
        self._require_scheduler()
        try:
            return self._executor.run(read_held, self.run, slot, index, workers=[address])[address]
        except (OSError, KeyError, RuntimeError) as error:
            raise Crash from error

    def close(self) -> None:
        self._settings.close()
        self._everywhere(end, self.run)

    def _review(self, future: Any, workers: set[str]) -> None:
        """Look into the workers that have gone away under this run's jobs."""
        for address, keys in self._asked("processing").items():
            for key in keys:
                if self.run[-32:] in str(key):
                    self._places.setdefault(key, set()).add(address)
        silenced = self._silenced()
        for places in self._places.values():
            ttls = [ttl for address, ttl in silenced if address in places]
            if len(ttls) > 1:
                raise WorkerError(SILENT.format(ttl=ttls[0]))
            if ttls and not self._warned:
                self._warned = True
                warn(f"{SILENT.format(ttl=ttls[0])} Its task is run again.")
        if len(self._places.get(future.key, set()) - workers) >= MOST_LOSSES:
            future.cancel()
            raise Crash

    def _silenced(self) -> list[tuple[str, float]]:
        """Each worker that the scheduler has given up for its silence in this run, with the seconds that it allowed."""
        return [
            (address, event["ttl"])
            for when, event in self._asked("get_events", "scheduler")
            if when > self._began and isinstance(event, dict) and event.get("action") == "worker-ttl-timed-out"
            for address in event["workers"]
        ]

    def _end_orphans(self) -> None:
        """Free what is held for runs whose clients are gone. The runs are listed first, so a new one is never taken."""
        if runs := {run for held in self._everywhere(runs_held) for run in held if "/" in run}:
            with contextlib.suppress(Exception):  # a scheduler need not allow this
                clients = self._executor.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.clients))
                self._everywhere(end, *(run for run in runs if run.rpartition("/")[0] not in clients))

    def _everywhere(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """The results from those workers that give one, or none if any is too busy or the cluster is going away."""
        client, call = self._executor, cloudpickle.dumps((function, *arguments))
        with contextlib.suppress(Exception):
            if client.status == "running":
                results = client.sync(client.run, _opener(), call, on_error="ignore", callback_timeout=TIDYING)
                return [result for result in results.values() if not isinstance(result, str)]
        return []

    def _workers(self) -> set[str]:
        return set(self._asked("nthreads"))

    def _asked(self, method: str, *arguments: Any) -> Any:
        self._require_scheduler()
        try:
            return getattr(self._executor, method)(*arguments)
        except (OSError, RuntimeError, AttributeError, TypeError):
            raise _lost("is out of reach") from None

    def _require_scheduler(self) -> None:
        if self._executor.status != "running":
            raise _lost("is out of reach")


def _opener() -> Callable[[bytes], Any]:
    """A function that makes a pickled call, or says why it cannot.

    A nested function is sent by value. So it runs where this package is missing, and the scheduler need not have that.
    """

    def open_and_call(sent: bytes) -> object:
        import pickle
        import platform
        import sys

        try:
            function, *arguments = pickle.loads(sent)
        except Exception as error:
            return (
                f"A Dask worker on {platform.node()} cannot load its task: {error!r}. Install the same release of "
                f"tdbcur-wrap, and the same packages as here, for {sys.executable} on every worker."
            )
        return function(*arguments)

    return open_and_call


def _lost(what: str) -> WorkerError:
    return WorkerError(f"The Dask scheduler {what}. Restart the cluster; with checkpoint=, the same call carries on.")
