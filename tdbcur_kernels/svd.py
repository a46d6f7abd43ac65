"""The SVD and the pseudo-inverse, for any finite matrix.

NumPy's use LAPACK's divide and conquer, `gesdd`. Now and then it fails to converge on a matrix whose singular values
fall to round-off, and a run factorises thousands of those. The slower QR iteration, `gesvd`, then takes over.
Singular values alone come from that iteration already.
"""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Array = NDArray[Any]


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, S and Vᴴ of a matrix, or of each in a stack."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrix).all():
            raise
    if matrix.ndim > 2:  # SciPy 1.15 takes no stack
        U, S, Vh = map(np.stack, zip(*map(thin_svd, matrix), strict=True))
        return U, S, Vh
    return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def pinv(matrix: Array, rtol: float = 1e-15) -> Array:
    """Singular values of at most `rtol` times the largest count as zero."""
    U, S, Vh = thin_svd(matrix.conj())
    kept = rtol * S.max(initial=0) < S
    return Vh.T @ (np.divide(1, S, out=np.zeros_like(S), where=kept)[:, None] * U.T)
