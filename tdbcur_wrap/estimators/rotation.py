"""Whose turn it is for a spot check: samples that may feel an effect which no sampled column does."""

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.sampling.edge import edge, extremes

# Where samples far outnumber unknowns, a window may spend as much on spot checks as on this many rows, up to a
# limit, and as much again on further validation samples.
ROWS_WORTH, MOST_CHECKS = 4, 32
# Extremes that the last window checks, so that a late effect or a short run is not left to its turn.
LAST_EXTREMES = 48


class Rotation:
    """Takes turns among the extremes of each coordinate of `points` (s, d), its corners, and random samples."""

    def __init__(self, points: Array, size: int, least: int, seed: int) -> None:
        self._seed, self._count = seed, len(points)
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


def _turn(samples: list[int], first: int, count: int) -> list[int]:
    return [samples[(first + i) % len(samples)] for i in range(min(count, len(samples)))]
