"""Fit the rows in corners from other rows, since a grid has too few corners for samples to share a call there.

The sampled columns' results R are known on every row. With q the rows outside corners and a few more beside each
corner, a sample's result y is taken to be R R[q]⁺ y[q] in the corners, just as the method fits every halo.
"""

from dataclasses import dataclass

import numpy as np

from tdbcur_adapters.graph.nodes import Array, Index
from tdbcur_adapters.legacy.kernel import AGREEMENT_POWER, LocalKernel
from tdbcur_adapters.legacy.stitch import NEAR, near_walls, slots_within
from tdbcur_adapters.states import Fields
from tdbcur_kernels.svd import thin_svd

# How much worse the fit may be in the corners than on the rows that it is made from. Less takes more separate calls.
SLACK = 10


@dataclass(frozen=True, eq=False)
class CornerFit:
    """For one call. Values are (k, rows), and errors are measured in each field's size."""

    inner: Index  # q
    weights: Array  # (q, rows)
    basis: Array  # of R[q], orthonormal
    inner_sizes: Array
    sizes: Array

    def residuals(self, known: Array) -> Array:
        """How far each sample's result on q lies from the columns' span."""
        scaled = known / self.inner_sizes
        return np.linalg.norm(scaled - scaled @ self.basis.conj() @ self.basis.T, axis=1)

    def holds(self, got: Array, expected: Array, residuals: Array) -> bool:
        round_off = np.finfo(got.dtype).eps ** AGREEMENT_POWER * np.sqrt(got.size)
        return bool(np.linalg.norm((got - expected) / self.sizes) <= SLACK * np.linalg.norm(residuals) + round_off)


def inner_rows(kernel: LocalKernel, fields: Fields, rows: Index) -> Index | None:
    """q, or None if no row is in a corner. A corner's row is replaced by the nearest one outside it along each axis."""
    grid = kernel.cutter.grid(fields)
    cells, depth = kernel.cutter.cells(fields, rows), NEAR * kernel.reach
    cornered = near_walls(grid, cells, kernel.reach).all(axis=1)
    if not cornered.any():
        return None
    points, inner = np.unravel_index(cells, grid), [rows[~cornered]]
    for axis in np.flatnonzero(slots_within(grid, kernel.reach)):
        steps = points[axis].clip(depth, grid[axis] - 1 - depth) - points[axis]
        inner.append((rows + steps * kernel.cutter.strides(fields, rows, int(axis)))[cornered])
    return np.unique(np.concatenate(inner))


def fit(fields: Fields, known: Index, results: Array, inner: Index, rows: Index) -> CornerFit:
    """`results` (len(known), r) are the columns' on the rows `known`, which are `inner` and `rows` together."""
    field, peaks = np.searchsorted(fields.bounds, known, "right"), np.zeros(len(fields.bounds), results.real.dtype)
    np.maximum.at(peaks, field, abs(results).max(axis=1))
    sizes, q, p = np.where(peaks > 0, peaks, 1)[field], np.searchsorted(known, inner), np.searchsorted(known, rows)
    U, S, Vh = thin_svd(results[q] / sizes[q, None])
    kept = np.finfo(S.dtype).eps * len(S) * S[0] < S
    weights = (results[p] @ Vh[kept].conj().T / S[kept]) @ U[:, kept].conj().T / sizes[q]
    weights[np.isin(rows, inner)] = rows[np.isin(rows, inner), None] == inner
    return CornerFit(inner, weights.T, U[:, kept], sizes[q], sizes[p])
