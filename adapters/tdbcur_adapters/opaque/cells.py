"""The grid that a kernel's arrays share, and the neighbourhoods of its cells.

A *point* is a cell's index along each axis of the grid. On a staggered grid it names an entry in every array, whatever
that array's size. An array's other axes hold components, and a cell has all of them.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Index

Shape = tuple[int, ...]
# An axis with no more entries than this is taken whole, as one of components or a few layers.
FEW_ENTRIES = 9


@dataclass(frozen=True)
class CellGrid:
    """`shape` is what all the arrays of the state cover. `axes` are the grid's in an array with components."""

    shape: Shape
    reach: int
    axes: tuple[int, ...] | None

    @classmethod
    def of(cls, shapes: list[Shape], reach: int, axes: tuple[int, ...] | None) -> Self | None:
        """None if the arrays do not lie on one grid of 1 to 3 dimensions."""
        sizes = [[shape[axis] for axis in cls((), reach, axes).axes_of(shape)] for shape in shapes]
        if len({*map(len, sizes)}) > 1 or not 1 <= len(sizes[0]) <= 3:
            return None
        grid = cls(tuple(np.min(sizes, axis=0).tolist()), reach, axes)
        return grid if all(map(grid.holds, shapes)) else None

    def axes_of(self, shape: Shape) -> list[int]:
        if self.axes is None:
            return [axis for axis, size in enumerate(shape) if size > max(FEW_ENTRIES, 4 * self.reach)]
        if len(shape) == len(self.axes):
            return [*range(len(shape))]
        return sorted(axis % len(shape) for axis in self.axes if -len(shape) <= axis < len(shape))

    def holds(self, shape: Shape) -> bool:
        """Whether an array lies on the grid. It may differ by ghost cells, or by being staggered."""
        sizes = [shape[axis] for axis in self.axes_of(shape)]
        return len(sizes) == len(self.shape) and abs(np.subtract(sizes, self.shape)).max() <= 2 * self.reach + 2

    def resized(self, shape: Shape, grid: Shape) -> Shape:
        """That of the same array on another `grid`."""
        change = dict(zip(self.axes_of(shape), np.subtract(grid, self.shape).tolist(), strict=True))
        return tuple(size + change.get(axis, 0) for axis, size in enumerate(shape))

    def points(self, shape: Shape, entries: Index) -> Index:
        """(axes, entries), for entries that are numbered in C order."""
        return np.array(np.unravel_index(entries, shape))[self.axes_of(shape)]

    def entries(
        self, shape: Shape, points: Index, order: Any = "C", grid: Shape | None = None, *, wrap: bool = True
    ) -> Index:
        """The entries of an array at `points` (axes, k): (k, components). They `wrap` round its ends, or stop there."""
        axes, shape = self.axes_of(shape), self.resized(shape, grid or self.shape)
        strides = [math.prod(shape[axis + 1 :] if order == "C" else shape[:axis]) for axis in range(len(shape))]
        others = [range(0, size * strides[i], strides[i]) for i, size in enumerate(shape) if i not in axes]
        sizes = np.array(shape)[axes, None]
        first = np.array(strides)[axes] @ (points % sizes if wrap else points.clip(0, sizes - 1))
        return np.add.outer(first, np.array([sum(each) for each in itertools.product(*others)]))


@dataclass(frozen=True)
class Footprint:
    """The cells that one step reads: those within `radius` along every axis, or for a `diamond` along all together."""

    dimensions: int
    radius: int
    diamond: bool = False

    def around(self, points: Index) -> Index:
        """(axes, k · cells), cell by cell."""
        offsets = np.indices([2 * self.radius + 1] * self.dimensions).reshape(self.dimensions, -1) - self.radius
        offsets = offsets[:, abs(offsets).sum(axis=0) <= self.radius] if self.diamond else offsets
        return (points[:, :, None] + offsets[:, None]).reshape(self.dimensions, -1)

    def colours(self, grid: Shape) -> Array:
        """A number for each cell. The footprints of the cells of one colour do not meet."""
        width, radius = 2 * self.radius + 1, self.radius
        factors, count = width ** np.arange(self.dimensions), width**self.dimensions
        if self.diamond and radius == 1:
            factors, count = np.arange(1, self.dimensions + 1), 2 * self.dimensions + 1
        elif self.diamond and self.dimensions == 2:
            count = 2 * radius * (radius + 1) + 1
        return np.asarray(sum(map(np.multiply, factors, np.indices(grid, sparse=True)))) % count


def depths(grid: Shape) -> Array:
    """How far each cell is from the nearest wall."""
    along = [np.minimum(i, size - 1 - i) for i, size in zip(np.indices(grid, sparse=True), grid, strict=True)]
    return np.min(np.broadcast_arrays(*along), axis=0)


def wall_lines(grid: Shape, margin: int) -> Array:
    """A number from 1 for each line of cells along a wall, within the `margin`; zero inside, and −1 in the corners."""
    lines, walls = np.zeros(grid, int), np.zeros(grid, int)
    for axis, (i, size) in enumerate(zip(np.indices(grid, sparse=True), grid, strict=True)):
        near = np.minimum(i, size - 1 - i) < margin
        lines += near * (1 + 2 * margin * axis + np.where(i < margin, i, i - size + 2 * margin))
        walls += near
    return np.where(walls >= min(len(grid), 2), -1, lines)


def along_a_curve(points: Index) -> Index:
    """`points` in Morton's order, so that every k-th of them are spread evenly."""
    key = np.zeros(points.shape[1], np.int64)
    for bit in reversed(range(int(points.max(initial=1)).bit_length())):
        for along in points:
            key = 2 * key + (along >> bit & 1)
    return points[:, np.argsort(key)]
