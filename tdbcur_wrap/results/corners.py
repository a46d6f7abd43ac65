"""Tell the types of a mesh's cells from their corners alone."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.values import numeric_array
from tdbcur_wrap.errors import InputError

# A cell with no neighbour is a piece of surface if its thickness is under this share of its breadth.
THIN = 0.15


def typed_blocks(points: Array, cells: Any) -> list[tuple[str, Index]]:
    """The cells in their own order, as runs of one type with meshio's name for it. Rows may differ in length."""
    corners, sizes = _flattened(cells, len(points))
    starts = np.append(0, np.cumsum(sizes))
    shared = _shared(points, corners, starts) if sizes.max() > 3 else sizes
    flat, types = bool(np.linalg.matrix_rank(points - points[0]) < 3), {2: "line", 3: "triangle"}
    for size in set(sizes.tolist()) - set(types):
        own = sizes == size
        outlines = points[corners[starts[:-1][own, None] + np.arange(size)]]
        types[size] = _type(outlines - outlines.mean(axis=1, keepdims=True), int(np.median(shared[own])), flat)
    runs = pairwise([0, *(np.flatnonzero(np.diff(sizes)) + 1), len(sizes)])
    return [(types[sizes[i]], corners[starts[i] : starts[j]].reshape(j - i, -1)) for i, j in runs]


def _flattened(cells: Any, count: int) -> tuple[Index, Index]:
    """All the corners, and how many each cell has."""
    listed = isinstance(cells, list | tuple) or getattr(cells, "dtype", None) == np.dtype(object)
    blocks = [numeric_array("The mesh's cells", each) for each in ([[row] for row in cells] if listed else [cells])]
    for block in blocks or [np.empty(0)]:
        if block.ndim != 2 or block.dtype.kind not in "iu" or block.shape[1] < 2 or not len(block):
            raise InputError(
                f"The mesh's cells are {block.dtype} of shape {block.shape[listed:]}. Give the indices of each cell's "
                "corners as one row."
            )
    corners = np.concatenate(blocks, axis=None, dtype=np.intp)
    if corners.min() < 0 or corners.max() >= count:
        raise InputError(
            f"The mesh's cells name the points {corners.min()} to {corners.max()}, of {count:,}. Count them from 0, "
            "and do not pad a short row."
        )
    return corners, np.repeat([block.shape[1] for block in blocks], [len(block) for block in blocks])


def _shared(points: Array, corners: Index, starts: Index) -> Index:
    """The most corners that each cell has in common with another. Points in one place count as one."""
    merged = np.unique(points, axis=0, return_inverse=True)[1].ravel()[corners]
    touches = scipy.sparse.csr_array((np.ones(len(corners), bool), merged, starts), copy=True)
    touches.sum_duplicates()
    counts = touches.astype(np.int16)
    pairs = (counts @ counts.T).tocoo()
    most, others = np.zeros(len(starts) - 1, np.intp), pairs.row != pairs.col
    np.maximum.at(most, pairs.row[others], pairs.data[others])
    return most


def _type(outlines: Array, shared: int, flat: bool) -> str:
    """`outlines` (c, k, 3) are about the cells' centres. Solids meet in faces, and pieces of a surface in edges."""
    size, surface = outlines.shape[1], flat or shared == 2
    if not flat and shared < 2:
        extents = np.linalg.eigvalsh(outlines.mT @ outlines)
        surface = bool(np.mean(extents[:, 0] <= THIN**2 * extents[:, 1]) > 0.5)
    if size == 4:
        return "quad" if surface else "tetra"
    if surface and _turns(outlines) < 1.25:
        return "polygon"
    if size == 8 and not flat and shared != 3:
        return "hexahedron"
    raise InputError(
        f"The mesh's cells with {size} corners are not polygons with their corners in turn, nor hexahedra. Give a "
        "meshio.Mesh, which names their type, such as 'wedge' or 'triangle6'."
    )


def _turns(outlines: Array) -> float:
    """How often a typical outline goes round its centre. A quadratic element's goes twice."""
    following = np.roll(outlines, -1, axis=1)
    angles = np.arctan2(np.linalg.norm(np.cross(outlines, following), axis=-1), (outlines * following).sum(axis=-1))
    return float(np.median(angles.sum(axis=1)) / (2 * np.pi))
