"""Many small linear systems, with the samples along the last axis. A singular one gives NaN.

>>> matrices = np.stack([2 * np.eye(2), np.zeros((2, 2))], axis=-1)
>>> Factorised(matrices, compiled=False).solve(np.ones((2, 2))).tolist()
[[0.5, nan], [0.5, nan]]
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from tdbcur_kernels import WIDTH
from tdbcur_wrap.base.arrays import Array

# The largest multiplier allowed in elimination without pivoting. It may lose about that factor in accuracy.
MOST_MULTIPLIER = 1e3


class Factorised:
    """`matrices` is (q, q, k), or (q, q, 1) for one that all samples share."""

    def __init__(self, matrices: Array, *, compiled: bool) -> None:
        self._matrices: Array | None = matrices
        self._inverses: Array | None = None
        self._factors: Array | None = None
        self._used = False
        if matrices.shape[2] == 1:
            self._inverses = inverted(matrices.transpose(2, 0, 1))
        elif compiled and matrices.dtype == np.float64:
            from tdbcur_kernels.elimination import factorise

            padded, largest = _whole_tiles(matrices), np.empty(WIDTH)
            factors = np.empty((padded.shape[2] // WIDTH, *matrices.shape[:2], WIDTH))
            factorise(padded, factors, largest)
            if largest.max() <= MOST_MULTIPLIER:
                self._factors, self._matrices = factors, None

    def solve(self, values: Array) -> Array:
        """`values` (q, k) may be overwritten."""
        if self._factors is not None:
            from tdbcur_kernels.elimination import substitute

            if values.dtype.kind == "c":
                return self.solve(values.real.copy()) + 1j * self.solve(values.imag.copy())
            padded = _whole_tiles(values.astype(float, copy=False))
            substitute(self._factors, padded)
            return padded[:, : values.shape[1]]
        if self._inverses is None:
            assert self._matrices is not None
            stack = np.ascontiguousarray(self._matrices.transpose(2, 0, 1))
            if not self._used:  # most are used once, and an inverse costs three solves
                self._used = True
                return _each(np.linalg.solve, stack, values.T[:, :, None])[:, :, 0].T
            self._inverses, self._matrices = inverted(stack), None
        return times_each(self._inverses, values)


def inverted(stack: Array) -> Array:
    """Of each matrix in (k, q, q)."""
    return _each(np.linalg.inv, stack)


def times_each(stack: Array, values: Array) -> Array:
    """Each column of `values` (q, k) times its own matrix in (k, q, q), or all times the only one."""
    return stack[0] @ values if len(stack) == 1 else (stack @ np.ascontiguousarray(values.T)[:, :, None])[:, :, 0].T


def _each(function: Callable[..., Array], *stacks: Array) -> Array:
    with suppress(np.linalg.LinAlgError):
        return function(*stacks)
    result = np.full(stacks[-1].shape, np.nan, np.result_type(*stacks))
    for i in range(len(result)):
        with suppress(np.linalg.LinAlgError):
            result[i] = function(*(stack[i] for stack in stacks))
    return result


def _whole_tiles(values: Array) -> Array:
    """With the last sample repeated up to a multiple of `WIDTH`."""
    lacking = -values.shape[-1] % WIDTH
    return np.ascontiguousarray(np.concatenate([values, *[values[..., -1:]] * lacking], axis=-1) if lacking else values)
