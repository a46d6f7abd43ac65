"""The Jacobian of a function that can only be called: where its entries are, and their values by differences."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from tdbcur_wrap.base.arrays import Array, Index

Function = Callable[[Array], Array]  # (n, k) to (n, k), column by column

# The most entries in a row of a sparse Jacobian, and the most rows of a dense one that is formed.
MOST_ENTRIES, MOST_DENSE = 256, 1024
# Values given to the function in one call.
BLOCK_VALUES = 2**20
# A change in a row below this share of its largest is round-off.
UNFELT = 1e-13


@dataclass(frozen=True, eq=False)
class Sparsity:
    """No two columns of one colour share a row of `pattern`, so one call gives them all. None is a dense pattern."""

    pattern: Any
    colours: Index

    def jacobian(self, function: Function, x: Array, nudges: Array, *, formed: bool = True) -> Any:
        """At `x` (n,). A dense one that is large, or need not be `formed`, can only be applied."""
        if self.pattern is None and not (formed and len(x) <= MOST_DENSE):
            return directional(function, x, nudges)
        changes = _changes(function, x, x + nudges, self.colours)
        nudges = (x + nudges) - x
        if self.pattern is None:
            return changes / nudges
        rows, columns = np.repeat(np.arange(len(x)), np.diff(self.pattern.indptr)), self.pattern.indices
        entries = changes[rows, self.colours[columns]] / nudges[columns]
        return scipy.sparse.csr_array((entries, columns, self.pattern.indptr), self.pattern.shape)


def directional(function: Function, x: Array, nudges: Array) -> Any:
    """The Jacobian at `x`, as an operator that takes one difference for each vector."""
    base = function(x[:, None].copy()).copy()

    def apply(vectors: Array) -> Array:
        columns = vectors.reshape(len(x), -1)
        lengths = np.maximum(np.abs(columns / nudges[:, None]).max(axis=0), np.finfo(float).tiny ** 0.5)
        return ((function((x[:, None] + columns / lengths).astype(x.dtype)) - base) * lengths).reshape(vectors.shape)

    operator: Any = LinearOperator
    return operator((len(x), len(x)), matvec=apply, matmat=apply, dtype=x.dtype)


def find_sparsity(trials: Iterable[tuple[Function, Array, Array]]) -> Sparsity:
    """Each trial is a function and two unlike arguments (n,). It takes 3 √n columns of that function.

    The columns are dealt into groups in three ways, and a row reads a column only if it feels all three of its groups.
    The few that pass by chance would ruin a factorisation, so a last test by colours takes them out.
    """
    total: Any = 0
    for function, x, other in trials:
        size, width = len(x), math.isqrt(len(x) - 1) + 1
        columns = np.arange(size)
        shuffled = np.random.default_rng(0).permutation(size) % width
        blocks, places, others = (
            _felt(function, x, other, way) for way in (columns // width, columns % width, shuffled)
        )
        pairs = blocks.sum(axis=1) * places.sum(axis=1)
        if pairs.max() > MOST_ENTRIES**2 or pairs.mean() > max(size / 2, MOST_ENTRIES / 4):
            return Sparsity(None, columns)
        rows, block = np.nonzero(blocks)
        pair, place = scipy.sparse.csr_array(places)[rows].nonzero()
        rows, read = rows[pair], np.minimum(block[pair] * width + place, size - 1)
        real = others[rows, shuffled[read]]
        rows, read = rows[real], read[real]
        if np.bincount(rows, minlength=1).max() > MOST_ENTRIES:
            return Sparsity(None, columns)
        colours = colouring(_pattern(rows, read, size))
        real = _felt(function, x, other, colours)[rows, colours[read]]
        found = _pattern(rows[real], read[real], size)
        total = total + found + found.T + scipy.sparse.eye_array(size)  # another sample's wind may blow the other way
    pattern = scipy.sparse.csr_array(total)
    if np.diff(pattern.indptr).max() > MOST_ENTRIES:
        return Sparsity(None, columns)
    pattern.sort_indices()
    return Sparsity(pattern, colouring(pattern))


def colouring(pattern: Any) -> Index:
    """For each column of a CSR pattern, a colour that no other in any of its rows has (Jones and Plassmann).

    >>> colours = colouring(scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(9, 9)).tocsr())
    >>> all(len(set(colours[i : i + 3])) == 3 for i in range(7))
    True
    """
    rows, columns = pattern.nonzero()
    height, width = pattern.shape
    colours, priority = np.full(width, -1), 1 + np.random.default_rng(0).permutation(width)
    while (free := colours < 0).any():
        colour = colours.max() + 1
        while free.any():
            best, beaten = np.zeros(height, np.intp), np.zeros(width, bool)
            np.maximum.at(best, rows, (priority * free)[columns])
            beaten[columns[best[rows] > priority[columns]]] = True
            colours[free & ~beaten] = colour
            taken = np.zeros(height, bool)
            taken[rows[colours[columns] == colour]] = True
            free &= beaten
            free[columns[taken[rows]]] = False
    return colours


def _pattern(rows: Index, columns: Index, size: int) -> Any:
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))


def _felt(function: Function, x: Array, other: Array, groups: Index) -> Array:
    changes = np.abs(_changes(function, x, other, groups))
    return ~(changes <= UNFELT * np.nan_to_num(changes).max(axis=1, keepdims=True))


def _changes(function: Function, x: Array, other: Array, groups: Index) -> Array:
    """(n, groups): the change in the function when one group of `x` takes its values from `other`."""
    count, width = groups.max() + 1, max(1, BLOCK_VALUES // len(x))
    parts = []
    for first in range(0, count, width):
        moved = groups[:, None] == np.arange(first - 1, min(first + width, count))
        moved[:, 0] = False
        results = function(np.where(moved, other[:, None], x[:, None]))
        parts.append(results[:, 1:] - results[:, :1])
    return np.hstack(parts)
