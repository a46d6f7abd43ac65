"""A random field's points, read from a file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tdbcur_wrap as tw
from tdbcur_wrap.inputs.points import read_points

POINTS = np.random.default_rng(0).random((12, 2)).round(3) * [2000, 1000] + 0.125
METRES = np.random.default_rng(0).integers(10, 5000, (120, 2))


def lines(form, points=POINTS):
    return "".join(form.format(x=x, y=y, i=i, odd=7 * i + 3) + "\n" for i, (x, y) in enumerate(points.tolist(), 1))


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "points").write_text(text)
        return read_points(tmp_path / "points")

    return read


@pytest.mark.parametrize(
    "text",
    [
        lines("{x} {y}"),
        "x,y\n" + lines("{x},{y}"),
        "Cell centres\n\nX (m);Y (m)\n" + lines("{x};{y}\n;").replace(".", ","),
        "# x y\n" + lines("{x}\t{y}"),
        "Node,Easting,Northing,well\n" + lines("{odd},{x},{y},w{i}"),
        "cell_y,cell_x,ID\n" + lines("{y},{x},{i}"),
        "Mesh\n3\ncell\nXlocation\nYlocation\n" + lines("{i} {x} {y}"),
        pd.DataFrame(POINTS).to_csv(),
    ],
    ids=lambda text: text[:12],
)
def test_the_coordinates_are_found(read, text):
    assert_array_equal(read(text), POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("{i} {x} {y}"), "columns 2, 3, leaving out column 1"),
        (lines("{x} {y} {i}"), "columns 1, 2, leaving out column 3"),
        ("k,a,b\n" + lines("{i},{x},{y}"), "columns a, b, leaving out k"),
        ("x,y,top\n" + lines("{x},{y},{x}"), "columns x, y, leaving out top"),
    ],
    ids=lambda text: text[:12],
)
def test_a_guess_at_the_columns_is_told(read, text, message):
    with pytest.warns(tw.TdbCurWarning, match=message):
        assert_array_equal(read(text), POINTS)


def test_whole_numbers_may_be_coordinates(read):
    for text in lines("{x},{y}", METRES), lines("{x} {y}", METRES), "x,y\n" + lines("{x},{y}", METRES):
        assert_array_equal(read(text), METRES)
    assert_array_equal(read("x,y\n" + lines("{i},{y}"))[:, 0], np.arange(1, 13))
    assert_array_equal(read("0 0\n0 1\n1 0\n1 1\n"), [[0, 0], [0, 1], [1, 0], [1, 1]])
    with pytest.warns(tw.TdbCurWarning, match="could be one number with a decimal comma"):
        assert_array_equal(read(lines("{x},{y}", METRES[:9])), METRES[:9])
    with pytest.warns(tw.TdbCurWarning, match="columns 1, 2. Name"):
        assert_array_equal(read("0 0\n1 0\n2 0\n3 0\n"), [[0, 0], [1, 0], [2, 0], [3, 0]])
    with pytest.warns(tw.TdbCurWarning, match="columns 1, 2, 3. Name"):
        assert read(lines("{odd} {x} {y}")).shape == (12, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("{x} {y} {x} {y}"), "1 to 3 columns.*Name the coordinates"),
        ("0,05\n0,15\n0,25\n", "a point or one number with a decimal comma"),
        (pd.DataFrame(POINTS).to_csv(index=False), "a point or column numbers"),
        ("x,y\n1.5,2\n3.5,\n", "line 3: y is ''"),
    ],
)
def test_what_holds_no_plain_points_is_refused(read, text, message):
    with pytest.raises(tw.InputError, match=message):
        read(text)


def test_a_field_takes_a_file_of_any_format(tmp_path):
    np.save(tmp_path / "a.npy", POINTS)
    pd.DataFrame(POINTS, columns=["x", "y"]).to_excel(tmp_path / "a.xlsx")
    expected = tw.RandomField(POINTS, length=500)
    for name in "a.npy", "a.xlsx":
        xi = np.ones(expected.terms)
        assert tw.RandomField(str(tmp_path / name), length=500)(xi) == pytest.approx(expected(xi))


@pytest.mark.parametrize("form", ["{x},{y}", "{x} {y}", "well {i};{x};{y}"])
def test_a_footer_is_passed_over(read, form):
    table = "name;x;y\n" * ("well" in form) + lines(form)
    assert_array_equal(read(table + "\n-----\nEND\n"), POINTS)
    with pytest.warns(tw.TdbCurWarning, match="'12 rows exported', and was taken for a footer"):
        assert_array_equal(read(table + "12 rows exported\nby the mesher\n"), POINTS)


def test_a_damaged_last_point_is_no_footer(read):
    with pytest.raises(tw.InputError, match="line 14"):
        read("x,y\n" + lines("{x},{y}") + "3.5,unknown\n")
