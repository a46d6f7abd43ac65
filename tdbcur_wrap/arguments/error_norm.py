"""What `tol` is a share of.

With N the norm of a field over the ensemble, and D its *spread*, the norm of the same less its mean, the error may be

    tol · min(N, c D).

c is infinite for `relative_to="state"`, 1 for "spread", and 0.05 / tol by default. The *strictness* is min(N, c D) / N:
what `tol` must be multiplied by to give the error that is allowed relative to N.

>>> error_norm(None, 1e-3).strictness(np.array([350.0, 1.0, 1.0]), np.array([0.7, 0.5, 0.0]), np.dtype(float))
array([0.1, 1. , 1. ])
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import TINY, Array
from tdbcur_wrap.linalg.factors import Factors, noise_level

CHOICES = "state", "spread"
# The share of the spread that the error is held within by default.
OF_SPREAD = 0.05
# The least error that is ever asked for, in units of the round-off that a window gathers.
LEAST_ERROR = 10


@dataclass(frozen=True)
class ErrorNorm:
    factor: float = np.inf  # c
    tol: float = 1.0

    def strictness(self, norms: Array, spreads: Array, dtype: np.dtype[Any]) -> Array:
        """For each field. One with no spread is judged by its state."""
        shares = spread_shares(norms, spreads, dtype)
        least = LEAST_ERROR * noise_level(np.empty(0, dtype)) / self.tol
        return np.minimum(np.maximum(self.factor * np.where(shares > 0, shares, np.inf), least), 1)


STATE = ErrorNorm()


def error_norm(relative_to: str | None, tol: float | None) -> ErrorNorm:
    if not tol or relative_to == "state":
        return STATE
    return ErrorNorm(1.0 if relative_to else OF_SPREAD / tol, tol)


def spread_shares(norms: Array, spreads: Array, dtype: np.dtype[Any]) -> Array:
    """D / N, and zero where D is round-off."""
    shares = spreads / np.maximum(norms, TINY)
    return np.where(shares > noise_level(np.empty(0, dtype)), shares, 0)


def over_spread(errors: Array, norms: Array, spreads: Array, dtype: np.dtype[Any]) -> Array:
    """The worst, along the last axis, of `errors` that are relative to N, over D. A field with no spread keeps N."""
    shares = spread_shares(norms, spreads, dtype)
    return np.asarray((errors / np.where(shares > 0, shares, 1)).max(axis=-1))


def of_columns(layout: Layout, columns: Array) -> tuple[Array, Array]:
    """N and D of each field, for some samples' states (n, k)."""
    shifted = columns - columns[:, :1]
    return _whole(layout, columns), _whole(layout, shifted - shifted.mean(axis=1, keepdims=True))


def of_factors(layout: Layout, state: Factors, importance: Array) -> tuple[Array, Array]:
    """N and D of each field, where each sample counts by its `importance`. D is never a difference of squares."""
    modes, Q, roots = state.scale * state.U * state.S, state.Y, np.sqrt(importance)
    if np.ptp(importance):
        Q, R = np.linalg.qr(Q * roots[:, None])
        modes = modes @ R.T
    roots = roots / np.linalg.norm(roots)
    along = roots @ Q
    mean, outside = (modes @ along)[:, None], np.linalg.norm(roots - Q @ along.conj())
    return _whole(layout, modes), np.hypot(_whole(layout, modes - mean * along.conj()), outside * _whole(layout, mean))


def _whole(layout: Layout, columns: Array) -> Array:
    return np.asarray(np.hypot.reduce(layout.norms(columns), axis=1))
