"""Jacobians of whole samples by differences, and solves with them, for Newton's method."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.linalg.newton import Residual, newton
from tdbcur_wrap.linalg.sparsity import Sparsity, directional

# Newton's method may stall at eps to this power: 1e-7 in double precision.
NOISE_POWER = 0.45
# GMRES: the reduction asked of it, the vectors that it keeps, and its restarts.
KRYLOV = {"rtol": 1e-4, "restart": 100, "maxiter": 5}
# GMRES has failed if it runs out with this share of the residual left. Its short correction would pass for convergence.
STAGNANT = 0.9


def nudges(layout: Layout, x: Array) -> Array:
    """Steps for differences at `x` (n,). Each leads away from the ends of its range, where the solver may fail."""
    peaks = layout.peaks(x[:, None])
    peaks = layout.spread(np.where(peaks > np.finfo(x.dtype).tiny ** 0.5, peaks, 1))[:, 0]
    return np.sqrt(np.finfo(x.dtype).eps) * np.where(x.real > peaks / 2, -peaks, peaks)


def inverse(matrix: Any) -> Callable[[Array], Array]:
    """A function that solves with a sparse or a dense matrix. It gives NaN if that is singular."""
    dense = not scipy.sparse.issparse(matrix)
    if not np.isfinite(matrix if dense else matrix.data).all():
        return _failed
    if dense:
        factorise: Any = scipy.linalg.get_lapack_funcs("getrf", (matrix,))
        factors, pivots, singular = factorise(matrix)
        return _failed if singular else partial(scipy.linalg.lu_solve, (factors, pivots), check_finite=False)
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}).solve  # as its pattern is
    except RuntimeError:
        return _failed


def krylov(operator: Any, near: Callable[[Array], Array] | None, values: Array) -> Array:
    """Solve by GMRES, with the preconditioner `near`. It works over the reals, where every Jacobian is linear."""
    dtype, real = values.dtype, np.finfo(values.dtype).dtype
    near = near or np.asarray

    def apply(vector: Array) -> Array:
        return np.ascontiguousarray(operator @ near(vector.astype(real).view(dtype)), dtype).view(real)

    flat, make = np.ascontiguousarray(values).view(real), LinearOperator  # type: Any, Any
    options: Any = KRYLOV
    found, ran_out = gmres(make((len(flat), len(flat)), apply, dtype=real), flat, **options)
    if ran_out and np.linalg.norm(apply(found) - flat) > STAGNANT * np.linalg.norm(flat):
        return _failed(values)
    return near(found.astype(real).view(dtype))


class WholeJacobians:
    """One for each of `count` systems. With `refine`, each only preconditions differences along the vectors at hand."""

    def __init__(self, layout: Layout, sparsity: Sparsity | None, count: int, *, refine: bool = False) -> None:
        self._layout, self._sparsity, self._refine = layout, sparsity, refine
        self._solvers: list[Callable[[Array], Array]] = [_failed] * count

    def renew(self, residual: Residual, x: Array, which: Index) -> None:
        for system, own in zip(which.tolist(), x.T.copy(), strict=True):
            function, steps = partial(of_one, residual, system), nudges(self._layout, own)
            matrix = self._sparsity.jacobian(function, own, steps) if self._sparsity else None
            near = None if matrix is None or isinstance(matrix, LinearOperator) else inverse(matrix)
            if near is None or self._refine:
                near = partial(krylov, directional(function, own, steps), None if near is _failed else near)
            self._solvers[system] = near

    def solve(self, residuals: Array, which: Index) -> Array:
        result = np.full(residuals.shape[::-1], np.nan, residuals.dtype)
        for system, own, target in zip(which.tolist(), residuals.T, result, strict=True):
            if np.isfinite(own).all():
                target[:] = self._solvers[system](own)
        return result.T

    def sizes(self, corrections: Array, x: Array) -> Array:
        """By the worst field. One that is next to nothing beside another may be all round-off."""
        sizes = np.array([np.abs(x[rows]).max(axis=0) for rows in self._layout.slices], float)
        changes = np.array([np.abs(corrections[rows]).max(axis=0) for rows in self._layout.slices])
        floor = np.maximum(np.sqrt(np.finfo(x.dtype).eps) * sizes.max(axis=0), np.finfo(x.dtype).tiny ** 0.5)
        return (changes / np.maximum(sizes, floor)).max(axis=0)


def solve_together(residual: Callable[[Array], Array], guess: Array, tolerance: float) -> Array:
    """One system in all the values of `guess`, by Newton's method and GMRES. The result is NaN if that fails."""

    def flat(x: Array, _: Index) -> Array:
        return np.stack([residual(each.reshape(guess.shape).copy()).ravel() for each in x.T], axis=1)

    jacobians, noise = WholeJacobians(Layout({None: (guess.size,)}), None, 1), np.finfo(guess.dtype).eps ** NOISE_POWER
    x, _ = newton(flat, guess.reshape(-1, 1), jacobians, tolerance, max(tolerance, float(noise)))
    return x.reshape(guess.shape)


def of_one(residual: Residual, system: int, x: Array) -> Array:
    return residual(x, np.full(x.shape[1], system))


def _failed(values: Array) -> Array:
    return np.full_like(values, np.nan)
