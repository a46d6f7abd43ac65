"""Make a right-hand side and an implicit scheme into a solver that steps whole samples."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array, Index, joined
from tdbcur_wrap.errors import SolveError
from tdbcur_wrap.hooks.initial import Initial
from tdbcur_wrap.hooks.model import Model, Solutions
from tdbcur_wrap.hooks.stopwatch import Stopwatch
from tdbcur_wrap.linalg.factors import Factors, from_product
from tdbcur_wrap.linalg.newton import Residual, newton
from tdbcur_wrap.linalg.sparsity import Sparsity, directional
from tdbcur_wrap.sampling.samples import Batch, runs
from tdbcur_wrap.stepping.schemes import Scheme

# Newton's method stops at eps to the first power, and may stall at eps to the second: 1e-12 and 1e-7 in doubles.
TOLERANCE_POWER, NOISE_POWER = 0.77, 0.45
# Unknowns whose factorised Jacobians are held at once.
GROUP_VALUES = 2**17
# GMRES: the reduction asked of it, the vectors that it keeps, and its restarts.
KRYLOV = {"rtol": 1e-4, "restart": 100, "maxiter": 5}
STAGE = "stage"


class SchemeModel(Model):
    """Stands in for `given`, as a `step_` solver. With two levels, its state is the new one above the one before."""

    def __init__(self, given: Model, scheme: Scheme, sparsity: Sparsity | None) -> None:
        vars(self).update(vars(given))
        self.given, self.scheme, self.sparsity = given, scheme, sparsity
        self.kind, self.marches, self.implicit = "step", set(), not given.coupled
        self.layout = given.layout.stacked(scheme.levels)
        self.size, self.column_entries, self.row_entries = self.layout.size, 0, 0
        self.watch = Stopwatch()

    def columns(self, t: float, dt: float, state: Array, batch: Batch) -> Array:
        return self.solve_columns(t, dt, state, batch)[0]

    def solve_columns(self, t: float, dt: float, state: Array, batch: Batch) -> tuple[Array, Solutions]:
        """The solutions are the levels that the step starts from, and its stages."""
        started, count = time.perf_counter(), state.shape[1]
        self.column_entries += self.given.size * count
        results: list[Array] = []
        solutions: Solutions = []
        for group in runs(count, count if self.coupled else max(1, GROUP_VALUES // self.given.size)):
            space = _Whole(self.given, self.sparsity, self.samples.batch(batch.columns[group]), (t, dt))
            levels = np.vsplit(state[:, group], self.scheme.levels)
            results.append(np.vstack(self.scheme.step(space, t, dt, levels)))
            seen = [*levels, *space.stages]
            solutions += [[(STAGE, each[:, j]) for each in seen] for j in range(group.stop - group.start)]
        self.watch.add(time.perf_counter() - started, count)
        return joined(results), solutions

    def cross(self, t: float, U: Array, S: Array, Y: Array, rows: Index, columns: Index) -> tuple[Array, Array]:
        self.row_entries += len(rows) * self.samples.count
        self.column_entries += self.given.size * len(columns)
        return self.given.cross(t, U, S, Y, rows, columns)


class Levels:
    """An initial state, repeated for each level of a scheme."""

    def __init__(self, given: Initial, levels: int) -> None:
        self._given, self._levels = given, levels
        self.layout, self.dtype = given.layout.stacked(levels), given.dtype

    def columns(self, samples: Index) -> Array:
        return np.tile(self._given.columns(samples), (self._levels, 1))

    def factors(self, keep: Callable[[Array], int]) -> Factors:
        one, root = self._given.factors(keep), self._levels**0.5
        U, scale = (np.tile(each, (self._levels, 1)) for each in (one.U, one.scale))
        return replace(one, U=U / root, S=one.S * root, scale=scale)

    def project(self, directions: Array) -> Array:
        return self._given.project(directions[:, : self._given.layout.size])


def newest(state: Factors, size: int) -> Factors:
    """The first `size` rows of a state that may have several levels."""
    return state if len(state.U) == size else from_product(state.left(np.arange(size)), state.Y, state.scale[:size])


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
    return near(gmres(make((len(flat), len(flat)), apply, dtype=real), flat, **options)[0].astype(real).view(dtype))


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


def unsolved(model: Model, sample: int, t: float) -> SolveError:
    who = "the ensemble" if model.coupled else model.samples.describe(sample)
    return SolveError(
        f"Newton's method did not converge for {who} in the step to t = {t:.10g}: a stage's system is singular or has "
        "no solution nearby, or the right-hand side is NaN there. Lower dt; otherwise correct that sample.",
        sample,
        t,
    )


class _Whole:
    """The space of some whole samples, for one `step`. Jacobians do not outlive it, so a step depends on no other."""

    def __init__(self, model: Model, sparsity: Sparsity | None, batch: Batch, step: tuple[float, float]) -> None:
        self._model, self._sparsity, self._batch, (self._t, self._dt) = model, sparsity, batch, step
        self._jacobians: dict[float, WholeJacobians] = {}
        self.stages: list[Array] = []

    def slope(self, t: float, x: Array) -> Array:
        self.stages.append(x)
        return self._model.columns(t, self._dt, x.copy(), self._batch).copy()

    def stage(self, t: float, h: float, known: Array, guess: Array) -> Array:
        model, samples, eps = self._model, self._batch.columns, float(np.finfo(known.dtype).eps)
        limits = eps**TOLERANCE_POWER, eps**NOISE_POWER

        def residual(x: Array, which: Index) -> Array:
            slope = model.columns(t, self._dt, x.copy(), model.samples.batch(samples[which]))
            return x - known[:, which] - h * slope

        if model.coupled:
            x = solve_together(partial(residual, which=np.arange(len(samples))), guess, limits[0])
        else:
            jacobians = self._jacobians.setdefault(h, WholeJacobians(model.layout, self._sparsity, len(samples)))
            x = newton(residual, guess, jacobians, *limits)[0]
        for system in np.flatnonzero(np.isnan(x[0])).tolist():
            if not model.coupled:  # the pattern may lack entries, or the function may not be linear over ℂ
                refined = WholeJacobians(model.layout, self._sparsity, 1, refine=True)
                alone = partial(_shifted, residual, system)
                x[:, [system]] = newton(alone, guess[:, [system]], refined, *limits)[0]
            if np.isnan(x[0, system]):
                raise unsolved(model, int(samples[system]), self._t + self._dt)
        self.stages.append(x)
        return x


def of_one(residual: Residual, system: int, x: Array) -> Array:
    return residual(x, np.full(x.shape[1], system))


def _shifted(residual: Residual, system: int, x: Array, _: Index) -> Array:
    return of_one(residual, system, x)


def _failed(values: Array) -> Array:
    return np.full_like(values, np.nan)
