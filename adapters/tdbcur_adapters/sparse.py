"""Hooks for a right-hand side built from assembled sparse matrices."""

from collections.abc import Mapping
from typing import Any

from tdbcur_adapters.compiled.marching import Scheme, Steps
from tdbcur_adapters.form import Form, Params, Rhs
from tdbcur_adapters.graph.nodes import Array, Index
from tdbcur_adapters.graph.record import Tape
from tdbcur_adapters.leaps import Leap, is_stock
from tdbcur_adapters.operators import SparseOperator, by_name
from tdbcur_wrap import hookimpl


class Sparse:
    """A solver for du/dt = rhs(t, u, ops, params), written once for whole samples and for chosen rows.

    `u` is (rows, k). `ops.NAME(v)` multiplies by `operators[NAME]`, which may be rectangular, and `ops.NAME`
    is `fields[NAME]` as a column.

    >>> import numpy as np, scipy.sparse
    >>> heat = Sparse(lambda t, u, ops, params: ops.D(ops.D(u)), {"D": scipy.sparse.eye_array(9, k=1)})
    >>> heat.adjacency(np.array([3]), times=(0.0,), params={"xi": np.zeros(1)}, size=9).tolist()
    [5]
    """

    def __init__(
        self, rhs: Rhs, operators: Mapping[str, Any] | None = None, fields: Mapping[str, Any] | None = None
    ) -> None:
        self._form = Form(rhs, {name: SparseOperator(name, each) for name, each in by_name(operators).items()}, fields)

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
        leap = Leap(self._form, state, params, lambda _: Tape(*state.shape))
        return leap.columns(steps, scheme, history, compare=True) if is_stock(self, Sparse) else None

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
        leap = Leap(self._form, values, params, lambda _: Tape(size, values.shape[1]))
        return leap.rows(steps, scheme, fills, rows, support) if is_stock(self, Sparse) else None

    @hookimpl
    def adjacency(self, rows: Index, times: tuple[float, ...], params: Params, size: int) -> Index:
        return self._form.reads(rows, times, params, lambda: Tape(size, 1))
