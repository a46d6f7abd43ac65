"""Cells with no data, such as ghost cells or dry land. The solver finds its marker there, and all else finds zero."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.markers import marked
from tdbcur_wrap.base.arrays import Array, repeated
from tdbcur_wrap.errors import InputError, MovingMarker
from tdbcur_wrap.linalg.projection import unfolded
from tdbcur_wrap.results.lowrank import shaped

OF_COLUMNS = "step_columns", "rhs_columns", "rebuilt_columns", "march_columns"
OF_ROWS = "step_rows", "rhs_rows", "residual_rows", "filled_rows"
Hook = Callable[[dict[str, Any]], Any]


def around_unused(layout: Layout, name: str, hook: Hook, given: dict[str, Any]) -> Any:
    """The result of the hook `name`, which takes its arguments as a dict."""
    flags, held = layout.unused_flags, given["support"] if name in OF_ROWS else slice(None)
    read, marks = flags[held], layout.marks_by_row[held]
    if name == "filled_rows" and read.any():
        return None
    own = given | {key: _with(given[key], read, marks) for key in ("state", "new") if key in given}
    if name == "guide_rows":
        states, calls = given["states"], len(given["calls"])
        marked_states = np.array([_with(states[i], read, marks) for i in range(1 if repeated(states) else calls)])
        own["states"] = np.broadcast_to(marked_states, (calls, *marked_states.shape[1:]))
    if name == "reduce_solves":
        return _reduced(layout, hook, own)
    if name == "rhs_cross":
        return _crossed(layout, hook, own)
    result = hook(own)
    if name == "solve_columns" and isinstance(result, tuple | list) and len(result) == 2:
        if result[0] is not None and layout.marks:
            _require_unchanged(layout, result[0], given["t"], either=True)
        return _zeroed(result[0], flags), result[1]
    if name in OF_ROWS:
        rows = np.searchsorted(given["support"], given["rows"])
        result = own["state"][rows] if result is None and name == "step_rows" else result
        return _zeroed(result, read[rows], given["new"][rows] if name == "residual_rows" else 0)
    if name == "march_columns" and result is None:
        return None
    if name in ("step_columns", "march_columns"):
        result = own["state"] if result is None else result
        _require_still_nan(layout, result, given["t"])
    if name in ("step_columns", "rhs_columns", "march_columns") and layout.marks:
        _require_unchanged(layout, result, given["t"], either=name == "rhs_columns")
    return _zeroed(result, flags) if name in OF_COLUMNS else result


def require_no_marker(layout: Layout, states: Array, missing: float | None, t: float) -> None:
    """In some samples' true `states` (n, k), where the unused cells are zero."""
    for state in states.T:
        if len(rows := np.flatnonzero(marked(layout, state, missing) & ~layout.unused_flags[:, 0])):
            raise MovingMarker(f"By t = {t:.6g} the solver has put {state[rows[0]]:g} in {layout.describe(rows[0])}")


def _with(values: Array, flags: Array, marks: Array) -> Array:
    return np.where(flags, marks.astype(values.dtype), values)


def _zeroed(result: Any, flags: Array, instead: Any = 0) -> Any:
    """A result of the wrong shape is left for the caller to explain."""
    return np.where(flags, instead, result) if _fits(result, len(flags)) else result


def _fits(result: Any, size: int) -> bool:
    return isinstance(result, np.ndarray) and result.ndim == 2 and len(result) == size


def _reduced(layout: Layout, hook: Hook, given: dict[str, Any]) -> Any:
    """The markers are one more mode of the basis, whose coefficient is always one."""
    flags, marks = layout.unused_flags, layout.marks_by_row
    states = [_with(each, flags.T, marks.T) for each in given["states"]]
    start = hook(given | {"states": states, "basis": np.hstack([given["basis"], marks.astype(given["basis"].dtype)])})

    def begin(params: Any, solve: Any) -> Any:
        compute = start(
            params, lambda system, entries, b, *more: solve(system, entries, np.nan_to_num(unfolded(b)), *more)
        )
        unused = flags[given["rows"]]
        return lambda call, z: _zeroed(unfolded(compute(call, np.vstack([z, np.ones_like(z[:1])]))), unused)

    return begin


def _crossed(layout: Layout, hook: Hook, given: dict[str, Any]) -> Any:
    """Likewise, but factors cannot hold NaN. The solver has been shown not to read those cells."""
    flags, state, marks = layout.unused_flags, given["ensemble"], np.nan_to_num(layout.marks_by_row)
    U, Y = np.hstack([state.U * ~flags, marks]), np.hstack([state.Y, np.ones_like(state.Y[:, :1])])
    result = hook(given | {"ensemble": shaped(U.astype(Y.dtype), np.append(state.S, 1), Y, Layout(layout.shapes))})
    if not isinstance(result, tuple | list) or len(result) != 2:
        return result
    _require_unchanged(layout, result[1], given["t"], either=True)
    return _zeroed(result[0], flags[given["rows"]]), _zeroed(result[1], flags)


def _require_unchanged(layout: Layout, result: Any, t: float, *, either: bool) -> None:
    """The result is a new state, which must hold the marker. With `either` it may be a slope, which must be zero."""
    marks = layout.marks_by_row
    rows = np.flatnonzero(layout.unused_flags & ~np.isnan(marks))
    if _fits(result, layout.size):
        kept = (result[rows] == marks[rows].astype(result.dtype)) | (either & (result[rows] == 0))
        if len(moved := rows[~kept.all(axis=1)]):
            raise MovingMarker(
                f"At t = {t:.6g} the solver changes the {marks[moved[0], 0]:g} in {layout.describe(moved[0])}"
            )


def _require_still_nan(layout: Layout, result: Any, t: float) -> None:
    if _fits(result, layout.size):
        rows = np.flatnonzero(np.isnan(layout.marks_by_row))
        if len(written := rows[~np.isnan(result[rows]).all(axis=1)]):
            raise InputError(
                f"y0 is NaN in {layout.describe(int(written[0]))}, and the first step leaves it so, but the step from "
                f"t = {t:.10g} gives it a value. Give that cell a finite value in y0."
            )
