"""Compress a matrix that arrives a block of columns at a time, in one pass.

Each block is projected on the basis so far, and the basis is renewed only if that leaves more than
round-off. Earlier coefficients are carried into the last basis at the end, so the cost is linear in s.
"""

from collections.abc import Callable, Iterable

import numpy as np

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.linalg.factors import rank_for, round_off


def compress(blocks: Iterable[Array], keep: Callable[[Array], int]) -> tuple[Array, Array]:
    """An orthonormal U (n, q) and Z (q, s) such that U Z is the blocks side by side.

    `keep` is shown the singular values of the blocks so far, and says how many modes to keep at most.
    """
    U = weight = np.empty((0, 0))  # U · weight has the same left singular pairs as the blocks so far
    pieces: list[tuple[Array | None, Array]] = []
    for block in blocks:
        if not pieces:
            U, weight = block[:, :0], block[:0, :0]
        Z = U.conj().T @ block
        if pieces and np.abs(block - U @ Z).max() <= 4 * round_off(block) * np.abs(block).max():
            weight = np.transpose(np.linalg.qr(np.hstack([weight, Z]).T, mode="r"))
            pieces.append((None, Z))
            continue
        renewed, S, _ = thin_svd(np.hstack([U @ weight, block]))
        width = max(1, min(rank_for(S, 0), keep(S)))
        onto = renewed[:, :width].conj().T
        pieces.append((onto @ U, onto @ block))
        U, weight = renewed[:, :width].copy(), np.diag(S[:width])

    carry = np.eye(U.shape[1], dtype=U.dtype)
    coefficients = []
    for change, Z in reversed(pieces):
        coefficients.append(carry @ Z)
        if change is not None:
            carry = carry @ change
    return U, np.hstack(coefficients[::-1])
