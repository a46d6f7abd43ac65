"""Choose the rows at which a basis can be fitted stably.

For an orthonormal U of shape (n, r), fitting on the rows p magnifies an error by at most ‖U[p]⁺‖.
Each function here picks rows greedily to keep that norm small.

>>> U = np.array([[0.0, 0.6], [1.0, 0.0], [0.0, 0.8]])
>>> select(U, 2).tolist(), select(U, 3).tolist()
([1, 2], [1, 2, 0])
"""

import numpy as np
from scipy.linalg.lapack import dsyevr, zheevr

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.factors import round_off

# Merits this close are a tie. In a symmetric problem round-off would otherwise choose, and differently on each machine.
TIE = 1e-8
# A sample whose row of Y has this squared norm, and ten times the mean, is like few others.
UNUSUAL_LEVERAGE = 0.3
SMALL = 2**16  # entries of a basis, above which BLAS is quicker than the compiled loops


def deim(U: Array) -> Index:
    """r rows of U (n, r) by DEIM (Chaturantabut and Sorensen): elimination with row pivoting."""
    residuals = U.T.copy()
    chosen = np.empty(U.shape[1], dtype=np.intp)
    for j, residual in enumerate(residuals):
        chosen[j] = pivot = np.argmax(np.abs(residual))
        residuals[j + 1 :] -= np.outer(residuals[j + 1 :, pivot] / residual[pivot], residual)
        residuals[j + 1 :, pivot] = 0
    return chosen


def qdeim(U: Array) -> Index:
    """r rows of U (n, r) by QDEIM (Drmač and Gugercin): the pivots of a QR of Uᴴ.

    Only the rows' remaining norms are updated, in one pass for each pivot. LAPACK's QR takes several times as long.
    """
    U = U.astype(np.result_type(U, float), copy=False)
    chosen, remaining, outside = np.empty(U.shape[1], np.intp), leverage(U), np.eye(U.shape[1], dtype=U.dtype)
    for j in range(len(chosen)):
        chosen[j] = pivot = _first_of_largest(remaining)
        direction = U[pivot].dot(outside)  # `outside` projects away the rows chosen so far
        conjugate = direction.conj() * np.vdot(direction, direction).real ** -0.5
        outside -= conjugate[:, None] * conjugate.conj()
        remaining -= _squares(U.dot(conjugate))
        remaining[pivot] = -np.inf
    return chosen


def compiled_qdeim(U: Array) -> Index:
    """`qdeim` for doubles."""
    from tdbcur_kernels.pivots import pivots

    if U.size > SMALL:
        return qdeim(U)
    chosen = np.empty(U.shape[1], np.intp)
    pivots(np.ascontiguousarray(U.T), TIE, chosen, np.zeros((len(chosen),) * 2), np.zeros((2, len(U))))
    return chosen


SELECTORS = {"deim": deim, "qdeim": qdeim}


def select(
    U: Array, count: int, selector: str = "qdeim", bound: float | None = None, *, compiled: bool = False
) -> Index:
    """`count` rows of U (n, r), at most n, in the order chosen.

    The first r come from `selector` and the rest from GappyPOD+E. With a `bound`, rows are added
    beyond `count` until ‖U[p]⁺‖ is within it.
    """
    chosen = (compiled_qdeim if compiled and selector == "qdeim" else SELECTORS[selector])(U)[:count]
    leverages = None
    while len(chosen) < len(U):
        if len(chosen) >= count and (bound is None or inverse_norm(U[chosen]) <= bound):
            break
        leverages = leverage(U) if leverages is None else leverages
        gain = _gappy_gain(U, chosen, leverages)
        gain[chosen] = -1
        chosen = np.concatenate([chosen, [_first_of_largest(gain)]])
    return chosen


def leverage(U: Array) -> Array:
    """Each row's squared norm. In an orthonormal U it is one over the number of rows that are like it."""
    return np.einsum("ij,ij->i", U, U.conj()).real


def unusual(Y: Array, samples: Index) -> Array:
    return leverage(Y[samples]) > max(UNUSUAL_LEVERAGE, 10 * Y.shape[1] / len(Y))


def inverse_norm(block: Array) -> float:
    """‖block⁺‖ for a matrix of full column rank, and infinity for any other."""
    smallest = float(np.linalg.svdvals(block)[-1])
    return 1 / smallest if smallest > 0 and len(block) >= block.shape[1] else np.inf


def _gappy_gain(U: Array, chosen: Index, leverages: Array) -> Array:
    """For each row, a lower bound on what adding it does for the least eigenvalue of U[p]ᴴ U[p].

    This is GappyPOD+E (Peherstorfer, Drmač and Gugercin), rearranged to avoid cancellation. The bound
    rests on the gap between the last two singular values. With no gap, as at rank 1, the largest rows win.
    """
    block, zeros = U[chosen].astype(np.result_type(U, float)), max(U.shape[1] - len(chosen), 0)
    if min(block.shape) < 2:
        return leverages.copy()
    eigen = zheevr if block.dtype.kind == "c" else dsyevr
    values, vectors, *_, failed = eigen(block.conj().T @ block, range="I", il=zeros + 1, iu=zeros + 2)
    gap = float(values[1] - values[0])
    if failed or gap <= round_off(U):
        return leverages.copy()
    lift, total = _squares(U.dot((2 * gap**0.5 * vectors[:, 0]).astype(U.dtype))), gap + leverages
    root = total * total - lift
    total += np.sqrt(np.maximum(root, 0, out=root), out=root)
    return lift / total


def _first_of_largest(values: Array) -> int:
    best = values.argmax()
    return int((values[: best + 1] >= values[best] * (1 - TIE)).argmax())


def _squares(values: Array) -> Array:
    """Their squared magnitudes. `values` may be overwritten."""
    return np.abs(values) ** 2 if values.dtype.kind == "c" else np.square(values, out=values)
