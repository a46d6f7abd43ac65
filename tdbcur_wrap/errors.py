"""The errors raised on purpose. Each message names a cause and a remedy."""

import difflib
import sys
import traceback
import warnings
from collections.abc import Iterable
from itertools import takewhile
from typing import Any

from numpy.linalg import LinAlgError


class TdbCurError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(TdbCurError, ValueError):
    """An argument or a file cannot be used.

    Examples
    --------
    >>> import tdbcur_wrap as tw
    >>> try:
    ...     tw.Windowed(window=0)
    ... except tw.InputError as error:
    ...     "window" in str(error)
    True
    """


class MissingNameError(TdbCurError, KeyError):
    """A parameter was asked for by a name that the samples lack."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would print the message in quotes


class ObservationError(InputError):
    """`observe` does not fit the state. That is no fault of the sample whose run has shown it."""


class NotObserved(InputError, AttributeError):
    """A solution has no observations. To `hasattr` and to debuggers, it has no such member."""


class HookError(TdbCurError):
    """A solver's hooks are missing, wrongly declared, or disagree with each other."""


class NonFiniteError(TdbCurError):
    """A sample turned NaN or infinite, its system is singular, or its iteration failed.

    The sample is run again in full, so the message can say whether the sample or the rank is at fault.

    Attributes
    ----------
    sample : int
        Its index.
    time : float
        The end of the step.
    """

    def __init__(self, message: str, sample: int = -1, time: float = float("nan")) -> None:
        super().__init__(message)
        self.sample = sample
        self.time = time


class SolveError(NonFiniteError, LinAlgError, RuntimeError):
    """A sample's system is singular, or its iteration did not converge. It is also what SciPy would have raised."""


class ToleranceError(TdbCurError):
    """`tol` is out of reach at low rank, and the whole ensemble would not fit in memory.

    Attributes
    ----------
    solution : Solution or None
        The results that met `tol`. It is None if even `y0` has no low rank.
    time : float
        How far they reach.
    rank : int
        The rank that would have come next.
    """

    def __init__(self, message: str, solution: Any = None, time: float = float("nan"), rank: int = 0) -> None:
        super().__init__(message)
        self.solution = solution
        self.time = time
        self.rank = rank


class NoLowRank(Exception):
    """Ends a low-rank run, which would go on at `rank` or more. It never reaches the user.

    It is `unstable` if the rows failed whatever was tried, and not just too dear.
    """

    def __init__(self, rank: int, *, unstable: bool = False) -> None:
        self.rank, self.unstable = rank, unstable


class OtherRows(Exception):
    """The other kind of explicit rows looks cheaper. It never reaches the user."""


class SeriesMissed(Exception):
    """The observed series of this `name` is set to have `excess` times the error allowed. It never reaches the user."""

    def __init__(self, name: str, excess: float) -> None:
        self.name, self.excess = name, excess
        self.outside = 0.0  # if a draft has shown it: the distance of the held-out columns from its basis


class MovingMarker(Exception):
    """A cell holds a no-data marker at some times or in some samples only. It never reaches the user."""


class WorkerError(TdbCurError):
    """The workers cannot go on: one keeps dying, or the cluster is gone."""


class TdbCurWarning(UserWarning):
    """A run ended, but not in the way that was asked for."""


def warn(message: str) -> None:
    """At the line that called into this package."""
    frames = (str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(sys._getframe()))
    depth = sum(1 for _ in takewhile(lambda name: name.startswith(("tdbcur_wrap.", "tdbcur_adapters.")), frames))
    warnings.warn(message, TdbCurWarning, stacklevel=depth + 1)


def suggest(name: object, known: Iterable[str], likeness: float = 0.6) -> str:
    """A sentence offering the known name nearest to a misspelt one, or nothing."""
    by_lower = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=likeness)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
