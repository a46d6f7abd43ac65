import io
import os
import sys
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import tdbcur_wrap as tw
from tdbcur_wrap.base import memory
from tdbcur_wrap.sampling.samples import make_samples
from tdbcur_wrap.tables import files, header, text
from tests.support.solvers import draws, ring, run

CASES = Path(__file__).parent / "sample_files"
CLEAN = "nu,gain,cells\n0.0025,-1.5,3\n1e-12,20000000.0,4\n"
VALUES = {"nu": np.array([0.0025, 1e-12]), "gain": np.array([-1.5, 2e7]), "cells": np.array([3, 4])}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(contents):
        (tmp_path / "samples.dat").write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return make_samples(tmp_path / "samples.dat").values

    return read


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def assert_values(got, expected):
    assert list(got) == list(expected)
    for name, values in expected.items():
        assert_array_equal(got[name], values, strict=True)


ROWS = [list(VALUES), *zip(*(each.tolist() for each in VALUES.values()), strict=True)]
SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252 title": ("Viscosité, 20 °C\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "quoted decimal commas": '"nu","gain","cells"\n"0,0025","-1,5","3"\n"1e-12","20000000,0","4"\n',
    "title": "Study of 2 samples\n\n" + CLEAN,
    "title with a number, spaces": "Run no 7\n" + CLEAN.replace(",", " "),
    "spreadsheet title": "Samples,,\n,,\n" + CLEAN,
    "comments": "# made 2020-01-01\n" + CLEAN.replace("3\n", "3\n# next\n"),
    "commented header": "# a, b, c\n# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "pandas index": pd.DataFrame(VALUES).to_csv(),
    "pandas index twice read": "Unnamed: 0" + pd.DataFrame(VALUES).to_csv(),
    "pandas print": pd.DataFrame(VALUES).to_string(),
    "fortran": "nu gain cells\n2.5D-3 -.15d+1 +3\n0.1-011 2.0D+7 4",
    "fenced": f"```csv\n{CLEAN}```\n",
    "size above the header": "2 3\n" + CLEAN.replace(",", " "),
    "percent comments": "% by MATLAB\n%" + CLEAN.replace("3\n", "3\n% next\n"),
    "commented units and rule": "# nu gain cells\n# [m2/s] - 1\n# -----\n" + CLEAN[14:].replace(",", " "),
    "Dakota, with no responses": "%eval_id interface nu gain cells f\n1 I 0.0025 -1.5 3\n2 I 1e-12 2e7 4\n",
    "sample commented out": CLEAN + "#0.5,1.5,2\n",
    "some trailing delimiters": CLEAN.replace("3\n", "3,,\n")[:-1] + ",\n",
    "R's named rows": '"nu","gain","cells"\n"dry",0.0025,-1.5,3\n"wet",1e-12,2e+07,4\n',
    "workbook": workbook(Notes=[["read me"]], Design=[["A title"], [], *([None, None, *row] for row in ROWS)]),
    "workbook with two tables": workbook(Old=[["a"], [1]], Samples=ROWS),
    "mat": written(savemat, VALUES, do_compression=True),
    "mat struct": written(savemat, {"p": VALUES}, oned_as="column"),
    "mat struct array": written(savemat, {"p": pd.DataFrame(VALUES).to_records(index=False)}),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "npz": written(np.savez_compressed, **VALUES),
    "structured npy": written(np.save, pd.DataFrame(VALUES).to_records(index=False)),
}


@pytest.mark.parametrize("form", SAME)
def test_gives_the_same_samples_as_a_clean_csv(read, form):
    assert_values(read(SAME[form]), VALUES)


XI = np.array([[0.5, -1.25, 3.0], [2.0, 0.125, 1e-5]])


