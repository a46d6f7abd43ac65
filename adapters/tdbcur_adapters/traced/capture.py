"""See what the user's own code solves for, as it runs a whole sample. Those solutions give the rows their bases."""

import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import issparse

from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.traced.refusal import ENTRY, is_library, labelled
from tdbcur_adapters.traced.reuse import called

_local = threading.local()


@contextmanager
def capturing(solutions: list[tuple[Hashable, Array]] | None) -> Iterator[None]:
    """Add this thread's solutions to the list. None pauses that.

    An iteration that did not converge is an error at the end, unless the user's code then solved in another way.
    """
    before, failed = getattr(_local, "capture", None), []  # type: Any, list[tuple[Any, str]]
    _local.capture = None if solutions is None else (solutions, failed)
    try:
        yield
    finally:
        _local.capture = before
    for _, message in failed:
        raise np.linalg.LinAlgError(message)


def captured(original: Callable[..., Any], arguments: Any, options: Any) -> Any:
    """Call a solver, and keep its solution. Any solve within it, such as a preconditioner's, is left out."""
    if not getattr(_local, "capture", None):
        return called(original, arguments, options)
    solutions, failed = _local.capture
    with capturing(None):
        result = called(original, arguments, options)
    x, info = result if isinstance(result, tuple) else (result, 0)
    x = x.toarray() if bool(issparse(x)) else x
    if info:
        outcome = f"did not converge in {info} iterations" if info > 0 else "broke down"
        failed.append((key_here(x.size), f"{labelled(original.__name__)} {outcome}, and may need a preconditioner"))
    elif isinstance(x, np.ndarray):
        key = key_here(x.size)
        if failed and failed[-1][0][0] == x.size and failed[-1][0] != key:
            key = failed.pop()[0]  # a recording takes the first solver to succeed
        solutions.append((key, np.array(x).ravel()))
    return result


def key_here(size: int) -> Hashable:
    """Solves of one size that the same lines of the user's code lead to share a key."""
    frame: Any = sys._getframe(1)
    lines = []
    while frame and frame.f_globals.get("__name__") != ENTRY:
        if not is_library(frame.f_globals):
            lines.append((frame.f_code.co_name, frame.f_lineno))
        frame = frame.f_back
    return size, *lines
