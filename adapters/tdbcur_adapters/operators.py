"""The operators and fields that a right-hand side reaches through `ops`."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from tdbcur_adapters.arguments import mapping, numbers
from tdbcur_adapters.errors import Escape
from tdbcur_adapters.graph.cross import Across
from tdbcur_adapters.graph.dense import Dense
from tdbcur_adapters.graph.nodes import Array, Linear
from tdbcur_adapters.graph.record import Recorded, Tape
from tdbcur_adapters.graph.replay import Replay
from tdbcur_wrap import InputError


class Operator(Protocol):
    def __call__(self, tape: Any, operand: Any) -> Any:
        """Apply it to a (rows, k) `operand`: at once if `tape` is None, and otherwise on the tape."""


class Ops:
    """The `ops` argument of rhs: plain arrays and products, or recorded ones if there is a tape."""

    __slots__ = ("_tape",)
    _names = ""

    def __init__(self, tape: Tape | None) -> None:
        self._tape = tape

    def __getattr__(self, name: str) -> Any:
        raise Escape(
            InputError(f"rhs uses ops.{name}, but {self._names}. Pass it to the adapter, or correct the name.")
        )


def ops_class(operators: Mapping[str, Operator], fields: Mapping[str, Array]) -> type[Ops]:
    """With a method for each operator and a property for each field, since `__getattr__` is slow."""

    def method(operator: Operator) -> Any:
        def apply(ops: Ops, operand: Any) -> Any:
            try:
                return operator(ops._tape, operand)
            except InputError as error:
                raise Escape(error) from None

        return apply

    def column(field: Array) -> property:
        return property(lambda ops: field if ops._tape is None else Recorded(ops._tape, ops._tape.with_rows(field)))

    members = {name: method(each) for name, each in operators.items()}
    members |= {name: column(each) for name, each in fields.items()}
    names = f"the operators are {list(operators)} and the fields are {list(fields)}"
    return type("Ops", (Ops,), members | {"__slots__": (), "_names": names})


class ReplayedOps:
    """Stands for `ops`, whose tape is the replay's."""

    def __init__(self, ops: Ops, replay: Replay, operators: Iterable[str], fields: Iterable[str]) -> None:
        vars(self).update({name: partial(replay.call, getattr(ops, name)) for name in operators})
        self._replay, self._fields = replay, {name: partial(getattr, ops, name) for name in fields}

    def __getattr__(self, name: str) -> Any:
        return self._replay.call(self._fields[name]) if name in self._fields else self._replay.abandon()


class SparseOperator:
    def __init__(self, name: str, matrix: Any) -> None:
        if getattr(matrix, "ndim", 0) != 2 or not hasattr(matrix, "nonzero"):
            raise InputError(f"Operator {name!r} is not a 2D matrix. Give a SciPy sparse matrix, or use Spectral.")
        csr = scipy.sparse.csr_array(matrix, copy=True)
        csr.sum_duplicates()
        csr.eliminate_zeros()  # a stored zero would widen the support
        _require_finite(name, csr.data)
        self._name, self._linear, self._shape = name, Linear(csr), csr.shape

    def __call__(self, tape: Tape | None, operand: Any) -> Any:
        if type(operand) is Recorded and operand.tape is tape and len(operand) == self._shape[1]:
            return tape.add(self._linear, (operand.node,), self._shape[0])  # the usual case, in few calls
        operation, size = self.operation(operand_shape(self._name, operand))
        return self._linear.matrix @ operand if tape is None else tape.apply(operation, operand, size)

    def operation(self, shape: tuple[int, ...]) -> tuple[Linear, int]:
        """The node for an operand of `shape`, and the rows of its result."""
        _require_fit(self._name, self._shape, shape)
        return self._linear, self._shape[0]


