"""What the finite volumes of any mesh need from it, as plain arrays. The last axis is over cells or faces."""

from dataclasses import dataclass
from typing import Any

import fipy
import numpy as np
import scipy.sparse

from tdbcur_wrap import InputError


class Untranslated(InputError):
    """Only FiPy itself can assemble the equation."""


def plain(value: Any) -> Any:
    """A copy of the present value, with no mask."""
    value = value.value if isinstance(value, fipy.Variable) else value
    if isinstance(value, fipy.PhysicalField):
        raise Untranslated("a quantity with units")
    return np.array(np.ma.filled(value, 0))


@dataclass(frozen=True, eq=False)
class CellsAndFaces:
    """Face f lies between the cells `first[f]` and `second[f]`, which are the same on the boundary."""

    cells: int
    faces: int
    first: Any
    second: Any
    interior: Any  # the indices of those faces
    exterior: Any  # a mask
    volumes: Any
    distances: Any  # between the two cells' centres
    ratios: Any  # the share of that distance on the first cell's side
    areas: Any
    normals: Any  # out of the first cell
    area_vectors: Any
    outflow: Any  # the sparse matrix that sums a flux over each cell's faces

    def divergence(self, flux: Any) -> Any:
        """Of a `flux` that is already multiplied by the faces' areas."""
        sums = (self.outflow @ flux.reshape(-1, self.faces).T).T
        return sums.reshape(*flux.shape[:-1], self.cells) / self.volumes

    def arithmetic(self, values: Any) -> Any:
        first, second = values[..., self.first], values[..., self.second]
        return first + (second - first) * self.ratios

    def harmonic(self, values: Any) -> Any:
        product, mean = values[..., self.first] * values[..., self.second], self.arithmetic(values)
        defined = (np.abs(mean) > 1e-20) & (product >= 0)  # FiPy's own cut-off
        return np.where(defined, product, 0.0) / np.where(defined, mean, 1.0)

    def minmod(self, values: Any) -> Any:
        first, second = values[..., self.first], values[..., self.second]
        return np.maximum(np.minimum(first, second), 0.0) + np.minimum(np.maximum(first, second), 0.0)


def geometry_of(mesh: Any) -> CellsAndFaces:
    faces, signs = np.broadcast_arrays(plain(mesh.cellFaceIDs), plain(mesh._cellToFaceOrientations))
    slot, cell = np.nonzero(~np.ma.getmaskarray(mesh.cellFaceIDs))
    first, second = (plain(each).astype(np.intp) for each in mesh._adjacentCellIDs)
    shape = mesh.numberOfCells, mesh.numberOfFaces
    return CellsAndFaces(
        cells=shape[0],
        faces=shape[1],
        first=first,
        second=second,
        interior=np.flatnonzero(plain(mesh.interiorFaces)),
        exterior=plain(mesh.exteriorFaces),
        volumes=plain(mesh.cellVolumes),
        distances=plain(mesh._cellDistances),
        ratios=plain(mesh._faceToCellDistanceRatio),
        areas=plain(mesh._faceAreas),
        normals=plain(mesh._orientedFaceNormals),
        area_vectors=plain(mesh._orientedAreaProjections),
        outflow=scipy.sparse.csr_array((signs[slot, cell].astype(float), (cell, faces[slot, cell])), shape),
    )
