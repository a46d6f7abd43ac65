"""One field on one pair of axes: along a line, on a grid, or on a mesh's triangles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.results.places import FieldCoordinates, Mesh

BLUE, ORANGE, GREY = "#2a6fb0", "#e8710a", "#b5b5b5"
# The triangles that make up a cell, among its corners, which come first in a cell of any order.
TRIANGLES = {"triangle": [(0, 1, 2)], "quad": [(0, 1, 2), (0, 2, 3)]}


@dataclass(frozen=True, eq=False)
class Canvas:
    """Where one field is drawn. `picks` index it flattened, in the shape of each of the `coordinates`.

    With `triangles`, the coordinates are the corners', and `picks` are for each of those or for each triangle.
    """

    coordinates: list[tuple[str, Array]]
    picks: Index
    triangles: Index | None = None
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
        if self.triangles is not None:
            from matplotlib.tri import Triangulation

            blank = np.isnan(shown[self.triangles]).any(axis=1) if self.on_points else np.isnan(shown)
            mesh = Triangulation(x, y, self.triangles, blank if not blank.all() else None)
            axes.set_aspect("equal" if 0.2 * np.ptp(x) < np.ptp(y) < 5 * np.ptp(x) else "auto")
            if self.on_points:
                return axes.tripcolor(mesh, shown, shading="gouraud", rasterized=True, **colours)
            return axes.tripcolor(mesh, facecolors=shown, rasterized=True, **colours)
        if np.array_equal([x, y], np.indices(shown.shape)):
            return axes.imshow(shown.T, origin="lower", aspect="auto", **colours)
        # Cells can be centred on the points only if those run one way along each axis.
        steps = np.diff(x, axis=0), np.diff(y, axis=1)
        plain = all((each > 0).all() or (each < 0).all() for each in steps)
        return axes.pcolormesh(x, y, shown, shading="nearest" if plain else "gouraud", rasterized=True, **colours)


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
    if len(coordinates) != 2 or not set(kinds) <= TRIANGLES.keys():
        raise InputError("Only a flat mesh of triangles or quadrilaterals is drawn. Use save_mesh and ParaView.")
    parts = [block[:, TRIANGLES[kind]] for kind, (_, block) in zip(kinds, mesh.cells, strict=True)]
    if not on_points:
        picks = np.repeat(picks, np.concatenate([np.full(len(part), part.shape[1]) for part in parts]))
    return Canvas(coordinates, picks, np.concatenate([part.reshape(-1, 3) for part in parts]), on_points, note)


def _ordered(name: str, x: Array, picks: Index, note: str) -> Canvas:
    order = np.arange(len(x)) if x.dtype.kind == "U" else np.argsort(x, kind="stable")
    return Canvas([(name, x[order])], picks[order], note=note)
