"""Run a fully compiled graph on a *panel* of samples at a time, so that its arena stays in cache."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from tdbcur_adapters.compiled.fused import Fused
from tdbcur_adapters.graph.nodes import Array, Index
from tdbcur_kernels import TILE, WIDTH, aligned

# The most entries of the arena, and tiles of samples, in one panel. More leave the cache; fewer read each fill oftener.
PANEL_ENTRIES, PANEL_TILES = 2**15, 4
# Numbers from outside the graph that are gathered at once.
MOST_GATHERED = 2**19


def panel_width(fused: Fused, tiles: int) -> int:
    return TILE * max(1, min(PANEL_ENTRIES // (fused.rows * TILE), PANEL_TILES, tiles))


def most_recordings(fused: Fused, width: int) -> int:
    return MOST_GATHERED // (len(fused.places) * width + fused.pool + 1)


class Given:
    """Room for the values from outside the graph in `count` recordings, each for `state` and padded to `width`."""

    def __init__(self, fused: Fused, count: int, state: Array, width: int) -> None:
        self._fused, self._state = fused, state
        self._values = fused.arena.spare(count, len(fused.places), width)
        self._constants = np.zeros((count, fused.pool))
        ends = pairwise([0, *accumulate(place.stop - place.start for _, place in fused.entered)])
        parts = [self._values[:, start:stop, : state.shape[1]] for start, stop in ends]
        self._targets = [(position, part) for (position, _), part in zip(fused.entered, parts, strict=True)]
        self._targets += [(position, self._constants[:, place, None]) for position, place in fused.pooled.items()]

    def put(self, slot: int, values: list[Any]) -> None:
        if not self._fused.outer.is_empty:
            self._fused.outer.evaluate(values, self._state)
        for position, target in self._targets:
            target[slot] = values[position]

    def at(self, slots: list[int]) -> tuple[Index, Array, Index, Array]:
        """As the compiled code takes them, for calls that use `slots` in turn."""
        return np.array(slots, np.intp), self._values, self._fused.places, self._constants


def by_panels(fused: Fused, values: list[Any], state: Array, fill: Array) -> Array:
    """`Fused.evaluate` with the compiled product, for a tile of samples or more."""
    from tdbcur_kernels.march import run_filled

    k = state.shape[1]
    panel, given, result = panel_width(fused, k // TILE), Given(fused, 1, state, k), np.empty((fused.height, k))
    given.put(0, values)
    arena, near = fused.arena.take(fused.rows, panel), aligned(fused.height * panel + WIDTH)
    run_filled(fused.code, arena, given.at([0]), np.ascontiguousarray(fill)[None], state, near, result)
    return result
