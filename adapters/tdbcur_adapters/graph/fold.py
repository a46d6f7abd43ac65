"""Fold the fill into the sparse operators that act on the state itself.

In a window the state on the support is `fill @ values`. An operator A then gives (A · fill) @ values, which needs no
halo for the many samples. So each such result is treated as further rows of a taller state, and one small matrix
makes all the rows of that state that are read.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.graph.nodes import Array, Gather, Graph, Index, Linear, Node, locate, starts_of
from tdbcur_adapters.graph.plan import require_read

SMALL = 10_000  # entries up to which a dense product is done before a sparse one has begun


class Fold:
    """`graph` reads the taller state. Every node keeps its position."""

    def __init__(self, graph: Graph, used: list[int]) -> None:
        self._original, self._size = graph, graph[0].size or 1
        self._folded: dict[int, range] = {}
        end = self._size
        for position in used:
            operation, arguments, size = graph[position]
            if isinstance(operation, Linear) and size and self._is_state(arguments[0]):
                self._folded[position] = range(end, end + size)
                end += size
        self.graph = tuple(
            Node(Gather(self._folded[i]), (0,), node.size) if i in self._folded else node
            for i, node in enumerate(graph)
        )

    def onto(self, tall: Index, support: Index) -> "Folding":
        own = tall[tall < self._size]
        parts: list[Any] = [(np.ones(len(own), np.float32), own, np.ones(len(own), np.intp))]
        for position, place in self._folded.items():
            operation, (argument,), _ = self._original[position]
            assert isinstance(operation, Linear)
            entries, starts = operation.entries(tall[(tall >= place.start) & (tall < place.stop)] - place.start)
            reads: Any = operation.matrix.indices[entries]
            if isinstance(gather := self._original[argument].operation, Gather):
                reads = gather.sources(reads)
            parts.append((operation.matrix.data[entries], reads, starts[1:] - starts[:-1]))
        data, reads, lengths = map(np.concatenate, zip(*parts, strict=True))
        require_read(reads, support)
        return Folding(tall, len(support), data, locate(reads, support), lengths)

    def _is_state(self, position: int) -> bool:
        operation, arguments, _ = self._original[position]
        return position == 0 or (isinstance(operation, Gather) and arguments == (0,))


@dataclass(frozen=True, eq=False)
class Folding:
    """The map from the state on a support of `width` rows to the rows `tall` of the taller state, in CSR form."""

    tall: Index
    width: int
    data: Array
    reads: Index
    lengths: Index

    @cached_property
    def matrix(self) -> Any:
        shape = len(self.tall), self.width
        if shape[0] * shape[1] >= SMALL:
            return scipy.sparse.csr_array((self.data, self.reads, starts_of(self.lengths)), shape=shape)
        matrix = np.zeros(shape, self.data.dtype)
        np.add.at(matrix, (np.arange(shape[0]).repeat(self.lengths), self.reads), self.data)
        return matrix

    def times_each(self, fills: Array) -> Array:
        from tdbcur_kernels.product import sparse_times_each

        result, fills = np.empty((len(fills), len(self.tall), fills.shape[2])), np.ascontiguousarray(fills)
        sparse_times_each(self.data.astype(float), self.reads, starts_of(self.lengths), fills, result)
        return result
