"""How a state's shape or fields map to rows: C order, field after field.

>>> layout = Layout({"h": (2, 2), "q": (3,)})
>>> layout.size, layout.describe(5)
(7, 'row 5 (q[1])')
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.values import numeric_array, state_dtype
from tdbcur_wrap.errors import InputError


class FortranShape(tuple[int, ...]):
    """The shape of an array that the user keeps in Fortran order. Its rows are numbered in C order all the same."""

    order = "F"


@dataclass(frozen=True)
class Layout:
    """`shapes` gives each field's shape. A plain array is one field, named None.

    The rows `unused` have no data, and are zero in the factors. They hold the `marks`, or NaN if there are none.
    """

    shapes: dict[str | None, tuple[int, ...]]
    unused: tuple[int, ...] = ()
    marks: tuple[float, ...] = ()

    @cached_property
    def unused_flags(self) -> Array:
        """(n, 1)."""
        return np.isin(np.arange(self.size), self.unused)[:, None]

    @cached_property
    def marks_by_row(self) -> Array:
        """(n, 1), with zero in the rows that are used."""
        marks = np.zeros((self.size, 1))
        marks[list(self.unused), 0] = self.marks or np.nan
        return marks

    def without(self, flags: Array, marks: Array | None = None) -> "Layout":
        """With those rows unused for which `flags` (n,) is true. They hold their own of the `marks` (n,)."""
        rows = np.flatnonzero(flags)
        own = np.empty(0) if marks is None or np.isnan(marks[rows]).all() else marks[rows].real.astype(float)
        return Layout(self.shapes, tuple(rows.tolist()), tuple(own.tolist()))

    def also_without(self, flags: Array, marks: Array) -> "Layout":
        before = self.unused_flags[:, 0]
        return self.without(before | flags, np.where(before, self.marks_by_row[:, 0], marks))

    def blanked(self, values: Array, rows: Any = slice(None)) -> Array:
        """`values` (..., rows), with NaN in the unused rows that hold it."""
        return np.where(np.isnan(self.marks_by_row[rows, 0]), np.nan, values) if self.unused else values

    def restored(self, columns: Array, rows: Any = slice(None)) -> Array:
        """The factors' `columns` (rows, k), with the numbers that mark unused rows put back."""
        if not self.marks:
            return columns
        marks = np.nan_to_num(self.marks_by_row[rows]).astype(columns.dtype)
        return np.where(self.unused_flags[rows], marks, columns)

    @cached_property
    def slices(self) -> list[slice]:
        ends = accumulate(map(math.prod, self.shapes.values()), initial=0)
        return [slice(start, end) for start, end in pairwise(ends)]

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    def unflatten(self, values: Array) -> Any:
        """`values` (..., n) as an array or a dict of fields, with the same leading axes."""
        values = self.blanked(values)
        fields = {
            name: values[..., rows].reshape(values.shape[:-1] + shape)
            for (name, shape), rows in zip(self.shapes.items(), self.slices, strict=True)
        }
        return fields.get(None, fields)

    def flatten(self, what: str, state: Any) -> Array:
        """One sample's state as (n,). It must have this layout, though its fields may be in any order."""
        fields = _fields(what, state)
        shapes = {name: field.shape for name, field in fields.items()}
        if shapes != self.shapes:
            raise InputError(
                f"{what} has shape {shapes.get(None, shapes)}, but the first sample's has "
                f"{self.shapes.get(None, self.shapes)}. Give every sample the same."
            )
        parts = [fields[name].ravel() for name in self.shapes]
        return np.concatenate(parts, dtype=state_dtype(*parts))

    def stacked(self, levels: int) -> "Layout":
        """The layout of this state above those of the steps before."""
        shapes = dict(self.shapes)
        for i in range(1, levels):
            shapes.update({f"{name or 'y'}, {i} back": shape for name, shape in self.shapes.items()})
        return Layout(shapes) if levels > 1 else self

    def describe(self, row: int) -> str:
        plain = row >= self.size or len(self.shapes.get(None, (0, 0))) <= 1
        return f"row {row}" if plain else f"row {row} ({self.cell(row)})"

    def cell(self, row: int) -> str:
        fields = zip(self.shapes.items(), self.slices, strict=True)
        (name, shape), rows = next(each for each in fields if row < each[1].stop)
        return f"{name or 'y'}[{', '.join(str(i) for i in np.unravel_index(row - rows.start, shape))}]"

    def spread(self, per_field: Array) -> Array:
        """One value for each field, repeated over its rows: (n, 1)."""
        return np.repeat(per_field, [rows.stop - rows.start for rows in self.slices])[:, None]

    def peaks(self, columns: Array) -> Array:
        """Each field's largest magnitude in `columns` (n, k)."""
        parts = [np.abs(columns[rows]) if columns.dtype.kind == "c" else columns[rows] for rows in self.slices]
        return np.array([np.maximum(part.max(initial=0), -part.min(initial=0)) for part in parts])

    def norms(self, columns: Array) -> Array:
        """The norm of each field of each of `columns` (n, k): (fields, k), free of overflow."""
        if columns.dtype == np.float64:
            with np.errstate(all="ignore"):
                squares = np.array([np.einsum("ij,ij->j", columns[rows], columns[rows]) for rows in self.slices])
            if all(1e-150 < each < 1e150 for each in squares.max(axis=1, initial=0)):
                return np.sqrt(squares)  # in one pass
        peaks = np.maximum(self.peaks(columns).astype(float), np.finfo(float).tiny)
        pairs = zip(self.slices, peaks, strict=True)
        return np.array([peak * np.linalg.norm(columns[rows] / peak, axis=0) for rows, peak in pairs])

    def scale(self, columns: Array) -> Array:
        """(n, 1) powers of two, so free of round-off, that bring the fields of `columns` to a like norm.

        A field that is zero gets a scale of zero, which keeps it clear of the other fields' round-off.
        """
        precision = np.finfo(columns.dtype)
        if len(self.shapes) == 1:
            return np.ones((self.size, 1), precision.dtype)
        norms = self.norms(columns).max(axis=1)
        exponents = np.clip(np.frexp(norms)[1], precision.minexp // 2, precision.maxexp // 2)
        return self.spread(np.ldexp(np.sign(norms), exponents).astype(precision.dtype))


def layout_of(what: str, state: Any) -> Layout:
    fields = _fields(what, state).items()
    return Layout({name: FortranShape(each.shape) if np.isfortran(each) else each.shape for name, each in fields})


def _fields(what: str, state: Any) -> dict[str | None, Array]:
    fields: dict[str | None, Array]
    if not isinstance(state, Mapping):
        fields = {None: numeric_array(what, state)}
    elif all(isinstance(name, str) for name in state):
        fields = {name: numeric_array(f"Field {name!r} of {what}", field) for name, field in state.items()}
    else:
        raise InputError(f"The fields of {what} are {list(state)}. Name each with a string.")
    if not fields or any(field.size == 0 for field in fields.values()):
        raise InputError(f"{what} is empty, or has an empty field. Give each at least one unknown.")
    return fields
