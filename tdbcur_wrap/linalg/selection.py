"""Choose the rows at which a basis can be fitted stably.

For an orthonormal U of shape (n, r), fitting on the rows p magnifies an error by at most ‖U[p]⁺‖.
Each function here picks rows greedily to keep that norm small.

>>> U = np.array([[0.0, 0.6], [1.0, 0.0], [0.0, 0.8]])
>>> select(U, 2).tolist(), select(U, 3).tolist()
([1, 2], [1, 2, 0])
"""

import numpy as np
import scipy.linalg

from tdbcur_wrap.arrays import Array, Index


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
    """r rows of U (n, r) by QDEIM (Drmač and Gugercin): the pivots of a QR of Uᴴ."""
    _, pivots = scipy.linalg.qr(U.conj().T, mode="r", pivoting=True, check_finite=False)
    return pivots[: U.shape[1]].astype(np.intp)


SELECTORS = {"deim": deim, "qdeim": qdeim}


def select(U: Array, count: int, selector: str = "qdeim", bound: float | None = None) -> Index:
    """`count` rows of U (n, r), at most n, in the order chosen.

    The first r come from `selector` and the rest from GappyPOD+E. With a `bound`, rows are added
    beyond `count` until ‖U[p]⁺‖ is within it.
    """
    chosen = SELECTORS[selector](U)[:count]
    leverages = leverage(U)
    while len(chosen) < len(U):
        if len(chosen) >= count and (bound is None or inverse_norm(U[chosen]) <= bound):
            break
        gain = _gappy_gain(U, chosen, leverages)
        gain[chosen] = -1
        chosen = np.append(chosen, np.argmax(gain))
    return chosen


def leverage(U: Array) -> Array:
    """Each row's squared norm. In an orthonormal U it is one over the number of rows that are like it."""
    return np.einsum("ij,ij->i", U, U.conj()).real


def inverse_norm(block: Array) -> float:
    """‖block⁺‖ for a matrix of full column rank, and infinity for any other."""
    smallest = float(np.linalg.svd(block, compute_uv=False)[-1])
    return 1 / smallest if smallest > 0 and len(block) >= block.shape[1] else np.inf


def _gappy_gain(U: Array, chosen: Index, leverages: Array) -> Array:
    """For each row, a lower bound on what adding it does for the least eigenvalue of U[p]ᴴ U[p].

    This is GappyPOD+E (Peherstorfer, Drmač and Gugercin), rearranged to avoid cancellation. The bound
    rests on the gap between the last two singular values. With no gap, as at rank 1, the largest rows win.
    """
    _, sigma, Wh = np.linalg.svd(U[chosen], full_matrices=False)
    gap = sigma[-2] ** 2 - sigma[-1] ** 2 if len(sigma) > 1 else 0.0
    if gap <= np.finfo(U.dtype).eps:
        return leverages.copy()
    lift = 4 * gap * np.abs(U @ Wh[-1].conj()) ** 2
    total = gap + leverages
    return lift / (total + np.sqrt(np.maximum(total**2 - lift, 0)))
