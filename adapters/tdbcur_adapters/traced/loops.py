"""Turn the operations in a loop over cells or grid lines into operations on whole arrays.

An operation on a few entries makes no node at first. Each of its entries is noted here, with its *depth*: the length of
the longest chain of such operations that leads to it. Entries of one depth cannot depend on each other. So when some
are needed, all that one place in the code made at one depth become the rows of one node.
"""

from array import array
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Function, Node, Operation, Pointwise
from tdbcur_adapters.traced.refusal import Place

# What a node depends on. STALE is anything left by an earlier call.
STATE, PARAMETER, TIME, STALE = 1, 2, 4, 8
# An id that is not negative is a node and a row. Any other is the complement of a depth, sources and a number here.
ROW_BITS, DEPTH_SHIFT = 32, 36
ROW, SOURCES = (1 << ROW_BITS) - 1, 15
MOST_OPERANDS = 3
KIND, RESULT, COLUMNS = 0, MOST_OPERANDS + 1, MOST_OPERANDS + 2
WAITING, FOUND = -1, -2
_PADDING = [(*[0] * (MOST_OPERANDS - count), WAITING) for count in range(MOST_OPERANDS + 1)]


class PendingOperation(NamedTuple):
    function: Function
    operands: int
    place: Place | None


class Builder(Protocol):
    nodes: list[Node]
    sources: bytearray

    def select(self, ids: Array) -> int: ...

    def add(self, operation: Operation, arguments: Sequence[int], size: int | None, place: Place | None) -> int: ...


class Pending:
    def __init__(self, builder: Builder) -> None:
        self._builder, self._sources = builder, builder.sources
        self._table = array("q")  # a row for each entry: its kind, its operands' ids, and its id once it has a node
        self._kinds: list[PendingOperation] = []
        self.stale = 0  # the entries before this are from an earlier call
        self.known: dict[Any, tuple[int, np.dtype[Any]]] = {}  # a kind and its result's type

    def __len__(self) -> int:
        return len(self._table) // COLUMNS

    def kind(self, key: Any, kind: PendingOperation, dtype: np.dtype[Any]) -> tuple[int, np.dtype[Any]]:
        self._kinds.append(kind)
        return self.known.setdefault(key, (len(self._kinds) - 1, dtype))

    def sources(self, entry: int) -> int:
        if entry >= 0:
            return self._sources[entry >> ROW_BITS]
        sources = ~entry >> ROW_BITS & SOURCES
        return STALE if sources and ~entry & ROW < self.stale else sources

    def one(self, kind: int, operands: list[int]) -> int:
        sources, table = 0, self._table
        for each in operands:
            sources |= self.sources(each)
        depth, number = (~min(-1, *operands) >> DEPTH_SHIFT) + 1, len(table) // COLUMNS
        table.extend((kind, *operands, *_PADDING[len(operands)]))
        return ~(depth << DEPTH_SHIFT | sources << ROW_BITS | number)

    def many(self, kind: int, operands: list[Any], shape: tuple[int, ...]) -> Array:
        """`one` for arrays of ids, which broadcast to `shape`."""
        rows = np.empty((*shape, COLUMNS), np.int64)
        rows[...] = kind, *_PADDING[0]
        for column, each in enumerate(operands, 1):
            rows[..., column] = each
        ids = rows.reshape(-1, COLUMNS)[:, 1 : len(operands) + 1]
        of_nodes = np.frombuffer(self._sources, np.uint8)[np.maximum(ids, 0) >> ROW_BITS]
        sources = np.bitwise_or.reduce(np.where(ids < 0, ~ids >> ROW_BITS & SOURCES, of_nodes), axis=1)
        depths, first = (~ids.min(axis=1, initial=-1) >> DEPTH_SHIFT) + 1, len(self)
        self._table.frombytes(rows.tobytes())
        return ~(depths << DEPTH_SHIFT | sources << ROW_BITS | np.arange(first, len(self))).reshape(shape)

    def resolved(self, ids: Array) -> Array:
        """`ids`, all as rows of nodes. Only what they depend on is made."""
        table = np.frombuffer(self._table, np.int64).reshape(-1, COLUMNS)

        def made(ids: Array) -> Array:
            return np.where(ids < 0, table[np.maximum(~ids, 0) & ROW, RESULT], ids)

        for numbers in _batches(table, ids):
            function, count, place = self._kinds[table[numbers[0], KIND]]
            arguments = [self._builder.select(made(table[numbers, 1 + i])) for i in range(count)]
            sized = any(self._builder.nodes[each].size is not None for each in arguments)
            node = self._builder.add(Pointwise(function), arguments, len(numbers) if sized else None, place)
            table[numbers, RESULT] = (node << ROW_BITS) + np.arange(len(numbers)) * sized
        return made(ids)


def _batches(table: Array, ids: Array) -> list[Array]:
    """The entries behind `ids` that have no node yet, by depth and kind."""
    found = []
    while len(codes := np.sort(~ids[ids < 0])):
        found.append(codes := codes[(np.diff(codes, prepend=-1) > 0) & (table[codes & ROW, RESULT] == WAITING)])
        table[codes & ROW, RESULT] = FOUND
        ids = table[codes & ROW, 1:RESULT].ravel()
    codes = np.concatenate(found)
    numbers = codes & ROW
    keys = codes >> DEPTH_SHIFT << ROW_BITS | table[numbers, KIND]
    order = np.lexsort((numbers, keys))
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return [numbers[order[start:stop]] for start, stop in pairwise([*starts, len(order)])]
