"""The table that tells a loop where to read and write.

A row of it stands for a *run* of rows of the result: the first of them, how many there are, the address of each leaf,
and where the entries of each product start and stop. A stencil on a whole grid is a few long runs.
"""

from dataclasses import dataclass

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Index

# With fewer rows, finding the runs costs more than they save.
LEAST_ROWS = 256


@dataclass(frozen=True, eq=False)
class SparseRows:
    """The rows of a sparse matrix, whose columns are addresses in the arena."""

    weights: Array
    sources: Index
    starts: Index

    def padded(self, length: int) -> "SparseRows":
        """With `length` entries in every row. The new ones read the arena's row of zeros."""
        count = len(self.starts) - 1
        if len(self.weights) == length * count:
            return self
        filled = (np.arange(length) < (self.starts[1:] - self.starts[:-1])[:, None]).ravel()
        weights, sources = np.zeros(len(filled)), np.zeros(len(filled), np.intp)
        weights[filled], sources[filled] = self.weights, self.sources
        return SparseRows(weights, sources, length * np.arange(count + 1))

    def follows(self) -> Array:
        """For each row after the first, whether it is the row before moved on by one."""
        lengths = np.diff(self.starts)
        before = np.maximum(np.arange(len(self.weights)) - np.repeat(lengths, lengths), 0)
        differs = (self.weights != self.weights[before]) | (self.sources != self.sources[before] + 1)
        faults = np.concatenate([[0], np.cumsum(differs)])[self.starts]
        return (np.diff(lengths) == 0) & (np.diff(faults)[1:] == 0)


def make_table(count: int, leaves: list[tuple[Index, bool]], products: list[SparseRows]) -> tuple[Array, Array, Array]:
    """The table, sources and weights for `count` rows. Each leaf has its addresses, and whether it is in the arena."""
    table = np.ones((count, 2 + len(leaves) + 2 * len(products)), np.int32)
    table[:, 0], entries = np.arange(count), 0
    for column, (addresses, _) in enumerate(leaves, 2):
        table[:, column] = addresses
    for i, product in enumerate(products):
        column, starts = 2 + len(leaves) + 2 * i, entries + product.starts
        table[:, column], table[:, column + 1] = starts[:-1], starts[1:]
        entries += len(product.weights)
    if count >= LEAST_ROWS:
        tests = [np.diff(addresses) == in_arena for addresses, in_arena in leaves]
        firsts = np.flatnonzero(np.r_[True, ~np.all(tests + [each.follows() for each in products], axis=0)])
        table = table[firsts]
        table[:, 1] = np.diff(firsts, append=count)
    if not products:
        return table, table, table  # the last two are not read
    sources = np.concatenate([each.sources for each in products], dtype=np.int32)
    return table, sources, np.concatenate([each.weights for each in products], dtype=float)
