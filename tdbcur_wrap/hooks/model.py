"""The one place that calls a solver. It checks what comes back and counts the work."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_wrap.arrays import Array, Index, read_only
from tdbcur_wrap.errors import HookError, NonFiniteError
from tdbcur_wrap.hooks.binding import PAIRS, bind, solver_kind
from tdbcur_wrap.inputs.layout import Layout
from tdbcur_wrap.inputs.samples import Batch, Params, Samples


@dataclass(frozen=True, eq=False)
class Patch:
    """Some rows and their support, both sorted: `support[own]` is `rows`."""

    rows: Index
    support: Index
    own: Index


def make_patch(rows: Index, read: Index) -> Patch:
    support = np.union1d(rows, read)
    return Patch(read_only(rows), read_only(support), np.searchsorted(support, rows))


class Model:
    """A solver bound to its samples.

    Both kinds of solver are called alike. A call may overwrite `state`, and its result is valid only until
    the next call.
    """

    def __init__(
        self, solver: object, samples: Samples, layout: Layout, dtype: np.dtype[Any], *, need_rows: bool
    ) -> None:
        self._hooks = bind(solver)
        self.kind = solver_kind(solver, self._hooks, need_rows=need_rows)
        self.column_hook, self.row_hook = PAIRS[self.kind]
        self.samples, self.layout, self.dtype = samples, layout, dtype
        self.size = layout.size
        self.column_entries = 0
        self.row_entries = 0
        self.updates_in_place = False

    def columns(self, t: float, dt: float, state: Array, batch: Batch) -> Array:
        """The column hook's result for `state` (n, k)."""
        shape = state.shape
        self.column_entries += state.size
        result = self._call(self.column_hook, t, batch, dt=dt, state=state, columns=batch.columns)
        if result is None and self.kind == "step":
            result, self.updates_in_place = state, True
        return self._checked(self.column_hook, t, result, shape)

    def rows(self, t: float, dt: float, state: Array, batch: Batch, patch: Patch) -> Array:
        """The row hook's result for `state` (len(support), k)."""
        shape = len(patch.rows), state.shape[1]
        self.row_entries += shape[0] * shape[1]
        result = self._call(self.row_hook, t, batch, dt=dt, state=state, rows=patch.rows, support=patch.support)
        if result is None and self.kind == "step":
            result = state[patch.own]
        return self._checked(self.row_hook, t, result, shape)

    def patch(self, rows: Index, times: tuple[float, ...]) -> Patch:
        """The support that `rows` need for calls at `times`."""
        rows = np.sort(rows)
        example = self.samples.batch(slice(1))
        result = self._call("adjacency", times[0], example, rows=read_only(rows), times=times)
        return make_patch(rows, self._row_indices(result))

    def require_finite(self, state: Array, batch: Batch, t: float) -> None:
        """Raise if any column of `state`, reached at time t, holds a NaN or an infinity."""
        finite = np.isfinite(state)
        if not finite.all():
            sample = int(batch.columns[np.argmin(finite.all(axis=0))])
            raise NonFiniteError(
                f"The run of {self.samples.describe(sample)} turned NaN or infinite at t = {t:.10g}. "
                "Lower dt if the solver is unstable there; otherwise correct that sample or leave it out.",
                sample,
                t,
            )

    def _call(self, name: str, t: float, batch: Batch, **arguments: Any) -> Any:
        try:
            return self._hooks[name](t=t, params=Params(batch.params), size=self.size, **arguments)
        except Exception as error:
            error.add_note(f"Raised in the solver's hook {name} at t = {t:.10g}.")
            raise

    def _checked(self, name: str, t: float, result: Any, shape: tuple[int, ...]) -> Array:
        try:
            array = np.asarray(result)
        except ValueError:  # ragged
            array = np.empty(0, object)
        if array.dtype.kind not in "biufc":
            raise HookError(
                f"{name} returned {type(result).__name__} at t = {t:.10g}. Return an array of numbers of shape {shape}."
            )
        if array.shape != shape:
            wanted = "each entry of `rows`" if name == self.row_hook else "each unknown of y0"
            raise HookError(
                f"{name} returned shape {array.shape} at t = {t:.10g}, where {shape} was expected. "
                f"Return one row for {wanted} and one column for each sample."
            )
        if array.dtype.kind == "c" and self.dtype.kind != "c":
            raise HookError(
                f"{name} returned complex values for a real state at t = {t:.10g}. "
                "Make y0 complex, or return the real part."
            )
        return np.ascontiguousarray(array, dtype=self.dtype)

    def _row_indices(self, result: Any) -> Index:
        remedy = f"Return one array of integer row indices from 0 to {self.size - 1}."
        try:
            read = np.asarray(list(result) if isinstance(result, set | frozenset) else result)
        except ValueError:
            raise HookError(f"adjacency returned lists of unequal length. {remedy}") from None
        if read.size and read.dtype.kind not in "iu":
            raise HookError(f"adjacency returned {type(result).__name__} of {read.dtype}. {remedy}")
        outside = read[(read < 0) | (read >= self.size)]
        if outside.size:
            raise HookError(
                f"adjacency returned row {outside[0]}, which does not exist. {remedy} "
                "Clip them at a wall, or take them modulo the size on a periodic grid."
            )
        return read.astype(np.intp).ravel()
