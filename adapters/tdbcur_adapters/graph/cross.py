"""Evaluate a graph that mixes samples, on a few rows and on a few columns of a low-rank state.

Each node is computed only on the entries that are asked of it. A sparse operation asks its argument for the
neighbouring rows or columns. A dense one needs all of its argument, as factors: those of the state are given, a
dense operation maps factors to factors, and any other argument is replaced by its CUR product.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_adapters.graph.dense import Dense, inexact, pivots
from tdbcur_adapters.graph.nodes import Array, Function, Graph, Index, Linear

Which = Index | None  # None is all
FactorPair = tuple[Array, Array]  # left · rightᵀ


@dataclass(frozen=True)
class Across:
    """An operation applied along the samples. Given every sample, it treats each row on its own."""

    operation: Linear | Dense

    def reads(self, rows: Index, argument: int) -> Index:
        return rows

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        return self.whole(None)

    def whole(self, size: int | None) -> Function:
        return lambda values: self.operation.whole(None)(values.T).T


class Cross:
    """A graph's nodes for the state `left` · `right`ᵀ. CUR products are made from `columns`."""

    def __init__(self, graph: Graph, values: list[Any], left: Array, right: Array, columns: Index) -> None:
        self._graph, self._values, self._columns, self._count = graph, values, columns, len(right)
        self._products = {0: (left, right)}
        self._known: dict[tuple[Any, ...], Any] = {}

    def entries(self, position: int, rows: Which, columns: Which) -> Any:
        """A node on `rows` and `columns`. An axis along which it does not vary may have length one."""
        key = position, *(None if which is None else which.tobytes() for which in (rows, columns))
        if key not in self._known:
            self._known[key] = self._compute(position, rows, columns)
        return self._known[key]

    def _compute(self, position: int, rows: Which, columns: Which) -> Any:
        operation, arguments, size = self._graph[position]
        if position == 0 or isinstance(operation.operation if isinstance(operation, Across) else operation, Dense):
            left, right = self._product(position)
            return (left if rows is None else left[rows]) @ (right if columns is None else right[columns]).T
        if operation is None:
            value = self._values[position]
            value = value if size is None or rows is None else value[rows]
            return value if columns is None or np.shape(value)[-1:] in ((), (1,)) else value[..., columns]
        if isinstance(operation, Across):
            if columns is None:
                return operation.whole(size)(self._filled(arguments[0], rows, None))
            reads = operation.operation.reads(columns, 0)
            return operation.operation.kernel(columns, [reads])(self._filled(arguments[0], rows, reads).T).T
        if rows is None:
            return operation.whole(size)(*[self.entries(argument, None, columns) for argument in arguments])
        held = [
            None if self._graph[each].size is None else operation.reads(rows, i) for i, each in enumerate(arguments)
        ]
        parts = [self.entries(argument, have, columns) for argument, have in zip(arguments, held, strict=True)]
        return operation.kernel(rows, held)(*parts)

    def _filled(self, position: int, rows: Which, columns: Which) -> Array:
        value = self.entries(position, rows, columns)
        return np.broadcast_to(value, (len(value), self._count if columns is None else len(columns)))

    def _product(self, position: int) -> FactorPair:
        if position not in self._products:
            operation, arguments, _ = self._graph[position]
            if isinstance(operation, Dense):
                self._products[position] = _mapped(operation, *self._product(arguments[0]))
            elif isinstance(operation, Across) and isinstance(operation.operation, Dense):
                self._products[position] = _mapped(operation.operation, *self._product(arguments[0])[::-1])[::-1]
            else:
                Q, rows = pivots(self._filled(position, None, self._columns))
                rows = np.sort(rows)
                self._products[position] = Q, np.linalg.solve(Q[rows], self._filled(position, rows, None)).T
        return self._products[position]


def _mapped(dense: Dense, left: Array, right: Array) -> FactorPair:
    """`dense` applied to left · rightᵀ from the left."""
    left = inexact(left).astype(np.result_type(left, right, np.float32))
    if not dense.over_complex(left.dtype):
        left, right = np.hstack([left, 1j * left]), np.hstack([right.real, right.imag])
    return dense.apply(left), right
