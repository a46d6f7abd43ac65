"""The entry functions."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from tdbcur_wrap.arguments.clock import make_clock
from tdbcur_wrap.arguments.problem import Problem
from tdbcur_wrap.methods.classic import Classic
from tdbcur_wrap.methods.windowed import Windowed
from tdbcur_wrap.pipeline.driver import completed, set_up, solved, watching
from tdbcur_wrap.pipeline.request import make_request
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.stepping.sealed import Source


def solve(
    solver: Any,
    t_span: tuple[float, float] | None = None,
    y0: Any = None,
    samples: Any = None,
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
    relative_to: str | None = None,
    missing: float | None = None,
    observe: Any = None,
) -> Solution:
    """Run `solver` for every sample, by advancing a few samples and a few rows.

    Below, n is the number of unknowns in one sample, and s the number of samples.

    Parameters
    ----------
    solver : object
        An adapter such as `Traced`, any object or module that has the hooks, or a `Factory` of either. Any of
        `t_span`, `y0` and `dt` that is left out is taken from the solver's attribute of that name, as in
        `solve(solver, samples=samples)`.
    t_span : (float, float)
        The first and the last time, increasing.
    y0 : array, dict of arrays, callable, LowRank or None
        One sample's initial state, with n values in any shape. Or several fields by name; or a function `y0(params)`
        that returns either; or the whole ensemble, (n, s), in factors. None for `Sealed`.
    samples : dict of arrays of shape (s, ...), DataFrame, array or path
        The parameters, as `draw` gives them or in a file. A bare array of shape (s, d) means `{"xi": array}`.
    dt : float, list, callable or "auto"
        The time step; a list of every step's length; a function `dt(t, u, params)` that gives one sample's largest
        stable step; or, for a right-hand side, "auto", with which `tol` includes the error of time stepping. Only
        `Sealed` needs none.
    tol : float, optional
        The bound on each field's relative Frobenius error at each kept time, against running every sample. It is 1e-4
        unless `rank` is given.
    rank : int, optional
        A fixed rank, in place of `tol`. One above n or s is cut to it.
    t_eval : array of shape (m,), optional
        Increasing times to keep: by default the first and the last, or the last alone if the solver has
        `steady = True`. A step is shortened to land on each, and the run ends at the last.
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
    relative_to : {"state", "spread"}, optional
        What `tol` is a share of: the ensemble's norm, or its *spread*, which is the norm of the ensemble less its mean.
        By default the error is within `tol` of the state and also within 5% of the spread. That second bound is
        dropped, with a warning, where it would end in an error or in running every sample. A field with no spread is
        judged by its state.
    missing : float, optional
        The number, or NaN, that marks cells with no data. They stay out of every norm, and statistics are NaN there.
    observe : array of shape (m,), matrix of shape (m, n), or dict of those by field, optional
        Cells by their flat indices, or linear functionals as the rows of a sparse or dense matrix. Each gives a
        *series* in `Solution.observations`, at every step and for every sample, and `tol` holds for each series too. A
        sealed solver is observed at the kept times, and at steps of `dt` if that is given.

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
        If every sample had to be run, if the bound on the spread is dropped, if small quantities in a vector miss
        `tol`, if markers move, if `tol` is used with `witnesses=0`, or if the estimated error at a fixed rank is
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
    return solved(make_request(**locals()))


def solve_full(
    solver: Any,
    t_span: tuple[float, float] | None = None,
    y0: Any = None,
    samples: Any = None,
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
    missing: float | None = None,
    observe: Any = None,
) -> Solution:
    """Run every sample, and keep all n × s values. This is the full-order model that `tol` is measured against.

    Parameters
    ----------
    solver, t_span, y0, samples, dt, t_eval, scheme, workers, executor, checkpoint, progress, weights, on_failure
        As for `solve`. Of the hooks, only the column hook is needed.
    missing, observe
        As for `solve`.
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
    return solved(make_request(**locals(), full=True))


def check(
    solver: Any,
    t_span: tuple[float, float] | None = None,
    y0: Any = None,
    samples: Any = None,
    *,
    dt: Any = None,
    t_eval: Any = None,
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
    with _to_try(Problem(solver, t_span, y0, samples, dt), t_eval, "rk4") as source:
        source.checked(thorough=True, rows=True)


def describe(
    solver: Any,
    t_span: tuple[float, float] | None = None,
    y0: Any = None,
    samples: Any = None,
    *,
    dt: Any = None,
    t_eval: Any = None,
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
    with _to_try(Problem(solver, t_span, y0, samples, dt), t_eval, "euler") as source:
        return source.summary()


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

    return read_solution(Path(path), Solution)


@contextmanager
def _to_try(given: Problem, t_eval: Any, scheme: str) -> Iterator[Source]:
    problem, t_eval = completed(given, t_eval)
    if isinstance(problem.dt, str) and problem.dt == "auto":  # a right-hand side does not depend on the steps
        problem = replace(problem, dt=make_clock(problem.t_span, problem.dt, None))
    with watching(problem.solver):
        yield set_up(problem, t_eval, scheme)
