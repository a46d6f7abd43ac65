"""Hooks for a right-hand side built from assembled sparse matrices."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.errors import AdapterError
from tdbcur_adapters.graph.nodes import Array, Graph, Index, Linear
from tdbcur_adapters.graph.plan import Plan, needed_rows
from tdbcur_adapters.graph.record import Recorded, Tape
from tdbcur_wrap import hookimpl

# Plans kept at a time. A window needs one for each branch that rhs takes on t.
PLANS_KEPT = 16


class Sparse:
    """A solver for du/dt = rhs(t, u, ops, params), written once for whole samples and for chosen rows.

    `u` is (rows, k). `ops.NAME(v)` multiplies by `operators[NAME]`, which may be rectangular, and `ops.NAME`
    is `fields[NAME]` as a column. Whole samples run `rhs` as it is. For rows it is recorded at every call,
    so it may branch on `t`.

    >>> heat = Sparse(lambda t, u, ops, params: ops.D(ops.D(u)), {"D": scipy.sparse.eye_array(9, k=1)})
    >>> heat.adjacency(np.array([3]), times=(0.0,), params={"xi": np.zeros(1)}, size=9).tolist()
    [5]
    """

    def __init__(
        self,
        rhs: Callable[[float, Any, Any, Mapping[str, Array]], Any],
        operators: Mapping[str, Any] | None = None,
        fields: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(rhs):
            raise AdapterError(f"rhs is {type(rhs).__name__}. Give a function rhs(t, u, ops, params).")
        self._rhs = rhs
        self._operators = {name: _operator(name, matrix) for name, matrix in _by_name(operators).items()}
        self._fields = {name: _field(name, values) for name, values in _by_name(fields).items()}
        for name in self._operators.keys() & self._fields.keys():
            raise AdapterError(f"{name!r} names both an operator and a field. Rename one.")
        self._plans: dict[tuple[Graph, bytes, bytes], Plan] = {}

    @hookimpl
    def rhs_columns(self, t: float, state: Array, params: Mapping[str, Array]) -> Any:
        result = self._rhs(t, state, _Ops(self._operators, self._fields, None), params)
        return _broadcast(result, state.shape)

    @hookimpl
    def rhs_rows(
        self, t: float, state: Array, params: Mapping[str, Array], rows: Index, support: Index, size: int
    ) -> Any:
        graph, values = self._record(t, params, size, state.shape[1])
        key = graph, rows.tobytes(), support.tobytes()
        plan = self._plans.get(key)
        if plan is None:
            if len(self._plans) >= PLANS_KEPT:
                self._plans.clear()
            plan = self._plans[key] = Plan(graph, rows, support)
        return _broadcast(plan.evaluate(values, state), (len(rows), state.shape[1]))

    @hookimpl
    def adjacency(self, rows: Index, times: tuple[float, ...], params: Mapping[str, Array], size: int) -> Index:
        graphs = {self._record(t, params, size, 1)[0] for t in times}
        return np.unique(np.concatenate([needed_rows(graph, rows)[0] for graph in graphs]))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_plans": {}}  # plans hold closures, which do not pickle

    def _record(self, t: float, params: Mapping[str, Array], size: int, width: int) -> tuple[Graph, Any]:
        tape = Tape(size, width)
        result = self._rhs(t, tape.state(), _Ops(self._operators, self._fields, tape), params)
        return tape.finish(result), tape.values


class _Ops:
    """The `ops` argument of rhs: plain arrays and products, or recorded ones if there is a tape."""

    __slots__ = ("_fields", "_operators", "_tape")

    def __init__(self, operators: dict[str, Linear], fields: dict[str, Array], tape: Tape | None) -> None:
        self._operators, self._fields, self._tape = operators, fields, tape

    def __getattr__(self, name: str) -> Any:
        if name in self._operators:
            return partial(self._apply, name)
        if name in self._fields:
            field = self._fields[name]
            return field if self._tape is None else Recorded(self._tape, self._tape.with_rows(field))
        raise AdapterError(
            f"rhs uses ops.{name}, but the operators are {list(self._operators)} and the fields are "
            f"{list(self._fields)}. Pass it to Sparse, or correct the name."
        )

    def _apply(self, name: str, operand: Any) -> Any:
        operator = self._operators[name]
        shape: tuple[int, ...] = getattr(operand, "shape", ())
        if len(shape) != 2 or shape[0] != operator.matrix.shape[1]:
            raise AdapterError(
                f"Operator {name!r} has shape {operator.matrix.shape} but is applied to shape {shape}. "
                "Give it one column for each row of its argument, which is (rows, samples)."
            )
        return operator.matrix @ operand if self._tape is None else self._tape.linear(operator, operand)


def _broadcast(result: Any, shape: tuple[int, ...]) -> Any:
    """Spread a result that is the same for all samples or all rows. `solve` reports any other mismatch."""
    if getattr(result, "shape", None) == shape:
        return result
    if result is None or np.shape(result) not in ((), (1, 1), (shape[0], 1), shape[1:], (1, shape[1])):
        return result
    return np.broadcast_to(result, shape)


def _by_name(items: Any) -> Mapping[str, Any]:
    if items is not None and not isinstance(items, Mapping):
        raise AdapterError(f"Sparse got a {type(items).__name__}. Give operators and fields as dicts.")
    for name in items or {}:
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
            raise AdapterError(f"{name!r} cannot follow `ops.`. Use a Python name that starts with a letter.")
    return items or {}


def _operator(name: str, matrix: Any) -> Linear:
    if getattr(matrix, "ndim", 0) != 2 or not hasattr(matrix, "nonzero"):
        raise AdapterError(f"Operator {name!r} is not a 2D matrix. Give a SciPy sparse matrix.")
    csr = scipy.sparse.csr_array(matrix, copy=True)
    csr.sum_duplicates()
    csr.eliminate_zeros()  # a stored zero would widen the support
    if not np.isfinite(csr.data).all():
        raise AdapterError(f"Operator {name!r} holds a NaN or an infinity. Check its assembly.")
    return Linear(csr)


def _field(name: str, values: Any) -> Array:
    field = np.array(values)
    if field.dtype.kind not in "biufc" or field.ndim == 0:
        raise AdapterError(f"Field {name!r} is not an array of numbers. Give one value for each row.")
    field = field.reshape(-1, 1)
    field.flags.writeable = False
    return field
