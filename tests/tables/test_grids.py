"""GSLIB files as samples, and gridded files that are not samples."""

import numpy as np
import pytest

import tdbcur_wrap as tw
from tests.adapters.legacy.test_no_data import ESRI, GRDECL, GSLIB, SAVED, SGSIM, SURFER
from tests.tables.test_sample_files import assert_values, read  # noqa: F401

FIELDS = np.arange(12).reshape(2, 2, 3) + 0.5


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_gslib_gives_a_sample_for_each_realisation_or_line(read, saved):  # noqa: F811
    assert_values(read(saved(SGSIM)), {saved("value").split()[-1]: FIELDS})
    assert [each.tolist() for each in read(saved(GSLIB)).values()] == [[10, 20, 30], [1.5, 2.5, 3.5]]


def test_gslibs_other_layouts(read):  # noqa: F811
    assert_values(read("k\n2 3 1 1\nk__real0\nk__real1\n1 4\n2 5\n3 7\n"), {"k": np.array([[1, 2, 3], [4, 5, 7]])})
    assert_values(read("\n1 1 1 1\nnu\n0.5\n0.25\n"), {"nu": np.array([0.5, 0.25])})
    assert_values(read(SGSIM.partition("\n")[2].replace("\n", " ! nx ny nz\n", 1)), {"value": FIELDS})
    assert_values(read(SGSIM.replace(".", ",")), {"value": FIELDS})
    with pytest.warns(tw.TdbCurWarning, match="one sample.*'2 1 1 1' on line 2"):
        assert read(GSLIB.replace("\n2\n", "\n2 3 1 1\n"))["head"].shape == (1, 3)
    with pytest.warns(tw.TdbCurWarning, match="head holds -999, which marks a missing value"):
        read(GSLIB.replace("2.5", "-999"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SGSIM[:-5], "11 lines of values.*GSLIB realisations of 6 cells"),
        (SGSIM[: SGSIM.index("6.5")], "6 lines of values"),
        ("Porosity\n1\nvalue\n0.1\n0.2\n", "GSLIB.*Write '1 nx ny nz'"),
        ("grid (2x1x1)\n2\na\nb\n0.1 0.2\n0.3 0.4\n", "GSLIB.*Write '2 nx ny nz'"),
        (ESRI, "is an ESRI ASCII grid"),
        (SURFER, "is a Surfer grid"),
        ("DSAA\n2 2\n0.5 1.5\n0.5 1.5\n1.5 4.5\n1.5 2.5\n3.5 4.5\n", "is a Surfer grid"),
        (GRDECL, "is a GRDECL"),
        ("PORO\n" + "-" * 90 + "\n0.1\n0.2\n/\n", "is a GRDECL"),
    ],
    ids=lambda text: text[:12],
)
def test_what_is_no_table_of_samples_is_named(read, text, message):  # noqa: F811
    with pytest.raises(tw.InputError, match=message):
        read(text)
