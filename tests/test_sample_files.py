import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from solvers import draws, ring, run

import tdbcur_wrap as tw
from tdbcur_wrap.inputs import files
from tdbcur_wrap.inputs.samples import make_samples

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


def assert_values(got, expected):
    assert list(got) == list(expected)
    for name, values in expected.items():
        assert_array_equal(got[name], values, strict=True)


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
        ("a\n1\noops\n3\n4\n", "line 3: a is 'oops'"),
        ("a,b\n1,2 m\n3,4 m\n", "line 2: b is '2 m'"),
        ("a,b\n1,2\n3\n5,6\n", "line 3 has 1 cells"),
        ("a,b\n1,2\n3,4\nTotal,6\n", "line 4: a is 'Total'"),
        ("a,a\n1,2\n", "each name once"),
        ("xi[1],xi[2]\n1,2\n", r"from xi\[0\]"),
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
)
def test_what_is_wrong_or_ambiguous_is_named(read, contents, message):
    with pytest.raises(tw.TdbCurError, match=message):
        read(contents)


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
