"""Columns through a long window, in groups. Each group keeps a few states, at times that no other group has."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index, joined
from tdbcur_wrap.methods.projected.columns import EDGE_COLUMNS
from tdbcur_wrap.sampling.edge import edge
from tdbcur_wrap.stepping.runs import march_quickly
from tdbcur_wrap.stepping.setup import Setup
from tdbcur_wrap.stepping.stepper import Stepper

# Columns that are run in one call. Fewer waste the lanes of compiled loops.
GROUP = 8
# Inner times that the first group keeps, and the least that any does. Group g keeps the first over √(g + 1).
FIRST_TIMES, LEAST_TIMES = 6, 3
# Further snapshots of the first group, each at a time of its own. A front that moves between snapshots is in none.
BETWEEN = 64
# One group is held out, and a second when there are so many others: the error then has a longer tail.
MORE_HELD = 6
# The most samples that new columns are sought among.
POOL = 5000
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Group:
    """The `states` (times, n, k) of `samples`, after `marks` steps of the window. Both its ends are among them."""

    samples: Index
    marks: list[int]
    states: Array
    between: Array  # more snapshots like `states`


class GroupedColumns:
    """The columns of a run. It remembers the groups of the latest window, in up to `memory` bytes.

    The samples `beside` are run in full anyway, to measure the error. They help to test the columns, but join none.
    """

    def __init__(self, setup: Setup, memory: float, seed: int, beside: Index) -> None:
        self._setup, self._memory, self.seed, self.beside = setup, memory, seed, beside
        extreme = edge(setup.points, seed)[:EDGE_COLUMNS]
        order = np.random.default_rng([seed, 0]).permutation(setup.model.samples.count)
        self._queue = order[~np.isin(order, [*extreme, *beside])]
        self.first = [*extreme, *self._queue[::-1][: GROUP - len(extreme)].tolist()]
        self.kept: dict[tuple[int, ...], Group] = {}
        self._window: tuple[float, int] | None = None

    def held_out(self, columns: list[int]) -> Index:
        """The first samples in a random order that are not `columns`, and then those `beside`."""
        count = GROUP * (1 + (len(columns) >= GROUP * MORE_HELD))
        return np.concatenate([self._queue[~np.isin(self._queue, columns)][:count], np.setdiff1d(self.beside, columns)])

    def further(self, columns: list[int], coefficients: Array) -> list[int]:
        """A group to add to `columns`, given every sample's `coefficients` (s, r). Half are drawn at random.

        The others are the least like any column. Those alone would leave gaps where the response is not linear.
        """
        pool = self._queue[~np.isin(self._queue, columns)][2 * GROUP : POOL]
        drawn, pool = pool[: GROUP // 2].tolist(), pool[GROUP // 2 :]
        both = np.concatenate([columns, drawn, pool]).astype(np.intp)
        features = np.hstack([coefficients[both] * np.sqrt(len(coefficients)), self._setup.points[both]]).T
        return drawn + pool[_least_like(features, len(both) - len(pool), min(GROUP // 2, len(pool)))].tolist()

    def group(self, samples: list[int], number: int, steps: list[Step]) -> Group:
        if self._window != (window := (steps[0][0], len(steps))):
            self._window, self.kept = window, {}
        if (key := tuple(samples)) not in self.kept:
            if sum(each.states.nbytes for each in self.kept.values()) > self._memory / 2 and len(self.kept) > 1:
                self.kept.popitem()
            self.kept[key] = self._run(np.array(samples), number, steps)
        return self.kept[key]

    def at(self, samples: Index, t: float) -> Array:
        """The true states (n, k)."""
        return self._setup.runs.at(samples, t, march_quickly)

    def _run(self, samples: Index, number: int, steps: list[Step]) -> Group:
        setup, marks, t = self._setup, _marks(number, len(steps)), steps[0][0]
        shares = np.linspace(0, 1, BETWEEN + 2)[1:-1] ** 1.25 if number == 0 else np.empty(0)
        extra = np.rint(shares * len(steps)).astype(int)[: len(shares) // len(samples) * len(samples)]
        parts = setup.pool.over(_snapshots, samples, self.at(samples, t), steps, marks, extra, samples)
        states, between = (
            np.concatenate(each, axis=2) if len(each) > 1 else each[0] for each in zip(*parts, strict=True)
        )
        setup.runs.put(samples, setup.clock.after(t, len(steps)), states[-1].copy())
        return Group(samples, marks, states, between)


def one_step(setup: Setup, group: Group, steps: list[Step]) -> tuple[Array, Array]:
    """The `group` before and after a step late in the window."""
    before, step = group.states[-2], steps[group.marks[-2]]
    return before, joined(setup.pool.over(march_quickly, group.samples, before, [step]))


def _marks(number: int, steps: int) -> list[int]:
    """The first group also looks closely at the start, where a transient may be brief."""
    count = max(LEAST_TIMES, round(FIRST_TIMES / (number + 1) ** 0.5))
    inner = (np.arange(count) + (0.5 + number * GOLDEN) % 1) * steps / count
    if number == 0:
        inner = np.append(inner, inner[0] / 3.0 ** np.arange(1, 4))
    return sorted({0, steps, *np.rint(inner).astype(int).tolist()})


def _snapshots(
    stepper: Stepper, samples: Index, state: Array, steps: list[Step], marks: list[int], extra: Index, everyone: Index
) -> tuple[Array, Array]:
    """All the `samples` at the `marks`. At the steps `extra`, `everyone` in the group takes a turn."""
    states = np.empty((len(marks), *state.shape), state.dtype)
    between = np.empty((len(extra) // len(everyone), *state.shape), state.dtype)
    turns = extra.reshape(-1, len(everyone))[:, np.isin(everyone, samples)]
    states[0] = state
    for start, stop in pairwise(sorted({*marks, *extra.tolist()} | {0})):
        for turn, column in np.argwhere(turns == 0) if start == 0 else ():
            between[turn, :, column] = state[:, column]
        state = march_quickly(stepper, samples, state, steps[start:stop], checked=stop == len(steps))
        if stop in marks:
            states[marks.index(stop)] = state
        for turn, column in np.argwhere(turns == stop):
            between[turn, :, column] = state[:, column]
    return states, between


def _least_like(features: Array, known: int, count: int) -> list[int]:
    """Of the columns of `features` after the first `known`: those that add the most to their determinant, in turn."""
    given, features, chosen = features[:, :known], features[:, known:], []
    inverse = np.linalg.inv(given @ given.conj().T + 0.1 * np.eye(len(given)))
    scores = np.einsum("ij,ij->j", features.conj(), inverse @ features).real
    for _ in range(count):
        chosen.append(best := int(scores.argmax()))
        way = inverse @ features[:, best] / np.sqrt(1 + scores[best])
        inverse -= np.outer(way, way.conj())
        scores -= abs(way.conj() @ features) ** 2
        scores[best] = -np.inf
    return chosen
