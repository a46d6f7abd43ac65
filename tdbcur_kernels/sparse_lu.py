"""Sparse LU factors, in an order of elimination that is found once for each pattern.

>>> A = scipy.sparse.csr_array([[2.0, 1.0], [0.0, 4.0]])
>>> SparseLU(A).solve(np.array([3.0, 4.0])).tolist()
[1.0, 1.0]
"""

from collections import deque
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import spilu, splu

Array = NDArray[Any]
Index = NDArray[np.intp]

# A diagonal entry serves as the pivot if it is this share of its column's largest. More is steadier, and fills in more.
THRESHOLD = 0.1
# SuperLU's supernodes and panels are this wide. Its own defaults suit denser factors than those of a mesh.
WIDTH = 4
# The patterns whose orderings are kept.
PATTERNS = 8


class Ordering:
    """For the CSR or CSC matrices that are stored as `like` is."""

    def __init__(self, like: Any) -> None:
        self._places = type(like)((np.arange(1, like.nnz + 1), like.indices.copy(), like.indptr.copy()), like.shape)
        self._permuted: dict[bool, tuple[Index, Any]] = {}

    def suits(self, A: Any) -> bool:
        return same_pattern(A, self._places)

    def is_diagonal_enough(self, entries: Array) -> bool:
        """Whether the pivots are likely to stay on the diagonal. An ordering of A + Aᵀ then has half the fill."""
        if not self._diagonal.all():
            return False
        sizes, columns = np.abs(entries), self._columns
        largest = np.maximum.reduceat(sizes[columns.data - 1], columns.indptr[:-1])
        return bool((sizes[self._diagonal - 1] >= THRESHOLD * largest).all())

    def permuted(self, entries: Array, symmetric: bool) -> tuple[Index, Any]:
        """The order of both the rows and the columns, and the CSC matrix in that order."""
        if symmetric not in self._permuted:
            size, ones = self._places.shape[0], self._columns.astype(bool).astype(float)
            dominant = (ones + 2 * size * scipy.sparse.eye_array(size)).tocsc()
            how: Any = {
                "permc_spec": "MMD_AT_PLUS_A" if symmetric else "COLAMD",
                "options": {"SymmetricMode": symmetric},
            }
            order = np.argsort(spilu(dominant, 1.0, 1, **how).perm_c)  # SciPy gives an ordering only with some factors
            self._permuted[symmetric] = order, self._columns[order][:, order].sorted_indices()
        order, places = self._permuted[symmetric]
        return order, scipy.sparse.csc_array((entries[places.data - 1], places.indices, places.indptr), places.shape)

    @cached_property
    def _columns(self) -> Any:
        return self._places.tocsc()

    @cached_property
    def _diagonal(self) -> Index:
        return self._places.diagonal()


_orderings = deque[Ordering](maxlen=PATTERNS)


class SparseLU:
    """Of a CSR or CSC matrix with no repeated entry. A singular one raises `RuntimeError`."""

    def __init__(self, A: Any) -> None:
        if not (ordering := next((each for each in list(_orderings) if each.suits(A)), None)):
            _orderings.appendleft(ordering := Ordering(A))
        entries = A.data.astype(np.result_type(A.dtype, float), copy=False)
        self._order, permuted = ordering.permuted(entries, symmetric := ordering.is_diagonal_enough(entries))
        threshold, self._dtype = THRESHOLD if symmetric else 1.0, entries.dtype
        self._factors: Any = splu(permuted, "NATURAL", threshold, WIDTH, WIDTH, {"SymmetricMode": symmetric})

    def solve(self, b: Array) -> Array:
        if b.dtype.kind == "c" != self._dtype.kind:
            return self.solve(b.real) + 1j * self.solve(b.imag)
        x = np.empty(b.shape, self._dtype)
        x[self._order] = self._factors.solve(b[self._order].astype(self._dtype, copy=False))
        return x


def same_pattern(A: Any, B: Any) -> bool:
    alike = (A.format, A.shape) == (B.format, B.shape)
    return alike and np.array_equal(A.indptr, B.indptr) and np.array_equal(A.indices, B.indices)
