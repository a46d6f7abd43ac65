"""Outputs as programs write them: each gives the right states, or an error that names the cause."""

import io
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import tdbcur_wrap as tw
from tests.adapters.legacy.test_executable import elsewhere, read  # noqa: F401

OUTPUTS = Path(__file__).parent / "outputs"
TWICE = {"times": np.array([0.5, 1.0])}
TIMES, STATES = np.array([0.1, 0.2, 0.4]), np.random.default_rng(0).random((3, 2, 4, 5)) + 1


def source(name):
    return (OUTPUTS / name).read_bytes() if isinstance(name, str) and (OUTPUTS / name).is_file() else name


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def sequential(*records):
    return b"".join(struct.pack("<i", len(each)) + each + struct.pack("<i", len(each)) for each in records)


@pytest.mark.parametrize(
    ("output", "options", "states"),
    [
        ("date.csv", TWICE | {"columns": 1}, [[1.5], [2.5]]),
        ("touch_negint.txt", {"width": [3, 4, 4, 2]}, [[12, -100, -250, 3]]),
        ("fieldcols.txt", {"fields": ["h", "q"], "columns": [0, 1]}, {"h": [[1.5, 2.5, 3.5]], "q": [[100, 200, 300]]}),
        ("timecols.txt", TWICE | {"columns": [1, 2], "time": 1}, [[1.5, 2.5, 3.5], [1.6, 2.6, 3.6]]),
        ("xt.npy", TWICE | {"format": "npy", "shape": 3}, [[0, 2, 4], [1, 3, 5]]),
        ("xt.npy", TWICE | {"format": "npy", "time": -1}, [[0, 2, 4], [1, 3, 5]]),
        ("gnuplot.txt", TWICE | {"columns": 1}, [[1.5, 2.5], [1.6, 2.6]]),
        ("f32.unf", {"format": "fortran", "dtype": "float32"}, [[1.5, 2.5, 3.5, 4.5]]),
        ("be.raw", {"format": "raw", "dtype": ">f8"}, [[1.5, 2.5, 3.5, 4.5]]),
        ("blocks.txt", TWICE | {"columns": 1, "shape": 2}, [[1.5, 2.5], [1.6, 2.6]]),
        ("footer.txt", {}, [[1.5, 2.5]]),
        ("quoted.csv", {}, [[1.5, 2.5]]),
        ("label.txt", {"columns": 1}, [[1.5, 2.5]]),
        ("stars_other.txt", {"columns": 1}, [[1.5, 2.5]]),
        ("dakota_results.txt", {"columns": 0}, [[1.5, 2.5]]),
        ("touch.txt", {"width": 8}, [[12.5, 100.25, 13]]),
        ("complex.txt", {}, [[1 + 2j, 3 + 4j]]),
        ("(1e0+2e0j) 3.0-4.5i", {}, [[1 + 2j, 3 - 4.5j]]),
        ("2020-01-15 12:00,1.5\n2020-01-15 13:00,2.5", {"columns": 1}, [[1.5, 2.5]]),
        ("15-11-2020 12:00:00 1.5\n16-11-2020 12:00:00 2.5", {"columns": 2}, [[1.5, 2.5]]),
        ('"a, b",1.5\nc; d,2.5\n"27 ℃, 6 µm, 9",3', {"columns": 1}, [[1.5, 2.5, 3]]),
        ("10-20,1.5\n20-30,2.5", {"columns": 1}, [[1.5, 2.5]]),
        ("well a 1.5\nb 2.5", {"columns": -1}, [[1.5, 2.5]]),
        ("Report\n\nwell;Head;flux\na;1.5;7\nb;2.5;8", {"columns": "head"}, [[1.5, 2.5]]),
        ("# x u\n0 1.5\n1 2.5\nCPU time: 0.3 s", {"columns": "u"}, [[1.5, 2.5]]),
        ("x,u\n0,1\n1,2", {"columns": 1}, [[1, 2]]),
        ("t 0.5\n0 1.5\nt 1.0\n0 1.6", TWICE | {"columns": 1, "shape": 1}, [[1.5], [1.6]]),
        ("1 2\n3 4\n5 6", TWICE | {"shape": 3, "time": 0}, [[1, 2, 3], [4, 5, 6]]),
        ("1 2\n3 4\n5 6\n7 8", TWICE | {"shape": (2, 2)}, [[[1, 2], [3, 4]], [[5, 6], [7, 8]]]),
        ("1 2\n3 4", TWICE | {"fields": ["h", "q"], "shape": 1}, {"h": [[1], [3]], "q": [[2], [4]]}),
        ("1 2\n3\n4 5\n6", {"fields": ["h", "q"]}, {"h": [[1, 2, 3]], "q": [[4, 5, 6]]}),
        ("1\r\r\n2\r\r\n", {}, [[1, 2]]),
        (npy(STATES), {"times": TIMES, "format": "npy", "shape": (2, 4, 5), "order": "F"}, STATES),
        (npy(STATES[:, 0].mT), {"times": TIMES, "format": "npy", "shape": (4, 5), "order": "F"}, STATES[:, 0]),
        (np.arange(6.0).tobytes(), TWICE | {"format": "raw", "time": 1}, [[0, 2, 4], [1, 3, 5]]),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_an_output_gives_the_right_states(output, options, states):
    assert_equal(read(source(output), **options), states)


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("touch_negint.txt", {}, "'12-100-250'.*touch.*width="),
        ("touch.txt", {}, "'12.500100.250'.*touch.*width="),
        ("touch.txt", {"width": 7}, "parts of two. Check width="),
        ("fieldcols.txt", {"fields": ["h", "q"]}, r"Give columns=\[0, 1\]"),
        ("timecols.txt", TWICE | {"columns": [1, 2], "shape": 3}, "time=1 if each time has a column"),
        ("xt.npy", TWICE | {"format": "npy"}, r"shape \(3, 2\).*Give time="),
        ("xt.npy", {}, "Give format='npy'"),
        ("gnuplot.txt", {"columns": 1}, "2 blocks"),
        ("f32.unf", {"format": "fortran"}, "dtype='float32'"),
        ("f32.unf", {"format": "raw"}, "format='fortran'"),
        ("f32.unf", {"format": "fortran", "dtype": ">f4"}, "other byte order.*'<f4'"),
        ("be.raw", {"format": "raw"}, "dtype='>f8'"),
        ("be.raw", {}, "is binary"),
        (np.arange(1, 9, dtype="<i4").tobytes(), {"format": "raw"}, "dtype='<i"),
        (STATES.astype(">f4").tobytes(), {"format": "raw", "dtype": "float32"}, "dtype='>f4'"),
        (sequential(np.ones(1).tobytes(), np.ones(5).tobytes()), {"format": "fortran"}, "looks like a header"),
        (npy(STATES[:, 0]), {"times": TIMES, "format": "npy", "shape": (5, 4)}, r"shape \(4, 5\), but shape is"),
        (npy(np.ones((3, 2))), {"format": "npy", "fields": ["h", "q"]}, "does not have the 2 fields"),
        (npy(np.ones(3)) * 2, {"format": "npy"}, "more after its first array"),
        ("12.5-100 3", {}, "touch"),
        ("10-20 1.5", {"columns": 1}, "touch"),
        ("3\n1.5\n2.5\n3.5", {}, "looks like a header"),
        ("0 1.5\n1 2.5\n\n0 1.6\n1 2.6", {"columns": 1}, "2 blocks"),
        ("nx 2\n0 1.5\n1 2.5", {"columns": 1}, "line 1 has words and numbers in other columns"),
        ("a 1.5\nb 2.5\nTotal 4", {"columns": 1}, "line 3 is a 'Total'"),
        ("a 1.5\nb dry", {"columns": 1}, "line 2 has 'dry'.*missing"),
        ("well 1 1.5\nb 2.5", {"columns": 1}, "line 2 has 2 columns"),
        ("1.5\n2.5\nNA", {}, "line 3 has 'NA'.*missing"),
        ("1.5\n#N/A\n2.5", {}, "line 2 has '#N/A'.*missing"),
        ("1,2,3\n4,5,", {}, "line 2 has ''.*missing"),
        ("1\u202f234.5 2", {}, "marks between thousands"),
        ("1 2 3 4\n" * 3, {"fields": ["h", "q"], "columns": [0, 1, 2, 3], "shape": (3, 2)}, "one column for each"),
        ("10 20\nhead at a, 1.5, m\nhead at b, 2.5, m", {"columns": 1}, "line 2 has words"),
        ("x u\n0 1.5", {"columns": "v"}, "no line with the headings"),
        ("0 1.5 9\n1 2.5 8\n2 3.5 7\n3 4.5 6", {"fields": ["h", "q"]}, "where each field is"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_an_output_that_could_be_misread_is_refused(output, options, message):
    with pytest.raises(tw.TdbCurError, match=message):
        read(source(output), **options)


@pytest.mark.parametrize("values", [STATES, STATES.astype("f4"), np.exp(-(np.arange(26.0) ** 2)), np.full(9, 0.3)])
def test_doubles_are_not_taken_for_another_type(values):
    assert_array_equal(read(values.astype(float).tobytes(), format="raw"), [values.ravel()])


def heads(real, states=STATES):
    """The header and the values of each of MODFLOW's records."""
    return [
        part
        for t, state in zip(TIMES, states, strict=True)
        for number, layer in enumerate(state, 1)
        for part in (
            struct.pack(f"<2i2{real}16s3i", 1, 1, t, t, b"HEAD".rjust(16), 5, 4, number),
            layer.astype(real).tobytes(),
        )
    ]


HEADER = {"steps": "2i4", "in_period": "f8", "total": "f8", "text": "S16", "sizes": "3i4"}


def test_records_with_headers():
    stream, some, shape = b"".join(heads("d")), TIMES[[0, 2]], STATES.shape[1:]
    assert_array_equal(read(stream, TIMES, format="raw", header=52, shape=shape), STATES)
    for data, options in [
        (stream, {"format": "modflow"}),
        (sequential(*heads("f")), {"format": "modflow", "variable": "head"}),
        (stream, {"format": "raw", "header": HEADER, "time": "total", "shape": shape}),
        (sequential(*heads("d")), {"format": "fortran", "header": HEADER, "time": "total", "shape": shape}),
    ]:
        assert_allclose(read(data, some, **options), STATES[[0, 2]], rtol=1e-7)
    with pytest.raises(tw.TdbCurError, match="no state at t = 0.3: its times are 0.1, 0.2, 0.4"):
        read(stream, np.array([0.3]), format="modflow")
    with pytest.raises(tw.TdbCurError, match="not whole records of 44 bytes"):
        read(stream, TIMES, format="raw", header=44, shape=shape)
    dry = b"".join(heads("d", np.where(STATES > 1.9, -1e30, STATES)))
    with pytest.raises(tw.TdbCurError, match="inactive or dry.*missing="):
        read(dry, TIMES, format="modflow")
    assert_array_equal(read(dry, TIMES, format="modflow", missing=0), np.where(STATES > 1.9, 0, STATES))


def netcdf(engine, **encoding):
    """Time is the last axis of h, and q has an empty cell."""
    q = np.where(STATES[:, 1] == STATES[0, 1, 0, 0], np.nan, STATES[:, 1])
    data = {"h": (("y", "x", "time"), np.moveaxis(STATES[:, 0], 0, -1)), "q": (("time", "y", "x"), q)}
    xarray.Dataset(data, {"time": TIMES.astype("f4")}).to_netcdf("made.nc", engine=engine, encoding=encoding)
    return Path("made.nc").read_bytes()


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_is_read_by_name_and_time(engine):
    data = netcdf(engine, q={"dtype": "int16", "scale_factor": 1e-4, "add_offset": 1.0, "_FillValue": -999})
    assert_array_equal(read(data, TIMES[1:], format="netcdf", variable="h"), STATES[1:, 0])
    assert_array_equal(read(data, TIMES + 7, format="netcdf", variable="h", time=-1), STATES[:, 0])
    both = read(data, TIMES, format="netcdf", fields=["h", "q"], missing=STATES[0, 1, 0, 0])
    assert_allclose(np.stack([both["h"], both["q"]], 1), STATES, atol=1e-4)
    for times, options, message in [
        (TIMES, {}, "holds .*h.*Name one in variable="),
        (TIMES, {"variable": "H"}, "no variable 'H'"),
        (TIMES + 7, {"variable": "h"}, "no state at t = 7.1"),
        (TIMES, {"variable": "q"}, "1 of the 60 values of 'q' as missing"),
    ]:
        with pytest.raises(tw.TdbCurError, match=message):
            read(data, times, format="netcdf", **options)


def test_a_netcdf_record_that_was_never_written_is_refused():
    with scipy.io.netcdf_file("made.nc", "w") as file:
        file.createDimension("time", None)
        file.createDimension("x", 2)
        file.createVariable("u", "f", ("time", "x"))[:] = [[1, 2], [9.96921e36] * 2]
    with pytest.raises(tw.TdbCurError, match="a state of 'u' with no values"):
        read(Path("made.nc").read_bytes(), format="netcdf", missing=0, **TWICE)


def test_hdf5_is_read_by_path():
    with h5py.File("made.h5", "w") as file:
        file["out/u"], file["out/clock"] = STATES.astype(">f8"), TIMES
        file.create_dataset("empty", (3, 2), float)
    data = Path("made.h5").read_bytes()
    assert_array_equal(read(data, TIMES, format="hdf5", variable="/out/u"), STATES)
    assert_array_equal(read(data, TIMES[2:], format="hdf5", variable="out/u", time="out/clock"), STATES[2:])
    with pytest.raises(tw.TdbCurError, match="nothing was written"):
        read(data, TIMES, format="hdf5", variable="empty")


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: b"".join(heads("d")), {"format": "modflow"}),
        (lambda: b"".join(heads("d")), {"format": "raw", "header": 52, "shape": (2, 4, 5)}),
        (lambda: sequential(*(state.tobytes() for state in STATES)), {"format": "fortran"}),
        (lambda: npy(STATES), {"format": "npy"}),
        (lambda: netcdf("scipy"), {"format": "netcdf", "variable": "h"}),
        (lambda: netcdf("h5netcdf"), {"format": "netcdf", "variable": "h"}),
    ],
)
def test_a_binary_output_that_is_cut_short_is_refused(make, options):
    data = make()
    assert len(read(data, TIMES, **options)) == 3
    for sixths in range(1, 6):
        with pytest.raises(tw.TdbCurError, match="cat .*data ended with exit code 0, but"):
            read(data[: len(data) * sixths // 6], TIMES, **options)
