"""Hooks for a matrix differential equation, whose samples interact."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from tdbcur_adapters.form import Form, Rhs, broadcast
from tdbcur_adapters.graph.cross import Cross
from tdbcur_adapters.graph.nodes import Array, Index, Params
from tdbcur_adapters.graph.record import Tape
from tdbcur_adapters.operators import ColumnOperator, Operator, by_name, sparse_or_dense
from tdbcur_wrap import InputError, LowRank, hookimpl


class Coupled:
    """A solver for a matrix differential equation, whose columns interact.

    Parameters
    ----------
    rhs, operators, fields
        As for `Spectral`.
    column_operators : dict, optional
        For each B of these, `ops.B(v)` is v · Bᵀ. B is a sparse or dense matrix of shape (s, s), or a linear function
        from (s, k) to (s, k).

    Raises
    ------
    InputError
        If an argument cannot be used, or one name is given to an operator of each kind.

    Examples
    --------
    >>> import numpy as np, tdbcur_wrap as tw
    >>> feed = Coupled(lambda t, V, ops, params: ops.B(V), column_operators={"B": np.array([[0.0, 0.0], [2.0, 0.0]])})
    >>> tw.solve_full(feed, (0, 1), np.ones(1), {"y": [0.0, 1.0]}, dt=1).final.to_dense()
    array([[1., 3.]])
    """

    def __init__(
        self,
        rhs: Rhs,
        operators: Mapping[str, Any] | None = None,
        column_operators: Mapping[str, Any] | None = None,
        fields: Mapping[str, Any] | None = None,
    ) -> None:
        self._rhs, self._fields = rhs, fields
        self._down = {name: sparse_or_dense(name, each) for name, each in by_name("operators", operators).items()}
        self._across = {
            name: ColumnOperator(name, each) for name, each in by_name("column_operators", column_operators).items()
        }
        for name in self._down.keys() & self._across.keys():
            raise InputError(f"{name!r} names both an operator and a column operator. Rename one.")
        self._forms: dict[int, Form] = {}
        self._form(1)  # to check the arguments now

    @hookimpl
    def rhs_columns(self, t: float, state: Array, params: Params) -> Any:
        return self._form(state.shape[1]).plain(t, state, params)

    @hookimpl
    def rhs_cross(self, t: float, ensemble: LowRank, params: Params, rows: Index, columns: Index) -> tuple[Any, Any]:
        size, count = len(ensemble.U), len(ensemble.Y)
        program, values = self._form(count).record(t, params, Tape(size, count))
        cross, last = Cross(program.graph, values, ensemble.U * ensemble.S, ensemble.Y, columns), len(values) - 1
        if program.graph[last].size != size:
            raise InputError(f"rhs returns {program.graph[last].size} rows. Return one for each of {size} unknowns.")
        return (
            broadcast(cross.entries(last, rows, None), (len(rows), count)),
            broadcast(cross.entries(last, None, columns), (size, len(columns))),
        )

    def _form(self, count: int) -> Form:
        if count not in self._forms:
            across: dict[str, Operator] = {name: partial(each, count=count) for name, each in self._across.items()}
            self._forms[count] = Form(self._rhs, {**self._down, **across}, self._fields)
        return self._forms[count]
