import csv
import sys
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import tdbcur_wrap as tw
from tdbcur_wrap.tables.files import read_samples
from tests.support.answer_cases import NORMALS, X, known, linear, solved, states_of

DESIGN = tw.draw(NORMALS, 16, design="saltelli")
POINTS = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.4]])
TRIANGLES = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
ODD = '$\\x$ <"é"&>'


def fields(p):
    u = linear(p)[1:]
    return {"h": u[:6].reshape(2, 3), ODD: u[6:11], "cells": np.append(u[11:14], np.nan)}


def values(name):
    return np.array([state[name] for state in states_of(fields, DESIGN)])


def test_xarray_has_the_statistics_on_the_coordinates():
    weights = np.arange(80.0)
    data = solved(linear, DESIGN, weights=weights).to_xarray({"x": X}, quantiles=[0.1, 0.5])
    exact = np.array(states_of(linear, DESIGN))
    assert_allclose(data["mean"].sel(time=0, x=0.5), np.average(exact[:, 10], weights=weights) / 2)
    assert_allclose(data["std"].sel(time=1, x=1) ** 2, np.cov(exact[:, -1], aweights=weights, ddof=0))
    median = np.quantile(exact, 0.5, axis=0, weights=weights, method="inverted_cdf")
    assert_allclose(data["quantile"].sel(time=1, level=0.5), median)


def test_xarray_takes_fields_and_scattered_points():
    solution = known(fields, DESIGN)
    data = solution.to_xarray({"h": {"x": [0, 2], "y": [1, 3, 5]}, ODD: {"px": X[:5], "py": X[5:10]}}, sobol=True)
    assert_allclose(data.mean_h.sel(x=2, y=3), values("h")[:, 1, 1].mean())
    assert data.std_1.attrs["field"] == ODD and data.std_1.py.values.tolist() == X[5:10].tolist()
    assert_array_equal(data.sobol_total_cells.sel(parameter="b")[0], solution.sobol().total["b"]["cells"])
    assert solution.to_xarray({"x": [0, 2], "y": [1, 3, 5]}).std_cells.dims == ("time", "axis0_cells")


def test_a_mesh_file_holds_point_and_cell_data_under_any_name(tmp_path):
    solution = known(fields, DESIGN)
    blocks = [("triangle", TRIANGLES[:3]), ("line", [[0, 1]]), ("triangle", TRIANGLES[3:])]
    with pytest.warns(tw.TdbCurWarning, match=r"\['h'\] have no value"):
        solution.save_mesh(tmp_path / "a.vtu", meshio.Mesh(POINTS, blocks), quantiles=0.9, sobol=True)
    assert f"mean {ODD}" in [node.get("Name") for node in ElementTree.parse(tmp_path / "a.vtu").iter()]
    mesh = meshio.read(tmp_path / "a.vtu")
    assert_array_equal(mesh.cells_dict["triangle"], TRIANGLES)
    assert_allclose(mesh.point_data[f"std {ODD}"], values(ODD).std(axis=0))
    assert_allclose(mesh.cell_data["quantile 0.9 cells"][0], np.quantile(values("cells"), 0.9, axis=0))
    assert_allclose(mesh.point_data[f"sobol_first xi {ODD}"], solution.sobol().first["xi"][ODD])


def test_a_mesh_file_holds_complex_vectors(tmp_path):
    solution = known(lambda p: (POINTS.T * (1 + 1j * p["a"])).astype("complex64"), {"a": np.array([1.0, 3])})
    solution.save_mesh(tmp_path / "a.vtu", (POINTS, TRIANGLES))
    assert_allclose(meshio.read(tmp_path / "a.vtu").point_data["mean imag"], 2 * POINTS, atol=1e-5)
    with pytest.raises(tw.TdbCurError, match="the mesh itself"):
        solution.save_mesh(tmp_path / "a.vtu", tmp_path / "a.vtu")


