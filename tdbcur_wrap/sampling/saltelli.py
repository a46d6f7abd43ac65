"""Saltelli's design, from which Sobol indices are estimated.

A and B are two independent sets of N samples. For each group of parameters, AB is A with that group taken from B.
The samples themselves show the design, so it survives any file and needs no record of its own.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isqrt

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index

# A wrong guess at the layout is dropped after this many rows of each block.
SCREENING_ROWS = 16
# The chance that independent inputs are taken for dependent ones; and the correlation below which the indices hardly
# change, however many rows show it.
FALSE_ALARM, SLIGHT = 1e-4, 0.05
# Dependence is looked for in this many rows, and among this many components, which the parameters share equally.
JUDGED_ROWS, JUDGED_COMPONENTS = 8192, 512


@dataclass(frozen=True, eq=False)
class Saltelli:
    """The indices of each block's N samples. Entry j of every block belongs with entry j of the others.

    `ab` has a key for each parameter that varies. The parameters in one of `groups` change together and share a block,
    so an index that is estimated from it is the whole group's. A vector whose components change one by one, as in a
    bare array from SALib, has the keys `xi[0]`, `xi[1]` and so on. `columns` has each key's values, by component.
    """

    a: Index
    b: Index
    ab: dict[str, Index]
    groups: list[tuple[str, ...]]
    columns: dict[str, list[Array]]

    @cached_property
    def dependent(self) -> tuple[str, str] | None:
        """The two parameters of different groups that most plainly depend on each other, if any do.

        Their ranks are compared, and so are the ranks' distances from the middle, which show a relation such as y = x².
        A short Sobol sequence has chance relations, which differ between A and B. So a relation counts only if both
        show it, and it is stronger than any on which they differ.
        """
        from scipy.special import ndtri  # slow to import

        each = max(1, JUDGED_COMPONENTS // len(self.columns))
        judged = [(key, column) for key, own in self.columns.items() for column in own[:: -(-len(own) // each)]]
        rows = [block[:: -(-len(block) // JUDGED_ROWS)] for block in (self.a, self.b)]
        in_a, in_b = (_rank_correlations([column[block] for _, column in judged]) for block in rows)
        owners = np.tile([self.ab[key][0] for key, _ in judged], 2)
        apart = owners[:, None] != owners
        agreed = np.abs(in_a + in_b) / 2 * apart
        chance = -ndtri(FALSE_ALARM / max(apart.sum(), 1)) / np.sqrt(2 * len(rows[0]))
        if agreed.max() <= max(chance, SLIGHT, 1.1 * np.abs(in_a - in_b).max()):
            return None
        one, other = sorted(int(i) % len(judged) for i in np.unravel_index(agreed.argmax(), agreed.shape))
        return judged[one][0], judged[other][0]


def arrange(pair: Array, group: int, groups: int) -> Array:
    """One parameter's samples, from its values in A and then in B. The blocks are interleaved, as in SALib."""
    a, b = np.split(pair, 2)
    samples = np.repeat(a, groups + 2, axis=0)
    samples[group + 1 :: groups + 2] = samples[groups + 1 :: groups + 2] = b
    return samples


def recognise(values: Mapping[str, Array]) -> Saltelli | None:
    """The design that these samples follow exactly, if any.

    The blocks may be interleaved or lie end to end, with B second or last, and with or without the BA blocks that
    second-order indices need. That covers `draw`, SALib, OpenTURNS and R's sensitivity package.

    >>> design = recognise({"k": np.array([1, 2, 1, 2, 3, 4, 3, 4]), "q": np.array([5, 5, 6, 6, 7, 7, 8, 8])})
    >>> design.a, design.b, design.ab
    (array([0, 4]), array([3, 7]), {'k': array([1, 5]), 'q': array([2, 6])})
    """
    count = len(next(iter(values.values())))
    columns = {
        (name, component): column
        for name, array in values.items()
        for component, column in enumerate(array.reshape(count, -1).T)
        if (column != column[0]).any()
    }
    varying = list(columns.values())
    for blocks, last in _layouts(count, len(varying)):
        if (
            _from_b(varying, blocks[:, :SCREENING_ROWS], last) is None
            or (owners := _owners(varying, blocks, last)) is None
        ):
            continue
        by_name: dict[str, dict[int, int]] = {}
        for (name, component), owner in zip(columns, owners, strict=True):
            by_name.setdefault(name, {})[component] = owner
        keys: dict[str, int] = {}
        by_key: dict[str, list[Array]] = {}
        for name, own in by_name.items():
            whole = len(set(own.values())) == 1
            for component, owner in own.items():
                keys[key := name if whole else f"{name}[{component}]"] = owner
                by_key.setdefault(key, []).append(columns[name, component])
        groups = [tuple(key for key in keys if keys[key] == owner) for owner in dict.fromkeys(keys.values())]
        return Saltelli(blocks[0], blocks[last], {key: blocks[owner] for key, owner in keys.items()}, groups, by_key)
    return None


def _layouts(count: int, columns: int) -> Iterator[tuple[Index, int]]:
    """Each way to cut the samples into blocks of two or more, as a row of indices for each, and which one is B."""
    small = [each for each in range(1, isqrt(count) + 1) if count % each == 0]
    indices = np.arange(count)
    for blocks in sorted({*small, *(count // each for each in small)}):
        if 3 <= blocks <= min(2 * columns + 2, count // 2):
            for cut in indices.reshape(-1, blocks).T, indices.reshape(blocks, -1):
                yield from ((cut, blocks - 1), (cut, 1))


def _from_b(columns: Sequence[Array], blocks: Index, last: int) -> Array | None:
    """For each column and block, whether it is B's and not A's. None if one is neither."""
    taken = []
    for column in columns:
        cut = column[blocks]
        from_a, from_b = ((cut == cut[end]).all(axis=1) for end in (0, last))
        if not (from_a | from_b).all():
            return None
        taken.append(~from_a)
    return np.array(taken)


def _owners(columns: Sequence[Array], blocks: Index, last: int) -> list[int] | None:
    """For each column, the one block that takes it from B."""
    taken = _from_b(columns, blocks, last)
    if taken is None:
        return None
    others = np.setdiff1d(np.arange(1, len(blocks)), last)
    half = len(others) // 2
    if len(others) % 2 == 0 and half > 1 and (taken[:, others[:half]] != taken[:, others[half:]]).all():
        others = others[:half]  # the rest are BA
    if (taken[:, others].sum(axis=1) != 1).any() or not _identically_distributed(columns, blocks[0], blocks[last]):
        return None
    return others[taken[:, others].argmax(axis=1)].tolist()


def _identically_distributed(columns: Sequence[Array], a: Index, b: Index) -> bool:
    """A full factorial design may have the same pattern, but then A and B do not share one distribution."""
    for column in columns:
        ranks = np.unique(column[np.append(a, b)], return_inverse=True)[1]
        first, second = np.split(ranks, 2)
        apart = abs(first.mean() - second.mean()) > 5 * ranks.std() * (2 / len(a)) ** 0.5
        if apart or not (first.std() or second.std()):
            return False
    return True


def _rank_correlations(columns: Sequence[Array]) -> Array:
    """(2d, 2d), among the columns' ranks and then the squares of those about their middle."""
    ranks = []
    for column in columns:
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        ranks.append((np.cumsum(counts) - counts / 2)[places] - len(column) / 2)
    scores = np.vstack([ranks, np.square(ranks)])
    scores -= scores.mean(axis=1, keepdims=True)
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-300)
    return scores @ scores.T
