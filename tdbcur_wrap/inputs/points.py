"""Read a random field's points from a table, and tell its coordinates from its other columns."""

import re
from pathlib import Path

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError, warn
from tdbcur_wrap.tables.cells import LABEL
from tdbcur_wrap.tables.files import read_samples

MOST_AXES = 3
# A word that names an axis, in a heading such as "X (m)", "cell_x", "Ylocation" or "Northing".
AXES = [
    re.compile(rf"(?<![a-z])(?:(?:utm|pos|coord)?{letter}(?:c|m|utm|pos|coord\w*|loc\w*|cent\w*)?|{words})(?![a-z])")
    for letter, words in (
        ("x", "east(?:ing)?|lon(?:g|gitude)?"),
        ("y", "north(?:ing)?|lat(?:itude)?"),
        ("z", "depth|elev(?:ation)?|height|alt(?:itude)?"),
    )
]
COUNTER = re.compile(r"(?:^|[\W_])i?(?:cell|node|point|elem(?:ent)?|vertex|no|nr|num(?:ber)?|\w*id)\W*$|^#$")


def read_points(path: Path) -> Array:
    """(n, d), with the coordinates in the order x, y, z if they have such names, and else in that of their columns."""
    table = read_samples(path, "points")
    arrays = table if isinstance(table, dict) else {"": table}
    if len(arrays) == 1 and (array := next(iter(arrays.values()))).ndim > 2:
        return array
    if len({array.shape[:1] for array in arrays.values()}) != 1 or not all(each.ndim for each in arrays.values()):
        raise InputError(f"The arrays in {path} differ in length. Give each of them one value for each point.")
    columns: dict[str, Array] = {}
    for name, array in arrays.items():
        if array.ndim == 1 and name:
            columns[name] = array
        else:
            columns |= {f"column {i}": each for i, each in enumerate(array.reshape(len(array), -1).T, len(columns) + 1)}
    chosen, in_doubt = _coordinates(columns)
    remedy = "Name the coordinates x, y and z in a header, and remove any other column or name it id."
    if not 1 <= len(chosen) <= MOST_AXES or any(columns[name].dtype.kind not in "iuf" for name in chosen):
        raise InputError(
            f"{path} does not have 1 to {MOST_AXES} columns of numbers that could be a point's coordinates, among "
            f"{', '.join(list(columns)[:12])}. Give each point a line. {remedy}"
        )
    if in_doubt:
        left = ", ".join(name for name in columns if name not in chosen)
        warn(
            f"The coordinates in {path} were taken from the columns {', '.join(chosen).replace('column ', '')}"
            f"{f', leaving out {left}' * bool(left)}. {remedy}"
        )
    return np.column_stack([columns[name] for name in chosen])


def _coordinates(columns: dict[str, Array]) -> tuple[list[str], bool]:
    """The columns that hold them, and whether that is a guess."""
    along = [[name for name in columns if axis.search(name.lower())] for axis in AXES]
    named = list(dict.fromkeys(name for each in along for name in each))
    headed = {name for name in columns if not re.fullmatch(r"column \d+", name)}
    rest = [name for name in columns if name in named or not (name in headed and _is_label(name, columns[name]))]
    if along[0] and along[1]:
        return named, len(named) < len(rest) or max(map(len, along)) > 1
    if len(rest) < 2:
        return rest, len(columns) > 1 and not named
    # Cell numbers are distinct whole numbers, which mostly follow one another. Whole metres seldom do.
    steps = {name: _steps(columns[name]) for name in rest if name not in named}
    chosen = [name for name in rest if steps.get(name) != 1] or rest[1:]
    if 2 * len(set(zip(*(columns[name].tolist() for name in chosen), strict=True))) <= len(columns[chosen[0]]):
        return rest, True  # the others do not tell the points apart
    sparse = steps.get(rest[0]) and any(columns[name].dtype.kind == "f" and (columns[name] % 1).any() for name in rest)
    return chosen, bool(chosen != rest or sparse or headed & set(rest) - set(named))


def _is_label(name: str, values: Array) -> bool:
    whole = values.dtype.kind != "f" or not (values % 1).any()
    return values.dtype.kind == "U" or (whole and bool(LABEL.search(name) or COUNTER.search(name.lower())))


def _steps(values: Array) -> float:
    """The usual step between these values in their order of size, or 0 unless they are distinct whole numbers."""
    if values.dtype.kind not in "iuf" or len(values) < 3 or not np.isfinite(values).all() or (values % 1).any():
        return 0
    steps = np.diff(np.sort(values))
    return float(np.median(steps)) if steps.all() else 0
