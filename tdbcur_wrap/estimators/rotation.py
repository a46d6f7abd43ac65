"""Whose turn it is for a spot check: samples that may feel an effect which no sampled column does."""

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.extremes import MOST_CELLS, Ranking, beyond, both_ways, lively_cells
from tdbcur_wrap.linalg.factors import round_off
from tdbcur_wrap.sampling.edge import edge, extremes

# Where samples far outnumber unknowns, a window may spend as much on spot checks as on this many rows, up to a
# limit, and as much again on further validation samples.
ROWS_WORTH, MOST_CHECKS = 4, 32
# Extremes that the last window checks, so that a late effect or a short run is not left to its turn.
LAST_EXTREMES = 48
# Samples that show which cells vary, and samples whose values stay in cache.
VARIED, BLOCK = 4, 1024
# The share of a window's work that may go to the samples with the most extreme values, and the cells that are looked at
# for each. No later window can make up for the last, so that has more, and at least this many.
FOR_EXTREMES, CELLS_EACH, LAST_TIMES, LEAST_LAST = 0.07, 12, 3, 16


class Rotation:
    """Takes turns among the extremes of each coordinate of `points` (s, d), its corners, and random samples."""

    def __init__(self, points: Array, size: int, least: int, seed: int) -> None:
        self._seed, self._count, self._size = seed, len(points), size
        self.per_window = max(least, min(ROWS_WORTH * len(points) // size, MOST_CHECKS))
        self._extremes = extremes(points)
        self._corners = edge(points, seed)[len(self._extremes) :]

    def turn(self, window: int, *, last: bool) -> Index:
        ends = len(self._extremes) if len(self._extremes) < self.per_window else (self.per_window + 1) // 2
        corners = min(len(self._corners), max(3 * (self.per_window - ends) // 4, self.per_window // 3))
        chosen = [
            *_turn(self._extremes, window * ends, max(ends, last * LAST_EXTREMES)),
            *_turn(self._corners, window * corners, max(corners, last * (len(self._corners) - window * corners))),
        ]
        rng = np.random.default_rng([self._seed, window])
        return np.array([*chosen, *rng.integers(self._count, size=max(1, self.per_window - ends - corners))], np.intp)

    def extreme(self, window: int, result: Rebuilt, checked: Index, *, last: bool) -> Index:
        """Samples that the `result` puts beyond all those `checked`, in cells that differ from window to window."""
        state, work = result.state, len(checked) + len(result.rows) * self._count / self._size
        count = int(np.clip(FOR_EXTREMES * work, 2, MOST_CHECKS))
        count = max(LAST_TIMES * count, LEAST_LAST) if last else count
        modes, rng = state.U * (state.S / (state.S[0] or 1)), np.random.default_rng([self._seed, window, 1])
        some = modes @ (state.Y[checked[:VARIED]] - state.Y[checked[-1]]).T
        cells = lively_cells(np.abs(some).max(axis=1), self._count, rng, MOST_CELLS if last else CELLS_EACH * count)
        limits = both_ways(modes[cells] @ state.Y[checked].T).max(axis=1) + round_off(modes)
        blocks = np.split(np.arange(self._count), range(BLOCK, self._count, BLOCK))
        parts = (beyond(both_ways(modes[cells] @ state.Y[block].T), limits, samples=block) for block in blocks)
        return np.array([sample for sample, _ in Ranking(parts, np.ones(len(limits))).cover(count)], np.intp)


def _turn(samples: list[int], first: int, count: int) -> list[int]:
    return [samples[(first + i) % len(samples)] for i in range(min(count, len(samples)))]
