"""Cells that are NaN in y0, such as ghost cells or dry land. The solver finds NaN there, and all else finds zero."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError

OF_COLUMNS = "step_columns", "rhs_columns", "rebuilt_columns"
OF_ROWS = "step_rows", "rhs_rows", "residual_rows", "filled_rows"
Hook = Callable[[dict[str, Any]], Any]


def around_unused(layout: Layout, name: str, hook: Hook, given: dict[str, Any]) -> Any:
    """The result of the hook `name`, which takes its arguments as a dict."""
    flags = layout.unused_flags
    read = flags[given["support"]] if name in OF_ROWS else flags
    if name == "filled_rows" and read.any():
        return None
    own = given | {key: np.where(read, np.nan, given[key]) for key in ("state", "new", "basis") if key in given}
    if name == "guide_rows":
        own["states"] = np.array([np.where(read, np.nan, given["states"][i]) for i in range(len(given["calls"]))])
    if name == "reduce_solves":
        own["states"] = [np.where(read.T, np.nan, each) for each in given["states"]]
        return _zeroing(hook(own), flags[given["rows"]])
    result = hook(own)
    if name == "solve_columns" and isinstance(result, tuple | list) and len(result) == 2:
        return _zeroed(result[0], flags), result[1]
    if name in OF_ROWS:
        rows = np.searchsorted(given["support"], given["rows"])
        result = own["state"][rows] if result is None and name == "step_rows" else result
        return _zeroed(result, read[rows], given["new"][rows] if name == "residual_rows" else 0)
    if name == "step_columns":
        result = own["state"] if result is None else result
        _require_still_unused(layout, result, given["t"])
    return _zeroed(result, flags) if name in OF_COLUMNS else result


def _zeroed(result: Any, flags: Array, instead: Any = 0) -> Any:
    """A result of the wrong shape is left for the caller to explain."""
    fits = isinstance(result, np.ndarray) and result.ndim == 2 and len(result) == len(flags)
    return np.where(flags, instead, result) if fits else result


def _zeroing(start: Any, flags: Array) -> Any:
    def begin(*arguments: Any) -> Any:
        compute = start(*arguments)
        return lambda *given: _zeroed(compute(*given), flags)

    return begin


def _require_still_unused(layout: Layout, result: Any, t: float) -> None:
    if isinstance(result, np.ndarray) and result.ndim == 2 and len(result) == layout.size:
        rows = np.array(layout.unused)
        if len(written := rows[~np.isnan(result[rows]).all(axis=1)]):
            raise InputError(
                f"y0 is NaN in {layout.describe(int(written[0]))}, and the first step leaves it so, but the step from "
                f"t = {t:.10g} gives it a value. Give that cell a finite value in y0."
            )
