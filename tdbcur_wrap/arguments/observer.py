"""What `observe=` asks for: m linear functionals of the state. The values of one over time are a *series*.

>>> observer, layout = make_observer({"q": [2, 0]}), Layout({"h": (2, 2), "q": (3,)})
>>> observer.matrix(layout) @ np.arange(7.0), observer.names(layout)
(array([6., 4.]), ('q[2]', 'q[0]'))
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.markers import marked
from tdbcur_wrap.base.arrays import Array, digest
from tdbcur_wrap.base.values import plain_array
from tdbcur_wrap.errors import InputError, ObservationError, suggest

FORMS = "Give whole flat indices, or a matrix with a row for each series and a column for each cell."


@dataclass(frozen=True, eq=False)
class Observer:
    """Flat indices or a sparse matrix for each field, or under None for the whole state.

    It is checked against a layout only when it is used, as a sealed solver shows its own with the first run.
    """

    parts: dict[str | None, Any]

    @cached_property
    def count(self) -> int:
        return sum(part.shape[0] for part in self.parts.values())

    @cached_property
    def digest(self) -> str:
        arrays: dict[str, Array] = {}
        for i, (name, part) in enumerate(self.parts.items()):
            own = [part] if part.ndim == 1 else [part.data, part.indices.astype(np.int64), part.indptr.astype(np.int64)]
            arrays |= {repr((i, name, j)): each for j, each in enumerate(own)}
        return digest(arrays)

    def matrix(self, layout: Layout) -> Any:
        """Sparse, (m, n)."""
        blocks = []
        for name, part in self.parts.items():
            first, shape = _place(layout, name)
            size, of = math.prod(shape), "the state" if name is None else f"the field {name!r}"
            if part.ndim == 1:
                if len(outside := part[(part < 0) | (part >= size)]):
                    raise ObservationError(
                        f"observe has the index {outside[0]}, which is outside the grid: {of} has shape {shape}. "
                        f"Give flat indices from 0 to {size - 1}."
                    )
                own = np.ones(len(part)), part, np.arange(len(part) + 1)
            elif part.shape[1] == size:
                own = part.data, part.indices, part.indptr
            else:
                cells = part.shape[1] == len(shape) > 1
                raise ObservationError(
                    f"observe is a matrix with {part.shape[1]:,} columns, but {of} has {size:,} cells. "
                    + (
                        f"For a list of cells, give np.ravel_multi_index(np.transpose(cells), {shape})."
                        if cells
                        else FORMS
                    )
                )
            blocks.append(scipy.sparse.csr_array((own[0], own[1] + first, own[2]), (part.shape[0], layout.size)))
        return scipy.sparse.vstack(blocks, format="csr")

    def names(self, layout: Layout) -> tuple[str, ...]:
        """A cell is named by its place, and a row of a matrix by its number."""
        names = []
        for name, part in self.parts.items():
            if part.ndim == 1:
                names += [layout.cell(row) for row in (part + _place(layout, name)[0]).tolist()]
            else:
                names += [f"{name or 'y'}, functional {i}" for i in range(part.shape[0])]
        return tuple(names)

    def require_data_in(self, layout: Layout, states: Array, missing: float | None) -> None:
        """In each of `states` (k, n), as the solver gave them."""
        self.require_data(layout, np.any([marked(layout, each, missing) for each in states], axis=0))

    def require_data(self, layout: Layout, no_data: Array) -> None:
        """Given the cells (n,) that have none."""
        if no_data.any() and (entries := self.matrix(layout).multiply(no_data[None]).tocoo()).count_nonzero():
            series, row = (int(each[np.flatnonzero(entries.data)[0]]) for each in entries.coords)
            raise ObservationError(
                f"Series {series} of observe reads {layout.describe(row)}, which is a cell with no data. "
                "Observe only cells that have a value in every sample."
            )


def make_observer(observe: Any) -> Observer:
    parts = observe if isinstance(observe, Mapping) else {None: observe}
    observer = Observer({name: _part(part) for name, part in parts.items()})
    if not observer.count:
        raise InputError(f"observe is empty. {FORMS}")
    return observer


def _part(given: Any) -> Any:
    if not scipy.sparse.issparse(given):
        given = np.atleast_1d(plain_array("observe", given))
        if given.ndim == 1 and (given.dtype.kind in "iu" or not given.size):
            return given.astype(np.int64)
    if given.dtype.kind == "b":
        raise InputError("observe is a mask. Give np.flatnonzero(mask) for its cells, or a matrix of numbers.")
    if given.ndim == 1 or given.dtype.kind not in "iufc":
        raise InputError(f"observe is {given.dtype} of shape {given.shape}. {FORMS}")
    flat = given.reshape(given.shape[0], math.prod(given.shape[1:]))
    matrix = scipy.sparse.csr_array(flat.astype(complex if given.dtype.kind == "c" else float))
    if not np.isfinite(matrix.data).all():
        raise InputError("observe holds a NaN or an infinity. Give a weight of zero to the cells that are not read.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _place(layout: Layout, name: str | None) -> tuple[int, tuple[int, ...]]:
    """The first row of a field, and its shape."""
    if name in layout.shapes:
        return layout.slices[list(layout.shapes).index(name)].start, layout.shapes[name]
    if name is None:
        return 0, (layout.size,)
    if None in layout.shapes:
        raise ObservationError(
            f"observe names the field {name!r}, but the state is one array. Leave out the dict. {FORMS}"
        )
    fields = [str(each) for each in layout.shapes]
    raise ObservationError(
        f"observe names the field {name!r}, but the state has {', '.join(map(repr, fields))}.{suggest(name, fields)} "
        "Name one of those."
    )
