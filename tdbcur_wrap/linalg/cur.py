"""Rebuild a matrix from some of its columns C = V[:, c] and rows R = V[p].

With Q an orthonormal basis of C, the result is Q Q[p]⁺ R. For as many rows as columns this is the CUR
product C V[p, c]⁻¹ R, but it never inverts V[p, c], which is as ill-conditioned as V.

>>> V = np.outer([1.0, 2.0, 3.0], [1.0, 10.0])
>>> Q = V[:, :1] / np.linalg.norm(V[:, 0])
>>> rebuilt = rebuild(Q, np.array([0]), np.array([2]), V[[2]], scale=np.ones((3, 1))).state
>>> np.allclose(rebuilt.columns(np.arange(2)), V)
True
"""

from dataclasses import dataclass

import numpy as np

from tdbcur_kernels.svd import pinv, thin_svd
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.factors import Factors, from_basis, round_off, scaled

BLOCK = 4096  # samples whose residuals stay in cache


@dataclass(frozen=True, eq=False)
class Rebuilt:
    state: Factors
    rows: Index
    columns: Index
    row_residual: Array  # (s,): each sample's squared residual on the rows, over the squared norm of the ensemble


def rebuild(Q: Array, c: Index, p: Index, R: Array, scale: Array, sizes: Array | None = None) -> Rebuilt:
    """Fit R (len(p), s) by least squares in Q (n, r), an orthonormal basis of V[:, c] / scale.

    Rows that were not chosen from Q may leave the fit open. Given the columns' `sizes` (r,) along Q, it then
    goes to the large directions; otherwise they change nothing.
    """
    R, rows = scaled(R, scale[p]), Q[p]
    eps = np.finfo(Q.dtype).eps
    prior = np.ones(1, eps.dtype) if sizes is None else np.maximum(sizes / (sizes[0] or 1), eps**0.75)
    Z = prior[:, None] * pinv(rows * prior, rtol=round_off(Q)) @ R
    state = from_basis(Q, Z, scale)
    row_residual = np.empty(R.shape[1])
    for block in (slice(i, i + BLOCK) for i in range(0, len(row_residual), BLOCK)):
        residual = np.abs(R[:, block] - rows @ Z[:, block])
        residual /= state.S[0] or 1
        row_residual[block] = np.einsum("ij,ij->j", residual, residual, dtype=float)
    return Rebuilt(state, p, c, row_residual)


def fill_weights(C: Array, own: Index, scale: Array) -> Array:
    """The matrices that extend a sample from the rows to their support, one for each call of a hook.

    C is (calls, support, r): the sampled columns on the support. `own` locates the rows in the support, and
    `scale` is (support, 1). The result is (calls, support, rows): C C[own]⁺, with only the directions at
    round-off dropped.
    """
    L, sigma, Wh = thin_svd(scaled(C[:, own], scale[own]))
    # Judge round-off against the whole support: the rows may still be flat when the halo is not.
    size = np.maximum(sigma[:, :1], np.abs(scaled(C, scale)).max(axis=(1, 2))[:, None])
    kept = sigma > np.maximum(round_off(C) * size, np.finfo(C.dtype).tiny)
    inverse = np.divide(1, sigma, out=np.zeros_like(sigma), where=kept)
    return (C @ Wh.conj().mT * inverse[:, None, :]) @ scaled(L.conj().mT, scale[own].T)


def compiled_fill_weights(C: Array, own: Index, scale: Array) -> Array:
    """`fill_weights` for doubles, by a compiled QR at each call where no direction can be at round-off."""
    from tdbcur_kernels.weights import weights_and_conditions

    weights, conditions = weights_and_conditions(C, own, scale[:, 0].copy(), scaled(np.ones(len(scale)), scale[:, 0]))
    if (doubtful := ~(conditions * round_off(C) < 1)).any():
        weights[doubtful] = fill_weights(C[doubtful], own, scale)
    return weights
