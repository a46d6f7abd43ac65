"""One field on one pair of axes: along a line, on a grid, or on a mesh's cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.results.places import FieldCoordinates, Mesh

BLUE, ORANGE, GREY = "#2a6fb0", "#e8710a", "#b5b5b5"
# The corners of a cell, which come first in one of any order. A polygon has nothing else.
CORNERS = {"triangle": 3, "quad": 4, "polygon": None}


@dataclass(frozen=True, eq=False)
class Canvas:
    """Where one field is drawn. `picks` index it flattened, in the shape of each of the `coordinates`.

    With `cells`, the coordinates are the corners', and `picks` are for each of those or for each cell.
    """

    coordinates: list[tuple[str, Array]]
    picks: Index
    cells: list[Index] | None = None  # blocks of cells that have as many corners
    on_points: bool = True
    note: str = ""

    @property
    def is_line(self) -> bool:
        return len(self.coordinates) == 1

    @property
    def x(self) -> Array:
        return self.coordinates[0][1]

    def of(self, values: Array) -> Array:
        return np.ravel(values)[self.picks]

    def draw(self, axes: Axes, values: Array, title: str, **colours: Any) -> None:
        """`colours` are a map's `cmap`, `vmin` and `vmax`. NaN is left blank on a line, and grey on a map."""
        shown, colours = self.of(values), {"cmap": "Blues"} | colours
        if self.is_line:
            axes.plot(self.x, shown, color=BLUE, marker="o" if len(shown) == 1 else None)
        else:
            axes.set_facecolor(GREY if np.isnan(shown).any() else "white")
            axes.figure.colorbar(self._map(axes, shown, colours), ax=axes)
        self.label(axes, title)

    def label(self, axes: Axes, title: str) -> None:
        for label, (name, _) in zip((axes.xaxis.label, axes.yaxis.label), self.coordinates, strict=False):
            label.set(text=name, parse_math=False)
        axes.set_title(title + self.note, parse_math=False)

    def _map(self, axes: Axes, shown: Array, colours: dict[str, Any]) -> Any:
        (_, x), (_, y) = self.coordinates
        if self.cells is not None:
            axes.set_aspect("equal" if 0.2 * np.ptp(x) < np.ptp(y) < 5 * np.ptp(x) else "auto")
            return (_between_corners if self.on_points else _on_cells)(axes, x, y, self.cells, shown, **colours)
        if np.array_equal([x, y], np.indices(shown.shape)):
            return axes.imshow(shown.T, origin="lower", aspect="auto", **colours)
        # Cells can be centred on the points only if those run one way along each axis.
        steps = np.diff(x, axis=0), np.diff(y, axis=1)
        plain = all((each > 0).all() or (each < 0).all() for each in steps)
        return axes.pcolormesh(x, y, shown, shading="nearest" if plain else "gouraud", rasterized=True, **colours)


def _between_corners(axes: Axes, x: Array, y: Array, cells: list[Index], shown: Array, **colours: Any) -> Any:
    from matplotlib.tri import Triangulation

    triangles = np.concatenate([block[:, [0, i - 1, i]] for block in cells for i in range(2, block.shape[1])])
    blank = np.isnan(shown[triangles]).any(axis=1)
    mesh = Triangulation(x, y, triangles, blank if not blank.all() else None)
    return axes.tripcolor(mesh, shown, shading="gouraud", rasterized=True, **colours)


def _on_cells(
    axes: Axes, x: Array, y: Array, cells: list[Index], shown: Array, cmap: Any, vmin: Any = None, vmax: Any = None
) -> Any:
    outlines = [outline for block in cells for outline in np.stack([x[block], y[block]], axis=-1)]
    patches = PolyCollection(outlines, array=shown, cmap=cmap, linewidths=0, antialiaseds=False, rasterized=True)
    patches.set_clim(vmin, vmax)
    axes.add_collection(patches)
    axes.margins(0)
    return patches


def on_grid(shape: tuple[int, ...], grid: FieldCoordinates | None = None) -> Canvas:
    """Beyond two dimensions, the middle slice. Axes of one point do not count."""
    picks = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    long = [axis for axis, size in enumerate(shape) if size > 1][:2]
    cut = tuple(slice(None) if axis in long else size // 2 for axis, size in enumerate(shape))
    picks, note = np.atleast_1d(picks[cut]), ", middle slice" * (np.size(picks[cut]) < picks.size)
    if grid and grid.axes and long:
        names, axes = zip(*(list(grid.axes.items())[axis] for axis in long), strict=True)
        coordinates = list(zip(names, np.meshgrid(*axes, indexing="ij"), strict=True))
    elif grid and long and len(grid.points) >= len(long):
        coordinates = [(name, values[cut]) for name, values in grid.points.items()][:2]
    else:
        names = ("grid index",) if picks.ndim == 1 else ("first index", "second index")
        return Canvas(list(zip(names, np.indices(picks.shape), strict=True)), picks, note=note)
    if len(coordinates) > 1 and any(values.dtype.kind not in "iuf" for _, values in coordinates):
        raise InputError("A map needs real numbers for its coordinates. Give those, or leave coords out.")
    if len(coordinates) > picks.ndim:
        raise InputError(
            "Points in a plane are drawn on their cells. Give mesh=(points, triangles) in place of coords."
        )
    return _ordered(*coordinates[0], picks, note) if picks.ndim == 1 else Canvas(coordinates, picks, note=note)


def on_mesh(shape: tuple[int, ...], mesh: Mesh) -> Canvas:
    """Of a field with several components, the first."""
    placed = mesh.place(np.arange(np.prod(shape, dtype=int)).reshape(shape))
    assert placed
    on_points, picks = placed
    picks, note = (picks[:, 0], ", first component") if picks.ndim > 1 else (picks, "")
    coordinates = [(name, values) for name, values in zip("xyz", mesh.points.T, strict=True) if np.ptp(values)]
    kinds = [kind.rstrip("0123456789") for kind, _ in mesh.cells]
    if len(coordinates) == 1:
        name, x = coordinates[0]
        centres = x if on_points else np.concatenate([x[block].mean(axis=1) for _, block in mesh.cells])
        return _ordered(name, centres, picks, note)
    if len(coordinates) != 2 or not set(kinds) <= CORNERS.keys():
        raise InputError(
            "Only a flat mesh of triangles, quadrilaterals or polygons is drawn. To see a surface from above, give "
            "its points' x and y alone. For anything else, use save_mesh and ParaView."
        )
    cells = [block[:, : CORNERS[kind]] for kind, (_, block) in zip(kinds, mesh.cells, strict=True)]
    return Canvas(coordinates, picks, cells, on_points, note)


def _ordered(name: str, x: Array, picks: Index, note: str) -> Canvas:
    order = np.arange(len(x)) if x.dtype.kind == "U" else np.argsort(x, kind="stable")
    return Canvas([(name, x[order])], picks[order], note=note)
