"""Hooks for a solver that gives only whole runs."""

from collections.abc import Callable, Mapping
from typing import Any

from tdbcur_adapters.errors import AdapterError
from tdbcur_adapters.graph.nodes import Array
from tdbcur_wrap import hookimpl

Run = Callable[[Mapping[str, Any], Array], Any]


class Sealed:
    """`fine(params, times)` returns one sample's states at `times`, and `coarse` does so cheaply, on any grid.

    Every sample is run by `coarse`, and a few by `fine`.
    """

    def __init__(self, fine: Run, coarse: Run) -> None:
        for name, run in ("fine", fine), ("coarse", coarse):
            if not callable(run):
                raise AdapterError(
                    f"{name} is {type(run).__name__}. Give a function (params, times), or an Executable."
                )
        self._fine, self._coarse = fine, coarse

    @hookimpl
    def run_fine(self, params: Mapping[str, Any], times: Array) -> Any:
        return self._fine(params, times.copy())

    @hookimpl
    def run_coarse(self, params: Mapping[str, Any], times: Array) -> Any:
        return self._coarse(params, times.copy())
