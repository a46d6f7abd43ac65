"""The one place that calls a solver that takes steps. It checks what comes back and counts the work."""

import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.scheme import Tableau
from tdbcur_wrap.base.arrays import Array, Index, read_only, repeated
from tdbcur_wrap.errors import HookError, NonFiniteError
from tdbcur_wrap.hooks.binding import PLUGIN_HOOKS, direct
from tdbcur_wrap.linalg.sparsity import Sparsity
from tdbcur_wrap.models.solver import Solver
from tdbcur_wrap.models.unused import around_unused
from tdbcur_wrap.results.lowrank import shaped
from tdbcur_wrap.sampling.samples import Batch, Params

# For each sample of a call, the key and the solution of each system that it solved.
Solutions = list[list[tuple[Hashable, Array]]]
IN_A_HOOK = "Raised in the solver's hook"  # how the note on such an error begins
NEW = "new"  # the key of a step that is one system in the new state


@dataclass(frozen=True, eq=False)
class Patch:
    """Some rows and their support, both sorted: `support[own]` is `rows`."""

    rows: Index
    support: Index
    own: Index
    guidance: Sequence[Any] = ()  # for each call of the row hook, if it has global terms

    def arguments(self, call: int) -> dict[str, Any]:
        return {"rows": self.rows, "support": self.support, "guidance": self.guidance[call] if self.guidance else None}


def make_patch(rows: Index, read: Index) -> Patch:
    support = np.union1d(rows, read)
    return Patch(read_only(rows), read_only(support), np.searchsorted(support, rows))


