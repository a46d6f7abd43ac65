"""Hooks for a right-hand side built from assembled sparse matrices."""

from collections.abc import Mapping
from typing import Any

from tdbcur_adapters.compiled.marching import Scheme, Steps
from tdbcur_adapters.compiled_steps import CompiledSteps, is_stock
from tdbcur_adapters.form import Form, Rhs
from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.graph.record import Tape
from tdbcur_adapters.operators import SparseOperator, by_name
from tdbcur_wrap import hookimpl


class Sparse:
    """A solver for a right-hand side that is made of constant sparse matrices.

    Parameters
    ----------
    rhs : callable
        `rhs(t, u, ops, params)` returns du/dt. `u` is (rows, k) for the k samples at hand, and each parameter has k
        values along its first axis.
    operators : dict of sparse matrices, optional
        `ops.NAME(v)` multiplies by one. They may be rectangular, and may nest.
    fields : dict of arrays of shape (rows,), optional
        `ops.NAME` is one of these, as a column.

    Raises
    ------
    InputError
        If an argument cannot be used. An `rhs` that cannot be recorded is refused as a run begins.

    Examples
    --------
    >>> import numpy as np, scipy.sparse, tdbcur_wrap as tw
    >>> shift = Sparse(lambda t, u, ops, params: params["c"] * ops.D(u), {"D": scipy.sparse.eye_array(3, k=1)})
    >>> tw.solve_full(shift, (0, 1), np.array([0.0, 0.0, 1.0]), {"c": [2.0]}, dt=1).final.sample(0)
    array([2., 2., 1.])
    """

    def __init__(
        self, rhs: Rhs, operators: Mapping[str, Any] | None = None, fields: Mapping[str, Any] | None = None
    ) -> None:
        self._form = Form(
            rhs, {name: SparseOperator(name, each) for name, each in by_name("operators", operators).items()}, fields
        )

    @hookimpl
    def rhs_columns(self, t: float, state: Array, params: Params) -> Any:
        return self._form.columns(t, state, params, lambda: Tape(*state.shape))

    @hookimpl
    def rhs_rows(self, t: float, state: Array, params: Params, rows: Index, support: Index, size: int) -> Any:
        return self._form.rows(t, state, None, params, rows, support, Tape(size, state.shape[1]))

    @hookimpl
    def filled_rows(
        self, t: float, fill: Array, values: Array, params: Params, rows: Index, support: Index, size: int
    ) -> Any:
        if type(self).rhs_rows is not Sparse.rhs_rows:
            return None  # a subclass has its own
        return self._form.rows(t, values, fill, params, rows, support, Tape(size, values.shape[1]))

    @hookimpl
    def march_columns(self, steps: Steps, scheme: Scheme, state: Array, params: Params, history: Any) -> Any:
        compiled = CompiledSteps(self._form, state, params, lambda _: Tape(*state.shape))
        return compiled.columns(steps, scheme, history, compare=True) if is_stock(self, Sparse) else None

    @hookimpl
    def march_rows(
        self,
        steps: Steps,
        scheme: Scheme,
        fills: Array,
        values: Array,
        params: Params,
        rows: Index,
        support: Index,
        size: int,
    ) -> Any:
        compiled = CompiledSteps(self._form, values, params, lambda _: Tape(size, values.shape[1]))
        return compiled.rows(steps, scheme, fills, rows, support) if is_stock(self, Sparse) else None

    @hookimpl
    def adjacency(self, rows: Index, times: tuple[float, ...], params: Params, size: int) -> Index:
        return self._form.reads(rows, times, params, lambda: Tape(size, 1))