@pytest.mark.parametrize(
    "contents",
    [
        written(np.save, XI),
        written(np.savez, XI),
        written(np.savetxt, XI, header="2", comments=""),
        written(np.savetxt, XI),
        written(np.savetxt, XI, delimiter=",", header="two draws"),
        pd.DataFrame(XI).to_csv(),
        pd.DataFrame(XI[:, ::-1], columns=["xi[2]", "xi[1]", "xi[0]"]).to_csv(index=False),
    ],
)
def test_an_array_with_no_names_is_xi(read, contents):
    assert_values(read(contents), {"xi": XI})


def test_one_column_words_and_booleans(read):
    assert_values(read("ν\n1.5\n2\n"), {"ν": np.array([1.5, 2])})
    expected = {"wall": np.array(["slip", "no slip"]), "on": np.array([True, False]), "k": np.array([1, 2])}
    assert_values(read("wall,on,k\nslip,TRUE,1\nno slip,false,2\n"), expected)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "holds no numbers"),
        ("nu,gain\n", "holds no numbers"),
        *[
            (f"a,b\n1,2\n3,{bad}\n5,6\n", "line 3: b is")
            for bad in ("", "NaN", "inf", "1e999", "****", "5%", "1_0", "x")
        ],
        ("a,b\n1,\n3,4\n5,6\n", "line 2: b is ''"),
        ("a,b\nNA,NA\n3,4\n5,6\n", "line"),
        ("a,b\n1,2\n#N/A,4\n5,6\n", "line 3: a is '#N/A'"),
        ("a\nNA\n3\n4\n", "line 2: a is 'NA'"),
        ("a\noops\n3\n4\n", "could each be the header"),
        ("a\n1\noops\n3\n4\n", "line 3 needs a number in place of 'oops'"),
        ("a,b\n1,2 m\n3,4 m\n", "line 2: b is '2 m'"),
        ("a,b\n1,2\n3\n5,6\n", "line 3 has 1 cells"),
        ("a,b\n1,2\n3,4\nTotal,6\n", "line 4: a is 'Total'"),
        ("a,a\n1,2\n", "each name once"),
        ("xi[0],xi[2]\n1,2\n", r"from xi\[0\]"),
        ("# a,b\ndry,\nwet,7\n", "line 2 has 1 names"),
        ("a,b\n1,2\n####,4\n", "line 3: a is '####'"),
        ("0.5 true\ntrue false\n", "line 2: column 1 is 'true'"),
        ("1,5\na\nb\n", "line 2 has 1 cells"),
        ("# h t\n# m s\n1.5 2\n", "lines 1 and 2 could each be the header"),
        ("a,b\n0.01,0.9\n0.03,1.2\n0.04,2.1\n", "line 4 is the sum"),
        (pd.DataFrame(VALUES).describe().to_csv(), "line 2: the index is 'count'"),
        ("xi[0],xi[1]\n", "holds no numbers"),
        ("a,b\n1,\n2,\n", "column b is empty"),
        ("a,b\n1,2\na,b\n3,4\n", "line 3.*repeats the header"),
        ("a,b\n-,-\n1,2\n", "line 2.*units"),
        ("a,b\n1,2\nEnd of file\n", "line 3.*a note"),
        ("a,on\n1,true\n2,\n", "line 3: on is ''.*true or false"),
        ("a,b\n1,true\n2,false\nTotal,\n", "line 4.*totals"),
        ("a,b\n1,2\n2,3\n4,1\n7,6\n", "line 5 is the sum"),
        ("c,a\nx,1\ny,2\nSubtotal,3\nz,4\n", "line 4.*totals"),
        ("c,a\nSum,3\nx,1\ny,2\n", "line 2.*totals"),
        ("c,a\nx,1\ny,4\nAverage,2.5\nMax,4\n", "line 4.*statistics"),
        (",a\n0,1\n1,4\n,5\n", "line 4.*totals"),
        ("2\n0.5\n0.25\n", "size of the table"),
        ("3\n0.5 1\n0.25 2\n", "does not give the number of samples"),
        ("# a\n1\n2\n\n# b\n3\n4\n", "line 5 seems to start a second table"),
        ("id,a\n#1,0.5\n#2,0.25\n", "quote a first cell"),
        ("nu,0.1,0.2\namp,1,2\n", "transpose"),
        ("Samples,,\n0.5,1,2\n", "If it is a title"),
        ("a b\n10 0.1 0.2\n20 0.3 0.4\n", "2 names but line 2 has 3 cells"),
        ('c,a\n"dry,1\n"wet,2\n', "line 2 has a quote that is not closed"),
        ("a,b\n1,2\n3,4\0\n", "line 3 has a NUL"),
        ("a\n0.5\n4611686018427387905\n", "line 3.*lose digits"),
        *[(f"a,b\n1,{bad}\n2,{bad}\n", "line 2.*plain number") for bad in ("10m", "$5", "[0.1 0.2]", "1/3", "1+2j")],
        (b"\x1f\x8b\x08", "compressed"),
        (b"\xd0\xcf\x11\xe0", "Excel 97"),
        (workbook(A=ROWS, B=ROWS), r"sheets \['A', 'B'\]"),
        (workbook(A=[*ROWS, [], [1, "#DIV/0!", 3]]), "sheet 'A', row 5: gain is '#DIV/0!'"),
        (workbook(A=[["a"], [1], ["=A2*2"]]), "row 3 has a formula that was never calculated"),
        (written(savemat, VALUES)[:-9], "damaged MATLAB"),
        (written(savemat, {"c": np.array([1, "a"], object)}), "c is not an array of numbers"),
        ("# name: a\n# type: matrix\n# rows: 2\n# columns: 1\n1\n", "a has 1 numbers"),
        ("a,,c\n1,2,3\n", "column 2 has no name"),
        ("a,b\nm,s\n1,2\n", "lines 1 and 2 could each be the header"),
        ("nu\n0,5\n0,25\n", "line 1 has 1 names but line 2 has 2 cells"),
        ("0,5\n0,25\n", "decimal comma"),
        ("0,1,2\n0.5,1.5,2.5\n", "column numbers"),
        ("a;b\n1,5;2.5\n", "one decimal mark"),
        ("a\tb\n1,234\t5\n", "decimals or thousands"),
        ("a;b\n1.234;5\n", "decimals or thousands"),
        (bytes(range(256)), "not text"),
        (written(np.save, XI)[:-5], "damaged"),
        (written(np.savez, **VALUES)[:-30], "damaged"),
        (written(np.save, np.array([{}])), "Python objects"),
        (written(lambda file: zipfile.ZipFile(file, "w").writestr("xl/workbook.xml", "")), "spreadsheet"),
    ],
    ids=lambda each: repr(each[:24]) if isinstance(each, str) else "binary",
)
def test_what_is_wrong_or_ambiguous_is_named(read, contents, message):
    with pytest.raises(tw.TdbCurError, match=message):
        read(contents)


