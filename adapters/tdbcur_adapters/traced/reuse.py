"""While the user's function runs a whole sample, a sparse matrix is factorised again only if it has changed."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import splu

from tdbcur_adapters.traced.kept import Sample, weight
from tdbcur_kernels.sparse_lu import SparseLU, same_pattern

# The matrices that a sample keeps. A step with more solves than this reuses none.
MATRICES = 4
_local = threading.local()


class Earlier(NamedTuple):
    matrix: Any
    how: Any
    factors: Any
    seconds: float


@dataclass
class Reuse:
    """For one call. If it is `timed`, SciPy factorises as it would have, and `saved` has the seconds of any repeats."""

    sample: Sample
    timed: bool
    saved: float = 0.0
    used: bool = False

    def factors(self, A: Any, how: Any, factorise: Callable[[Any], Any]) -> Any:
        self.used, earlier = True, self.sample.values.setdefault(Reuse, [])
        for each in earlier:
            if each.how == how and _equal(each.matrix, A):
                self.saved += each.seconds
                return each.factors
        started = time.perf_counter()
        factors = factorise(A)
        if self.sample.room:
            earlier.insert(0, Earlier(A.copy(), how, factors, time.perf_counter() - started))
            self.sample.nbytes += weight(earlier[0]) - weight(earlier[MATRICES:])
            del earlier[MATRICES:]
        return factors


@contextmanager
def reusing(reuse: Any) -> Iterator[None]:
    """`reuse` has the `factors` and `timed` of a `Reuse`."""
    before, _local.reuse = getattr(_local, "reuse", None), reuse
    try:
        yield
    finally:
        _local.reuse = before


def called(original: Callable[..., Any], arguments: Any, options: Any) -> Any:
    """The result of any of SciPy's solvers or factorisations. It is left to raise its own errors."""
    reuse, name = getattr(_local, "reuse", None), original.__name__
    if reuse and arguments and _is_plain(A := arguments[0]):
        if name in ("splu", "factorized"):
            how = name, repr((arguments[1:], options))
            return reuse.factors(A, how, lambda A: original(A, *arguments[1:], **options))
        if name == "spsolve" and len(arguments) == 2 and options.keys() <= {"use_umfpack"} and _fits(A, arguments[1]):
            with suppress(RuntimeError):
                if not reuse.timed:
                    return reuse.factors(A, SparseLU, SparseLU).solve(arguments[1])
                if "scikits.umfpack" not in sys.modules:
                    by_rows = A.format == "csr"
                    factors = reuse.factors(A, name, lambda A: splu(A.T if by_rows else A))
                    return factors.solve(arguments[1], "T" if by_rows else "N")
    return original(*arguments, **options)


def _is_plain(A: Any) -> bool:
    if not (bool(issparse(A)) and A.format in ("csr", "csc") and A.dtype.char in "dD" and A.shape[0] == A.shape[-1]):
        return False
    A.sum_duplicates()  # as each of the solvers does
    return bool(A.ndim == 2)


def _fits(A: Any, b: Any) -> bool:
    return (
        type(b) is np.ndarray
        and b.dtype == A.dtype
        and b.shape[:1] == A.shape[:1]
        and b.shape[1:] != (1,)
        and b.ndim < 3
    )


def _equal(A: Any, B: Any) -> bool:
    return A.dtype == B.dtype and np.array_equal(A.data, B.data) and same_pattern(A, B)
