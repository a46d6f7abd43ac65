"""The settings under which a solver is run, in this process or on a worker."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import numpy as np

from tdbcur_wrap.base.signals import stoppable

# The variables that set a library's threads. Each BLAS falls back on OpenMP's.
OPENMP = "OMP_NUM_THREADS"
BLAS = {"openblas": "OPENBLAS_NUM_THREADS", "mkl": "MKL_NUM_THREADS", "blis": "BLIS_NUM_THREADS"}
THREAD_VARIABLES = OPENMP, *BLAS.values(), "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"

# Each BLAS for which the user has asked for threads, and how many it had.
_asked: ContextVar[tuple[tuple[Any, int], ...]] = ContextVar("asked", default=())


@contextmanager
def run_conditions() -> Iterator[None]:
    """For a whole call. SIGTERM and SIGHUP let everything inside the block tidy up."""
    with stoppable(), numerical_conditions():
        yield


@contextmanager
def numerical_conditions() -> Iterator[None]:
    """One BLAS thread, since threads slow down thin matrices, and no floating-point warnings.

    A window that overflows may be redone, and a value that is not finite never goes unreported.
    """
    blas = _loaded_blas(len(sys.modules))
    asked = tuple(
        (library, library.num_threads)
        for library in blas.lib_controllers
        if library.num_threads > 1
        and (os.environ.get(BLAS.get(library.internal_api, OPENMP)) or os.environ.get(OPENMP))
    )
    quiet: Any = {kind: "ignore" for kind, action in np.geterr().items() if action == "warn"}
    token = _asked.set(asked)
    try:
        with blas.limit(limits=1), np.errstate(**quiet):
            yield
    finally:
        _asked.reset(token)


@lru_cache(1)
def _loaded_blas(modules: int) -> Any:
    """The search takes as long as a small job does, so it is repeated only when more `modules` have been imported."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def users_threads() -> Iterator[None]:
    """Around the solver's own work, BLAS has the threads that the environment asks for."""
    before = [(library, library.num_threads) for library, _ in _asked.get()]
    try:
        for library, count in _asked.get():
            library.set_num_threads(count)
        yield
    finally:
        for library, count in before:
            library.set_num_threads(count)


def worker_threads() -> dict[str, str]:
    """For a worker's environment: one thread for each library whose threads the user has not set."""
    inherited = BLAS.values() if os.environ.get(OPENMP) else ()
    return {name: "1" for name in THREAD_VARIABLES if not os.environ.get(name) and name not in inherited}


def most_threads() -> tuple[int, str]:
    """The largest count that the user has set, and its variable."""
    counts = {name: os.environ.get(name, "").partition(",")[0].strip() for name in THREAD_VARIABLES}
    return max(((int(count), name) for name, count in counts.items() if count.isdecimal()), default=(1, ""))
