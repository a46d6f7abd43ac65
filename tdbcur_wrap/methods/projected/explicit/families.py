"""Find the fields that are time levels or tendencies of one quantity. They must share their modes.

They show in one step of the columns: the change of a field is then a sum of the fields of its family, old and new,
with the same weights in every cell.
"""

import numpy as np

from tdbcur_wrap.base.arrays import Array

# The most of a field's change that the sum may leave. Walls, filters and sources leave a little.
UNEXPLAINED = 0.1
# Entries of a field that are looked at, drawn where it changes.
ENTRIES = 1000

Family = list[int]  # of fields: the quantity first


def families(fields: list[slice], before: Array, after: Array) -> list[Family]:
    """`before` and `after` (n, k) are one step apart."""
    found, explained = [[i] for i in range(len(fields))], set[int]()
    for i, own in enumerate(fields):
        others = [j for j, each in enumerate(fields) if j != i and each.stop - each.start == own.stop - own.start]
        change = (after[own] - before[own]).ravel()
        if not others or not change.any():
            continue
        sizes = np.cumsum(abs(change))
        some = np.unique(np.searchsorted(sizes, (np.arange(ENTRIES) + 0.5) / ENTRIES * sizes[-1]))
        terms = {j: [before[fields[j]].ravel()[some], after[fields[j]].ravel()[some]] for j in others}
        if partners := _partners(change[some], before[own].ravel()[some], terms):
            explained.add(i)
            joined = [each for each in found if {i, *partners} & set(each)]
            found = [each for each in found if each not in joined] + [[j for each in joined for j in each]]
    return sorted(sorted(each, key=lambda j: (j not in explained, j)) for each in found)


def by_size(fields: list[slice]) -> list[Family]:
    """As if all the fields of one size were of one family."""
    sizes = [each.stop - each.start for each in fields]
    return [[i for i, own in enumerate(sizes) if own == size] for size in dict.fromkeys(sizes)]


def _partners(change: Array, own: Array, terms: dict[int, list[Array]]) -> list[int]:
    """The fewest fields, up to three, that explain `change` with the field's `own` values. None if that alone does."""
    chosen: list[int] = []

    def left(some: list[int]) -> float:
        A = np.array([own, *(each for j in some for each in terms[j])]).T
        A = A / np.maximum(np.linalg.norm(A, axis=0), 1e-300)
        return float(np.linalg.norm(change - A @ np.linalg.lstsq(A, change, rcond=1e-10)[0]))

    allowed = UNEXPLAINED * left([])
    if allowed <= 1e-8 * np.linalg.norm(change):
        return []
    while len(chosen) < min(3, len(terms)):
        chosen.append(min((j for j in terms if j not in chosen), key=lambda j: left([*chosen, j])))
        if left(chosen) <= allowed:
            return chosen
    return []
