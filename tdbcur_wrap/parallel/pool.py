"""Run a task for some samples: in this process, or split among workers."""

import concurrent.futures
import inspect
import pickle
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.conditions import users_threads
from tdbcur_wrap.base.signals import stop_if_signalled, unbroken
from tdbcur_wrap.base.values import whole_number
from tdbcur_wrap.errors import InputError, WorkerError
from tdbcur_wrap.hooks.binding import marked
from tdbcur_wrap.parallel.backends import Backend, Crash, LocalBackend, history_places, processors
from tdbcur_wrap.parallel.cluster import DaskBackend
from tdbcur_wrap.parallel.shared_memory import RemoteHistory, SharedMemory
from tdbcur_wrap.parallel.worker import Job, Outcome, Task
from tdbcur_wrap.storage.scratch import clear_leftovers


@dataclass(frozen=True)
class Factory:
    """Stands for a solver that cannot be pickled. Each worker builds its own.

    Parameters
    ----------
    make : callable
        `make()` returns the solver. Only this is pickled.

    Raises
    ------
    InputError
        If `make` is not a function.

    Examples
    --------
    >>> import tdbcur_wrap as tw
    >>> from tdbcur_adapters import Traced
    >>> solver = Factory(lambda: Traced(step=lambda t, dt, u, params: params["a"] * u))
    >>> tw.solve_full(solver, (0, 1), np.ones(1), {"a": [2.0, 3.0]}, dt=1).final.to_dense()
    array([[2., 3.]])
    """

    make: Callable[[], Any]

    def __post_init__(self) -> None:
        if not callable(self.make):
            raise InputError(f"Factory got a {type(self.make).__name__}. Give a function that returns the solver.")


def built(solver: Any) -> Any:
    return solver.make() if isinstance(solver, Factory) else solver


class InProcess:
    """This process alone. The *context* is what a task is given to call the solver with."""

    count = 1

    def __init__(self, context: Any) -> None:
        self.context = context

    def over(self, task: Task, samples: Index, state: Array | None, *shared: Any, parts: int = 0) -> list[Any]:
        """`task(context, samples, state, *shared)` for consecutive parts of the samples, by default one a worker."""
        stop_if_signalled()
        with users_threads():
            result = task(self.context, samples, state, *shared)
        stop_if_signalled()
        return [result]

    def drop_later(self) -> None:
        """Call back any work that was queued by `WorkerPool.later`. It runs by itself if it is still called for."""


