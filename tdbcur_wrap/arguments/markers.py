"""Find the values that mark cells with no data, such as the inactive cells of a groundwater model.

They are NaN, the number given as `missing`, and numbers that can only be markers. Such a number lies far beyond all the
others in its field, and is either huge and round, as 1e30 is, or negative and all nines, as -999.99 is.

>>> values = np.array([350.0, 1e30, -9999.0, 351.0, -1.0])
>>> marked(Layout({None: (5,)}), values, None).tolist()
[False, True, True, False, False]
"""

import re
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError

# A marker may have passed through single precision.
ROUNDING = 2e-7
# A huge marker is at least the first of these, and the second times any other value; or the third, if those are zero.
HUGE, GAP, HUGE_ALONE = 1e9, 1e6, 1e19
# Above this lie NetCDF's default fill and the largest floats, which are not round.
FILL = 9e36
# The different markers that one field may have, as for inactive cells and for dry ones.
MOST_KINDS = 3


def checked_missing(missing: Any) -> float | None:
    if missing is None:
        return None
    if (
        isinstance(missing, bool)
        or not isinstance(missing, int | float | np.integer | np.floating)
        or np.isinf(missing)
    ):
        raise InputError(
            f"missing is {missing!r:.60}. Give the finite number that marks cells with no data, or np.nan."
        )
    return float(missing)


def marked(layout: Layout, state: Array, missing: float | None) -> Array:
    """Which cells of one sample's `state` (n,) hold a marker."""
    flags = np.isnan(state) | equal(state, missing)
    for rows in layout.slices:
        own, values = flags[rows], state[rows].real
        for _ in range(MOST_KINDS):
            rest = values[~own] if own.any() else values
            if not rest.size or not (found := [v for v in (rest.min(), rest.max()) if _is_marker(float(v), rest)]):
                break
            own |= values == found[0]
    return flags


def equal(values: Array, marker: float | None) -> Array:
    if marker is None:
        return np.zeros(values.shape, bool)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.isnan(values) if np.isnan(marker) else np.abs(values - marker) <= ROUNDING * abs(marker)


def _is_marker(value: float, among: Array) -> bool:
    size = abs(value)
    if HUGE <= size < np.inf and (size > FILL or abs(float(f"{size:.2e}") - size) <= ROUNDING * size):
        others = np.abs(among[np.abs(among) < min(size / 2, FILL)])  # there may be a second marker of this size
        rest = others[others < size / GAP]
        second = len(np.unique(others[others >= size / GAP])) < MOST_KINDS - 1 and size >= HUGE_ALONE
        return bool(rest.size and (len(rest) == len(others) or second) and (rest.any() or size >= HUGE_ALONE))
    if -HUGE < value <= -999 and re.fullmatch(r"-999[9.]*", f"{value:.7g}"):
        rest = among[among != value]
        return bool(rest.size and rest.min() > value / 2)
    return False


class NoData:
    """The cells with no data at each kept time, as whole runs show them.

    Those that hold `missing` have none if any run says so. Any other marker counts only where every run has it.
    """

    def __init__(self, layout: Layout, missing: float | None, first: Array) -> None:
        """`first` is one run, (times, n)."""
        self._missing, self._given = missing, equal(first, missing)
        self._found = np.array([marked(layout, state, missing) for state in first]) & ~self._given
        self._marks, self.differs = first[self._found], False

    @property
    def flags(self) -> Array:
        """(times, n)."""
        return self._given | self._found

    def add(self, runs: Array) -> bool:
        """Take in `runs` (times, n, k). The result is whether that has changed the cells."""
        before = np.count_nonzero(self._given), len(self._marks)
        if len(self._marks):
            values = runs[self._found]
            same = ((values == self._marks[:, None]) | np.isnan(values) & np.isnan(self._marks[:, None])).all(axis=1)
            self._found[self._found], self._marks = same, self._marks[same]
        if self._missing is not None:
            given = equal(runs, self._missing)
            self.differs |= bool((given != self._given[..., None]).any())
            self._given |= given.any(axis=2)
        return before != (np.count_nonzero(self._given), len(self._marks))

    def zeroed(self, runs: Array) -> Array:
        """`runs` (times, n, ...), as the factors hold them."""
        flags = self.flags
        return np.where(flags.reshape(flags.shape + (1,) * (runs.ndim - 2)), 0, runs) if flags.any() else runs

    def layouts(self, given: list[Layout]) -> list[Layout]:
        """Those `given` for each time, with these cells unused too."""
        marks = np.full(self._found.shape, np.nan)
        marks[self._found] = self._marks.real
        return [each.also_without(*own) for each, *own in zip(given, self.flags, marks, strict=True)]


def as_shown(layout: Layout, missing: float | None) -> Layout:
    """A result gives NaN for the marker that the user has named, and keeps any other."""
    marks = layout.marks_by_row[:, 0]
    return layout.without(layout.unused_flags[:, 0], np.where(equal(marks, missing), np.nan, marks))
