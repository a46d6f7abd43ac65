"""The ways in which a kernel can give the rows of many samples, from the cheapest to the surest.

1. If the kernel treats all cells alike but for sources, every sample has the same rows, which are *moved* to seats.
   If rows at a wall are needed too, those are moved along it.
2. Otherwise the cells are *dealt* out, and each sample of a call has other rows, in their own places.
3. A sample is *alone* in its call, and only the neighbourhoods of its rows are filled in.
4. A sample is alone and *whole*. That needs no reach.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Index
from tdbcur_adapters.legacy.stitch import ZONE
from tdbcur_adapters.opaque.cells import CellGrid, Footprint, Shape, along_a_curve, depths
from tdbcur_adapters.opaque.kernel import WholeKernel
from tdbcur_adapters.opaque.seating import SeatedPart, Seating, WholeSeating

# The cells that a sample is dealt for each row that it needs, in each try. Fewer let more samples share a call.
DEALT_PER_ROW = 1.5, 4, 12
# The most samples in a call that are dealt their own cells. Each has its own weights, which must be fitted.
MOST_DEALT = 32
# The cells in a grid of our own choice: more leave the cache. And what its sizes are multiples of, so that few occur.
SMALL_CELLS, SIZE_STEP = 2**15, 16

# For each part of a call, the rows that it may choose among; and what seats the chosen rows, if they can be.
Way = tuple[list[Index], Callable[[list[Index]], Seating | WholeSeating | None]]


@dataclass(frozen=True, eq=False)
class Locality:
    """What a kernel has been shown to allow. The masks are over the grid."""

    grid: CellGrid
    arrays: list[tuple[Shape, str]]
    footprint: Footprint
    inner: Array  # the cells that read their footprint and nothing else
    kinds: Array  # cells of one kind give the same result in one another's place. It is 0 inside, and −1 for none
    obstacle: str = ""  # why samples cannot share a call

    def ways(self, count: int, *, any_size: bool) -> list[Way]:
        """For about `count` rows. The last way is that of a sample alone."""
        ways, inside, movable = list[Way](), self.kinds == 0, self.kinds >= 0
        if inside.any() and any_size:
            ways.append(([self.rows_in(inside)], self._on_a_small_grid))
        for cells in [inside, *[movable] * bool(self.kinds.max() > 0)] if inside.any() and not self.obstacle else ():
            ways.append(([self.rows_in(cells)], partial(self._moved, self.kinds, 2)))
        seats = along_a_curve(self.seats(self.inner | movable))
        for parts in dict.fromkeys(min(int(seats.shape[1] / (each * count)), MOST_DEALT) for each in DEALT_PER_ROW):
            if parts > 1 and not self.obstacle:
                ways.append(([self.rows_at(seats[:, i::parts]) for i in range(parts)], self.in_place))
        return [*ways, ([np.arange(self._starts[-1])], self._alone)]

    def seats(self, allowed: Array, colour: int = 0) -> Index:
        """Points whose footprints do not meet."""
        return np.array(np.nonzero(allowed & (self.footprint.colours(allowed.shape) == colour)))

    def rows_in(self, mask: Array) -> Index:
        return self.rows_at(np.array(np.nonzero(mask)))

    def rows_at(self, points: Index) -> Index:
        pairs = zip(self.arrays, self._starts, strict=False)
        return np.sort(np.concatenate([self.grid.entries(shape, points) + at for (shape, _), at in pairs], axis=None))

    def points_of(self, rows: Index) -> Index:
        parts = zip(self.arrays, np.split(rows, np.searchsorted(rows, self._starts[1:-1])), self._starts, strict=False)
        return np.hstack([self.grid.points(shape, own - start) for (shape, _), own, start in parts])

    def in_place(self, rows: list[Index]) -> Seating:
        return self.seated(self.grid.shape, rows, lambda cells: cells[None])

    def seated(self, shape: Shape, rows: list[Index], seats_for: Callable[[Index], Index]) -> Seating:
        """`seats_for` gives the seats (samples, axes, k) of a part's distinct cells (axes, k), which are sorted."""
        parts = []
        for own in rows:
            points = self.points_of(own)
            bounds = points.max(axis=1) + 1
            flat, cell_of = np.unique(np.ravel_multi_index(tuple(points), bounds), return_inverse=True)
            seats = seats_for(cells := np.array(np.unravel_index(flat, bounds)))
            around = np.array([*map(self.footprint.around, seats)])
            parts.append(SeatedPart(own, self.footprint.around(cells), around, points, seats[:, :, cell_of]))
        return Seating(self.grid, shape, self.arrays, parts)

    @property
    def _starts(self) -> Index:
        return np.cumsum([0, *(math.prod(shape) for shape, _ in self.arrays)])

    def _cells(self, rows: Index) -> int:
        return int(np.unique(self.points_of(rows), axis=1).shape[1])

    def _moved(self, kinds: Array, least: int, rows: list[Index]) -> Seating | None:
        """To a grid with these `kinds` of cell, if it holds the `least` samples."""
        cells, seats = np.unique(self.points_of(rows[0]), axis=1), self.seats(kinds >= 0)
        wanted, offered = self.kinds[tuple(cells)], kinds[tuple(seats)]
        groups = [(np.flatnonzero(wanted == kind), seats[:, offered == kind]) for kind in np.unique(wanted)]
        each = min(own.shape[1] // len(some) for some, own in groups)
        if (each := min(each, 1) if self.obstacle else each) < least:
            return None
        taken = np.empty((each, *cells.shape), np.intp)
        for some, own in groups:
            taken[:, :, some] = own[:, : each * len(some)].reshape(-1, each, len(some)).swapaxes(0, 1)
        return self.seated(kinds.shape, rows, lambda _: taken)

    def _on_a_small_grid(self, rows: list[Index]) -> Seating | None:
        """No axis is longer than the whole grid's, since old code may have work arrays of a fixed size."""
        whole, cells, margin = (
            self.grid.shape,
            self._cells(rows[0]),
            int(depths(self.grid.shape)[self.kinds == 0].min()),
        )
        wanted = max(cells * (int(self.footprint.colours(whole).max()) + 1), 0 if self.obstacle else SMALL_CELLS)
        for side in range(int(wanted ** (1 / len(whole))) // SIZE_STEP * SIZE_STEP + SIZE_STEP, max(whole), SIZE_STEP):
            shape = tuple(min(side, size) for size in whole)
            if math.prod(shape) >= wanted and (found := self._moved(np.where(depths(shape) >= margin, 0, -1), 1, rows)):
                return found
        return None

    def _alone(self, rows: list[Index]) -> Seating:
        """A cell at a wall may read ghost cells, and those the cells at the opposite wall."""
        points = self.points_of(rows[0])
        inner = self.inner[tuple(np.minimum(points, np.array(self.grid.shape)[:, None] - 1))]
        wide = replace(self.footprint, radius=ZONE * self.grid.reach, diamond=False)
        reads = np.hstack([self.footprint.around(points[:, inner]), wide.around(points[:, ~inner])])
        part = SeatedPart(rows[0], reads, reads[None], points, points[None])
        return Seating(self.grid, self.grid.shape, self.arrays, [part], own_fields=True)


def whole_way(kernel: WholeKernel) -> Way:
    return [np.arange(kernel.state.size)], lambda rows: WholeSeating(rows, kernel.state.size)
