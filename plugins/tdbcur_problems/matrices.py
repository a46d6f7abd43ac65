"""The toy problem of Donello et al., after Ceruti and Lubich. Its rows and its columns are both densely coupled.

    dV/dt = W1 V + V + V W2ᵀ on [0, 1], so V(t) = exp(t W1) eᵗ V(0) exp(t W2)ᵀ

Each W is the skew part of a 100 × 100 matrix that is uniform on [0, 1), drawn from `seed`. V(0) is diagonal, with the
entries 2⁻ⁱ.
"""

from typing import Any

import numpy as np

from tdbcur_adapters import Coupled
from tdbcur_wrap import LowRank, Problem

SIZE = 100


def toy(*, seed: int = 0) -> Problem:
    """A linear matrix equation with a known solution, whose singular values halve."""
    return _problem(SIZE, seed)


def toy_rank5(*, seed: int = 0) -> Problem:
    """The toy problem with only five singular values that are not zero."""
    return _problem(5, seed)


def _problem(rank: int, seed: int) -> Problem:
    W1, W2 = ((W - W.T) / 2 for W in np.random.default_rng(seed).random((2, SIZE, SIZE)))
    y0 = LowRank(np.eye(SIZE, rank), 0.5 ** np.arange(1, rank + 1), np.eye(SIZE, rank))
    return Problem(Coupled(_rhs, {"W1": W1}, {"W2": W2}), (0.0, 1.0), y0, {"column": np.arange(SIZE)}, 1e-3)


def _rhs(t: float, V: Any, ops: Any, params: Any) -> Any:
    return ops.W1(V) + V + ops.W2(V)
