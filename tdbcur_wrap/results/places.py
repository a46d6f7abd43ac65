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
from tdbcur_wrap.errors import InputError, suggest, warn
from tdbcur_wrap.results.corners import typed_blocks

MOST_COMPONENTS = 9
# Attributes that point to other variables of the file that a coordinate came from, or say how it was stored there.
FOREIGN_ATTRIBUTES = "bounds", "coordinates", "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"


@dataclass(frozen=True, eq=False)
class FieldCoordinates:
    """One field's coordinates: one for each of its axes in turn, or any number in its own shape."""

    axes: dict[str, Array]
    points: dict[str, Array]
    attributes: dict[str, dict[str, Any]]  # each coordinate's own, such as its units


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
    attributes = {str(name): _attributes(each) for name, each in coords.items()}
    if shapes == [(size,) for size in shape]:
        return FieldCoordinates(arrays, {}, attributes)
    return FieldCoordinates({}, arrays, attributes) if set(shapes) == {shape} else None


def _attributes(coordinate: Any) -> dict[str, Any]:
    """xarray, pandas and h5py have `attrs`. Pint's quantities and netCDF4's variables have `units`."""
    units = {"units": str(coordinate.units)} if hasattr(coordinate, "units") else {}
    own = getattr(coordinate, "attrs", {})
    return units | {key: own[key] for key in own if key not in FOREIGN_ATTRIBUTES and not str(key).startswith("_")}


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
    if "cells_dict" in dir(mesh) and mesh.cells:  # hasattr would evaluate it, which fails for polygons of two sizes
        # A mesher also lists the boundary, in cells of a lower dimension.
        highest = max(block.dim for block in mesh.cells)
        return Mesh(_points(mesh.points), [(block.type, block.data) for block in mesh.cells if block.dim == highest])
    if not isinstance(mesh, tuple | list) or len(mesh) != 2:
        raise InputError(f"mesh is a {type(mesh).__name__}. Give (points, cells), or a meshio.Mesh or file with cells.")
    points = _points(mesh[0])
    return Mesh(points, typed_blocks(points, mesh[1]))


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
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:  # its readers raise every type, and it exits if none will do
        cause = "it is damaged, or not in the format of its name" if isinstance(error, SystemExit) else error
        raise InputError(
            f"Cannot read a mesh from {path} ({cause!s:.200}). Give a file such as .msh or .vtu."
        ) from None
    if sum(block.type.startswith("polyhedron") for block in mesh.cells) > 1:
        warn(
            f"meshio groups the polyhedra of {path} by their number of corners, so values on the cells may be "
            "misplaced. Give a meshio.Mesh whose cells are in the order of the state."
        )
    return mesh
