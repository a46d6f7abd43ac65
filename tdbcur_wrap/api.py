"""The entry functions."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from tdbcur_wrap.arguments.clock import make_clock
from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.base.conditions import run_conditions
from tdbcur_wrap.errors import InputError, NonFiniteError
from tdbcur_wrap.hooks.binding import has_rows, is_sealed, marked
from tdbcur_wrap.hooks.effects import without_effect
from tdbcur_wrap.methods.classic import Classic
from tdbcur_wrap.methods.marches import check_marches
from tdbcur_wrap.methods.windowed import Windowed
from tdbcur_wrap.parallel.pool import built
from tdbcur_wrap.pipeline.progress import Progress, showing_progress
from tdbcur_wrap.pipeline.run import Run
from tdbcur_wrap.pipeline.settings import DEFAULT_TOL, Settings, checked_tol, make_loop, make_settings, require_feasible
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.stepping.pilots import StepTooLong
from tdbcur_wrap.stepping.study import Study, make_study
from tdbcur_wrap.whole_runs.choice import cheaper, explained
from tdbcur_wrap.whole_runs.sealed import sealed_runs
from tdbcur_wrap.whole_runs.stepped import SteppedRuns
from tdbcur_wrap.whole_runs.store import NEVER_SKIPPED, Store, skips_failures
from tdbcur_wrap.whole_runs.study import WholeStudy

# Samples that are made pilots for turning NaN, before the steps are taken not to be the cause.
MOST_PILOTS = 12


def solve(
    solver: Any,
    t_span: tuple[float, float],
    y0: Any,
    samples: Any,
    *,
    dt: Any = None,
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
    weights: Any = None,
    on_failure: str = "raise",
) -> Solution:
    """Run `solver` for every sample, by advancing a few samples and a few rows.

    Below, n is the number of unknowns in one sample, and s the number of samples.

    Parameters
    ----------
    solver : object
        An adapter such as `Traced`, any object or module that has the hooks, or a `Factory` of either.
    t_span : (float, float)
        The first and the last time, increasing.
    y0 : array, dict of arrays, callable, LowRank or None
        One sample's initial state, with n values in any shape. Or several fields by name; or a function `y0(params)`
        that returns either; or the whole ensemble, (n, s), in factors. None for `Sealed`.
    samples : dict of arrays of shape (s, ...), DataFrame, array or path
        The parameters, as `draw` gives them or in a file. A bare array of shape (s, d) means `{"xi": array}`.
    dt : float, callable or "auto"
        The time step; a function `dt(t, u, params)` that gives one sample's largest stable step; or, for a right-hand
        side, "auto", with which `tol` includes the error of time stepping. Only `Sealed` needs none.
    tol : float, optional
        The bound on each field's relative Frobenius error at each kept time, against running every sample. It is 1e-4
        unless `rank` is given.
    rank : int, optional
        A fixed rank, in place of `tol`. One above n or s is cut to it.
    t_eval : array of shape (m,), optional
        Increasing times to keep: by default the first and the last. A step is shortened to land on each, and the run
        ends at the last.
    method : {"windowed", "regression", "auto", "classic"}, Windowed or Classic
        "windowed" advances rows and columns, and "regression" fits whole runs to the parameters. "auto" takes
        whichever of those looks cheaper. "classic" is the published algorithm. A `Windowed` or a `Classic` carries
        options.
    scheme : str or tuple of arrays
        For a right-hand side: "euler", "midpoint", "heun", "ssprk3" or "rk4"; the implicit "backward-euler",
        "crank-nicolson", "bdf2" or "sdirk4"; or an explicit or diagonally implicit tableau (A, b) or (A, b, c).
    witnesses : int
        The least number of validation samples, which run in full to measure the error. 0 turns them off.
    seed : int
        Chooses the validation samples.
    workers : int
        Local processes. With an `executor`, the parts that work is split into, if not one for each worker.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run, in place of local processes.
    checkpoint : path, optional
        A file to save to every few seconds. The same call carries on from it.
    progress : bool, optional
        None shows a bar on a terminal only. True also prints lines elsewhere, and False shows nothing.
    weights : array of shape (s,) or str, optional
        One for each sample, or the name of a column of `samples`. They enter the error norm, and are every
        statistic's default.
    on_failure : {"raise", "skip"}
        For whole runs: "skip" leaves out a sample whose run fails.

    Returns
    -------
    Solution
        The ensemble in factors at each kept time, with its estimated error and what it cost.

    Raises
    ------
    InputError
        If an argument cannot be used.
    HookError
        If the solver's hooks are missing, or disagree with each other.
    NonFiniteError
        If a sample turns NaN or infinite, or its system cannot be solved.
    ToleranceError
        If `tol` is out of reach at low rank, and the whole ensemble would not fit in memory.
    WorkerError
        If the workers cannot go on.
    TdbCurError
        If an adapter refuses the solver.

    Warns
    -----
    TdbCurWarning
        If every sample had to be run, if `tol` is used with `witnesses=0`, or if the estimated error at a fixed rank is
        above 0.1.

    Examples
    --------
    >>> import numpy as np, tdbcur_wrap as tw
    >>> from tdbcur_adapters import Traced
    >>> decay = Traced(rhs=lambda t, u, params: -params["k"] * u)
    >>> sol = tw.solve(decay, (0, 1), np.ones(200), {"k": np.linspace(0, 1, 300)}, dt=0.1, tol=1e-4)
    >>> sol.final.mean()[:3].round(3)
    array([0.632, 0.632, 0.632])
    """
    started, settings = time.perf_counter(), make_settings(method, tol, rank, witnesses, seed)
    call = _Call(
        Problem(built(solver), t_span, y0, samples, dt),
        {"t_eval": t_eval, "scheme": scheme, "weights": weights},
        (solver, workers, executor),
        skips_failures(on_failure),
        checkpoint,
        progress,
        started,
    )
    return call.low_rank(method, settings)


def solve_full(
    solver: Any,
    t_span: tuple[float, float],
    y0: Any,
    samples: Any,
    *,
    dt: Any = None,
    tol: float | None = None,
    t_eval: Any = None,
    scheme: Any = "rk4",
    workers: int = 1,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    weights: Any = None,
    on_failure: str = "raise",
) -> Solution:
    """Run every sample, and keep all n × s values. This is the full-order model that `tol` is measured against.

    Parameters
    ----------
    solver, t_span, y0, samples, dt, t_eval, scheme, workers, executor, checkpoint, progress, weights, on_failure
        As for `solve`. Of the hooks, only the column hook is needed.
    tol : float, optional
        Only for `dt="auto"`, where it bounds the error of time stepping.

    Returns
    -------
    Solution
        With the same members as one from `solve`.

    Raises
    ------
    InputError
        If an argument cannot be used, or the ensemble would not fit in memory.
    HookError, NonFiniteError, WorkerError
        As for `solve`.

    Examples
    --------
    >>> import numpy as np, tdbcur_wrap as tw
    >>> from tdbcur_adapters import Traced
    >>> growth = Traced(step=lambda t, dt, u, params: params["a"] * u)
    >>> tw.solve_full(growth, (0, 2), np.ones(1), {"a": [2.0, 3.0]}, dt=1).final.to_dense()
    array([[4., 9.]])
    """
    started = time.perf_counter()
    call = _Call(
        Problem(built(solver), t_span, y0, samples, dt),
        {"t_eval": t_eval, "scheme": scheme, "weights": weights},
        (solver, workers, executor),
        skips_failures(on_failure),
        checkpoint,
        progress,
        started,
    )
    return call.full(tol)


def check(
    solver: Any, t_span: tuple[float, float], y0: Any, samples: Any, *, dt: Any = None, t_eval: Any = None
) -> None:
    """Test a solver before a long run.

    On every row, at five times: the row hook gives the same rows as the column hook, `adjacency` covers all
    that is read, samples are independent, and a call is repeatable.

    Parameters
    ----------
    solver, t_span, y0, samples, dt, t_eval
        As for `solve`.

    Raises
    ------
    HookError
        If a test fails. The message says which, and where.
    InputError
        If an argument cannot be used.
    TdbCurError
        If an adapter refuses the solver.

    Examples
    --------
    >>> import numpy as np, tdbcur_wrap as tw
    >>> from tdbcur_adapters import Traced
    >>> shift = Traced(step=lambda t, dt, u, params: params["a"] * np.roll(u, 1))
    >>> tw.check(shift, (0, 1), np.arange(50.0), {"a": [0.5, 0.7, 0.9]}, dt=0.5)
    """
    problem = Problem(built(solver), t_span, y0, samples, dt)
    if is_sealed(problem.solver):
        sealed_runs(problem, t_eval).check()
    else:
        study = make_study(_for_checks(problem), t_eval, "rk4")
        study.check(thorough=True)
        check_marches(study, thorough=True)


def describe(
    solver: Any, t_span: tuple[float, float], y0: Any, samples: Any, *, dt: Any = None, t_eval: Any = None
) -> str:
    """Say what an adapter has understood of the solver, and which parameters seem to have no effect.

    Parameters
    ----------
    solver, t_span, y0, samples, dt, t_eval
        As for `solve`.

    Returns
    -------
    str
        Lines for a person to read. It may be empty.

    Raises
    ------
    TdbCurError
        As `check` does, though it makes fewer tests.

    Examples
    --------
    >>> import numpy as np, tdbcur_wrap as tw
    >>> from tdbcur_adapters import Traced
    >>> decay = Traced(rhs=lambda t, u, params: -params["k"] * u)
    >>> "spare" in tw.describe(decay, (0, 1), np.ones(50), {"k": [1.0, 2.0], "spare": [3.0, 4.0]}, dt=0.1)
    True
    """
    problem = Problem(built(solver), t_span, y0, samples, dt)
    if is_sealed(problem.solver):
        return sealed_runs(problem, t_eval).summary()
    study = make_study(_for_checks(problem), t_eval, "euler")
    return "\n".join(filter(None, [study.check(thorough=False), without_effect(*study.given, study.clock)]))


def load(path: str | os.PathLike[str]) -> Solution:
    """Read what `Solution.save` wrote.

    Parameters
    ----------
    path : path
        A result from this release or an earlier one.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a newer release.

    Examples
    --------
    >>> import tempfile, tdbcur_wrap as tw
    >>> from tdbcur_adapters import Sealed
    >>> sol = tw.solve_full(Sealed(lambda params, times: params["a"] * times[:, None]), (0, 1), None, {"a": [1.0, 3.0]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sol.save(f"{folder}/result.nc")
    ...     tw.load(f"{folder}/result.nc").final.mean().round(9)
    array([2.])
    """
    from tdbcur_wrap.results.files import read_solution  # HDF5 is slow to import

    return read_solution(Path(path))


def _for_checks(problem: Problem) -> Problem:
    """A right-hand side does not depend on the steps, so none need be chosen."""
    auto = isinstance(problem.dt, str) and problem.dt == "auto"
    return replace(problem, dt=make_clock(problem.t_span, problem.dt, None)) if auto else problem


@dataclass(frozen=True, eq=False)
class _Call:
    """What `solve` and `solve_full` share, and the way from there to a method."""

    problem: Problem
    options: dict[str, Any]  # of `make_study`
    workers: tuple[Any, Any, Any]  # the solver as it was given, their number, and any executor
    skipping: bool
    checkpoint: Any
    progress: Any
    started: float

    def low_rank(self, method: Any, settings: Settings) -> Solution:
        solver, tol, name = self.problem.solver, settings.tol or DEFAULT_TOL, "regression"
        if is_sealed(solver):
            name = name if method in (name, "auto") or "run_coarse" not in marked(solver) else "sealed"
            solution, reason = self._sealed(lambda whole: whole.low_rank(settings, name)), "it has only whole runs"
        elif method == "auto" and settings.tol is None:
            raise InputError("method='auto' compares what it takes to meet tol. Give tol, or name the method.")
        elif method == name or (method == "auto" and (self.skipping or not has_rows(solver))):
            solution = self._whole(lambda whole: whole.low_rank(settings, name), tol)
            reason = "failed samples are to be skipped" if self.skipping else "the solver has no row hook"
        elif self.skipping:
            raise InputError("Windows advance every sample together, so none can be skipped. Use method='regression'.")
        else:
            return self._with_steps(partial(self._in_windows, settings, method == "auto"), tol, need_rows=True)
        return explained(solution, reason) if method == "auto" else solution

    def full(self, tol: float | None) -> Solution:
        if is_sealed(self.problem.solver):
            return self._sealed(WholeStudy.full)
        if tol is not None and not isinstance(self.problem.dt, str):
            raise InputError(
                "solve_full is exact for the given steps, so tol has no use. Leave it out, or give dt='auto'."
            )

        def attempt(study: Study, file: Any, show: Progress) -> Solution:
            _check(study, rows=False)
            return Run(study, {"method": "full"}, file, show, self.started).full()

        tol = checked_tol(tol)
        return self._whole(WholeStudy.full, tol) if self.skipping else self._with_steps(attempt, tol)

    def _in_windows(self, settings: Settings, if_cheaper: bool, study: Study, file: Any, show: Progress) -> Solution:
        def prepared() -> Callable[[], Solution]:
            suited = settings.suited_to(study)
            require_feasible(study, suited)
            _check(study, rows=True)
            return lambda: Run(study, suited.describe(), file, show, self.started).low_rank(make_loop(study, suited))

        if not if_cheaper or study.model.coupled:
            return prepared()()
        runs = SteppedRuns(study)
        return cheaper(study, runs, self._fitting(study, runs, show, ".runs"), settings, prepared)

    def _sealed(self, answer: Callable[[WholeStudy], Solution]) -> Solution:
        runs = sealed_runs(self.problem, self.options["t_eval"], self.options["weights"])
        store = Store(runs, self.skipping, None if runs.are_kept else self.checkpoint)
        with run_conditions(), runs.with_workers(*self.workers), showing_progress(self.progress) as show:
            return answer(WholeStudy(store, show, self.started))

    def _whole(self, answer: Callable[[WholeStudy], Solution], tol: float) -> Solution:
        def attempt(study: Study, _: Any, show: Progress) -> Solution:
            return answer(self._fitting(study, SteppedRuns(study), show, ""))

        return replace(self, checkpoint=None)._with_steps(attempt, tol)

    def _fitting(self, study: Study, runs: SteppedRuns, show: Progress, suffix: str) -> WholeStudy:
        """Runs with other steps are other runs, so each new plan of the steps has its own log."""
        try:
            _check(study, rows=False)
        except Exception as error:  # the samples that it tries may be among those to skip
            if not self.skipping or isinstance(error, NEVER_SKIPPED):
                raise
        suffix += f".{len(study.added_pilots)}" * bool(study.added_pilots)
        log = f"{self.checkpoint}{suffix}" if self.checkpoint and suffix else self.checkpoint
        return WholeStudy(Store(runs, self.skipping, log), show, self.started, study.pilots.errors)

    def _with_steps(
        self, attempt: Callable[[Study, Any, Progress], Solution], tol: float, *, need_rows: bool = False
    ) -> Solution:
        """Where pilots choose the steps, a sample that needs shorter ones joins them, and the run starts again."""
        file, more = None, tuple[int, ...]()
        if self.checkpoint is not None:
            from tdbcur_wrap.checkpoints.file import Checkpoint  # HDF5 is slow to import

            more = (file := Checkpoint(self.checkpoint)).pilots
        with run_conditions(), showing_progress(self.progress) as show:
            while True:
                study = make_study(self.problem, **self.options, need_rows=need_rows, tol=tol, more=more)
                try:
                    with study.with_workers(*self.workers):
                        return attempt(study, file, show)
                except StepTooLong as error:
                    more += tuple(error.samples)
                except NonFiniteError as error:
                    if not len(study.pilots.samples) or error.sample in study.pilots.samples or len(more) > MOST_PILOTS:
                        raise
                    more += (error.sample,)
                if file:
                    file.pilots = more


def _check(study: Study, *, rows: bool) -> None:
    study.check(thorough=False, rows=rows)
    check_marches(study, thorough=False, rows=rows)