def test_coordinates_keep_their_units():
    solution, north = known(fields, DESIGN), {"units": "degrees_north", "long_name": "latitude"}
    lat = xarray.DataArray([0.0, 2], dims="lat", attrs=north | {"bounds": "lat_bounds"})
    depth = xarray.DataArray(X[:5], attrs={"units": "m"})
    data = solution.to_xarray({"h": {"lat": lat, "y": [1, 3, 5]}, ODD: {"depth": depth, "px": X[:5]}})
    assert data.lat.attrs == north and data.depth.attrs == {"units": "m"} and not data.y.attrs
    twice = known(lambda p: {"h": X[:5], "q": X[:5]}, DESIGN)
    with pytest.raises(tw.TdbCurError, match="two things"):
        twice.to_xarray({"h": {"z": depth}, "q": {"z": depth.assign_attrs(units="ft")}})


FLAT = np.array([[0, 0], [1, 0], [1.5, 1], [0.5, 2], [-0.5, 1], [2, -0.5], [3, 0], [3, 1], [2.2, 1.5]])
POLYGONS = [[0, 1, 2, 3, 4], [1, 5, 6, 7, 8, 2], [2, 8, 3]]
CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
HILLS = np.array([[0, 0, 0], [1, 0, 5], [2, 0, 0], [0, 1, 4], [1, 1, 0], [2, 1, 3]])
QUADS, OCTAGON = np.array([[0, 1, 4, 3], [1, 2, 5, 4]]), np.exp(0.25j * np.pi * np.arange(8)).view(float).reshape(8, 2)


@pytest.mark.parametrize(
    ("points", "cells", "types"),
    [
        (FLAT, POLYGONS, ["polygon", "polygon", "triangle"]),
        (np.column_stack([FLAT, FLAT[:, 0] ** 2]), POLYGONS, ["polygon", "polygon", "triangle"]),
        (OCTAGON, [range(8)], ["polygon"]),
        (HILLS, QUADS, ["quad"] * 2),
        (HILLS[QUADS.ravel()], np.arange(8).reshape(2, 4), ["quad"] * 2),
        (HILLS * [100, 100, 1], QUADS[:1], ["quad"]),
        (CUBE, [[0, 1, 3, 4]], ["tetra"]),
        (CUBE * [100, 100, 1], [[0, 1, 3, 4], [1, 3, 4, 6]], ["tetra"] * 2),
        (CUBE * [100, 100, 1], [range(8)], ["hexahedron"]),
    ],
)
def test_cells_keep_their_types_and_their_values(points, cells, types, tmp_path):
    solution = known(lambda p: p["a"] * np.arange(1.0, len(cells) + 1), {"a": np.array([1.0, 3])})
    blocks = [(kind, [list(cell)]) for kind, cell in zip(types, cells, strict=True)]
    solution.save_mesh(tmp_path / "a.vtu", (points, cells))
    solution.save_mesh(tmp_path / "b.vtu", meshio.Mesh(points, blocks))
    solution.save_mesh(tmp_path / "c.vtu", tmp_path / "b.vtu")
    for name in "a.vtu", "c.vtu":
        mesh = meshio.read(tmp_path / name)
        assert [(block.type, [cell.tolist()]) for block in mesh.cells for cell in block.data] == blocks
        assert_allclose(np.concatenate(mesh.cell_data["mean"]), 2 * np.arange(1, len(cells) + 1))


def test_polyhedra_that_meshio_regroups_are_warned_of(tmp_path):
    tetrahedron = [[0, 1, 3], [0, 1, 4], [0, 3, 4], [1, 3, 4]]
    pyramid = [[0, 1, 2, 3], [0, 1, 6], [1, 2, 6], [2, 3, 6], [3, 0, 6]]
    meshio.Mesh(CUBE, [("polyhedron4", [tetrahedron]), ("polyhedron5", [pyramid])]).write(tmp_path / "a.vtu")
    with pytest.warns(tw.TdbCurWarning, match="groups the polyhedra"):
        known(lambda p: p["a"] * X[1:3], DESIGN).save_mesh(tmp_path / "b.vtu", tmp_path / "a.vtu")


