"""A problem that is solved for one ensemble after another."""

import inspect
import os
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from tdbcur_wrap.api import solve
from tdbcur_wrap.arguments.layout import layout_of
from tdbcur_wrap.base.conditions import run_conditions
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.methods.learnt import Learning, Learnt, Values, taken
from tdbcur_wrap.pipeline.driver import completed, recognise, solved, watching
from tdbcur_wrap.pipeline.request import Request, make_request
from tdbcur_wrap.results.lowrank import LowRank
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.sampling.samples import make_samples, require_same_parameters


class Study:
    """A problem that is solved for one ensemble after another, as in a calibration.

    Each call of `solve` keeps the columns, bases and rows of implicit steps, or the runs of a regression. The next adds
    to them only if its own samples need that. Its error is measured afresh, however far those samples have moved.

    Parameters
    ----------
    solver, t_span, y0
        As for `tdbcur_wrap.solve`, except that `y0` cannot be a `LowRank`, which belongs to one ensemble.
    options
        Any other arguments of `tdbcur_wrap.solve`, but the samples. Each call takes the next `seed`, and a call after
        the first adds its number to the name of any `checkpoint`.

    Raises
    ------
    InputError
        If an argument cannot be used.

    Examples
    --------
    >>> import numpy as np, tdbcur_wrap as tw
    >>> from tdbcur_adapters import Sealed
    >>> wave = Sealed(lambda params, times: np.sin(params["k"] * times[:, None] * np.linspace(0, 1, 50)))
    >>> study = tw.Study(wave, (0, 1), tol=1e-3, observe=[49])
    >>> for k in np.linspace(1, 2, 300), np.linspace(1.2, 1.5, 300):
    ...     print(study.solve({"k": k}).observations[-1, 0, 0].round(2))
    0.84
    0.93
    """

    def __init__(self, solver: Any, t_span: tuple[float, float] | None = None, y0: Any = None, **options: Any) -> None:
        if "samples" in options:
            raise InputError("A Study has no samples of its own. Give them to study.solve(samples).")
        if isinstance(y0, LowRank):
            raise InputError("A y0 in factors belongs to one ensemble. Give a Study y0 as an array or as a function.")
        arguments = inspect.signature(solve).bind(solver, t_span, y0, **options)
        arguments.apply_defaults()
        self._arguments, self._calls, self._learnt = dict(arguments.arguments), 0, Learnt()
        self._parameters: Values | None = None
        if (observer := self._request().observer) and y0 is not None and not callable(y0):
            observer.matrix(layout_of("y0", y0))

    def solve(self, samples: Any, *, weights: Any = None) -> Solution:
        """Solve for these samples, from what the earlier calls have learnt. A call that fails changes nothing.

        Parameters
        ----------
        samples
            As for `tdbcur_wrap.solve`. Their parameters must have the names and shapes of the first call's.
        weights : array of shape (s,) or str, optional
            For these samples, in place of the study's.

        Returns
        -------
        Solution
            Of these samples alone. `join` makes one of several.

        Raises
        ------
        InputError
            If the samples have other parameters, or the solver has changed.
        TdbCurError
            As `tdbcur_wrap.solve` does.

        Examples
        --------
        >>> import tdbcur_wrap as tw, tdbcur_adapters
        >>> study = tw.Study(tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2]), (0, 1))
        >>> study.solve({"a": [1.0, 3.0]}).final.mean()
        array([2., 4.])
        """
        request = self._request()
        given = make_samples(samples, request.weights if weights is None else weights)
        values = given.values
        if self._parameters:
            require_same_parameters(values, self._parameters, "The samples", "the study's", "make a new Study")
            values = {name: values[name] for name in self._parameters}
        learning, calls = Learning(self._learnt, copy(self._learnt)), self._calls
        if self._parameters and any(_differ(each, self._parameters[name]) for name, each in values.items()):
            learning = Learning(*(Learnt(reference=self._learnt.reference) for _ in range(2)))
        solution = solved(
            replace(
                request,
                problem=replace(request.problem, samples=values),
                settings=replace(request.settings, seed=request.settings.seed + calls),
                weights=given.weights,
                checkpoint=f"{request.checkpoint}.{calls + 1}" if calls and request.checkpoint else request.checkpoint,
                learning=learning,
            )
        )
        self._learnt, self._calls, self._parameters = learning.now, calls + 1, taken(values, np.arange(0))
        return solution

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the options and what has been learnt, for `Study.load`. The solver and `y0` are not written.

        Parameters
        ----------
        path : path
            A file that is there already is replaced whole, or kept.

        Raises
        ------
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> import tempfile, tdbcur_wrap as tw, tdbcur_adapters
        >>> study = tw.Study(tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2]), (0, 1))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study.save(f"{folder}/study.nc")
        """
        from tdbcur_wrap.checkpoints.study import write_study  # HDF5 is slow to import

        write_study(Path(path), self._arguments, self._calls, self._parameters, self._learnt)

    @classmethod
    def load(cls, path: str | os.PathLike[str], solver: Any, y0: Any = None, **options: Any) -> Self:
        """Take up a saved study. One of its samples is run again, to tell that the solver is the same.

        Parameters
        ----------
        path : path
        solver, y0
            As they were given to the study.
        options
            Those that are not saved: `workers`, `executor`, `checkpoint`, `progress`, and a `dt` that is a function.
            `tol`, `relative_to` and `witnesses` may be changed too.

        Returns
        -------
        Study

        Raises
        ------
        InputError
            If the solver or `y0` has changed, or the file is missing, damaged, of another kind, or newer.

        Examples
        --------
        >>> import tempfile, tdbcur_wrap as tw, tdbcur_adapters
        >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tw.Study(solver, (0, 1), observe=[1]).save(f"{folder}/study.nc")
        ...     tw.Study.load(f"{folder}/study.nc", solver).solve({"a": [1.0, 3.0]}).observations[-1]
        array([[2., 6.]])
        """
        from tdbcur_wrap.checkpoints.study import FUNCTION, OPTIONS, read_study

        saved, calls, parameters, learnt = read_study(Path(path))
        limited = isinstance(saved["dt"], str) and saved["dt"] == FUNCTION
        if limited and not callable(options.get("dt")):
            raise InputError(f"The study {path} has a function for dt, which no file can hold. Pass it again as dt=.")
        free = {"tol", "relative_to", "witnesses", *["dt"] * limited}
        for name in sorted(options.keys() & set(OPTIONS) - free):
            raise InputError(f"A saved study keeps its own {name}. Leave it out, or make a new Study.")
        study = cls(solver, y0=y0, **saved | options)
        study._calls, study._parameters, study._learnt = calls, parameters, learnt
        if reference := learnt.reference:
            request = study._request()
            problem, t_eval = completed(replace(request.problem, samples=reference.params), request.t_eval)
            with run_conditions(), watching(problem.solver):
                recognise(
                    replace(request, problem=problem, t_eval=t_eval, learning=Learning(learnt, learnt)), reference
                )
        return study

    def _request(self) -> Request:
        return make_request(**self._arguments)

    def __repr__(self) -> str:
        return f"Study({type(self._arguments['solver']).__name__.lstrip('_')}, solved {self._calls} times)"


def _differ(new: np.ndarray[Any, Any], old: np.ndarray[Any, Any]) -> bool:
    """In type, which a solver may act on. Texts of another length are of the same."""
    return bool(new.dtype != old.dtype and not new.dtype.kind == old.dtype.kind == "U")
