"""Cut the fields and the coefficients of a whole grid down to a stitched one."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Index
from tdbcur_adapters.legacy.stitch import stitch
from tdbcur_adapters.states import Fields
from tdbcur_wrap import InputError


@dataclass(frozen=True, eq=False)
class Cut:
    """A small grid for the kernel. A state on it is flat, field after field, each in the kernel's order.

    It may hold several samples. Their rows are then numbered on, from one sample to the next.
    """

    shapes: dict[str | None, tuple[int, ...]]
    coefficients: dict[str, Array]
    reads: Index  # the row that each entry copies
    wanted: Index  # the entry of each wanted row
    owners: Index  # over the small grid: the sample that each cell belongs to


class Cutter:
    """`axes` are the grid's in an array that also has components."""

    def __init__(self, coefficients: dict[str, Array], axes: list[int] | None, order: Any) -> None:
        self._coefficients, self._axes, self._order = coefficients, axes, order

    def grid(self, fields: Fields) -> tuple[int, ...]:
        shapes = {"y0" if name is None else f"y0[{name!r}]": shape for name, shape in fields.shapes.items()}
        shapes |= {f"fields[{name!r}]": each.shape for name, each in self._coefficients.items()}
        try:
            (grid,) = {tuple(shape[axis] for axis in self._grid_axes(len(shape))) for shape in shapes.values()}
        except (IndexError, ValueError):
            grid = ()
        if not 1 <= len(grid) <= 3:
            raise InputError(
                f"The shapes are {shapes}, which is not one grid of 1 to 3 dimensions. Give every array the grid's "
                "shape, and name the grid's axes with axes= if some arrays have components."
            )
        return grid

    def numbers_per_cell(self, fields: Fields) -> int:
        return (fields.size + sum(each.size for each in self._coefficients.values())) // math.prod(self.grid(fields))

    def cells(self, fields: Fields, rows: Index) -> Index:
        """The flat index in the grid of each of the sorted `rows`."""
        grid, points = self.grid(fields), _points(fields, rows)
        return np.concatenate(
            [np.ravel_multi_index([each[axis] for axis in self._grid_axes(len(each))], grid) for each in points]
        )

    def cut(self, fields: Fields, rows: Index, reach: int, least: Index | None = None, samples: int = 1) -> Cut:
        """The sorted `rows` of that many `samples`, on a grid with the `least` slots along each axis, or more."""
        grid = self.grid(fields)
        cells, cell_of = np.unique(self.cells(fields, rows), return_inverse=True)
        small = stitch(grid, np.tile(cells, samples), reach, least)
        source, owners = np.unravel_index(small.source, grid), small.serves // len(cells)
        places = np.split(small.places.reshape(samples, -1)[:, cell_of], np.searchsorted(rows, fields.bounds[1:-1]), 1)

        shapes: dict[str | None, tuple[int, ...]] = {}
        reads: list[Index] = []
        wanted = []
        for (name, shape, start, _), point, at in zip(fields.spans, _points(fields, rows), places, strict=True):
            numbers = start + np.ravel_multi_index(self._index(shape, source), shape)
            numbers += fields.size * self._across_components(shape, owners)
            place = list(point)
            for axis, along in zip(self._grid_axes(len(shape)), np.unravel_index(at, owners.shape), strict=True):
                place[axis] = along
            wanted.append(sum(map(len, reads)) + np.ravel_multi_index(place, numbers.shape, order=self._order))
            reads.append(numbers.ravel(self._order))
            shapes[name] = numbers.shape
        coefficients = {
            name: np.array(each[self._index(each.shape, source)], order=self._order)
            for name, each in self._coefficients.items()
        }
        return Cut(shapes, coefficients, np.concatenate(reads), np.hstack(wanted).ravel(), owners)

    def _index(self, shape: tuple[int, ...], source: tuple[Index, ...]) -> tuple[Index, ...]:
        """The index that takes an array of `shape` to the small grid, with all its components."""
        axes = self._grid_axes(len(shape))
        index = list(np.indices([1 if axis in axes else size for axis, size in enumerate(shape)], sparse=True))
        for axis, along in zip(axes, source, strict=True):
            index[axis] = self._across_components(shape, along)
        return tuple(index)

    def _across_components(self, shape: tuple[int, ...], on_grid: Index) -> Index:
        axes = self._grid_axes(len(shape))
        return np.expand_dims(on_grid, [other for other in range(len(shape)) if other not in axes])

    def _grid_axes(self, dimensions: int) -> list[int]:
        every = range(dimensions)
        return (
            list(every)
            if self._axes is None or dimensions == len(self._axes)
            else sorted(every[axis] for axis in self._axes)
        )


def _points(fields: Fields, rows: Index) -> list[tuple[Index, ...]]:
    """For each field, the index in it of its `rows`."""
    return [np.unravel_index(rows[(rows >= lo) & (rows < hi)] - lo, shape) for _, shape, lo, hi in fields.spans]
