"""A solution's statistics for other programs: xarray, and ParaView through meshio."""

from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.extras import optional
from tdbcur_wrap.errors import InputError, warn
from tdbcur_wrap.results.files import variable_name
from tdbcur_wrap.results.lowrank import fields_of
from tdbcur_wrap.results.places import grids, make_mesh
from tdbcur_wrap.results.record import Record
from tdbcur_wrap.storage.atomic import replacing, require_writable

OWN_DIMENSIONS = "time", "level", "parameter"
# For each statistic: the dimension of any leading axis, the labels along it, and each field's values.
Statistics = dict[str, tuple[str | None, list[Any], dict[str | None, Array]]]


def _statistics(solution: Record, t: float | None, quantiles: Any, with_sobol: bool) -> Statistics:
    state, sobol = solution._state(t), solution._sobol(None, t) if with_sobol else None
    found: Statistics = {"mean": (None, [], fields_of(state.mean())), "std": (None, [], fields_of(state.std()))}
    if quantiles is not None:
        levels = np.atleast_1d(quantiles)
        found["quantile"] = "level", levels.tolist(), fields_of(state.quantile(levels))
    for kind, indices in {"sobol_first": sobol.first, "sobol_total": sobol.total}.items() if sobol else ():
        fields = {name: np.array([fields_of(each)[name] for each in indices.values()]) for name in found["std"][2]}
        found[kind] = "parameter", list(indices), fields
    return found


def to_dataset(solution: Record, coords: Any, quantiles: Any, sobol: bool) -> Any:
    xarray, layout = optional("xarray", "xarray", "to_xarray"), solution.final._layout
    dimensions, coordinates = _dimensions(solution, coords)
    times = [_statistics(solution, t, quantiles, sobol) for t in solution.t]
    variables: dict[str, Any] = {"error_estimate": ("time", solution.error_estimates.copy())}
    for statistic, (leading, labels, _) in times[0].items():
        coordinates |= {leading: labels} if leading else {}
        for i, name in enumerate(layout.shapes):
            axes = "time", *filter(None, [leading]), *dimensions[name]
            values = np.array([each[statistic][2][name] for each in times])
            variables[variable_name(statistic, name, i)] = axes, values, {} if name is None else {"field": name}
    if seen := solution._observed:
        own = {"observation_time": seen.times, "series": list(seen.names), "sample": np.arange(seen.values.shape[2])}
        if clashes := own.keys() & coordinates.keys():
            raise InputError(f"coords has {min(clashes)!r}, which is a dimension of the observations. Choose another.")
        coordinates |= own
        variables["observations"] = tuple(own), seen.values
        variables["observation_error"] = "series", solution.observation_errors.copy()
    if clashes := variables.keys() & coordinates.keys():
        raise InputError(f"coords has {min(clashes)!r}, which is the name of a statistic. Choose another.")
    return xarray.Dataset(variables, {"time": solution.t} | coordinates)


def _dimensions(solution: Record, coords: Any) -> tuple[dict[str | None, tuple[str, ...]], dict[str, Any]]:
    """Each field's, and the coordinates on them. Axes that the user has not named are named as in a saved result."""
    layout = solution.final._layout
    known, dimensions, coordinates = grids(layout, coords), {}, dict[str, Any]()
    for i, (name, shape) in enumerate(layout.shapes.items()):
        axes = tuple(variable_name(f"axis{axis}", name, i) for axis in range(len(shape)))
        if grid := known.get(name):
            shared = (coordinates[key][0] for key in grid.points if key in coordinates)
            axes = tuple(grid.axes) or next(shared, axes)
            own = {key: ((key,), each) for key, each in grid.axes.items()}
            for key, (on, values) in (own | {key: (axes, each) for key, each in grid.points.items()}).items():
                earlier, attributes = coordinates.setdefault(key, (on, values, {})), grid.attributes[key]
                units = {str(each["units"]) for each in (earlier[2], attributes) if "units" in each}
                same = earlier[0] == on and np.array_equal(earlier[1], values) and len(units) < 2
                if key in OWN_DIMENSIONS or not same:
                    raise InputError(f"The name {key!r} in coords stands for two things. Give each its own.")
                earlier[2].update(attributes)
        dimensions[name] = axes
    return dimensions, coordinates


def write_mesh(solution: Record, path: Path, given: Any, t: float | None, quantiles: Any, sobol: bool) -> None:
    meshio, state = optional("meshio", "mesh", "Writing a mesh"), solution._state(t)
    require_writable(path)
    if path.suffix.lower() != ".vtu":
        raise InputError(f"{path} does not end with .vtu, which is the format that is written. Rename it.")
    mesh = make_mesh(given)
    if isinstance(given, str | Path) and path.exists() and path.samefile(given):
        raise InputError(f"{path} is the mesh itself, and would be overwritten. Choose another name.")
    fitting = mesh.fitting(state._layout)
    if others := [name for name in state._layout.shapes if name not in fitting]:
        warn(f"The fields {others} have no value for each point or cell of the mesh, and are left out.")
    statistics = _statistics(solution, t, quantiles, sobol)
    on_points, on_cells, ends = {}, {}, np.cumsum([len(block) for _, block in mesh.cells])
    for title, values in _arrays(statistics, fitting).items():
        placed = mesh.place(values)
        assert placed
        # meshio writes a name into the XML as it is, and in the locale's encoding.
        name = escape(title, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
        if placed[0]:
            on_points[name] = placed[1]
        else:
            on_cells[name] = np.split(placed[1], ends[:-1])
    with replacing(path) as temporary:
        meshio.Mesh(mesh.points, mesh.cells, on_points, on_cells).write(temporary, file_format="vtu")


def _arrays(statistics: Statistics, fields: list[str | None]) -> dict[str, Array]:
    """Real arrays, with names such as "sobol_total nu h"."""
    arrays = {}
    for statistic, (leading, labels, found) in statistics.items():
        for field in fields:
            for label, values in zip(labels, found[field], strict=True) if leading else [(None, found[field])]:
                parts = {"real": values.real, "imag": values.imag} if values.dtype.kind == "c" else {None: values}
                for part, each in parts.items():
                    title = " ".join(str(word) for word in (statistic, label, field, part) if word is not None)
                    title = "".join(letter if letter.isprintable() else " " for letter in title)
                    while title in arrays:
                        title += "_"
                    arrays[title] = each
    return arrays
