"""The proper orthogonal decomposition of snapshots that arrive a few at a time.

>>> span = Span(3, np.dtype(float), floor=1e-12)
>>> span.add(np.array([[3.0, 0.0], [0.0, 1e-3], [0.0, 0.0]]))
>>> [len(span.modes(cut)[1]) for cut in (1e-2, 1e-4)]
[1, 2]
"""

from typing import Any

import numpy as np

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.base.arrays import Array

# Snapshots taken in at once. Their Gram matrix is factorised, so more cost more each, and fewer use BLAS less well.
CHUNK = 48
# The least eigenvalue of a Gram matrix, over its greatest, whose vector is trusted. The rest wait for another pass.
TRUSTED = 1e-10


class Span:
    """An orthonormal basis that holds each block to within `floor`, in the Frobenius norm, with `most` vectors at most.

    A row that is zero in every snapshot stays exactly zero.
    """

    def __init__(self, size: int, dtype: np.dtype[Any], floor: float, most: int = 2**31) -> None:
        self._floor, self._most = floor, min(most, size)
        self._vectors = np.empty((0, size), dtype)  # as rows, so that adding some is one copy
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
        parts = [self._vectors.conj() @ chunk]
        rest = chunk - self._vectors.T @ parts[0]
        while np.vdot(rest, rest).real > allowed and len(self._vectors) < self._most:
            squares, turn = np.linalg.eigh(rest.conj().T @ rest)
            wanted = (np.cumsum(squares) > allowed / 2) & (squares > TRUSTED * squares[-1])
            wanted[: max(0, len(wanted) - self._most + len(self._vectors))] = False
            new = self._orthonormal((rest @ (turn[:, wanted] / np.sqrt(squares[wanted]))).T)
            if not len(new):
                break
            self._vectors = np.vstack([self._vectors, new])
            parts.append(new.conj() @ rest)
            rest -= new.T @ parts[-1]
        added = len(self._vectors) - len(self._weight)
        self._weight = np.hstack([np.pad(self._weight, [(0, added), (0, 0)]), np.vstack(parts)])
        if self._weight.shape[1] > 2 * len(self._weight) > 0:
            self._weight = np.transpose(np.linalg.qr(self._weight.T, mode="r"))

    def _orthonormal(self, new: Array) -> Array:
        """Nearly orthonormal rows, made exactly so. Any that prove to be round-off within the basis are dropped."""
        new = new - (new @ self._vectors.conj().T) @ self._vectors
        squares, turn = np.linalg.eigh(new @ new.conj().T)
        sound = squares > 0.25
        return (turn[:, sound] / np.sqrt(squares[sound])).conj().T @ new
