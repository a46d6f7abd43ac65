"""What runs on a worker."""

import ctypes
import os
import pickle
import platform
import signal
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.conditions import numerical_conditions, users_threads
from tdbcur_wrap.errors import WorkerError
from tdbcur_wrap.models.meter import Meter
from tdbcur_wrap.parallel.shared_memory import HELD

# task(context, samples, state, *shared). The context has the solver. `state` has a column for each sample, or is None.
Task = Callable[..., Any]

# Contexts kept at a time. One is left behind on a user's own executor, where nothing can reach every worker.
MOST_CONTEXTS = 4
_contexts: dict[str, Any] = {}
_one_at_a_time = threading.Lock()  # a worker may have threads, and compiled code may have shared state
_ended: deque[str] = deque(maxlen=100)  # runs whose jobs may still be on their way
_busy: dict[str, int] = {}  # the run whose job is being done, and its thread
_busy_lock = threading.Lock()
PR_SET_PDEATHSIG = 1


@dataclass(frozen=True, eq=False)
class Job:
    task: Task
    samples: Index
    state: Array | None
    shared: tuple[Any, ...]
    run: str = ""
    recipe: bytes | None = None  # a pickled function that makes the context, for a worker that has none yet


@dataclass(frozen=True, eq=False)
class Outcome:
    value: Any = None
    meter: Meter = field(default_factory=Meter)
    error: bytes | None = None
    traceback: str = ""


class Abandoned(BaseException):
    """Ends a job whose run is over."""


def perform(job: Job) -> Outcome | None:
    """None asks for the job again, with its recipe."""
    try:
        with _one_at_a_time, _interruptible(job.run):
            if job.run not in _contexts:
                if job.recipe is None:
                    return None
                _contexts[job.run] = _unpickled(job.recipe)()
                for old in list(_contexts)[:-MOST_CONTEXTS]:
                    _forget(old)
            context = _contexts[job.run]
            context.model.meter.take()  # of a job that failed
            with numerical_conditions(), users_threads():
                value = job.task(context, job.samples, job.state, *job.shared)
            return Outcome(value, context.model.meter.take())
    except (Exception, SystemExit, Abandoned) as error:
        if isinstance(error, ModuleNotFoundError):
            error.add_note(_lacking(error))
        return Outcome(error=_portable(error), traceback=traceback.format_exc())
    finally:
        if job.run in _ended:
            _forget(job.run)


def runs_held() -> list[str]:
    return list(_contexts)


def end(*runs: str) -> None:
    """Free what the runs hold, and interrupt any job of theirs, which ends the program that it waits for."""
    for run in runs:
        with _busy_lock:
            _ended.append(run)
            if thread := _busy.pop(run, None):
                _raise_in(thread, ctypes.py_object(Abandoned))
        _forget(run)


def start_local(parent: int) -> None:
    """Leave Ctrl-C to the parent, which ends its workers; and end with it, even if it is killed."""

    def watch() -> None:
        import psutil

        while os.getppid() == parent:
            time.sleep(0.5)
        kill_descendants(psutil.Process())
        os._exit(1)

    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=watch, daemon=True).start()
    if sys.platform == "linux":
        # That thread cannot run while compiled code holds the interpreter lock. So the parent's death also sends
        # SIGQUIT, whose handler is C's alarm(): it gets the signal's number, and ends the process in as many seconds.
        libc = ctypes.CDLL(None)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        libc.signal(signal.SIGQUIT, libc.alarm)
        libc.prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGQUIT))


def kill_descendants(process: Any) -> None:
    """Of a `psutil.Process`."""
    import psutil

    for child in process.children(recursive=True):
        with suppress(psutil.Error):
            child.kill()


def _forget(run: str) -> None:
    _contexts.pop(run, None)
    HELD.pop(run, None)


@contextmanager
def _interruptible(run: str) -> Iterator[None]:
    with _busy_lock:
        if run in _ended:
            raise Abandoned
        _busy[run] = threading.get_ident()
    try:
        yield
    finally:
        with _busy_lock:
            if not _busy.pop(run, None):
                _raise_in(threading.get_ident(), None)  # one that is still pending must not strike after the job


def _raise_in(thread: int, kind: object) -> None:
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), kind)


def _unpickled(recipe: bytes) -> Callable[[], Any]:
    try:
        return pickle.loads(recipe)
    except ModuleNotFoundError as error:
        raise WorkerError(_lacking(error)) from error
    except Exception as error:
        raise WorkerError(
            f"A worker could not load the solver: {error!r}. Install the same packages on every worker, or pass "
            "tdbcur_wrap.Factory(make_solver) to build the solver there."
        ) from error


def _lacking(error: ModuleNotFoundError) -> str:
    return (
        f"A worker on {platform.node()} lacks the module {error.name!r}, which the solver needs. Install it for "
        f"{sys.executable} on every worker, put its folder on their PYTHONPATH, or use Dask's client.upload_file."
    )


def _portable(error: BaseException) -> bytes:
    try:
        pickled = cloudpickle.dumps(error)
        if type(pickle.loads(pickled)) is type(error):
            return pickled
    except Exception:
        pass
    return pickle.dumps(WorkerError(f"The solver raised {error!r} on a worker. Its traceback is above."))
