"""Cells with no data, and the text formats that describe themselves: ESRI grids, GRDECL records and GSLIB tables."""

from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import tdbcur_wrap as tw
from tdbcur_adapters import Executable, Sealed
from tests.adapters.legacy.test_executable import elsewhere, read  # noqa: F401
from tests.adapters.legacy.test_program_outputs import STATES, TIMES, TWICE, heads

HEADER = "ncols 3\nnrows 2\nxllcorner 500000\nyllcorner 6200000\ncellsize 25\n"
ESRI = HEADER + "NODATA_value -9999\n-9999 1.5 2.5\n3.5 4.5 5.5\n"
SURFER = "DSAA\n3 2\n0.0 50.0\n0.0 25.0\n1.5 5.5\n1.70141e+038 1.5\n2.5\n\n3.5 4.5\n5.5\n"
ACTNUM = "ACTNUM\n0 2*1 1* /\n"
GRID = [[0, 1.5, 2.5], [3.5, 4.5, 5.5]]
GRDECL = """-- Exported 1/2/2020
NOECHO
SPECGRID
 3 1 1 1 F /
GRIDUNIT
 METRES /
PRESSURE   -- in bar
-- 7 8 9
 2*200.5
 201 /
SWAT
 0.1 0.2 0.3/ of 1
ECHO
"""
GSLIB = "Wells\n2\nX location\nhead\n10 1.5\n20 2.5\n30 3.5\n"
SGSIM = "SGSIM Realizations\n1 3 2 1 .5 .5 .5 1 1 1 2\nvalue\n" + "".join(f"{i}.5\n" for i in range(12))
SAVED = {
    "as is": lambda text: text,
    "capitals": str.upper,
    "small letters": str.lower,
    "tabs": lambda text: text.replace(" ", "\t"),
    "commas": lambda text: text.replace(" ", ","),
    "semicolons": lambda text: text.replace(" ", ";"),
    "empty rows": lambda text: text.replace("\n", "\r\n\r\n"),
    "a title": lambda text: "Heads of run 7\n" + text,
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_each_format_is_read_however_it_is_saved(saved):
    assert_equal(read(saved(ESRI), missing=0), np.array([GRID]))
    assert_equal(read(saved(SURFER), missing=0), np.array([GRID]))
    assert_equal(read(saved(ACTNUM + "PORO\n2*0.1 0.2 0.3 /\n"), missing=9), np.array([[9, 0.1, 0.2, 0.3]]))
    assert_equal(read(saved("PORO\n2*0.1 0.2\n0.3 /\n")), np.array([[0.1, 0.1, 0.2, 0.3]]))
    assert_equal(read(saved(SGSIM), **TWICE), np.arange(12).reshape(2, 2, 3) + 0.5)
    assert_equal(read(saved(GSLIB), variable="Head"), np.array([[1.5, 2.5, 3.5]]))


@pytest.mark.parametrize(
    ("text", "options", "states"),
    [
        (ESRI, {"missing": np.nan}, [[[np.nan, 1.5, 2.5], GRID[1]]]),
        (ESRI, {"missing": 0, "skip": 6}, [np.ravel(GRID)]),
        (ESRI, {"missing": 0, "shape": (3, 2), "order": "F"}, [np.transpose(GRID)]),
        (ESRI, {"missing": 0, "columns": 0}, [[0, 3.5]]),
        (ESRI.replace("2.5\n", "\n2.5 "), {"missing": 0}, [GRID]),
        (ESRI.replace("-9999", "nan"), {"missing": 0}, [GRID]),
        (ESRI.replace("-9999", "-3.4028234663852886e+38", 1).replace("-9999", "-3.40282e38"), {"missing": 0}, [GRID]),
        (ESRI + ESRI.replace("-9999", "7"), TWICE | {"missing": 0}, [GRID, GRID]),
        (ESRI.replace("NODATA_value -9999\n", ""), {"missing": 0}, [GRID]),
        (ESRI.replace("value -9999", "value -1"), {"missing": 0}, [[[-9999, 1.5, 2.5], GRID[1]]]),
        ("# missing_value = -1\n1.5 -1", {"missing": 0}, [[1.5, 0]]),
        ("1.5 -9999 1e30", {"missing": 0}, [[1.5, 0, 0]]),
        ("1.5 -9999", {}, [[1.5, -9999]]),
        ("990 999 -99 -101", {"missing": 0}, [[990, 999, -99, -101]]),
        (GRDECL, {"variable": "swat"}, [[0.1, 0.2, 0.3]]),
        (GRDECL, {"fields": ["SWAT", "PRESSURE"]}, {"SWAT": [[0.1, 0.2, 0.3]], "PRESSURE": [[200.5, 200.5, 201]]}),
        ("P\n1 /\nP\n2 /\nS\n3 /\nS\n4 /", TWICE | {"fields": ["a", "b"]}, {"a": [[1], [2]], "b": [[3], [4]]}),
        ("P1 1 2 /\nP2\n3\n4\n/\n", TWICE, [[1, 2], [3, 4]]),
        ("P\n1 2 3\n4 5 6 /", {"shape": (3, 2), "order": "F"}, [[[1, 4], [2, 5], [3, 6]]]),
        ("P\n1 2\n3 /", {"skip": 1}, [[1, 2, 3]]),
        ("Run 7\nporo 1 2\n3 /", {}, [[1, 2, 3]]),
        (f"t = 0.5\n{ESRI}t = 1\n{ESRI}", TWICE | {"missing": 0}, [GRID, GRID]),
        ("Cells with no data: 2\n1 2", {"skip": 1}, [[1, 2]]),
        ("P,1.5,2\n3,/", {}, [[1.5, 2, 3]]),
        ("U\n1 2\n/\n3 4\n/", TWICE | {"shape": 2}, [[1, 2], [3, 4]]),
        ("P\n1.5 2* 3 /", {"missing": 0}, [[1.5, 0, 0, 3]]),
        ("1 2\n/\n3 4", TWICE | {"shape": 2}, [[1, 2], [3, 4]]),
        (GSLIB, {"columns": "head"}, [[1.5, 2.5, 3.5]]),
        (GSLIB, {"skip": 4, "columns": 0}, [[10, 20, 30]]),
        (GSLIB, {"fields": ["x", "h"]}, {"x": [[10, 20, 30]], "h": [[1.5, 2.5, 3.5]]}),
        (SGSIM, {"shape": (2, 6)}, [np.arange(12).reshape(2, 6) + 0.5]),
        ("1,2\n3,4", {"columns": [0, 1]}, [[1, 2, 3, 4]]),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_the_right_values_are_read(text, options, states):
    got = read(text, **options)
    assert_equal(got, states)
    assert np.shape(got) == np.shape(states)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ESRI, {}, "1 of the 6 values of its ESRI grid.*-9999.*missing=nan"),
        (ESRI, {"skip": 6, "shape": 6}, "-9999.*missing="),
        (ESRI, {"shape": (3, 2), "missing": 0}, r"shape \(2, 3\), but shape is"),
        (ESRI[:-4], {"missing": 0}, "5 values from line 7.*ESRI header gives a grid of 6"),
        (ESRI.replace("\n", " ", 5), {"skip": 1}, "-9999.*missing="),
        (ESRI * 2, {"missing": 0}, "2 ESRI array"),
        ("north: 9\nnull: -1\n1.5 -1", {"shape": 2}, "such as -1.*missing="),
        (GRDECL, {}, "GRDECL file that holds .*PRESSURE, SWAT. Name one"),
        (GRDECL, TWICE | {"shape": 3}, "Name one"),
        (GRDECL, {"fields": ["SWAT", "p"]}, "no variable 'p'"),
        ("P\n1 2 /\nP\n3 4", TWICE, "GRDECL record from line 4 has no closing /"),
        ("P\n1 2\nS\n3 4 /", {}, "line 3 has 'S'"),
        ("P\n***** 2\n3 4 /", {}, "line 2.*did not fit"),
        ("P\nNA 2\n3 4 /", {}, "line 2 has 'NA'"),
        (GSLIB, {}, "GSLIB file that holds X location, head"),
        (GSLIB, {"columns": "y"}, "no column 'y'"),
        (SGSIM, {}, "2 GSLIB array.*realisation"),
        (SGSIM[:-5], TWICE, "11 values.*grid of 6"),
        ("head\n1\nfailed\n3\n4", {"skip": 1}, "line 3 has 'failed'"),
        ("1 2", {"variable": "h"}, "no variable 'h'"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_what_could_be_misread_is_refused(text, options, message):
    with pytest.raises(tw.TdbCurError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "advice", "followed", "states"),
    [
        ("2 heads\n1.5 2.5", {}, "skip=1", {"skip": 1}, [[1.5, 2.5]]),
        ("nx 2\nny 1\n1.5 2.5", {}, "skip=2", {"skip": 2}, [[1.5, 2.5]]),
        ("t = 0.5\n1 2\nt = 1\n3 4", TWICE, "give shape=", {"shape": 2}, [[1, 2], [3, 4]]),
        ("10,2\n30,4", {}, r"columns=\[0, 1\]", {"columns": [0, 1]}, [[10, 2, 30, 4]]),
    ],
)
def test_the_advice_works(text, options, advice, followed, states):
    with pytest.raises(tw.TdbCurError, match=advice):
        read(text, **options)
    assert_equal(read(text, **options | followed), states)


@pytest.mark.parametrize("marker", [-999.99, -999, -888, 999.99, -9999, 1e20])
def test_an_undeclared_marker_in_heads_is_named_once_or_replaced(marker):
    marked = np.where(STATES > 1.9, marker, 100 * STATES)
    Path("data").write_bytes(b"".join(heads("f", marked)))
    program = Executable(["cat", "data"], format="modflow")
    with pytest.warns(tw.TdbCurWarning, match=f"has {marker:g} in .*missing=".replace("+", r"\+")):
        program({}, TIMES)
    assert_allclose(program({}, TIMES), marked, rtol=1e-7)
    both = b"".join(heads("f", np.where(STATES < 1.1, -1e30, marked)))
    expected = np.where((STATES > 1.9) | (STATES < 1.1), 0, marked)
    assert_allclose(read(both, TIMES, format="modflow", missing=0), expected, rtol=1e-7)


def netcdf(values, dtype, attributes):
    with h5netcdf.File("made.nc", "w") as file:
        file.dimensions = {"x": len(values)}
        file.create_variable("h", ("x",), dtype, np.array(values, dtype)).attrs.update(attributes)
    return Path("made.nc").read_bytes()


@pytest.mark.parametrize(
    ("stored", "dtype", "attributes", "values"),
    [
        ([1, 100, -5, 101], "f8", {"valid_range": [0.0, 100.0]}, [1, 100, 7, 7]),
        ([0.1, 0.05], "f4", {"valid_max": 0.1}, [0.1, 0.05]),
        ([1, -1], "i4", {"valid_min": 0}, [1, 7]),
        ([10, 30], "i2", {"valid_max": np.int16(20), "scale_factor": 0.5}, [5, 7]),
        ([30, 50], "i2", {"valid_range": [0.0, 20.0], "scale_factor": 0.5}, [15, 7]),
        ([10, 30001], "i2", {"valid_range": [0.0, 3e4], "scale_factor": 0.01}, [0.1, 7]),
        ([1, -32767], "i2", {}, [1, 7]),
        ([1, -32767], "i2", {"scale_factor": 2.0}, [2, 7]),
        ([1, 2**32 - 1], "u4", {}, [1, 7]),
        ([1, 2 - 2**63], "i8", {}, [1, 7]),
        ([1, -32767], "i2", {"_FillValue": np.int16(0)}, [1, -32767]),
        ([1, 255], "u1", {}, [1, 255]),
        ([1, 241], "u1", {"missing_value": -9999}, [1, 241]),
        ([1, -56], "i1", {"_Unsigned": "True"}, [1, 200]),
        ([-56, -1], "i1", {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [200, 7]),
        ([-56, -2], "i1", {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")}, [200, 7]),
        ([-56, -2], "i1", {"_Unsigned": "true", "valid_range": np.array([0, 250], "i2")}, [200, 7]),
        ([1, 200], "u1", {"_Unsigned": "false"}, [1, -56]),
        ([1, -5.1], "f4", {"missing_value": "-5.1f"}, [1, 7]),
        ([1, -5], "f4", {"NoData": -5}, [1, 7]),
        ([1, -9999], "f4", {"_FillValue": np.float32("nan")}, [1, 7]),
    ],
)
def test_netcdfs_conventions_are_followed(stored, dtype, attributes, values):
    assert_allclose(read(netcdf(stored, dtype, attributes), format="netcdf", missing=7), [values], rtol=1e-7)


def test_an_undeclared_marker_is_named_in_netcdf_and_a_grid():
    for data, format in (netcdf([1, -9999], "f4", {}), "netcdf"), (HEADER + "1 2 3\n4 5 -9999", "text"):
        with pytest.warns(tw.TdbCurWarning, match="has -9999 in 1 of"):
            assert read(data, format=format).min() == -9999


def test_plain_hdf5_has_no_default_for_whole_numbers():
    with h5py.File("made.h5", "w") as file:
        file["u"] = np.array([1, 65535], "u2")
    assert_array_equal(read(Path("made.h5").read_bytes(), format="hdf5"), [[1, 65535]])


def test_cells_that_are_read_as_nan_stay_out_of_the_statistics():
    Path("grid.txt").write_text(ESRI)
    program = Executable(["sed", "s/5.5$/{{k}}/", str(Path("grid.txt").resolve())], missing=np.nan)
    solution = tw.solve_full(Sealed(fine=program), (0, 1), None, {"k": [5.0, 7.0]}, t_eval=[1.0])
    assert_equal(solution.final.mean(), [[np.nan, 1.5, 2.5], [3.5, 4.5, 6.0]])


def test_surfer_grids():
    assert_equal(read(SURFER.replace("1.70141e+038", "3.4e38") * 2, missing=0, **TWICE), np.array([GRID, GRID]))
    with pytest.raises(tw.TdbCurError, match="marks 1 of the 6 values of its Surfer grid"):
        read(SURFER)
    with pytest.raises(tw.TdbCurError, match="5 values.*Surfer header gives a grid of 6"):
        read(SURFER[:-4], missing=0)
    binary = b"DSBB" + np.array([3, 2], "<i2").tobytes() + bytes(48) + np.array(GRID, "<f4").tobytes()
    with pytest.raises(tw.TdbCurError, match="binary Surfer grid. Give format='raw', skip=56, dtype='<f4'"):
        read(binary)
    assert_array_equal(read(binary, format="raw", skip=56, dtype="<f4", shape=(2, 3)), [GRID])


def test_the_cells_that_actnum_switches_off():
    assert_array_equal(read(ACTNUM + "PORO\n0.1 0.2 0.3 /\n", missing=np.nan), [[np.nan, 0.1, 0.2, 0.3]])
    with pytest.warns(tw.TdbCurWarning, match="ACTNUM marks 1 of the 4 cells as inactive"):
        assert_array_equal(read(ACTNUM + "PORO\n0 0.1 0.2 0.3 /\n"), [[0, 0.1, 0.2, 0.3]])


def test_an_irap_grid_is_named():
    text = "-996 2 25 25\n0 50 0 25\n3 0 0 0\n0 0 0 0 0 0 0\n9999900.0 1.5 2.5 3.5\n4.5 5.5\n"
    with pytest.raises(tw.TdbCurError, match="IRAP classic grid. Give skip=4"):
        read(text)
    assert_array_equal(read(text, skip=4, shape=(2, 3), missing=0), [GRID])
