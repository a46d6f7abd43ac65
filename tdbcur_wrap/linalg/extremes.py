"""Choose the samples to check by what is predicted for them.

A threshold that no checked sample has crossed can only be crossed by a sample that lies beyond them all in some
*direction*: the value in a cell, upwards or downwards, or a parameter. So in each direction the samples beyond the
checked ones are ranked, and those that lead in many directions are checked first. One that proves to be *surprising*
bounds nothing, and the search goes on down the directions that it led in, until ordinary samples close them.

>>> values = np.array([[5.0, 1.0, 4.0, 3.0, 0.0, 2.0]])
>>> ranking = Ranking([beyond(values, values[:, 4])], np.ones(1))
>>> ranking.search(lambda checks: [sample for sample, _ in checks if values[0, sample] > 2.5], count=1, most=9)
([0, 2, 3], True)
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index

# The most values that are predicted to rank the samples, and the fewest and most cells that they are from.
MOST_VALUES, LEAST_CELLS, MOST_CELLS = 4e6, 128, 2048
# A cell that varies by less than this share of the most that any does holds mostly the error of the prediction.
QUIET = 1e-3
# Directions in which this share of the most surprising samples lead may be the one that the threshold lies in.
LIKELY = 0.8
# The fewest checks in a round of the search, and the rounds in a row without a surprise that end it.
ROUND, PATIENCE = 3, 3

Check = tuple[int, int]  # a sample, and the step or time at which it leads


class Beyond(NamedTuple):
    """An entry for each value that is beyond the limit of its direction."""

    directions: Index
    samples: Index
    values: Array


def beyond(values: Array, limits: Array, directions: Index | None = None, samples: Index | None = None) -> Beyond:
    """From `values` (directions, samples), whose rows and columns have these labels, or else their positions."""
    rows, columns = np.divmod(np.flatnonzero(values > limits[:, None]), values.shape[1])  # far quicker than nonzero
    labels = rows if directions is None else directions[rows], columns if samples is None else samples[columns]
    return Beyond(*labels, values[rows, columns])


def lively_cells(deviations: Array, samples: int, rng: np.random.Generator, most: int = MOST_CELLS) -> Index:
    """Some of the cells that vary, given a measure of that (n,), for ranking so many `samples`."""
    cells = np.flatnonzero(deviations > QUIET * deviations.max(initial=0))
    count = min(max(int(MOST_VALUES / samples), LEAST_CELLS), most)
    return cells if len(cells) <= count else np.sort(rng.choice(cells, count, replace=False))


def both_ways(values: Array) -> Array:
    """The rows of `values`, and then their negatives. A complex value counts by its real part."""
    return np.concatenate([values.real, -values.real])


class Ranking:
    """Each direction has one of the `weights`, and one of the `steps` at which a check says something about it."""

    def __init__(self, parts: Iterable[Beyond], weights: Array, steps: Index | None = None) -> None:
        directions, samples, values = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(directions, kind="stable")
        self._directions, samples, values = directions[order], samples[order], values[order]
        starts = np.searchsorted(self._directions, np.arange(len(weights) + 1))
        for own in map(slice, starts[:-1], starts[1:]):  # several times quicker than one sort of them all
            samples[own] = samples[own][np.lexsort((samples[own], -values[own]))]
        self._samples, self._weights = samples, weights
        self._ranks, self._counts = np.arange(len(order)) - starts[self._directions], np.diff(starts)
        self._steps = np.zeros(len(order), np.intp) if steps is None else steps[self._directions]

    def cover(self, count: int) -> list[Check]:
        """Up to `count` checks that in turn do the most to lower Σ weight · log(1 + samples beyond those checked)."""
        checks, keys = self._keyed(np.arange(len(self._ranks)))
        directions, logs, left = self._directions, np.log1p(self._ranks), np.log1p(self._counts)
        chosen: list[Check] = []
        while len(keys) and len(chosen) < count:
            best = int(np.argmax(np.bincount(keys, (left[directions] - logs) * self._weights[directions])))
            chosen.append(_check(checks[best]))
            left[directions[keys == best]] = logs[keys == best]
            still = logs < left[directions]
            keys, directions, logs = keys[still], directions[still], logs[still]
        return chosen

    def search(
        self, surprises: Callable[[list[Check]], list[int]], count: int, most: int, known: Sequence[int] = ()
    ) -> tuple[list[int], bool]:
        """The surprising samples, from `count` checks and those `known`; and whether there are no more than `most`.

        `surprises` makes some checks.
        """
        checks, found, idle = self.cover(count), list(known), -bool(known)
        done: list[Check] = []
        while idle < PATIENCE and (checks or idle < 0):
            new = [each for each in dict.fromkeys(surprises(checks) if checks else ()) if each not in found]
            found, done, idle = found + new, done + checks, 0 if new else idle + 1
            if len(found) > most:
                return found, False
            checks = self._next(found, done, max(ROUND, len(found) // 2)) if found else []
        return found, True

    def _next(self, found: list[int], done: list[Check], count: int) -> list[Check]:
        """The first samples in the directions that best account for those `found`."""
        directions, ranks, size = self._directions, self._ranks, len(self._weights)
        surprising, width = np.isin(self._samples, found), int(self._steps.max(initial=0)) + 1
        checked = np.isin(self._samples * width + self._steps, [sample * width + step for sample, step in done])
        bounds = self._counts.copy()
        np.minimum.at(bounds, directions[checked & ~surprising], ranks[checked & ~surprising])
        leading, likely = np.flatnonzero(surprising & (ranks < bounds[directions])), np.zeros(size, bool)
        while len(leading):
            scores = np.bincount(directions[leading], minlength=size)
            likely |= scores >= LIKELY * scores.max()
            explained = self._samples[leading[directions[leading] == np.argmax(scores)]]
            leading = leading[~np.isin(self._samples[leading], explained)]
        # The prediction may have neighbours in the wrong order, so go some way past the first ordinary sample.
        near = ranks < bounds[directions] * (2 - LIKELY) + 2
        entries = np.flatnonzero(likely[directions] & near & ~checked & ~surprising)
        checks, keys = self._keyed(entries)
        return [
            _check(checks[i]) for i in np.argsort(-np.bincount(keys, 1 / (1 + ranks[entries])), kind="stable")[:count]
        ]

    def _keyed(self, entries: Index) -> tuple[Index, Index]:
        """The distinct checks (k, 2) of some `entries`, and the place of each entry's among them."""
        width = int(self._steps.max(initial=0)) + 1
        codes, keys = np.unique(self._samples[entries] * width + self._steps[entries], return_inverse=True)
        return np.column_stack(np.divmod(codes, width)), keys


def _check(pair: Index) -> Check:
    return int(pair[0]), int(pair[1])