class WorkerPool(InProcess):
    def __init__(self, context: Any, backend: Backend, recipe: bytes) -> None:
        super().__init__(context)
        self.count, self.backend, self._recipe = backend.count, backend, recipe
        self._unprimed = backend.count  # workers that have not been sent the recipe
        self._later: list[Job] = []  # jobs that are yet to be queued
        self._begun = WeakKeyDictionary[Job, Any]()  # the futures of queued jobs, while they can be called for
        self._prepared: dict[Task, object] = {}

    def over(self, task: Task, samples: Index, state: Array | None, *shared: Any, parts: int = 0) -> list[Any]:
        return self._finish(self._split(Job(task, samples, state, shared), parts))

    def begin(self, task: Task, samples: Index, state: Array | None, *shared: Any) -> Callable[[], list[Any]]:
        """Like `over`, but it returns at once. Call the result for the parts, or for any error."""
        jobs = self._split(Job(task, samples, state, shared), 0)
        self._begun |= {job: self._submit(job, self._unprimed > 0) for job in jobs}
        return partial(self._finish, jobs)

    def prepare(self, task: Task) -> None:
        """Offer each worker a task that only speeds up later ones, once in a run."""
        if task not in self._prepared:
            self._prepared[task] = self.begin(task, np.arange(self.count), None)

    def later(self, task: Task, samples: Index, state: Array | None, *shared: Any) -> Callable[[], list[Any]]:
        """Like `over`, but queued behind the next task, so that the workers are busy while this process is.

        Call the result for the parts. Work that was queued before, and not called for, is dropped.
        """
        self.drop_later()
        jobs = self._later = self._split(Job(task, samples, state, shared), 0)
        return partial(self._finish, jobs)

    def close(self) -> None:
        with unbroken():
            self.drop_later()
            self.backend.close()

    def drop_later(self) -> None:
        for future in self._begun.values():
            _cancel(future)
        self._later = []
        self._begun.clear()

    def _split(self, whole: Job, parts: int) -> list[Job]:
        total, count = len(whole.samples), min(parts or self.count, len(whole.samples))
        return [_part(whole, i * total // count, (i + 1) * total // count) for i in range(count)]

    def _finish(self, jobs: list[Job]) -> list[Any]:
        stop_if_signalled()
        done: dict[Job, Any] = {}
        for _ in range(self.backend.retries):
            done |= self._attempt([job for job in jobs if job not in done])
        for job in (job for job in jobs if job not in done):
            done |= self._attempt([job]) or self._blame(job)
        return [done[job] for job in jobs]

    def shared_memory(self, size: int) -> SharedMemory:
        return self.backend.shared_memory(size)

    def history(self, tickets: list[Any], calls: int, like: Array) -> RemoteHistory:
        def take(ticket: Any, index: Any) -> Array:
            return ticket[index] if isinstance(ticket, np.ndarray) else self.backend.take(ticket, index)

        return RemoteHistory(take, tickets, range(calls), like)

    def _attempt(self, jobs: list[Job]) -> dict[Job, Any]:
        """The results of those jobs that no crash took."""
        futures = {job: self._begun.pop(job, None) or self._submit(job, self._unprimed > 0) for job in jobs}
        results = {}
        try:
            self._begun |= {job: self._submit(job, self._unprimed > 0) for job in self._later if job not in futures}
            self._later = []
            waiting = deque(jobs)
            while waiting:
                with suppress(Crash):
                    if outcome := self.backend.wait(futures[job := waiting.popleft()]):
                        results[job] = self._value(outcome)
                    else:  # it is waited for last, so that all the workers that lack the recipe get it at once
                        futures[job] = self._submit(job, True)
                        waiting.append(job)
        except BaseException:
            for future in futures.values():
                _cancel(future)
            raise
        if len(results) < len(jobs):
            self.drop_later()  # it may have caused the crash
            self.backend, self._unprimed = self.backend.recovered(), self.count
        return results

    def _submit(self, job: Job, with_recipe: bool) -> Any:
        self._unprimed -= with_recipe
        return self.backend.submit(replace(job, run=self.backend.run, recipe=self._recipe if with_recipe else None))

    def _value(self, outcome: Outcome) -> Any:
        if outcome.error is not None:
            raise pickle.loads(outcome.error) from RemoteTraceback(f"\n{outcome.traceback}")
        self.context.model.meter.merge(outcome.meter, self.count)
        return outcome.value

    def _blame(self, job: Job) -> dict[Job, Any]:
        """Halve a job that crashes every time, down to one sample."""
        while len(job.samples) > 1:
            half = len(job.samples) // 2
            first = _part(job, 0, half)
            job = _part(job, half, len(job.samples)) if self._attempt([first]) else first
        if self._attempt([job]):
            raise WorkerError(
                "Workers keep dying, though no one sample kills them. They may be out of memory: use fewer."
            )
        raise WorkerError(
            f"The run of {self.context.model.samples.describe(int(job.samples[0]))} kills its worker every time. "
            "Correct that sample or leave it out; if any sample does so, look for a fault in compiled code."
        )


class RemoteTraceback(Exception):
    """Shows, as the cause of an error, where it was raised on a worker."""


@contextmanager
def worker_pool(
    context: Any, make_context: Callable[[Any], Any], solver: Any, workers: Any, executor: Any
) -> Iterator[InProcess]:
    """A pool whose workers each call `make_context(solver)` once."""
    for place in history_places():
        clear_leftovers(place)
    if whole_number("workers", workers, 1) == 1 and executor is None:
        yield InProcess(context)
        return
    recipe = _pickled(
        partial(_context_for, make_context, SimpleNamespace(**marked(solver)) if inspect.ismodule(solver) else solver)
    )
    pool = WorkerPool(context, _backend(int(workers), executor), recipe)
    try:
        yield pool
    finally:
        pool.close()


def _backend(workers: int, executor: Any) -> Backend:
    if executor is None:
        return LocalBackend(workers)
    if isinstance(executor, concurrent.futures.Executor):
        return Backend(executor, workers if workers > 1 else getattr(executor, "_max_workers", 0) or processors())
    if any(kind.__module__ == "distributed.client" and kind.__name__ == "Client" for kind in type(executor).__mro__):
        return DaskBackend(executor, workers if workers > 1 else None)
    raise InputError(
        f"executor is a {type(executor).__name__}. Give a concurrent.futures.Executor or a dask.distributed.Client."
    )


def _context_for(make_context: Callable[[Any], Any], solver: Any) -> Any:
    return make_context(built(solver))


def _pickled(recipe: Any) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(recipe)
    except Exception as error:
        raise InputError(
            f"The solver cannot be pickled for the workers: {error!r}. Pass tdbcur_wrap.Factory(make_solver), where "
            "make_solver() builds it and loads any library; or use one process."
        ) from None


def _part(job: Job, start: int, stop: int) -> Job:
    state = None if job.state is None else np.ascontiguousarray(job.state[:, start:stop])
    return replace(job, samples=job.samples[start:stop], state=state)


def _cancel(future: Any) -> None:
    """loky's workers are killed instead, and it cannot do that to a cancelled job."""
    if not type(future).__module__.startswith("loky"):
        with suppress(Exception):
            future.cancel()
