"""The arguments of `solve` and `solve_full`, checked as far as they can be without the solver."""

import time
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.error_norm import CHOICES, ErrorNorm, error_norm
from tdbcur_wrap.arguments.markers import checked_missing
from tdbcur_wrap.arguments.observer import Observer, make_observer
from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.base.values import positive_number, whole_number
from tdbcur_wrap.errors import InputError, suggest
from tdbcur_wrap.methods.classic import Classic
from tdbcur_wrap.methods.learnt import Learning
from tdbcur_wrap.methods.windowed import Windowed

DEFAULT_TOL = 1e-4
# The least `tol`, in machine epsilons of the state.
LEAST_TOL = 64
METHODS = "windowed", "classic", "regression", "auto"


@dataclass(frozen=True)
class Settings:
    """With neither `tol` nor `rank`, the classic method's thresholds choose the rank."""

    method: str  # one of METHODS, or "full"
    options: Windowed | Classic = field(default_factory=Windowed)
    tol: float | None = None
    rank: int | None = None
    witnesses: int = 0
    seed: int = 0
    relative_to: str | None = None

    @property
    def norm(self) -> ErrorNorm:
        return error_norm(self.relative_to, self.tol)

    def described(self) -> dict[str, Any]:
        """As they are stored. A checkpoint from before `relative_to` then matches a call that leaves it out."""
        return {name: value for name, value in asdict(self).items() if value or name != "relative_to"}

    @property
    def thresholds(self) -> tuple[float, float] | None:
        return self.options.thresholds if isinstance(self.options, Classic) else None

    def tol_left(self, used: float) -> float | None:
        """What time stepping has left of `tol`."""
        return self.tol and self.tol - used


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    problem: Problem  # with the solver as it was given, which may be a `Factory`
    settings: Settings
    t_eval: Any
    scheme: Any
    weights: Any
    workers: Any
    executor: Any
    checkpoint: Any
    progress: Any
    on_failure: Any
    missing: float | None
    observer: Observer | None
    learning: Learning | None = None  # in a study
    started: float = field(default_factory=lambda: time.perf_counter())

    def __post_init__(self) -> None:
        if self.on_failure not in ("raise", "skip"):
            raise InputError(f"on_failure is {self.on_failure!r}. Give 'raise' or 'skip'.")

    @property
    def skipping(self) -> bool:
        return bool(self.on_failure == "skip")


def make_request(*, full: bool = False, **given: Any) -> Request:
    """From the arguments of `solve` by name, or with `full`, from those of `solve_full`."""

    def taken(*names: str) -> dict[str, Any]:
        return {name: given.pop(name) for name in names}

    if full:
        settings = Settings("full", tol=None if (tol := given.pop("tol")) is None else checked_tol(tol))
    else:
        settings = make_settings(**taken("method", "tol", "rank", "witnesses", "seed", "relative_to"))
    problem, missing = Problem(**taken("solver", "t_span", "y0", "samples", "dt")), given.pop("missing")
    observer = None if (observe := given.pop("observe")) is None else make_observer(observe)
    return Request(problem=problem, settings=settings, missing=checked_missing(missing), observer=observer, **given)


def make_settings(method: Any, tol: Any, rank: Any, witnesses: Any, seed: Any, relative_to: Any = None) -> Settings:
    if isinstance(method, Windowed | Classic):
        method, options = "classic" if isinstance(method, Classic) else "windowed", method
    elif isinstance(method, str) and method in METHODS:
        options = Classic() if method == "classic" else Windowed()
    else:
        raise InputError(
            f"method is {method!r}.{suggest(method, METHODS)} Give 'windowed', 'classic', 'regression', 'auto', "
            "Windowed(...) or Classic(...)."
        )
    thresholds = Settings(method, options).thresholds
    if tol is not None and (rank is not None or thresholds):
        other = "rank" if rank is not None else "Classic's thresholds"
        raise InputError(f"tol and {other} would each set the rank. Give one of the two.")
    if rank is not None:
        rank = whole_number("rank", rank, 1)
    elif not thresholds:
        tol = checked_tol(tol)
    if relative_to is not None and not (isinstance(relative_to, str) and relative_to in CHOICES):
        raise InputError(
            f"relative_to is {relative_to!r}.{suggest(relative_to, CHOICES)} Give 'state' or 'spread', or leave it out."
        )
    if relative_to and tol is None:
        raise InputError("relative_to says what tol is a share of, but this run has no tol. Give tol, or leave it out.")
    witnesses, seed = whole_number("witnesses", witnesses, 0), whole_number("seed", seed, 0)
    return Settings(method, options, tol, rank, witnesses, seed, relative_to)


def checked_tol(tol: Any) -> float:
    checked = DEFAULT_TOL if tol is None else positive_number("tol", tol)
    if checked >= 1:
        raise InputError(f"tol is {checked:g}, but it is a relative error. Give one below 1, such as 1e-4.")
    return checked


def require_precision(tol: float | None, dtype: np.dtype[Any]) -> None:
    least = LEAST_TOL * float(np.finfo(dtype).eps)
    if tol is not None and tol < least:
        raise InputError(
            f"tol = {tol:g} is below the precision of a {dtype} state. Give at least {least:.1e}, "
            "or give y0 in higher precision."
        )