THREE = {"nu": [0.011, 0.012, 0.013], "amp": [0.9, 1.0, 1.1]}
TWO = {"nu": [0.011, 0.012], "amp": [0.9, 1.0]}
RIGHT = {
    "pest_base.csv": {"real_name": ["0", "1", "2", "base"], "hk": [1.5, 2.5, 3.5, 2], "sy": [0.11, 0.12, 0.13, 0.15]},
    "cat_file.csv": {"wind": ["2019_wind.dat", "2020_wind.dat"], "nu": [0.01, 0.02]},
    "newline_in_text.csv": {"case": ["dry year\nsecond try", "wet"], "nu": [0.01, 0.03]},
    "r_table_filtered.txt": THREE | {"nu": [0.011, 0.012, 1e-4]},
    "r_table_one.txt": {"nu": THREE["nu"]},
    **dict.fromkeys(["dakota_prerun.dat", "matlab_pct.dat", "dakota_custom.dat"], THREE),
    "xi_from1.csv": {"xi": [[0.1, 0.2], [0.3, 0.4]]},
    "design.xlsx": {"REAL": [0, 1], "nu": [0.01, 0.02]},
    "seed63.csv": {"seed": [2**62 + 1, 2**62 + 3], "nu": [0.01, 0.02]},
    "zeros.csv": {"member": ["001", "002", "010"], "nu": [0.01, 0.02, 0.03]},
    **dict.fromkeys(["units_hash.txt", "octave2.txt"], TWO),
    "npfloat.csv": TWO | {"nu": [0.01, 0.02]},
}
REFUSED = {
    "ert_null.csv": "line 3: case is 'Null', which marks a missing value",
    "total_row.csv": "line 4: case is 'Total', which marks a row of totals",
    "summary.csv": "line 5: the index is 'mean'",
    "count_line.txt": "line 1 could be a sample, or the size",
    "hash_first.csv": "line 2 could be a comment, or a sample",
}