def test_a_table_reads_back_to_the_last_bit(tmp_path):
    samples = tw.draw(NORMALS | {"wall": ["no slip, wet", 'é "b"'], "on": [True, False]}, 30)
    solution = known(linear, samples, full=True, weights=np.arange(30.0) - 1, failed=(2,))
    solution.save_csv(tmp_path / "a.csv", {"peak": np.max, "end": -1, "pair": lambda u: u[1:3] * 1j})
    table, kept, exact = read_samples(tmp_path / "a.csv"), np.arange(30) != 2, np.array(states_of(linear, samples))
    expected = samples | {"sample": np.arange(30), "weight": solution.weights, "peak": exact.max(axis=1)}
    for name, column in (expected | {"end": exact[:, -1], "pair.imag": exact[:, 1:3]}).items():
        assert_array_equal(table[name], column[kept])
    assert_allclose(pd.read_csv(tmp_path / "a.csv")["xi[1]"], samples["xi"][kept, 1])


def test_text_stays_text_in_a_table(tmp_path):
    texts = ["=1+1", "+x", "-x", "@SUM(A1)", "\tx", " =1", "＝1", "007", "1e5", "1-2", "TRUE", "Mar1", "'a"]
    samples = {"=name": np.array([*texts, "marl1", "a;=1"]), "sample": -np.arange(15.0)}
    known(lambda p: p["sample"] * X, samples).save_csv(tmp_path / "a.csv", {"@q": lambda u: "=A1"})
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["sample_", "'=name", "sample", "'@q"] and rows[1][2:] == ["-1.0", "'=A1"]
    assert [row[1] for row in rows] == [*("'" + text for text in texts), "marl1", "a;'=1"]


def test_the_spread_is_drawn_on_a_line_a_grid_and_a_mesh(tmp_path):
    exact = np.array(states_of(linear, DESIGN))
    mean, std = known(linear, DESIGN).plot(coords={"depth": -X}).axes
    assert_allclose(mean.lines[0].get_xydata(), np.column_stack([-X, exact.mean(axis=0)])[::-1])
    assert_allclose(std.lines[0].get_ydata(), exact.std(axis=0)[::-1], atol=1e-12)
    solution = known(fields, DESIGN)
    (shown,) = solution.plot(coords={"x": [0, 2], "y": [1, 3, 5]}).axes[0].collections
    assert_allclose(shown.get_array(), values("h").mean(axis=0))
    assert_allclose(shown.get_coordinates()[-1, -1], [3, 6])
    figure = solution.plot(mesh=(POINTS, TRIANGLES))
    assert_allclose(figure.axes[3].collections[0].get_array(), values(ODD).std(axis=0))
    assert_allclose(figure.axes[4].collections[0].get_array().compressed(), values("cells").mean(axis=0)[:3])
    figure.savefig(tmp_path / "a.png", dpi=20)  # the odd name is no formula


def test_polygons_are_drawn_with_their_own_outlines():
    points = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [2, 2]])
    cells = [[2, 3, 4, 5, 0, 1], [3, 2, 6, 4]]  # an L, which its first corner does not see all of
    (shown,) = known(lambda p: np.array([1.0, 2.0]), DESIGN).plot(mesh=(points, cells)).axes[0].collections
    assert_allclose(shown.get_array(), [1, 2])
    assert [path.contains_point((1.3, 1.3)) for path in shown.get_paths()] == [False, True]
    (shown,) = known(lambda p: np.arange(7.0), DESIGN).plot(mesh=(points, cells)).axes[0].collections
    assert_allclose(shown.get_array(), np.arange(7), atol=1e-12)


