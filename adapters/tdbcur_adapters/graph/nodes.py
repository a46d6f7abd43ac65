"""The operations of a graph.

A node's value is a 2D array: `size` rows, by one column for each sample or one for all. An operation says
which rows of its arguments it reads, and builds a kernel that computes just the wanted rows. Row sets are
sorted and free of repeats. Operations are hashable, so a graph can be the key of a cache.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array = NDArray[Any]
Index = NDArray[np.intp]
Function = Callable[..., Any]
Params = Mapping[str, Array]


class Operation(Protocol):
    def reads(self, rows: Index, argument: int) -> Index:
        """The rows of an argument that `rows` of the result depend on."""

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        """A function from the arguments to `rows` of the result.

        Argument i holds the rows `held[i]`, which include those that it `reads`. It is None for a value that
        is the same in every row.
        """

    def whole(self, size: int | None) -> Function:
        """A function from the arguments on all their rows to the result on all `size` of its own."""


class Node(NamedTuple):
    """An operation on earlier nodes. With no operation, the value comes from outside the graph."""

    operation: Operation | None
    arguments: tuple[int, ...]
    size: int | None  # None for a value that is the same in every row


# Node 0 is the state, and the last node is the result.
Graph = tuple[Node, ...]


class Pointwise(NamedTuple):
    """A function that treats each entry on its own."""

    function: Function

    def reads(self, rows: Index, argument: int) -> Index:
        return rows

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        picks = [None if have is None or len(have) == len(rows) else locate(rows, have) for have in held]
        if all(pick is None for pick in picks):
            return self.function
        return lambda *values: self.function(
            *[value if pick is None else value[pick] for value, pick in zip(values, picks, strict=True)]
        )

    def whole(self, size: int | None) -> Function:
        return self.function


@dataclass(frozen=True, eq=False)
class Linear:
    """A product with a sparse matrix."""

    matrix: scipy.sparse.csr_array

    def reads(self, rows: Index, argument: int) -> Index:
        return distinct(self.matrix.indices[self.entries(rows)[0]])

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        (have,) = held
        assert have is not None
        return scipy.sparse.csr_array(self.restricted(rows, have), shape=(len(rows), len(have))).__matmul__

    def restricted(self, rows: Index, held: Index) -> tuple[Array, Index, Index]:
        """The three CSR arrays of `rows`, for an argument that holds the rows `held`."""
        entries, starts = self.entries(rows)
        return self.matrix.data[entries], locate(self.matrix.indices[entries], held), starts

    def whole(self, size: int | None) -> Function:
        return self.matrix.__matmul__

    def entries(self, rows: Index) -> tuple[Index, Index]:
        """Where the entries of `rows` are stored, and where each row starts among them."""
        first = self.matrix.indptr[rows]
        lengths = self.matrix.indptr[rows + 1] - first
        starts = starts_of(lengths)
        return np.arange(starts[-1]) + (first - starts[:-1]).repeat(lengths), starts


class Strides(NamedTuple):
    """A strided view of a flat array, such as a slice, a transpose or a broadcast. All are counted in rows."""

    start: int
    shape: tuple[int, ...]
    steps: tuple[int, ...]


class Gather(NamedTuple):
    """Row i of the result is row `source[i]` of the argument.

    An index array is held as its bytes. None repeats the argument's only row.
    """

    source: range | Strides | bytes | None

    def reads(self, rows: Index, argument: int) -> Index:
        return distinct(self.sources(rows))

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        (have,) = held
        assert have is not None
        pick = locate(self.sources(rows), have)
        return lambda value: value[pick]

    def whole(self, size: int | None) -> Function:
        source = self.source
        if isinstance(source, range) and source.step > 0:
            return itemgetter(slice(source.start, source.stop, source.step))
        if isinstance(source, Strides):
            return partial(_strided, source)
        return itemgetter(self.sources(np.arange(size or 1)))

    def sources(self, rows: Index) -> Index:
        if self.source is None:
            return np.zeros_like(rows)
        if isinstance(self.source, range):
            return self.source.start + self.source.step * rows
        if isinstance(self.source, Strides):
            start, shape, steps = self.source
            return start + np.dot(np.array((*steps, 0)), np.unravel_index(rows, (*shape, 1)))
        return np.frombuffer(self.source, np.intp)[rows]


class Concatenate(NamedTuple):
    """The arguments one above the other. Argument i fills the rows from `bounds[i]` to `bounds[i + 1]`."""

    bounds: tuple[int, ...]

    def reads(self, rows: Index, argument: int) -> Index:
        start, stop = self.bounds[argument : argument + 2]
        return rows[(rows >= start) & (rows < stop)] - start

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        picks = [locate(self.reads(rows, i), have) for i, have in enumerate(held) if have is not None]

        return lambda *values: stacked(*[value[pick] for value, pick in zip(values, picks, strict=True)])

    def whole(self, size: int | None) -> Function:
        return stacked


@dataclass(frozen=True, eq=False)
class Select:
    """Row i of the result is row `source[i]` of argument `which[i]`."""

    which: Array
    source: Array

    def reads(self, rows: Index, argument: int) -> Index:
        return distinct(self.source[rows[self.which[rows] == argument]])

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        places = [np.flatnonzero(self.which[rows] == i) for i in range(len(held))]
        picks = [
            locate(self.source[rows[own]], have) for own, have in zip(places, held, strict=True) if have is not None
        ]
        return partial(_selected, len(rows), places, picks)

    def whole(self, size: int | None) -> Function:
        def select(*values: Array) -> Array:
            if len(values) == 1:
                return values[0].take(self.source, axis=0)
            starts = np.cumsum([0, *map(len, values)])
            return stacked(*values).take(starts[self.which] + self.source, axis=0)

        return select


# The operations that move rows about and compute nothing.
MOVES = Gather, Concatenate, Select


def _selected(size: int, places: list[Index], picks: list[Index], *values: Array) -> Array:
    result = np.empty((size, max(value.shape[1] for value in values)), np.result_type(*values))
    for own, pick, value in zip(places, picks, values, strict=True):
        result[own] = value[pick]
    return result


def _strided(view: Strides, value: Array) -> Array:
    first, width = value[view.start :], value.shape[1]
    strides = *(step * first.strides[0] for step in view.steps), first.strides[1]
    return np.lib.stride_tricks.as_strided(first, (*view.shape, width), strides, writeable=False).reshape(-1, width)


def stacked(*parts: Array) -> Array:
    """The parts one above the other, each with one column for all samples or one for each."""
    width = max(part.shape[1] for part in parts)
    return np.concatenate([np.broadcast_to(part, (len(part), width)) for part in parts])


def distinct(rows: Array) -> Index:
    """`np.unique`, which is slow both for a few rows and for most of a grid."""
    if len(rows) > 1000 and (top := rows.max()) < 16 * len(rows):
        seen = np.zeros(top + 1, bool)
        seen[rows] = True
        return np.flatnonzero(seen)
    rows = rows.astype(np.intp)
    rows.sort()
    return np.concatenate([rows[:1], rows[1:][rows[1:] != rows[:-1]]])


def locate(rows: Array, held: Index) -> Index:
    return held.searchsorted(rows)


def starts_of(lengths: Array) -> Index:
    """Where each of some lengths starts when they are laid end to end, and where the last one stops."""
    starts = np.zeros(len(lengths) + 1, np.intp)
    starts[1:] = lengths
    return starts.cumsum()
