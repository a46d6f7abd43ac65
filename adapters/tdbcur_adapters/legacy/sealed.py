"""Hooks for a solver that gives only whole runs."""

from collections.abc import Callable, Mapping
from typing import Any

from tdbcur_adapters.arguments import function, positive
from tdbcur_adapters.graph.nodes import Array
from tdbcur_adapters.legacy.executable import Executable, OnOneGrid
from tdbcur_wrap import InputError, hookimpl

Run = Callable[[Mapping[str, Any], Array], Any]


class Sealed:
    """A solver that gives only whole runs.

    Parameters
    ----------
    fine : callable
        `fine(params, times)` returns one sample's states at `times`: an array with time first, a list of states, or
        a dict of fields. It may be an `Executable`.
    coarse : callable, optional
        A low-fidelity version of the same model, on any grid. It is run only if it pays.
    coarse_cost : float, optional
        The time of a coarse run over that of a fine one. By default it is judged from the sizes of their results.

    Raises
    ------
    InputError
        If a model is not a function, or `coarse_cost` is not between 0 and 1.

    Examples
    --------
    >>> import tdbcur_wrap as tw
    >>> solver = Sealed(fine=lambda params, times: params["a"] * times[:, None] * [1, 2])
    >>> tw.solve_full(solver, (0, 1), None, {"a": [1.0, 3.0]}).final.mean()
    array([2., 4.])
    """

    def __init__(self, fine: Run, coarse: Run | None = None, *, coarse_cost: float | None = None) -> None:
        self.coarse_cost = None if coarse_cost is None else positive("coarse_cost", coarse_cost)
        if self.coarse_cost and (self.coarse_cost >= 1 or coarse is None):
            raise InputError(
                f"coarse_cost is {coarse_cost!r}. Give a share of a fine run below 1, with a coarse model."
            )
        self._runs = [_checked("fine", fine)]
        if coarse is not None:
            self._runs.append(_checked("coarse", coarse))
            self.run_coarse = _Coarse(self._runs[1]).run_coarse  # the hook exists only with a cheap model

    @property
    def keeps_runs(self) -> bool:
        """Whether every run is a program's, which keeps it and needs no checkpoint."""
        return all(isinstance(run, OnOneGrid) for run in self._runs)

    @hookimpl
    def run_fine(self, params: Mapping[str, Any], times: Array) -> Any:
        return self._runs[0](params, times.copy())

    def check_run(self, params: Mapping[str, Any], times: Array) -> None:
        """Raise if a program misreads this sample's input. It takes two more runs of each program."""
        for run in self._runs:
            if isinstance(run, OnOneGrid):
                run.check(params, times)


class _Coarse:
    def __init__(self, run: Run) -> None:
        self._run = run

    @hookimpl
    def run_coarse(self, params: Mapping[str, Any], times: Array) -> Any:
        return self._run(params, times.copy())


def _checked(name: str, run: Run) -> Run:
    function(name, run, "a function (params, times), or an Executable")
    return OnOneGrid(run) if type(run) is Executable else run
