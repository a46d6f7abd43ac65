"""The ensemble as the integrators hold it: V = diag(scale) U S Yᵀ.

U and Y have orthonormal columns and S descends. `scale` brings fields of unlike size to a common one,
so that a small field counts as much as a large one. The transpose is plain for complex states too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.base.arrays import Array, Index


@dataclass(frozen=True, eq=False)
class Factors:
    """U (n, r), S (r,), Y (s, r) and scale (n, 1)."""

    U: Array
    S: Array
    Y: Array
    scale: Array

    @property
    def rank(self) -> int:
        return len(self.S)

    @property
    def numerical_rank(self) -> int:
        """The number of modes above round-off."""
        return rank_for(self.S, 0)

    def columns(self, samples: Index) -> Array:
        """V[:, samples], (n, k)."""
        values = self.U @ (self.Y[samples] * self.S).T
        return values if (self.scale == 1).all() else np.multiply(values, self.scale, out=values)

    def left(self, rows: Index) -> Array:
        """The factor that Yᵀ turns into V[rows]."""
        return self.scale[rows] * self.U[rows] * self.S

    def rows(self, rows: Index) -> Array:
        """V[rows]."""
        return self.left(rows) @ self.Y.T

    def truncated(self, rank: int) -> "Factors":
        return replace(self, U=self.U[:, :rank], S=self.S[:rank], Y=self.Y[:, :rank])

    def unscaled(self) -> tuple[Array, Array, Array]:
        """The SVD of V itself.

        Rotating diag(scale) U S from the right, rather than factorising it, keeps a small field's digits.
        """
        if np.all(self.scale == self.scale[0]):
            return self.U, self.S * self.scale[0], self.Y
        modes = self.scale * self.U * self.S
        Q, _, Wh = thin_svd(modes)
        modes = modes @ Wh.conj().T
        S = np.linalg.norm(modes, axis=0)
        U = np.divide(modes, S, out=Q, where=S > 0)
        order = np.argsort(-S, kind="stable")
        return U[:, order], S[order], (self.Y @ Wh.T)[:, order]


def round_off(values: Array) -> float:
    """The share of `values` that is round-off. Single precision has no digits to spare for a margin."""
    precision = np.finfo(values.dtype)
    return float(precision.eps) * (16 if precision.bits == 64 else 1)


def noise_level(S: Array) -> float:
    """The relative round-off that a window may gather."""
    return float(np.finfo(S.dtype).eps) ** 0.85


def last_mode(S: Array) -> float:
    """The least singular value over the norm, or the noise level if that is more."""
    return max(float(S[-1] / (np.hypot.reduce(S) or 1)), noise_level(S))


def rank_for(S: Array, tolerance: float) -> int:
    """The fewest of the singular values S that leave a relative Frobenius error within `tolerance`."""
    if S[0] == 0:
        return 0
    tails = np.cumsum((S[::-1] / S[0]).astype(float) ** 2)
    return int(np.count_nonzero(tails > max(tolerance, round_off(S)) ** 2 * tails[-1]))


def scaled(values: Array, scale: Array) -> Array:
    """values / scale, and zero where the scale is. For a single field, that is `values` itself."""
    if (scale == 1).all():
        return values
    return values * np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis with as many vectors as `columns` (n, r) has, whatever their rank."""
    return scipy.linalg.qr(columns, mode="economic", check_finite=False)[0]


def from_basis(Q: Array, Z: Array, scale: Array, keep: Callable[[Array], int] | None = None) -> Factors:
    """The factors of diag(scale) Q Z, for an orthonormal Q (n, r) and any Z (r, s).

    `keep` gives the rank from the singular values. With it, Z is overwritten, which spares two arrays of its size.
    """
    # LAPACK's own SVD of Zᵀ makes more copies.
    P, R = scipy.linalg.qr(Z.T, mode="economic", overwrite_a=bool(keep), check_finite=False)
    L, S, Wh = thin_svd(R)
    rank = keep(S) if keep else len(S)
    return Factors(Q @ Wh[:rank].T, S[:rank], P @ L[:, :rank], scale)


def from_product(left: Array, right: Array, scale: Array) -> Factors:
    """The factors of left · rightᵀ, for any left (n, q) and right (s, q)."""
    Q, R = np.linalg.qr(scaled(left, scale))
    return from_basis(Q, R @ right.T, scale)
