"""The samples at the edge of parameter space, which are the likeliest to feel what the others do not."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index

# Random directions tried, and corners taken from them.
DIRECTIONS, CORNERS = 200, 24
BLOCK, WAYS_AT_ONCE = 512, 16


def edge(points: Array, seed: int) -> list[int]:
    """The extremes, and then the corners."""
    ends, ways = extremes(points), np.random.default_rng(seed).standard_normal((DIRECTIONS, points.shape[1]))
    furthest = Counter(_furthest(points, ways).tolist())
    return ends + [sample for sample, _ in furthest.most_common() if sample not in ends][:CORNERS]


def along_ways(points: Array, seed: int) -> Iterator[Array]:
    """Each sample's reach, (some ways, s): along each coordinate in both senses, and then towards some corners."""
    size = points.shape[1]
    corners = np.random.default_rng(seed).standard_normal((CORNERS * (size > 1), size))
    ways = np.vstack([np.eye(size), -np.eye(size), corners])
    return (ways[first : first + WAYS_AT_ONCE] @ points.T for first in range(0, len(ways), WAYS_AT_ONCE))


def extremes(points: Array) -> list[int]:
    """The least and the greatest sample in each coordinate, the furthest out first."""
    ends = np.concatenate([points.argmax(axis=0), points.argmin(axis=0)])
    reach = np.concatenate([points.max(axis=0), -points.min(axis=0)])
    return list(dict.fromkeys(ends[np.argsort(-reach, kind="stable")].tolist()))


def _furthest(points: Array, ways: Array) -> Index:
    """For each of `ways`, the sample that lies furthest along it. A block of samples serves them all while in cache."""
    best, reach = np.zeros(len(ways), np.intp), np.full(len(ways), -np.inf)
    for first in range(0, len(points), BLOCK):
        along = ways @ points[first : first + BLOCK].T
        own = along.argmax(axis=1)
        further = along[np.arange(len(ways)), own] > reach
        best[further], reach[further] = first + own[further], along[further, own[further]]
    return best
