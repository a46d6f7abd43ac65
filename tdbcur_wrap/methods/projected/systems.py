"""Solve the projected systems of a block of samples: linear ones from their entries, and others by Newton's method.

Both keep each sample's *row_residual*: its squared residual on the rows, each weighted by its effect on the solution.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.batched import Factorised, inverted, times_each
from tdbcur_wrap.linalg.newton import Residual, newton
from tdbcur_wrap.linalg.projection import Projection, System, unfolded
from tdbcur_wrap.linalg.sparsity import Sparsity, colouring
from tdbcur_wrap.models.caller import Patch
from tdbcur_wrap.models.meter import Meter
from tdbcur_wrap.models.model import Model

# A linear solve's residual is taken at the first call, the last, and about one in this many: it costs several solves.
RESIDUAL_STRIDE = 8
# A Jacobian by colours is dropped if it misses a difference along one direction by this share.
MISTRUSTED = 0.1


class LinearSolves:
    """The `solve` that a solver's `reduce_solves` is given. A matrix is factorised again only if it has changed."""

    def __init__(self, count: int, meter: Meter, *, compiled: bool) -> None:
        self._count, self._meter, self._compiled = count, meter, compiled
        self._factorised: dict[System, tuple[Array, Factorised]] = {}
        self.row_residual, self._measured, self._calls = np.zeros(count), False, 0
        self._iterates: dict[int, list[Any]] = {}

    @contextmanager
    def call(self, calls_left: int) -> Iterator[None]:
        """Where an iteration has converged, its last unknown is a tiny correction, or is near the one before."""
        self._calls += 1
        self._measured = (
            calls_left % RESIDUAL_STRIDE == 0 and self._calls > min(calls_left, RESIDUAL_STRIDE // 2)
        ) or not self._factorised
        yield
        for size, *_, before, last in self._iterates.values():
            self.row_residual += np.minimum(
                *(np.linalg.norm(each / size, axis=0) ** 2 for each in (last, last - before))
            )
        self._iterates.clear()

    def __call__(self, system: System, entries: Array, rhs: Any, iterated: bool = False) -> Array:
        """The coefficients (q, k). `entries` and `rhs` have a column for each sample, or one for all.

        `rhs` may be folded, as `RowMap` takes it.
        """
        last = self._factorised.get(system)
        if last is None or not (last[0] is entries or _same(last[0], entries)):
            last = self._factorised[system] = entries, Factorised(system, entries, compiled=self._compiled)
            self._meter.factorisations += entries.shape[1]
        z = last[1].solve(widened(system.weighted(rhs), self._count))
        if iterated:
            self._iterates.setdefault(id(system.weights), [system.size, 0 * z]).append(z)
        if self._measured:
            self.row_residual += weighted_squares(
                system.weights, system.applied(entries, z) - unfolded(rhs), system.size
            )
        return z


def widened(values: Array, count: int) -> Array:
    """With a column for each of `count` samples, if it has one for all."""
    return values if values.shape[1] == count else np.repeat(values, count, axis=1)


def _same(first: Array, second: Array) -> bool:
    return np.array_equal(first[:, 0], second[:, 0]) and np.array_equal(first, second)


def weighted_squares(weights: Array, residuals: Array, size: float) -> Array:
    terms = np.abs(residuals) * (np.linalg.norm(weights, axis=0)[:, None] / size)
    return np.einsum("ij,ij->j", terms, terms)


@dataclass(frozen=True, eq=False)
class Equations:
    """The rows of a system that is known by its residual alone. `fill` is the basis on their support.

    Where the Jacobian is sparse, `places` locates each of its entries: by its row, and its column on the support.
    """

    weights: Array
    fill: Array
    dtype: np.dtype[Any]
    size: float
    tolerance: float
    nudges: Array
    sparse: tuple[System, tuple[Index, Index], Index] | None  # with `places`, and the colours of the support

    def filled(self, z: Array) -> Array:
        return (self.fill @ z).astype(self.dtype, copy=False)


def equations(projection: Projection, patch: Patch, sparsity: Sparsity, model: Model, tolerance: float) -> Equations:
    basis, sparse = projection.basis, None
    peaks = model.layout.peaks(basis.vectors[:, :3] * basis.sizes[:3])
    nudges = np.sqrt(np.finfo(model.dtype).eps) * model.layout.spread(np.where(peaks > 0, peaks, 1))[patch.support]
    if sparsity.pattern is not None and not patch.guidance:
        pattern = sparsity.pattern[patch.rows][:, patch.support]
        colours = colouring(pattern)
        if colours.max() < len(basis.sizes):
            sparse = projection.system(pattern.indptr, patch.support[pattern.indices]), pattern.nonzero(), colours
    fill = basis.vectors[patch.support]
    return Equations(projection.weights, fill, model.dtype, basis.size, tolerance, nudges, sparse)


class ProjectedJacobians:
    """At first every sample has the identity, which the projection makes near its own. That needs only residuals."""

    def __init__(self, equations: Equations, count: int, meter: Meter) -> None:
        self._equations, self._count, self._meter = equations, count, meter
        self._inverses: Array | None = None
        self._function: Callable[[Array, Index], Array]
        self.row_residual = np.zeros(count)

    def newton(self, function: Callable[[Array, Index], Array], guess: Array) -> Array:
        """`function` gives the residual on the rows, from the unknown on their support."""
        own, self._function = self._equations, function
        noise = max(own.tolerance, float(np.finfo(own.dtype).eps) ** 0.45)
        z, residuals = newton(lambda z, which: function(own.filled(z), which), guess, self, own.tolerance, noise)
        self.row_residual += weighted_squares(own.weights, residuals, own.size)
        return z

    def solve(self, residuals: Array, which: Index) -> Array:
        projected = self._equations.weights @ residuals
        if self._inverses is None:
            return projected
        return times_each(self._inverses if len(which) == self._count else self._inverses[which], projected)

    def sizes(self, corrections: Array, x: Array) -> Array:
        scale = np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny ** 0.5)
        return np.linalg.norm(corrections / scale, axis=0)

    def renew(self, residual: Residual, x: Array, which: Index) -> None:
        own, q = self._equations, len(x)
        base, length = residual(x, which).copy(), np.sqrt(np.finfo(own.dtype).eps) * np.linalg.norm(x, axis=0)
        length = np.where(length > 0, length, np.sqrt(np.finfo(own.dtype).eps) * own.size)

        def along(direction: Array, some: Index) -> Array:
            moved = residual(x[:, some] + direction[:, None] * length[some], which[some])
            return own.weights @ (moved - base[:, some]) / length[some]

        matrices, doubtful = np.empty((len(which), q, q), np.result_type(x, own.weights)), np.arange(len(which))
        if own.sparse:
            matrices[:] = self._by_colours(own.filled(x), base, which).transpose(2, 0, 1)
            direction = np.full(q, q**-0.5)
            seen = along(direction, doubtful).T
            gaps = np.linalg.norm(matrices @ direction - seen, axis=1)
            doubtful = np.flatnonzero(~(gaps <= MISTRUSTED * np.linalg.norm(seen, axis=1)))
        if doubtful.size:
            matrices[doubtful] = np.array([along(direction, doubtful) for direction in np.eye(q)]).transpose(2, 1, 0)
        if self._inverses is None:
            self._inverses = np.tile(np.eye(q, dtype=matrices.dtype), (self._count, 1, 1))
        self._inverses[which] = inverted(matrices)
        self._meter.factorisations += len(which)

    def _by_colours(self, x: Array, base: Array, which: Index) -> Array:
        own = self._equations
        assert own.sparse
        system, (rows, columns), colours = own.sparse
        entries = np.empty((len(rows), len(which)), base.dtype)
        for colour in range(colours.max() + 1):
            changes = self._function((x + own.nudges * (colours == colour)[:, None]).astype(own.dtype), which) - base
            mine = colours[columns] == colour
            entries[mine] = changes[rows[mine]] / own.nudges[columns[mine]]
        return system.projected(entries)