class DenseOperator:
    """A dense matrix, a `LinearOperator` or a function."""

    def __init__(self, name: str, operator: Any) -> None:
        if not callable(operator):
            with suppress(ValueError):  # its rows differ in length
                operator = np.array(operator)
            if not isinstance(operator, np.ndarray) or operator.ndim != 2 or operator.dtype.kind not in "biufc":
                raise InputError(
                    f"Operator {name!r} is not a 2D matrix or a function. Give one that maps (rows, k) to (rows, k)."
                )
            _require_finite(name, operator)
        self._name, self._shape = name, getattr(operator, "shape", None)
        self._function: Callable[[Array], Any] = operator if callable(operator) else partial(np.matmul, operator)
        self._by_size: dict[int, tuple[Dense, int]] = {}

    def __call__(self, tape: Tape | None, operand: Any) -> Any:
        operation, size = self.operation(operand_shape(self._name, operand))
        return operation.apply(operand) if tape is None else tape.apply(operation, operand, size)

    def operation(self, shape: tuple[int, ...]) -> tuple[Dense, int]:
        if shape[0] not in self._by_size:
            if self._shape is not None:
                _require_fit(self._name, self._shape, shape)
            try:
                self._function(np.ones((shape[0], 3)))
            except (ValueError, IndexError) as error:
                raise InputError(
                    f"Operator {self._name!r} raised {error!r} for shape {shape[0], 3}. It must take (rows, k) "
                    "for any k, and act along axis 0."
                ) from error
            dense = Dense(self._function, f"Operator {self._name!r}", shape[0])
            self._by_size[shape[0]] = dense, len(dense.apply(np.ones((shape[0], 3))))
        return self._by_size[shape[0]]


class ColumnOperator:
    """A square operator B that acts along the samples: v · Bᵀ."""

    def __init__(self, name: str, operator: Any) -> None:
        self._name, self._operator = name, sparse_or_dense(name, operator)

    def __call__(self, tape: Tape | None, operand: Any, count: int) -> Any:
        """Apply it where there are `count` samples. `operand` may have one column for them all."""
        rows = operand_shape(self._name, operand)[0]
        try:
            operation, size = self._operator.operation((count, rows))
        except InputError as error:
            error.add_note(f"A column operator acts on the transpose, whose rows are the {count} samples.")
            raise
        if size != count:
            raise InputError(f"Column operator {self._name!r} maps {count} samples to {size}. Give a square one.")
        if tape is None:
            return Across(operation).whole(rows)(np.broadcast_to(operand, (rows, count)))
        return tape.apply(Across(operation), operand, rows)


def sparse_or_dense(name: str, operator: Any) -> SparseOperator | DenseOperator:
    return (SparseOperator if scipy.sparse.issparse(operator) else DenseOperator)(name, operator)


def by_name(what: str, items: Any) -> Mapping[str, Any]:
    for name in (items := mapping(what, items)):
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
            raise InputError(f"{name!r} cannot follow `ops.`. Use a Python name that starts with a letter.")
    return items


def as_field(name: str, values: Any) -> Array:
    column = values if np.iterable(values) else None  # a single number is refused
    field = numbers(f"Field {name!r}", column, "Give one value for each row.").reshape(-1, 1)
    field.flags.writeable = False
    return field


def operand_shape(name: str, operand: Any) -> tuple[int, ...]:
    shape: tuple[int, ...] = getattr(operand, "shape", ())
    if len(shape) != 2:
        raise InputError(f"Operator {name!r} is applied to shape {shape}. Its argument must be (rows, samples).")
    return shape


def _require_fit(name: str, own: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if shape[0] != own[1]:
        raise InputError(
            f"Operator {name!r} has shape {own} but is applied to shape {shape}. "
            "Give it one column for each row of its argument, which is (rows, samples)."
        )


def _require_finite(name: str, entries: Array) -> None:
    if not np.isfinite(entries).all():
        raise InputError(f"Operator {name!r} holds a NaN or an infinity. Check its assembly.")