class Caller(Solver):
    """A step and a right-hand side are called alike.

    A call may overwrite `state`, and its result is valid only until the next call.
    """

    layout: Layout
    dtype: np.dtype[Any]
    tableau: Tableau
    sparsity: Sparsity | None = None  # of the Jacobian, where Newton's method needs it

    gives_slopes: ClassVar[bool] = False  # whether a hook returns dV/dt, and not the next state
    # Whether its `marches` serve short runs too. They then go sample by sample, and take either order in memory.
    always_marches: ClassVar[bool] = False
    # Two results agree within eps to this power: 2e-12 in double precision. That leaves room for another order of
    # operations, and none for another formula.
    agreement_power: ClassVar[float] = 0.75
    causes_of_nan: ClassVar[str] = ""  # a sentence for that error
    causes_of_poor_rows: ClassVar[str] = (
        "That happens with a solution that is itself unstable, and with a step that jumps."
    )

    @cached_property
    def size(self) -> int:
        return self.layout.size

    @cached_property
    def nodes(self) -> list[float]:
        """The times of the calls in one step, as shares of it."""
        return [0.0]

    @cached_property
    def marches(self) -> frozenset[str]:
        """The hooks that may take many steps in one call."""
        return frozenset()

    @cached_property
    def folds_fill(self) -> bool:
        return "filled_rows" in self.hooks

    @cached_property
    def rebuilds(self) -> bool:
        return "rebuilt_columns" in self.hooks

    @cached_property
    def seats(self) -> bool:
        """Whether `seat_rows` offers any way. Ask only after `examine`."""
        first = self.samples.batch(slice(1))
        return "seat_rows" in self.hooks and self.call("seat_rows", 0.0, first, count=self.size) is not None

    @cached_property
    def reports_solves(self) -> bool:
        return "solve_columns" in self.hooks

    def alone(self, samples: Sequence[int] | Index) -> Index:
        """Those of `samples` that can be run without the others."""
        return np.asarray(samples, np.intp)

    def together(self, count: int) -> int:
        """The samples to advance in one call, where `count` would suit the cache."""
        return count

    def columns(self, t: float, dt: float, state: Array, batch: Batch) -> Array:
        """The column hook's result for `state` (n, k)."""
        shape, own, started = state.shape, list[float](), time.perf_counter()
        self.meter.column_entries += state.size
        result = self.call(self.column_hook, t, batch, own, dt=dt, state=state, columns=batch.columns)
        self.meter.watch.add(time.perf_counter() - started, shape[1], sum(own))
        return self._checked(self.column_hook, t, state if result is None and not self.gives_slopes else result, shape)

    def rebuilt_columns(self, t: float, dt: float, state: Array, batch: Batch) -> tuple[Array, bool]:
        """`columns` for a state that comes from the factors, and whether the solver took a short cut for it.

        `state` is left as it was.
        """
        result = self.call("rebuilt_columns", t, batch, dt=dt, state=read_only(state)) if self.rebuilds else None
        if result is None:
            return self.columns(t, dt, state.copy(), batch), False
        self.meter.column_entries += state.size
        return self._checked("rebuilt_columns", t, result, state.shape), True

    def solve_columns(self, t: float, dt: float, state: Array, batch: Batch) -> tuple[Array, Solutions]:
        """`columns` for an implicit solver, with what it solved for."""
        given: Any = {"dt": dt, "state": state, "columns": batch.columns}
        if (found := self.call("solve_columns", t, batch, **given) if self.reports_solves else None) is None:
            result = self.columns(t, dt, state, batch)
            return result, [[(NEW, each)] for each in result.T.copy()]
        self.meter.column_entries += state.size
        result, solutions = self._pair("solve_columns", found, "the result and each sample's solutions")
        return self._checked("solve_columns", t, result, state.shape), solutions

    def residual(self, t: float, dt: float, new: Array, state: Array, batch: Batch, patch: Patch) -> Array:
        """`new` and `state` are (len(support), k)."""
        given = {"new": np.ascontiguousarray(new), "state": np.ascontiguousarray(state)}
        result = self.call("residual_rows", t, batch, dt=dt, rows=patch.rows, support=patch.support, **given)
        return self._on_rows("residual_rows", t, result, patch, state)

    def whole_residual(self, t: float, dt: float, sample: int, state: Array, new: Array) -> Array:
        """For one sample's step from `state` (n,), at each column of `new`."""
        batch = self.samples.batch(np.full(count := new.shape[1], sample))
        return self.residual(t, dt, new, np.repeat(state[:, None], count, axis=1), batch, self.everything).copy()

    @cached_property
    def everything(self) -> Patch:
        return make_patch(np.arange(self.size), np.arange(self.size))

    def rows(self, t: float, dt: float, state: Array, batch: Batch, patch: Patch, call: int) -> Array:
        """The row hook's result for `state` (len(support), k). `call` counts among those that `patch` was made for."""
        result = self.call(self.row_hook, t, batch, dt=dt, state=state, **patch.arguments(call))
        result = state[patch.own] if result is None and not self.gives_slopes else result
        return self._on_rows(self.row_hook, t, result, patch, state)

    def filled_rows(
        self,
        t: float,
        dt: float,
        fill: Array,
        values: Array,
        batch: Batch,
        patch: Patch,
        call: int,
        multiply: Callable[[Array, Array], Array] = np.matmul,
    ) -> Array:
        """`rows` for the state `fill @ values`. `values` is left as it was."""
        if self.folds_fill:
            given = patch.arguments(call) | {"fill": read_only(fill), "values": read_only(values)}
            if (result := self.call("filled_rows", t, batch, dt=dt, **given)) is not None:
                return self._on_rows("filled_rows", t, result, patch, values)
        return self.rows(t, dt, multiply(fill, values), batch, patch, call)

    def rows_as_filled(self, t: float, dt: float, state: Array, batch: Batch, patch: Patch, call: int) -> Array:
        """`rows` for a few samples, by the hook that a filled window uses. A solver then needs only one plan."""
        if not self.folds_fill:
            return self.rows(t, dt, state, batch, patch, call)
        return self.filled_rows(t, dt, state, np.eye(state.shape[1], dtype=self.dtype), batch, patch, call)

    def march(self, name: str, steps: list[Step], batch: Batch, **given: Any) -> Array | None:
        """The result of `march_columns` or `march_rows`, if the solver has that hook and takes these steps."""
        if name not in self.marches:
            return None
        scheme = read_only(self.tableau.A), read_only(self.tableau.b), read_only(self.tableau.c)
        given |= {"steps": list(steps), "scheme": scheme, "columns": batch.columns}
        own, started = list[float](), time.perf_counter()
        if (result := self.call(name, steps[0][0], batch, own, **given)) is None:
            return None
        if own:  # it has called the user's own code
            self.meter.watch.add(time.perf_counter() - started, len(batch.columns) * len(steps), sum(own))
        on_rows = "values" in given
        order: Any = "K" if self.always_marches else "C"
        result = self._checked(name, steps[0][0], result, given["values" if on_rows else "state"].shape, order)
        result = result.copy(order)
        entries = result.size * len(steps) * len(self.nodes)
        self.meter.add(columns=entries * (not on_rows), rows=entries * on_rows)
        return result

    def patch(self, rows: Index, calls: list[Step], states: Any, batch: Batch) -> Patch:
        """What `rows` need for `calls`, at which the samples of `batch` had `states` (calls, n, r)."""
        rows, t = read_only(np.sort(rows)), calls[0][0]
        guided = None
        if "guide_rows" in self.hooks:
            states = read_only(states) if isinstance(states, np.ndarray) else states
            guided = self.call("guide_rows", t, batch, rows=rows, calls=list(calls), states=states)
        if guided is None and "adjacency" in self.hooks:
            times = tuple(dict.fromkeys(t for t, _ in calls))
            read = self.call("adjacency", t, self.samples.batch(slice(1)), rows=rows, times=times)
            return make_patch(rows, self._row_indices("adjacency", read))
        read, guidance = self._pair("guide_rows", guided, "(reads, guidance)")
        if guidance is not None:
            if not isinstance(guidance, list | tuple) or len(guidance) != len(calls):
                raise HookError(f"guide_rows was given {len(calls)} calls. Return a list with the guidance for each.")
            self.meter.column_entries += states[0].size if repeated(states) else states.size
        return replace(make_patch(rows, self._row_indices("guide_rows", read)), guidance=guidance or ())

    def cross(self, t: float, U: Array, S: Array, Y: Array, rows: Index, columns: Index) -> tuple[Array, Array]:
        """The slope of U S Yᵀ on the sorted `rows` and on the sorted `columns`, as new arrays."""
        count, everyone = self.samples.count, self.samples.batch(slice(None))
        self.meter.add(columns=self.size * len(columns), rows=len(rows) * count)
        ensemble = shaped(read_only(U), read_only(S), read_only(Y), self.layout)
        result = self.call(
            "rhs_cross", t, everyone, ensemble=ensemble, rows=read_only(rows), columns=read_only(columns)
        )
        on_rows, on_columns = self._pair("rhs_cross", result, "the slope on `rows` and the slope on `columns`")
        return (
            self._checked("rhs_cross", t, on_rows, (len(rows), count)).copy(),
            self._checked("rhs_cross", t, on_columns, (self.size, len(columns))).copy(),
        )

    def require_finite(self, state: Array, batch: Batch, t: float) -> None:
        """Raise if any column of `state`, reached at time t, holds a NaN or an infinity."""
        if np.isfinite(np.vdot(state, state)):  # one quick pass, though it may overflow
            return
        finite = np.isfinite(state)
        if not finite.all():
            sample = int(batch.columns[np.argmin(finite.all(axis=0))])
            raise NonFiniteError(
                f"The run of {self.samples.describe(sample)} turned NaN or infinite at t = {t:.10g}. "
                f"{self.causes_of_nan}Lower dt if the solver is unstable there; otherwise correct that sample or leave "
                "it out.",
                sample,
                t,
            )

    def call(self, name: str, t: float, batch: Batch, own_seconds: Any = None, /, **arguments: Any) -> Any:
        """The hook's result, unchecked. An adapter adds the time of the user's function to the list `own_seconds`."""
        function, pick = self._direct[name]
        params = Params(batch.params)
        params.ensemble, params._own_seconds = self.samples.values, [] if own_seconds is None else own_seconds
        params._timed_once = self.meter.watch.add_once
        arguments["t"], arguments["params"] = t, params
        arguments["size"], arguments["y0_shape"] = self.size, self._y0_shape
        try:
            if self.layout.unused:
                return around_unused(self.layout, name, lambda own: function(*pick(own)), arguments)
            return function(*pick(arguments))
        except Exception as error:
            error.add_note(f"{IN_A_HOOK} {name} at t = {t:.10g}.")
            raise

    @cached_property
    def _direct(self) -> dict[str, Any]:
        """A solver has one implementation of each hook, so pluggy's loop over them would only take time."""
        return {name: direct(hook) for name, hook in self.hooks.items() if name not in PLUGIN_HOOKS}

    @cached_property
    def _y0_shape(self) -> Any:
        return self.layout.shapes.get(None, dict(self.layout.shapes))

    def _on_rows(self, name: str, t: float, result: Any, patch: Patch, state: Array) -> Array:
        self.meter.row_entries += len(patch.rows) * state.shape[1]
        return self._checked(name, t, result, (len(patch.rows), state.shape[1]))

    def _checked(self, name: str, t: float, result: Any, shape: tuple[int, ...], order: Any = "C") -> Array:
        if type(result) is np.ndarray and result.shape == shape and result.dtype is self.dtype:
            return np.asarray(result, order=order)
        try:
            array = np.asarray(result)
        except ValueError:  # ragged
            array = np.empty(0, object)
        if array.dtype.kind not in "biufc":
            raise HookError(
                f"{name} returned {type(result).__name__} at t = {t:.10g}. Return an array of numbers of shape {shape}."
            )
        if array.shape != shape:
            wanted = "each entry of `rows`" if name == self.row_hook or shape[0] < self.size else "each unknown of y0"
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

    def _pair(self, name: str, result: Any, wanted: str) -> Sequence[Any]:
        if not isinstance(result, list | tuple) or len(result) != 2:
            raise HookError(f"{name} returned {type(result).__name__}. Return a pair: {wanted}.")
        return result

    def _row_indices(self, name: str, result: Any) -> Index:
        remedy = f"Return one array of integer row indices from 0 to {self.size - 1}."
        try:
            read = np.asarray(list(result) if isinstance(result, set | frozenset) else result)
        except ValueError:
            raise HookError(f"{name} returned lists of unequal length. {remedy}") from None
        if read.size and read.dtype.kind not in "iu":
            raise HookError(f"{name} returned {type(result).__name__} of {read.dtype}. {remedy}")
        outside = read[(read < 0) | (read >= self.size)]
        if outside.size:
            raise HookError(
                f"{name} returned row {outside[0]}, which does not exist. {remedy} "
                "Clip them at a wall, or take them modulo the size on a periodic grid."
            )
        return read.astype(np.intp).ravel()
