"""Give a state more modes than its rank, with zero singular values.

The new columns of Y decide which samples are advanced next. They are smooth functions of the parameters,
the leading eigenvectors of a Gaussian kernel, so those samples spread over parameter space before the
solution has shown where it will vary.
"""

from collections.abc import Callable

import numpy as np

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.factors import Factors, orthonormal, scaled

# The kernel's factorisation stops when no sample is less well represented than this.
KERNEL_FLOOR = 1e-12


def kernel_modes(points: Array, count: int) -> Array:
    """Up to `count` leading eigenvectors of exp(−|x − x′|² / 2d), each times the root of its eigenvalue.

    `points` is (s, d), of unit variance. A pivoted Cholesky factor stands in for the s × s kernel.
    """
    samples, dimension = points.shape
    norms = np.einsum("ij,ij->i", points, points)
    factor = np.zeros((min(2 * count, samples), samples))
    unexplained = np.ones(samples)
    pivot = int(np.argmin(norms))
    for j in range(len(factor)):
        distances = np.maximum(norms + norms[pivot] - 2 * (points @ points[pivot]), 0)
        column = np.exp(-distances / (2 * max(dimension, 1))) - factor[:j, pivot] @ factor[:j]
        factor[j] = column / np.sqrt(unexplained[pivot])
        unexplained -= factor[j] ** 2
        pivot = int(np.argmax(unexplained))
        if unexplained[pivot] < KERNEL_FLOOR:
            break
    _, vectors = np.linalg.eigh(factor @ factor.T)
    return factor.T @ vectors[:, ::-1][:, :count]


def widen(state: Factors, rank: int, hints: Callable[[int], Array], pinned: tuple[int, ...] = ()) -> Factors:
    """`state` with exactly `rank` modes. Those added, and those at round-off, take Y from `hints(rank)`.

    Each `pinned` sample takes the place of one mode with a unit vector, so that any selection includes it.
    """
    live = max(0, min(state.numerical_rank, rank - len(pinned)))
    if live == rank:
        return state.truncated(rank)
    S = np.zeros(rank, state.S.dtype)
    S[:live] = state.S[:live]
    Y = state.Y[:, :live]
    smooth = hints(rank).astype(Y.dtype)
    unseen = thin_svd(smooth - Y @ (Y.conj().T @ smooth))[0]
    units = (np.arange(len(Y))[:, None] == pinned).astype(Y.dtype)
    U = _extend(state.U[:, :rank], state.U[:, :0], rank)
    return Factors(U, S, _extend(Y, np.hstack([units, unseen]), rank), state.scale)


def corrected(state: Factors, pinned: Index, exact: Array) -> Factors:
    """`state`, widened for the `pinned` samples, with `exact` (n, k) in place of their columns. Y keeps its span."""
    change = scaled(exact - state.columns(pinned), state.scale) @ state.Y[pinned].conj()
    U, S, Wh = thin_svd(state.U * state.S + change)
    return Factors(U, S, state.Y @ Wh.T, state.scale)


def _extend(basis: Array, preferred: Array, width: int) -> Array:
    """`basis`, then what `preferred` adds to it, then random directions: `width` orthonormal columns."""
    have = basis.shape[1]
    if have == width:
        return basis
    preferred = preferred[:, : width - have]
    noise = np.random.default_rng(width).standard_normal((len(basis), width - have - preferred.shape[1]))
    extended = orthonormal(np.hstack([basis, preferred, noise.astype(basis.dtype)]))
    extended[:, :have] = basis  # QR may have changed their signs
    return extended
