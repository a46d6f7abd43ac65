"""Many small linear systems, with the samples along the last axis. A singular one gives NaN.

>>> inverted(np.stack([2 * np.eye(2), np.zeros((2, 2))])).tolist()
[[[0.5, 0.0], [0.0, 0.5]], [[nan, nan], [nan, nan]]]
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from tdbcur_kernels import WIDTH
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.linalg.projection import System

# The largest multiplier allowed in elimination without pivoting. It may lose about that factor in accuracy.
MOST_MULTIPLIER = 1e3


class Factorised:
    """The projected matrices of a `system`, whose `entries` have a column for each sample or one for all."""

    def __init__(self, system: System, entries: Array, *, compiled: bool) -> None:
        self._matrices: Array | None = None
        self._inverses: Array | None = None
        self._factors = _eliminated(system, entries) if compiled and entries.shape[1] > 1 else None
        self._used = False
        if entries.shape[1] == 1:
            self._inverses = inverted(system.projected(entries).transpose(2, 0, 1))
        elif self._factors is None:
            self._matrices = system.projected(entries)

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


def _eliminated(system: System, entries: Array) -> Array | None:
    """None if the numbers are not doubles, or the matrices need pivoting."""
    if np.result_type(entries, system.weights, system.fill) != np.float64 or len(entries) != len(system.columns):
        return None
    from tdbcur_kernels.elimination import factorise, project
    from tdbcur_kernels.update import empty

    padded, largest, q = _whole_tiles(entries.astype(float, copy=False)), np.empty(WIDTH), len(system.weights)
    factors = empty(padded.shape[1] // WIDTH * q * q, WIDTH).reshape(-1, q, q, WIDTH)
    project(padded, system.starts, *system.panels, factors)
    factorise(factors, largest)
    return factors if largest.max() <= MOST_MULTIPLIER else None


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
