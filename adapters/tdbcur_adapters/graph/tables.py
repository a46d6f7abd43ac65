"""Operations on a sample's short vectors, such as the inputs of a random field or a history of inflows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Function, Index, distinct, locate


@dataclass(frozen=True, eq=False)
class DenseProduct:
    """A constant dense matrix times a short vector, as in a random field's expansion."""

    matrix: Array

    def reads(self, rows: Index, argument: int) -> Index:
        return np.arange(self.matrix.shape[1] if len(rows) else 0)

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        return self.matrix[rows].__matmul__ if len(rows) else lambda vector: vector[:0]

    def whole(self, size: int | None) -> Function:
        return self.matrix.__matmul__


class Contraction(NamedTuple):
    """Likewise for a matrix that is computed. The arguments are its entries in C order, and a vector of `length`."""

    length: int

    def reads(self, rows: Index, argument: int) -> Index:
        entries = rows[:, None] * self.length + np.arange(self.length)
        return entries.ravel() if argument == 0 else np.arange(self.length if len(rows) else 0)

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        assert held[0] is not None
        pick = locate(self.reads(rows, 0), held[0])
        return lambda matrix, vector: self._product(matrix[pick], vector) if len(rows) else vector[:0]

    def whole(self, size: int | None) -> Function:
        return self._product

    def _product(self, entries: Array, vector: Array) -> Array:
        matrix = entries.reshape(-1, self.length, entries.shape[1])
        return matrix[..., 0] @ vector if entries.shape[1] == 1 else np.einsum("ij...,j...->i...", matrix, vector)


class Lookup(NamedTuple):
    """Row i of the result is the row of the first argument, which has `length`, that row i of the second names."""

    length: int

    def reads(self, rows: Index, argument: int) -> Index:
        return distinct(rows) if argument else np.arange(self.length if len(rows) else 0)

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        assert held[1] is not None
        pick = locate(rows, held[1])
        return lambda table, index: _taken(table, index[pick])

    def whole(self, size: int | None) -> Function:
        return _taken


def _taken(table: Array, index: Array) -> Array:
    return table[index[:, 0]] if index.shape[1] == 1 else np.take_along_axis(table, index, axis=0)


TABLES = DenseProduct, Contraction, Lookup
