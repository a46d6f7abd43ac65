"""The proper orthogonal decomposition of snapshots that arrive a few at a time.

>>> span = Span(3, np.dtype(float), floor=1e-12)
>>> span.add(np.array([[3.0, 0.0], [0.0, 1e-3], [0.0, 0.0]]))
>>> [len(span.modes(cut)[1]) for cut in (1e-2, 1e-4)]
[1, 2]
"""

from typing import Any

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.base.arrays import Array

# Snapshots taken in at once. Their Gram matrix is factorised, so more cost more each, and fewer use BLAS less well.
CHUNK = 48
# The least eigenvalue of a Gram matrix, over its greatest, whose vector is trusted: in double precision, and in single.
# The rest wait for another pass.
TRUSTED = {64: 1e-10, 32: 1e-5}


class Span:
    """An orthonormal basis that holds each block to within `floor`, in the Frobenius norm, with `most` vectors at most.

    A row that is zero in every snapshot stays exactly zero.
    """

    def __init__(self, size: int, dtype: np.dtype[Any], floor: float, most: int = 2**31) -> None:
        self._floor, self._most = floor, min(most, size)
        self._vectors = self._room = np.empty((0, size), dtype)  # as rows, so that some can be added in place
        self._weight = np.empty((0, 0), dtype)  # its left singular pairs are those of all the coefficients
        self._blocks = 0

    def add(self, block: Array) -> None:
        """`block` is (size, k)."""
        self._blocks += 1
        for first in range(0, block.shape[1], CHUNK):
            chunk = block[:, first : first + CHUNK]
            self._extend(chunk, self._floor**2 * chunk.shape[1] / block.shape[1])

    @property
    def vectors(self) -> Array:
        """(size, any), with none if no block has reached the floor."""
        return self._vectors.T

    def modes(self, cut: float) -> tuple[Array, Array]:
        """The fewest modes, one at least, that leave the blocks a root mean square error of `cut`; and their sizes."""
        if not len(self._vectors):
            return np.eye(self._vectors.shape[1], 1, dtype=self._vectors.dtype), np.ones(1)
        U, S, _ = thin_svd(self._weight)
        count = max(1, np.count_nonzero(np.cumsum(S[::-1] ** 2) > cut**2 * self._blocks))
        return self._vectors.T @ U[:, :count], S[:count] / np.sqrt(self._blocks)

    def _extend(self, chunk: Array, allowed: float) -> None:
        parts, rest = [self._vectors.conj() @ chunk], np.array(chunk, self._vectors.dtype, order="F")
        subtract_product(rest, self._vectors.T, parts[0])
        while len(self._vectors) < self._most and np.vdot(rest.T, rest.T).real > allowed:
            squares, turn = np.linalg.eigh(rest.conj().T @ rest)
            trusted = squares > TRUSTED[np.finfo(rest.dtype).bits] * squares[-1]
            wanted = (np.cumsum(squares) > allowed / 2) & trusted
            wanted[: max(0, len(wanted) - self._most + len(self._vectors))] = False
            new = self._orthonormal((turn[:, wanted] / np.sqrt(squares[wanted])).T @ rest.T)
            if not len(new):
                break
            self._append(new)
            parts.append(new.conj() @ rest)
            subtract_product(rest, new.T, parts[-1])
        added = len(self._vectors) - len(self._weight)
        self._weight = np.hstack([np.pad(self._weight, [(0, added), (0, 0)]), np.vstack(parts)])
        if self._weight.shape[1] > 2 * len(self._weight) > 0:
            self._weight = np.transpose(np.linalg.qr(self._weight.T, mode="r"))

    def _append(self, new: Array) -> None:
        count, wanted = len(self._vectors), len(self._vectors) + len(new)
        if wanted > len(self._room):
            self._room = np.empty((min(2 * wanted, self._most), new.shape[1]), new.dtype)
            self._room[:count] = self._vectors
        self._room[count:wanted] = new
        self._vectors = self._room[:wanted]

    def _orthonormal(self, new: Array) -> Array:
        """Nearly orthonormal rows, made exactly so. Any that prove to be round-off within the basis are dropped."""
        subtract_product(new.T, self._vectors.T, self._vectors.conj() @ new.T)
        squares, turn = np.linalg.eigh(new @ new.conj().T)
        sound = squares > 0.25
        return (turn[:, sound] / np.sqrt(squares[sound])).conj().T @ new


def subtract_product(values: Array, left: Array, right: Array) -> None:
    """In place, for `values` in Fortran order. A temporary of their size would take as long as the product."""
    if left.shape[1] and values.size:
        turned = left.flags.c_contiguous
        multiply: Any = get_blas_funcs("gemm", (values,))
        result = multiply(-1, left.T if turned else left, right, 1, values, trans_a=turned, overwrite_c=True)
        assert result is values
