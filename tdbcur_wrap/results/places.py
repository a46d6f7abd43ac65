"""Where a state's values lie: on the user's coordinates, or on a mesh."""

import io
import math
import os
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.extras import optional
from tdbcur_wrap.base.values import numeric_array, plain_array
from tdbcur_wrap.errors import InputError, suggest

# A cell's type, by its number of corners. Four make a quadrilateral instead if the points lie in a plane.
CELL_TYPES = {2: "line", 3: "triangle", 4: "tetra", 8: "hexahedron"}
MOST_COMPONENTS = 9


@dataclass(frozen=True, eq=False)
class FieldCoordinates:
    """One field's coordinates: one for each of its axes in turn, or any number in its own shape."""

    axes: dict[str, Array]
    points: dict[str, Array]


def grids(layout: Layout, coords: Any) -> dict[str | None, FieldCoordinates]:
    """`coords` maps names to arrays, for all the fields that they fit; or fields to such mappings."""
    if coords is None:
        return {}
    if not isinstance(coords, Mapping) or not coords:
        raise InputError(f"coords is a {type(coords).__name__} with no names. Give a dict, such as {{'x': x, 'y': y}}.")
    if not all(isinstance(each, Mapping) for each in coords.values()):
        shared = {name: grid for name, shape in layout.shapes.items() if (grid := _grid(coords, shape))}
        if not shared:
            raise _misfit(coords, layout.shapes.get(None, layout.shapes))
        return shared
    own: dict[str | None, FieldCoordinates] = {}
    for name, each in coords.items():
        if name not in layout.shapes:
            raise InputError(
                f"The state has no field {name!r}.{suggest(name, filter(None, layout.shapes))} Name one in coords."
            )
        if not (grid := _grid(each, layout.shapes[name])):
            raise _misfit(each, layout.shapes[name])
        own[name] = grid
    return own


def _grid(coords: Mapping[Any, Any], shape: tuple[int, ...]) -> FieldCoordinates | None:
    arrays = {str(name): plain_array(f"The coordinate {name!r}", each) for name, each in coords.items()}
    shapes = [each.shape for each in arrays.values()]
    if shapes == [(size,) for size in shape]:
        return FieldCoordinates(arrays, {})
    return FieldCoordinates({}, arrays) if set(shapes) == {shape} else None


def _misfit(coords: Mapping[Any, Any], shape: Any) -> InputError:
    return InputError(
        f"coords has the shapes { ({name: np.shape(each) for name, each in coords.items()}) }, and the state {shape}. "
        "Give one array for each axis, in the order of the axes, or arrays in the shape of the field."
    )


@dataclass(frozen=True, eq=False)
class Mesh:
    """`points` (p, 3), and blocks of cells, each with meshio's name for its type."""

    points: Array
    cells: list[tuple[str, Index]]

    @property
    def cell_count(self) -> int:
        return sum(len(block) for _, block in self.cells)

    def place(self, values: Array) -> tuple[bool, Array] | None:
        """Whether a field lies on the points rather than the cells; and it as (count,) or (count, components)."""
        counts = (True, len(self.points)), (False, self.cell_count)
        for on_points, count in counts:
            if values.ndim == 2 and count in values.shape and 1 < values.size // count <= MOST_COMPONENTS:
                return on_points, values if len(values) == count else values.T
        return next(((on_points, values.ravel()) for on_points, count in counts if values.size == count), None)

    def fitting(self, layout: Layout) -> list[str | None]:
        """The fields that have a place."""
        names = [name for name, shape in layout.shapes.items() if self.place(np.empty(shape, bool))]
        if not names:
            sizes = " or ".join(f"{math.prod(shape):,}" for shape in layout.shapes.values())
            raise InputError(
                f"The mesh has {len(self.points):,} points and {self.cell_count:,} cells, but the state has {sizes} "
                "values. Give the mesh that has one for each point, or for each cell."
            )
        return names


def make_mesh(mesh: Any) -> Mesh:
    """From `(points, cells)`, a `meshio.Mesh`, or a file that meshio reads."""
    if isinstance(mesh, str | os.PathLike):
        mesh = _read(Path(mesh))
    if hasattr(mesh, "points") and hasattr(mesh, "cells_dict") and mesh.cells:
        # A mesher also lists the boundary, in cells of a lower dimension.
        highest = max(block.dim for block in mesh.cells)
        return Mesh(_points(mesh.points), [(block.type, block.data) for block in mesh.cells if block.dim == highest])
    if not isinstance(mesh, tuple | list) or len(mesh) != 2:
        raise InputError(f"mesh is a {type(mesh).__name__}. Give (points, cells), or a meshio.Mesh or file with cells.")
    points, cells = _points(mesh[0]), numeric_array("The mesh's cells", mesh[1])
    if cells.ndim != 2 or cells.dtype.kind not in "iu" or cells.shape[1] not in CELL_TYPES or not len(cells):
        raise InputError(
            f"The mesh's cells are {cells.dtype} of shape {cells.shape}. Give the indices of each cell's 2, 3, 4 or 8 "
            "corners as one row."
        )
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(
            f"The mesh's cells name the points {cells.min()} to {cells.max()}, of {len(points):,}. Count them from 0."
        )
    flat = cells.shape[1] == 4 and np.linalg.matrix_rank(points - points[0]) < 3
    return Mesh(points, [("quad" if flat else CELL_TYPES[cells.shape[1]], cells)])


def _points(given: Any) -> Array:
    points = numeric_array("The mesh's points", given)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or points.dtype.kind == "c" or not np.isfinite(points).all():
        raise InputError(f"The mesh's points have shape {points.shape}. Give up to 3 finite coordinates in each row.")
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def _read(path: Path) -> Any:
    meshio = optional("meshio", "mesh", "Reading a mesh")
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # it prints each format that it tries
            return meshio.read(path)
    except (Exception, SystemExit) as error:  # its readers raise every type, and it exits if none will do
        cause = "it is damaged, or not in the format of its name" if isinstance(error, SystemExit) else error
        raise InputError(
            f"Cannot read a mesh from {path} ({cause!s:.200}). Give a file such as .msh or .vtu."
        ) from None