@pytest.mark.parametrize("name", RIGHT)
def test_what_other_tools_write_is_read(name):
    assert {key: each.tolist() for key, each in make_samples(CASES / name).values.items()} == RIGHT[name]


@pytest.mark.parametrize("name", REFUSED)
def test_a_line_in_doubt_is_refused(name):
    with pytest.raises(tw.TdbCurError, match=REFUSED[name]):
        make_samples(CASES / name)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (CASES / "hash_title.txt", "line 1 reads like a title"),
        (CASES / "transposed.txt", "2 samples of 6 values"),
        (np.ones((2, 500)), "2 samples of 500 values"),
    ],
)
def test_a_likely_mistake_is_warned_of(samples, message):
    with pytest.warns(tw.TdbCurWarning, match=message):
        assert make_samples(samples).count == 2


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        *[(words, words) for words in (["2D", "3D"], ["min", "mean", "max"], ["none", "total", "partial"])],
        *[(words, words) for words in (["2020-01-01", "2020-02-01"], ["007", "12"], ['5" pipe', "64x64"])],
        (['"#1"', '"#2"'], ["#1", "#2"]),
        (["18446744073709551615", "1"], [2**64 - 1, 1]),
        (["100000000000000000000000", "1"], [1e23, 1.0]),
        (["np.int64(3)", "np.int64(4)"], [3, 4]),
    ],
    ids=str,
)
def test_labels_and_whole_numbers_are_kept(read, cells, expected):
    values = read("a,b\n" + "".join(f"{cell},{i + 1}\n" for i, cell in enumerate(cells)))
    assert_array_equal(values["a"], np.array(expected, np.uint64 if 2**64 - 1 in expected else None), strict=True)


def test_both_kinds_of_matlab_file_give_the_same(read, tmp_path):
    five, seven = (make_samples(CASES / name).values for name in ("X.mat", "X73.mat"))
    assert five["X"].shape == (24, 2)
    assert_values(seven, five)

    expected = {
        "g": np.array([9.8, 9.8]),
        "on": np.array([True, False]),
        "w": np.array(["ab", "c"]),
        "z": XI[:, 0] * 1j,
    }
    assert_values(read(written(savemat, expected | {"g": 9.8, "w": expected["w"].astype(object)})), expected)
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:

        def put(name, kind, data):
            file.create_dataset(name, data=data).attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        put("g", "double", [[9.8]])
        put("on", "logical", np.uint8([[1, 0]]))
        words = [put(f"#refs#/{word}", "char", np.uint16([list(word.encode())]).T) for word in ("ab", "c")]
        put("w", "cell", np.array([words], h5py.ref_dtype))
        put("z", "double", expected["z"][None].view([("real", float), ("imag", float)]))
    assert_values(read(b"MATLAB 7.3 MAT-file" + (tmp_path / "new.mat").read_bytes()[19:]), expected)


def test_a_spreadsheet_without_its_library_gets_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(tw.TdbCurError, match=r"pip install 'tdbcur-wrap\[excel\]'"):
        make_samples(CASES / "design.xlsx")


