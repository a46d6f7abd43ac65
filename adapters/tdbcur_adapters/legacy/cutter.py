"""Cut the fields and the coefficients of a whole grid down to a stitched one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_adapters.errors import AdapterError
from tdbcur_adapters.graph.nodes import Array, Index
from tdbcur_adapters.legacy.stitch import stitch
from tdbcur_adapters.states import Fields


@dataclass(frozen=True, eq=False)
class Cut:
    """A small grid for the kernel. A sample on it is flat, field after field, each in the kernel's order."""

    shapes: dict[str | None, tuple[int, ...]]
    coefficients: dict[str, Array]
    reads: Index  # the row that each entry copies
    wanted: Index  # the entry of each wanted row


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
            raise AdapterError(
                f"The shapes are {shapes}, which is not one grid of 1 to 3 dimensions. Give every array the grid's "
                "shape, and name the grid's axes with axes= if some arrays have components."
            )
        return grid

    def cut(self, fields: Fields, rows: Index, reach: int) -> Cut:
        grid = self.grid(fields)
        spans = list(zip(fields.shapes.values(), fields.bounds, fields.bounds[1:], strict=False))
        points = [
            np.unravel_index(rows[(rows >= start) & (rows < stop)] - start, shape) for shape, start, stop in spans
        ]
        own = [np.ravel_multi_index([each[axis] for axis in self._grid_axes(len(each))], grid) for each in points]
        cells = np.unique(np.concatenate(own))
        small = stitch(grid, cells, reach)
        source = np.unravel_index(small.source, grid)

        shapes: dict[str | None, tuple[int, ...]] = {}
        reads: list[Index] = []
        wanted = []
        for name, (shape, start, _), point, cell in zip(fields.shapes, spans, points, own, strict=True):
            numbers = start + np.ravel_multi_index(self._index(shape, source), shape)
            place, moved = list(point), np.unravel_index(small.places[np.searchsorted(cells, cell)], small.source.shape)
            for axis, along in zip(self._grid_axes(len(shape)), moved, strict=True):
                place[axis] = along
            wanted.append(sum(map(len, reads)) + np.ravel_multi_index(place, numbers.shape, order=self._order))
            reads.append(numbers.ravel(self._order))
            shapes[name] = numbers.shape
        coefficients = {
            name: np.array(each[self._index(each.shape, source)], order=self._order)
            for name, each in self._coefficients.items()
        }
        return Cut(shapes, coefficients, np.concatenate(reads), np.concatenate(wanted))

    def _index(self, shape: tuple[int, ...], source: tuple[Index, ...]) -> tuple[Index, ...]:
        """The index that takes an array of `shape` to the small grid, with all its components."""
        axes = self._grid_axes(len(shape))
        index = list(np.indices([1 if axis in axes else size for axis, size in enumerate(shape)], sparse=True))
        for axis, along in zip(axes, source, strict=True):
            index[axis] = np.expand_dims(along, [other for other in range(len(shape)) if other not in axes])
        return tuple(index)

    def _grid_axes(self, dimensions: int) -> list[int]:
        every = range(dimensions)
        return (
            list(every)
            if self._axes is None or dimensions == len(self._axes)
            else sorted(every[axis] for axis in self._axes)
        )
