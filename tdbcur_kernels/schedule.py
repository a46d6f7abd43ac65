"""Plan an explicit Runge–Kutta step so that each slope is spent at once, in as few passes over memory as may be."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# The first two buffers: the state for the next call, and the state at the start of the step. The others hold sums.
CURRENT, START = 0, 1


class Schedule(NamedTuple):
    """A *pass* makes two updates of the form target = source + weight · dt · slope, and reads before it writes.

    Stage i makes the passes from `firsts[i]` to `firsts[i + 1]`.
    """

    firsts: NDArray[np.intp]
    buffers: NDArray[np.intp]  # (passes, 4): a source and a target, twice
    weights: NDArray[Any]  # (passes, 2)


def schedule(A: NDArray[Any], b: NDArray[Any]) -> Schedule:
    stages, table = len(b), np.vstack([A, b]).T.tolist()
    sums: dict[int, int] = {}  # the buffer of each later stage that has begun. The result counts as the last stage.
    firsts, updates = [0], []
    for i, row in enumerate(table):
        for j in (j for j in range(i + 2, stages + 1) if row[j]):
            updates.append((sums.get(j, START), sums.setdefault(j, START + 1 + len(sums)), row[j]))
        targets = [START, CURRENT] if i == stages - 1 else [CURRENT]
        updates += [(sums.get(i + 1, START), target, row[i + 1]) for target in targets]
        updates += updates[-1:] * (len(updates) % 2)
        firsts.append(len(updates) // 2)
    buffers = np.array([update[:2] for update in updates], np.intp).reshape(-1, 4)
    return Schedule(np.array(firsts, np.intp), buffers, np.array([update[2] for update in updates]).reshape(-1, 2))