@pytest.mark.parametrize("seed", range(20))
def test_any_table_comes_back_exactly_wherever_its_chunks_end(read, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(text, "CHUNK", int(rng.integers(4, 300)))
    count = rng.integers(2, 40)
    columns = {
        "x": rng.standard_normal(count) * 10.0 ** rng.integers(-30, 30, count),
        "n": rng.integers(-(2**63), 2**63, count) >> rng.integers(0, 63),
        "on": rng.random(count) < 0.5,
        "word": np.array(rng.choice(["a b", 'say "x"', "two\n# lines\n\nmore", "é;,|z"], count).tolist()),
    }
    columns = {name: columns[name] for name in rng.permutation(list(columns)).tolist()}
    delimiter, end = ",;\t|"[seed % 4], ["\n", "\r\n"][seed % 2]
    decimal = "," if delimiter == ";" else "."
    table = pd.DataFrame(columns).to_csv(sep=delimiter, decimal=decimal, lineterminator=end, index=seed % 3 == 0)
    assert_values(read(table.encode(["utf-8", "utf-16", "cp1252"][seed % 3])), columns)


def test_reading_holds_little_more_than_the_arrays(read, monkeypatch):
    monkeypatch.setattr(text, "CHUNK", 2**9)
    monkeypatch.setattr(header, "MOST_LINES", 100)
    contents = b"a,b,c,d\n" + b"1,22,3,4.5\n" * 15_000
    tracemalloc.start()
    try:
        assert read(contents)["d"].sum() == 4.5 * 15_000
        assert tracemalloc.get_traced_memory()[1] < 5 * len(contents)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("start", "repeated", "times", "message"),
    [
        ("a,b\n1,", "x", 40_000, "line 2 has a cell over the limit"),
        ("a,b\n1,", "2", 5_000_000, "line 2 is longer than the limit"),
        ("", "1,", 200_000, "line 1 has more than the limit of 100,000 cells"),
        ("a,b\n1," + "x" * 30_000, "\n1,y", 1000, "cell of 30,000 characters.*120 MB"),
    ],
    ids=["cell", "line", "columns", "padding"],
)
def test_each_limit_is_named(read, start, repeated, times, message):
    with pytest.raises(tw.TdbCurError, match=message):
        read(start + repeated * times)


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_a_table_past_the_ulimit_is_refused_before_it_is_read(read, monkeypatch):
    import resource

    import psutil

    contents, cap = "a\n" + "1\n" * 3_000_000 + "oops\n", psutil.Process().memory_info().vms + 10**7
    memory.memory_limit()
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (cap if kind == resource.RLIMIT_AS else -1, -1))
    with pytest.raises(tw.TdbCurError, match="needs 24 MB of memory"):
        read(contents)


@pytest.mark.parametrize(
    ("own", "limit"), [("0::/jobs/7", "jobs/memory.max"), ("4:memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes")]
)
def test_a_batch_jobs_cgroup_limits_the_memory(tmp_path, monkeypatch, own, limit):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text("123456\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    assert memory._resident_cap.__wrapped__() == 123456


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/fd")
def test_a_pipe_is_read():
    reader, writer = os.pipe()
    with open(reader), open(writer, "w") as file:
        file.write(CLEAN)
        file.close()
        assert_values(make_samples(f"/dev/fd/{reader}").values, VALUES)


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(files, "MOST_TEXT_BYTES", 20)
    with pytest.raises(tw.TdbCurError, match="limit for text.*np.savez"):
        read(CLEAN)


def test_solve_takes_a_path(tmp_path):
    with pytest.raises(tw.TdbCurError, match="Cannot read the samples.*No such file"):
        run(ring(samples=str(tmp_path / "s.csv")))
    pd.DataFrame(draws()).to_csv(tmp_path / "s.csv")
    from_file, direct = (run(ring(samples=samples), rank=4) for samples in (str(tmp_path / "s.csv"), draws()))
    assert_array_equal(from_file.final.to_dense(), direct.final.to_dense())