def test_bands_are_the_weighted_quantiles_over_time():
    weights, exact = np.arange(80.0), np.array(states_of(linear, DESIGN))
    solution = solved(linear, DESIGN, weights=weights, t_eval=[0, 0.5, 1])
    for function, column in (np.max, exact.max(axis=1)), (None, exact[:, np.argmax(solution.final.std())]):
        (axes,) = solution.plot("bands", function).axes
        low, median, high = np.quantile(column, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
        assert_allclose(axes.lines[0].get_ydata(), median * np.array([0.5, 0.75, 1]))
        outline = axes.collections[0].get_paths()[0].vertices
        assert_allclose([extreme(outline[outline[:, 0] == 1, 1]) for extreme in (min, max)], [low, high])


def test_sensitivities_are_drawn_under_their_own_names(tmp_path):
    samples = {"_a": DESIGN["a"], ODD: DESIGN["b"], "xi": DESIGN["xi"]}
    solution = known(lambda p: linear({"a": p["_a"], "b": p[ODD], "xi": p["xi"]}), samples)
    curves, bars = solution.plot("sobol"), solution.plot("sobol", np.max)
    for text, line in zip(curves.axes[1].get_legend().texts, curves.axes[1].lines, strict=True):
        assert_allclose(line.get_ydata(), solution.sobol().total[text.get_text()])
    drawn = zip(bars.axes[0].get_yticklabels(), bars.axes[0].patches, strict=True)
    assert {text.get_text(): bar.get_width() for text, bar in drawn} == solution.sobol(np.max).first
    for figure in curves, bars:
        figure.savefig(tmp_path / "a.png", dpi=20)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sol: sol.to_xarray(X), "Give a dict"),
        (lambda sol: sol.to_xarray({"x": X[1:]}), r"\(20,\).* \(21,\)"),
        (lambda sol: sol.to_xarray({"time": X}), "two things"),
        (lambda sol: sol.to_xarray({"mean": X}), "name of a statistic"),
        (lambda sol: sol.to_xarray({"h": {"x": X}}), "no field 'h'"),
        (lambda sol: sol.save_mesh("a.vtu", (POINTS, TRIANGLES)), "5 points and 4 cells, but the state has 21"),
        (lambda sol: sol.save_mesh("a.vtu", (POINTS, TRIANGLES + 1)), "from 0"),
        (lambda sol: sol.save_mesh("a.vtu", (POINTS.T, TRIANGLES.T)), "in each row"),
        (lambda sol: sol.save_mesh("a.vtu", (OCTAGON, [[0, 2, 4, 6, 1, 3, 5, 7]])), "not polygons.*meshio.Mesh"),
        (lambda sol: sol.save_mesh("a.vtu", (CUBE, [[0, 1, 3, 4, 5, 7]])), "6 corners are not polygons"),
        (lambda sol: sol.save_mesh("a.vtu", "missing.msh"), "Cannot read a mesh"),
        (lambda sol: sol.save_mesh("a.stl", (POINTS, TRIANGLES)), ".vtu"),
        (lambda sol: sol.save_csv("a.csv", np.max), "Give a dict"),
        (lambda sol: sol.save_csv("a.csv", {"a": np.max}), "named 'a'"),
        (lambda sol: sol.save_csv("a.csv", {"q": 21}), "below 21"),
        (lambda sol: sol.save_csv("a.csv", {"q": lambda u: np.tile(u, 1000)}), "columns"),
        (lambda sol: sol.save_csv("a.csv", {"q": lambda u: np.nan}), "np.nanmax"),
        (lambda sol: sol.save_csv("a.csv", {"q": lambda u: None}), "Return numbers"),
        (lambda sol: sol.plot("band"), "Did you mean 'bands'"),
        (lambda sol: sol.plot("bands"), "t_eval"),
        (lambda sol: sol.plot(coords={"x": X, "y": X}), "mesh="),
    ],
)
def test_a_bad_request_is_refused_and_writes_nothing(call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(tw.TdbCurError, match=message):
        call(known(linear, DESIGN))
    assert not list(tmp_path.iterdir())


def test_a_missing_library_gets_its_install_line(monkeypatch, tmp_path):
    solution = known(linear, DESIGN)
    for module in "xarray", "meshio":
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(tw.TdbCurError, match=r"pip install 'tdbcur-wrap\[xarray\]'"):
        solution.to_xarray()
    with pytest.raises(tw.TdbCurError, match=r"pip install 'tdbcur-wrap\[mesh\]'"):
        solution.save_mesh(tmp_path / "a.vtu", (POINTS, TRIANGLES))
