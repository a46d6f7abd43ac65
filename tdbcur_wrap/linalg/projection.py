"""Solve A x = b in a basis, from a few rows of the system.

With x = V z and a test space T, the projected system is Tᴴ A V z = Tᴴ b. Here Tᴴ = V⁺ Ā⁻¹ for the mean Ā of some
typical matrices. That makes Tᴴ A V near the identity whatever the symmetry of A and the scale of its rows.

Tᴴ reads every row. It is replaced by weights W on a few rows p, fitted so that W A[p] V ≈ Tᴴ A V for those matrices:

    W A[p] V z = W b[p].

Whatever W is, a solution that lies in the basis is found exactly.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, splu

from tdbcur_kernels.sparse_lu import SparseLU
from tdbcur_wrap.base.arrays import Array, Index

# Rows at first, for each mode and besides; and their growth while the fit misses its accuracy.
ROWS_PER_MODE, SPARE_ROWS, GROWTH = 2, 8, 1.4
# One matrix in this many is left out of the fit, to test it.
HELD_OUT = 5
# The least weight of a mode in the fit. Without one, the last modes of a tight tolerance would be fitted at random.
LEAST_WEIGHT = 1e-2
# Added to the scaled diagonal of Ā, which may be singular: a test space need not be exact.
SHIFT = 1e-13
# Added to the scaled normal equations of the fit, which some rows may leave open.
RIDGE = 1e-14
# In the fit, a row of A V is scaled as if it were at least this share of its terms. One that cancels further is mostly
# round-off, which a weight in inverse proportion would magnify. More gives less weight to sound rows of a fine grid.
CANCELLED = 1e-8
# Entries of A[p] V that are formed at once, for a few modes.
IN_CACHE = 2**16
# The matrices of folded values whose products are kept.
MOST_FOLDED = 64


@dataclass(frozen=True, eq=False)
class Basis:
    """Orthonormal `modes` (n, q) of values over `scale` (n, 1), and the typical `sizes` (q,) of their coefficients."""

    modes: Array
    sizes: Array
    scale: Array

    @cached_property
    def vectors(self) -> Array:
        return self.modes if (self.scale == 1).all() else self.scale * self.modes

    @property
    def size(self) -> float:
        return float(np.hypot.reduce(self.sizes))

    def coefficients(self, values: Array) -> Array:
        return self.modes.conj().T @ (values / self.scale)


class RowMap:
    """A matrix that acts on the values of some rows.

    They come as an array, or *folded*: as (offset, matrix, coefficients), for offset + matrix @ coefficients. The
    product with that matrix is then formed only once.
    """

    def __init__(self, weights: Array) -> None:
        self._weights, self._products = weights, deque[tuple[Array, Array]](maxlen=MOST_FOLDED)

    def __call__(self, values: Any) -> Array:
        if not isinstance(values, tuple):
            values = np.atleast_2d(values)
            return self._weights @ np.broadcast_to(values, (self._weights.shape[1], values.shape[1]))
        offset, matrix, coefficients = values
        product = next((product for each, product in self._products if each is matrix), None)
        if product is None:
            self._products.appendleft((matrix, product := self._weights @ matrix))
        return product @ coefficients + self._weights @ offset if offset.any() else product @ coefficients


def unfolded(values: Any) -> Array:
    return np.asarray(values[0] + values[1] @ values[2] if isinstance(values, tuple) else values)


@dataclass(frozen=True, eq=False)
class Projection:
    """`weights` is (q, len(rows)), and `rows` are sorted."""

    basis: Basis
    rows: Index
    weights: Array

    def system(self, starts: Index, columns: Index) -> "System":
        """For matrices whose `rows` have this pattern, in CSR form."""
        support, places = np.unique(columns, return_inverse=True)
        return System(self.weights, np.array(starts, np.intp), places, self.basis.vectors[support], self.basis.size)


@dataclass(frozen=True, eq=False)
class System:
    """A projection's algebra for one pattern. Matrices come as their `entries` (stored entries, samples).

    `fill` is the basis on the columns that the rows read. `starts` and `columns` are the CSR pattern among those.
    """

    weights: Array
    starts: Index
    columns: Index
    fill: Array
    size: float  # of a typical solution's coefficients

    def __getstate__(self) -> dict[str, Any]:
        """The cached forms are larger, and a worker's processor may want others."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def projected(self, entries: Array) -> Array:
        """W A[p] V, as (q, q, samples)."""
        (q, m), k = self.weights.shape, entries.shape[1]
        dtype, width = np.result_type(entries, self.weights, self.fill), min(max(IN_CACHE // (m * k), 4), q)
        result, room = np.empty((q, q * k), dtype), np.empty(m * width * k, dtype)
        groups = [(entries[places], vectors) for places, vectors in self._groups]
        for start in range(0, q, width):
            stop, first = min(start + width, q), 0
            products = room[: m * (stop - start) * k].reshape(m, -1, k)
            for own, vectors in groups:
                np.matmul(vectors[:, start:stop], own, out=products[first : first + len(own)])
                first += len(own)
            np.matmul(self._ordered, products.reshape(m, -1), out=result[:, start * k : stop * k])
        return result.reshape(q, q, k)

    def applied(self, entries: Array, z: Array) -> Array:
        """A[p] V z, as (rows, samples)."""
        terms = (self.fill @ z).take(self.columns, axis=0).astype(np.result_type(entries, self.fill, z), copy=False)
        terms *= entries
        return np.asarray(self._sums @ terms)

    @cached_property
    def weighted(self) -> RowMap:
        return RowMap(self.weights)

    @cached_property
    def panels(self) -> tuple[Array, Array]:
        """The basis and the weights, as the compiled code takes them."""
        from tdbcur_kernels.elimination import HEIGHT, MODES, panels

        return panels(self.fill[self.columns], MODES), panels(self.weights.T, HEIGHT)

    @cached_property
    def _sums(self) -> Any:
        count = len(self.columns)
        return scipy.sparse.csr_array((np.ones(count), np.arange(count), self.starts), (len(self.starts) - 1, count))

    @cached_property
    def _groups(self) -> list[tuple[Index, Array]]:
        """For the rows of each length: their entries' places (rows, length), and the basis there (rows, q, length)."""
        lengths = np.diff(self.starts)
        places = (self.starts[:-1][lengths == length, None] + np.arange(length) for length in np.unique(lengths))
        return [(each, np.ascontiguousarray(self.fill[self.columns[each]].mT)) for each in places]

    @cached_property
    def _ordered(self) -> Array:
        return self.weights[:, np.argsort(np.diff(self.starts), kind="stable")]


def project(basis: Basis, matrices: Sequence[Any], accuracy: float, magnified: bool = False) -> Projection:
    """Rows are added until the projected matrices that were held out are right to the relative `accuracy`.

    The matrices are sparse or dense. Any that can only be applied, as a `LinearOperator`, have no part in Ā.
    `magnified` fits their variation about the mean as if it were as large as they are: in a wave that is all the error.
    """
    V = basis.vectors
    (size, q), test = V.shape, _test_space(basis, matrices)
    count, rng = ROWS_PER_MODE * q + SPARE_ROWS, np.random.default_rng(0)
    if 2 * count >= size:
        return Projection(basis, np.arange(size), test)
    exact = np.array([test @ (A @ V) for A in matrices])
    emphasis = np.maximum(np.sqrt(basis.sizes / basis.sizes[0]), LEAST_WEIGHT)
    if magnified and not any(isinstance(A, LinearOperator) for A in matrices):
        mean, centre = sum(matrices[1:], matrices[0]) / len(matrices), exact.mean(axis=0)
        spread = np.linalg.norm((exact - centre) * emphasis**2) / np.linalg.norm(exact * emphasis**2)
        gain = 1 / np.clip(spread, 1e-6, 1)
        matrices, exact = [mean + gain * (A - mean) for A in matrices], centre + gain * (exact - centre)
    held = np.arange(len(matrices)) % HELD_OUT == HELD_OUT - 1
    held = held if held.any() else ~held
    importance, pivots = np.linalg.norm(test, axis=0)[:, None], Pivots(size)
    while 2 * count < size:
        rows = np.sort(pivots.add(importance * _sketch(matrices, V, emphasis, count - pivots.count, rng)))
        known = np.array([A[rows] @ V if not isinstance(A, LinearOperator) else (A @ V)[rows] for A in matrices])
        least = CANCELLED * _terms(matrices, rows, V * emphasis)
        trial = _fitted(known[~held | held.all()], exact[~held | held.all()], emphasis, least)
        errors = np.linalg.norm(trial @ known[held] - exact[held], axis=(1, 2))
        close = np.mean((errors / np.maximum(np.linalg.norm(exact[held], axis=(1, 2)), 1e-300)) ** 2) <= accuracy**2
        count = int(GROWTH * count)
        if close or count > q * len(matrices) / 2:  # any more weights would be left open by the matrices
            return Projection(basis, rows, _fitted(known, exact, emphasis, least))
    return Projection(basis, np.arange(size), test)


def factor_entries(matrices: Sequence[Any]) -> int:
    """In the LU factors of a matrix with the pattern of the first, or in a dense one if that is only an operator."""
    first: Any = matrices[0]
    size, sparse = first.shape[0], bool(scipy.sparse.issparse(matrices[0]))
    if not sparse:
        return int(size**2)
    pattern = abs(first)
    return int(splu((pattern + (1 + pattern.sum()) * scipy.sparse.eye_array(size)).astype(float).tocsc()).nnz)


def pivot_rows(columns: Array) -> Index:
    """The pivots of an LU factorisation: the DEIM rows of the columns' span, at the speed of a matrix product."""
    return Pivots(len(columns)).add(columns)


class Pivots:
    """`pivot_rows` of columns that arrive in blocks. No block is eliminated twice."""

    def __init__(self, size: int) -> None:
        self._order, self.count = np.arange(size), 0
        self._factors: list[tuple[int, Array]] = []  # each block's first pivot, and its L from there down

    def add(self, columns: Array) -> Index:
        """The pivots so far."""
        rest = columns.T.take(self._order, axis=1).T
        for _, L in self._factors:
            width = L.shape[1]
            upper = scipy.linalg.solve_triangular(
                L[:width], rest[:width], lower=True, unit_diagonal=True, check_finite=False
            )
            rest = rest[width:] - (upper.T @ L[width:].T).T
        factorise: Any = scipy.linalg.get_lapack_funcs("getrf", (rest,))
        (factors, swaps, _), order = factorise(rest, overwrite_a=True), np.arange(len(rest))
        for i, j in enumerate(swaps.tolist()):
            order[i], order[j] = order[j], order[i]
        moved = np.flatnonzero(order != np.arange(len(order)))
        for first, rows in [(0, self._order), *self._factors]:
            rows[self.count - first + moved] = rows[self.count - first + order[moved]]
        self._factors.append((self.count, factors))
        self.count += len(swaps)
        return self._order[: self.count].copy()


def _test_space(basis: Basis, matrices: Sequence[Any]) -> Array:
    """Tᴴ, (q, n). With no matrix to factorise it is V⁺, which is Galerkin's choice."""
    dual = basis.modes / basis.scale
    formed = [scipy.sparse.csr_array(A) for A in matrices if not isinstance(A, LinearOperator)]
    if not formed:
        return dual.conj().T
    mean = (sum(formed[1:], formed[0]) / len(formed)).multiply(basis.scale.T).astype(np.result_type(dual, formed[0]))
    sizes = abs(mean).sum(axis=1).reshape(-1, 1)
    sizes[sizes == 0] = 1
    scaled = mean.multiply(1 / sizes) + SHIFT * scipy.sparse.eye_array(len(sizes))
    try:
        return (SparseLU(scaled.conj().T.tocsc()).solve(basis.modes) / sizes).conj().T.astype(scaled.dtype, copy=False)
    except RuntimeError:
        return dual.conj().T


def _sketch(matrices: Sequence[Any], V: Array, emphasis: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` typical residuals: a matrix times a random vector in the basis."""
    vectors = (emphasis[:, None] * rng.standard_normal((len(emphasis), count))).T @ V.T
    shares = np.array_split(np.arange(count), len(matrices))
    parts = [
        (matrices[i] @ vectors[own].T).T
        for i, own in zip(rng.permutation(len(matrices)), shares, strict=True)
        if len(own)
    ]
    return np.vstack(parts).T  # by columns, as the elimination takes them


def _terms(matrices: Sequence[Any], rows: Index, V: Array) -> Array:
    """The norms that these `rows` of A V would have if nothing cancelled, for the first A whose entries are known."""
    first = next((A for A in matrices if not isinstance(A, LinearOperator)), None)
    return np.zeros(len(rows)) if first is None else np.linalg.norm(abs(first[rows]) @ np.abs(V), axis=1)


def _fitted(known: Array, exact: Array, emphasis: Array, least: Array) -> Array:
    """The W that best turns each of `known` (matrices, rows, q) into that of `exact` (matrices, q, q).

    Each row is scaled by its size, or by its own of the `least` if that is more.
    """
    left, right = (np.concatenate((each * emphasis).mT) for each in (known, exact))
    sizes = np.maximum(np.linalg.norm(left, axis=0), np.sqrt(len(known)) * least)
    sizes[sizes == 0] = np.inf
    left /= sizes
    gram = left.conj().T @ left + RIDGE * np.eye(len(sizes))
    return np.linalg.solve(gram, left.conj().T @ right).T / sizes
