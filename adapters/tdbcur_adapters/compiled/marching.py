"""Take many Runge–Kutta steps in compiled code.

The right-hand side is still recorded at each time, since it may do anything with `t` and the parameters. What it
brings from outside the graph is gathered first, and the steps then run with no return to Python.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from tdbcur_adapters.compiled.fused import Fused
from tdbcur_adapters.compiled.panels import Given, most_recordings, panel_width
from tdbcur_adapters.graph.nodes import Array
from tdbcur_kernels import TILE, WIDTH, aligned
from tdbcur_kernels.schedule import START, Schedule, schedule

Steps = list[tuple[float, float]]
Scheme = tuple[Array, Array, Array]

MOST_ENTRIES = 2**27  # computed at once, during which Ctrl-C waits
NO_HISTORY = np.empty((0, 0, 0))


class Unsuited(Exception):
    """These steps must be taken call by call."""


@dataclass(frozen=True, eq=False)
class March:
    """`values_at(t)` gives the values from outside the graph of `fused`, or raises `Unsuited`."""

    fused: Fused
    values_at: Callable[[float], list[Any]]
    steps: Steps
    scheme: Scheme

    def whole(self, start: Array, history: Array | None) -> Array:
        from tdbcur_kernels.march import march_whole

        state, k = np.array(start, order="C"), start.shape[1]
        arena, work = self.fused.arena.take(self.fused.rows, k), self._work(state.size, 0)
        for calls, dts, given in self._stretches(state, k):
            kept = NO_HISTORY if history is None else history[calls]
            march_whole(self.fused.code, arena, self._plan, dts, given, state, work, kept)
        return state

    def filled(self, start: Array, fills: Array) -> Array:
        from tdbcur_kernels.march import march_filled

        height, k = start.shape
        panel = panel_width(self.fused, -(-k // TILE))
        state = np.zeros((height, k + -k % panel))
        state[:, :k] = start
        arena, work = self.fused.arena.take(self.fused.rows, panel), self._work(height * panel, 1)
        for calls, dts, given in self._stretches(start, state.shape[1]):
            march_filled(self.fused.code, arena, self._plan, dts, given, state, work, fills[calls])
        return state[:, :k]

    def times(self, steps: Steps) -> list[float]:
        nodes = self.scheme[2].tolist()
        return [t + node * dt for t, dt in steps for node in nodes]

    @property
    def _plan(self) -> tuple[Array, ...]:
        return tuple(_schedule(self.scheme[0].tobytes(), self.scheme[1].tobytes()))

    def _work(self, size: int, extra: int) -> Array:
        count, stride = max(int(self._plan[1].max()), START) + 1 + extra, size + -size % WIDTH + WIDTH
        return aligned(count * stride).reshape(count, stride)

    def _stretches(self, state: Array, width: int) -> Iterator[tuple[slice, Array, tuple[Array, ...]]]:
        """For a few steps at a time: their calls, their lengths, and what is given to them for `width` samples."""
        fused, stages = self.fused, len(self.scheme[1])
        most = min(most_recordings(fused, width), MOST_ENTRIES // (fused.rows * width))
        count = min(max(1, most // stages), len(self.steps))
        given = Given(fused, count * stages, state, width)
        for first in range(0, len(self.steps), count):
            steps = self.steps[first : first + count]
            times = self.times(steps)
            slots = {t: slot for slot, t in enumerate(dict.fromkeys(times))}
            for t, slot in slots.items():
                given.put(slot, self.values_at(t))
            calls = slice(first * stages, first * stages + len(times))
            yield calls, np.array([dt for _, dt in steps], float), given.at([slots[t] for t in times])


@lru_cache(maxsize=8)
def _schedule(A: bytes, b: bytes) -> Schedule:
    weights = np.frombuffer(b)
    return schedule(np.frombuffer(A).reshape(len(weights), -1), weights)
