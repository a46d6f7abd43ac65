"""The entry functions."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_wrap.control.settings import make_driver, make_settings
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.hooks.checks import check_hooks
from tdbcur_wrap.integrate.classic import Classic
from tdbcur_wrap.integrate.study import make_study
from tdbcur_wrap.integrate.windowed import Windowed
from tdbcur_wrap.problem import Problem
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.run import Run
from tdbcur_wrap.terminal.progress import showing_progress


def solve(
    solver: Any,
    t_span: tuple[float, float],
    y0: Any,
    samples: Any,
    *,
    dt: float | None = None,
    tol: float | None = None,
    rank: int | None = None,
    t_eval: Any = None,
    method: str | Windowed | Classic = "windowed",
    scheme: Any = "rk4",
    witnesses: int = 8,
    seed: int = 0,
    workers: int = 1,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Run `solver` for every sample, by advancing a few samples and a few rows.

    solver      An object or module that implements the hooks in `tdbcur_wrap.hooks.spec`.
    t_span      The first and the last time.
    y0          An array, a mapping of field names to arrays, a function of one sample's parameters that returns
                either, or a `LowRank`.
    samples     A mapping of names to arrays whose first axis has length s, a DataFrame, or a file's path. A bare
                (s, d) array means {"xi": array}.
    dt          The time step.
    tol, rank   One of the two; with neither, tol=1e-4. `tol` bounds each field's relative Frobenius error
                against running every sample.
    t_eval      The times to keep; by default the first and the last. A step is shortened to land on each.
    method      "windowed", "classic", or a `Windowed` or `Classic` that carries options.
    scheme      For `rhs_` hooks: "euler", "midpoint", "heun", "ssprk3", "rk4", or a tableau (A, b) or (A, b, c).
    witnesses   At least this many samples run in full on the side to measure the error. 0 turns them off.
    seed        Chooses the witnesses.
    workers, executor   Only 1 and None: a run uses one process.
    checkpoint  A file to save to every few seconds. The same call carries on from it.
    progress    None shows a bar on a terminal only.

    If `tol` is out of reach at low rank, every sample is run, with a warning, or `ToleranceError` is raised.
    """
    started = time.perf_counter()
    settings = make_settings(method, tol, rank, witnesses, seed)
    if workers != 1 or executor is not None:
        raise InputError("This release runs in one process. Leave out workers and executor.")
    study = make_study(Problem(solver, t_span, y0, samples, dt), t_eval, scheme)
    settings = settings.suited_to(study)
    with _run_conditions(), showing_progress(progress) as show:
        driver = make_driver(study, settings)
        check_hooks(study.model, study.initial, study.clock, thorough=False)
        return Run(study, settings.describe(), checkpoint, show, started).low_rank(driver)


def solve_full(
    solver: Any,
    t_span: tuple[float, float],
    y0: Any,
    samples: Any,
    *,
    dt: float | None = None,
    t_eval: Any = None,
    scheme: Any = "rk4",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Run every sample with the column hook alone, and keep all n × s values. Arguments are as for `solve`."""
    started = time.perf_counter()
    study = make_study(Problem(solver, t_span, y0, samples, dt), t_eval, scheme, need_rows=False)
    with _run_conditions(), showing_progress(progress) as show:
        check_hooks(study.model, study.initial, study.clock, thorough=False, rows=False)
        return Run(study, {"method": "full"}, checkpoint, show, started).full()


def check(solver: Any, t_span: tuple[float, float], y0: Any, samples: Any, *, dt: float | None = None) -> str | None:
    """Raise if the solver's hooks disagree with each other.

    On every row, at five times: the row hook gives the same rows as the column hook, `adjacency` covers all
    that is read, samples are independent, and a call is repeatable. An adapter such as `Traced` has a
    description of the solver, which is returned.
    """
    study = make_study(Problem(solver, t_span, y0, samples, dt), None, "euler")
    return check_hooks(study.model, study.initial, study.clock, thorough=True)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read what `Solution.save` wrote."""
    from tdbcur_wrap.storage.results import read_solution  # HDF5 is slow to import

    return read_solution(Path(path))


@contextmanager
def _run_conditions() -> Iterator[None]:
    """One BLAS thread, since threads slow down thin matrices, and no floating-point warnings.

    A window that overflows may be redone, and a value that is not finite never goes unreported.
    """
    from threadpoolctl import threadpool_limits

    quiet: Any = {kind: "ignore" for kind, action in np.geterr().items() if action == "warn"}
    with threadpool_limits(1, user_api="blas"), np.errstate(**quiet):
        yield
