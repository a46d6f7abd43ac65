"""Gaussian-process regression of many outputs at once.

A *point* holds a sample's d coordinates x, and then any coefficients z of its low-fidelity run. The kernel is

    k = 1 + a x·x′/d + b z·z′ + R(|x − x′| / lengths) (1 + c z·z′),

with a nugget on the diagonal. The lengths, a, b, c, the nugget and the family of R are those of greatest marginal
likelihood, with one variance for all the outputs, so each counts by its size.

>>> x = np.linspace(-1, 1, 9)[:, None]
>>> fit = Regression(likeliest(x, np.sin(x), 1)[0], x)
>>> fit.predict(np.array([[0.1]]), np.sin(x)).round(5).item()
0.09983
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dpotri

from tdbcur_wrap.base.arrays import Array, Index

# Points that the likelihood is taken on. Each evaluation costs their cube.
MOST_FOR_LIKELIHOOD = 320
# The prior's standard deviation of the lengths' logarithms about their mean. More lets a few runs overfit many inputs.
LENGTH_SPREAD = 2.5
# The least nugget, for each point, over the kernel's size. Less defeats the Cholesky factorisation.
LEAST_NUGGET = 1e-15
LENGTHS, WEIGHTS, NUGGETS = (0.03, 3e3), (1e-9, 1e7), (1e-16, 1.0)
ITERATIONS = 30
BLOCK_VALUES = 2**20


def _gaussian(squares: Array) -> tuple[Array, Array]:
    """R, and −2 dR / d(squares), from the squared distances."""
    return (values := np.exp(-squares / 2)), values


def _rational(squares: Array) -> tuple[Array, Array]:
    inverse = 1 / (1 + squares / 2)
    return inverse, inverse * inverse


def _matern(squares: Array) -> tuple[Array, Array]:
    distances = np.sqrt(5 * squares)
    decay = np.exp(-distances)
    return (1 + distances + 5 / 3 * squares) * decay, 5 / 3 * (1 + distances) * decay


FAMILIES = _gaussian, _rational, _matern


@dataclass(frozen=True, eq=False)
class Kernel:
    """`logs` are those of the lengths, a, b, c and the nugget."""

    family: Callable[[Array], tuple[Array, Array]]
    logs: Array

    def __call__(self, first: Array, second: Array) -> Array:
        return self.parts(first, second)[0]

    def parts(self, first: Array, second: Array) -> tuple[Array, Array, list[Array | float]]:
        """The kernel, its factor in the derivatives by the lengths, and its derivatives by log a, log b and log c."""
        d, (a, b, c, _) = len(self.logs) - 4, np.exp(self.logs[-4:])
        x, y = (each[:, :d] * np.exp(-self.logs[:d]) for each in (first, second))
        squares = np.einsum("ij,ij->i", x, x)[:, None] + np.einsum("ij,ij->i", y, y) - 2 * x @ y.T
        radial, slope = self.family(np.maximum(squares, 0))
        linear = (a / max(d, 1) * first[:, :d]) @ second[:, :d].T
        if first.shape[1] == d:
            return 1 + linear + radial, slope, [linear, 0.0, 0.0]
        cheap = first[:, d:] @ second[:, d:].T
        terms: list[Array | float] = [linear, b * cheap, c * cheap * radial]
        return 1 + radial + sum(terms), slope * (1 + c * cheap), terms

    def diagonal(self, points: Array) -> Array:
        d, (a, b, c, _) = len(self.logs) - 4, np.exp(self.logs[-4:])
        return 2 + a / max(d, 1) * (points[:, :d] ** 2).sum(axis=1) + (b + c) * (points[:, d:] ** 2).sum(axis=1)

    def factor(self, matrix: Array) -> tuple[Array, float]:
        """The Cholesky factor of `matrix` and a nugget, which is raised until there is one."""
        nugget = float(np.exp(self.logs[-1]) + LEAST_NUGGET * np.trace(matrix))
        while True:
            try:
                return scipy.linalg.cholesky(matrix + nugget * np.eye(len(matrix)), lower=True), nugget
            except np.linalg.LinAlgError:
                nugget *= 10


def likeliest(points: Array, values: Array, d: int, starts: Sequence[Kernel] = ()) -> list[Kernel]:
    """A kernel of each family for `values` (m, any) at `points`, the best first. `starts` are from fewer points."""
    from scipy.optimize import minimize  # slow to import

    some = np.unique(np.linspace(0, len(points) - 1, MOST_FOR_LIKELIHOOD).astype(int))
    points, centred = points[some], values[some] - values[some].mean(axis=0)
    centred = np.transpose(np.linalg.qr(centred.T, mode="r")) / (np.linalg.norm(centred) or 1)
    fresh = np.log([*[2 * np.sqrt(max(d, 1))] * d, 0.1, 1e2, 1, 1e-6])
    bounds = np.log([*[LENGTHS] * d, *[WEIGHTS] * 3, NUGGETS])
    found = []
    for start in starts or [Kernel(family, fresh) for family in FAMILIES]:

        def objective(logs: Array, start: Kernel = start) -> tuple[float, Array]:
            return _unlikelihood(replace(start, logs=logs), points, centred)

        first = min(start.logs, (start.logs + fresh) / 2, fresh, key=lambda logs: objective(logs)[0])
        options = {"maxfun": ITERATIONS, "maxiter": ITERATIONS, "ftol": 1e-4}
        best = minimize(objective, first, jac=True, bounds=bounds, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
        found.append((best.fun, replace(start, logs=best.x)))
    return [kernel for _, kernel in sorted(found, key=lambda pair: pair[0])]


def _unlikelihood(kernel: Kernel, points: Array, values: Array) -> tuple[float, Array]:
    """Minus the logarithm of the posterior, with the variance at its best; and its gradient."""
    count, d = len(points), len(kernel.logs) - 4
    matrix, slope, terms = kernel.parts(points, points)
    factor, _ = kernel.factor(matrix)
    solved = scipy.linalg.cho_solve((factor, True), values, check_finite=False)
    misfit, spread = max(float(np.vdot(values, solved)), 1e-300), kernel.logs[:d] - kernel.logs[:d].sum() / max(d, 1)
    weights = (_inverse(factor) - count / misfit * solved @ solved.T) / 2
    x, weighted = points[:, :d] * np.exp(-kernel.logs[:d]), weights * slope
    by_length = 2 * (weighted.sum(axis=1) @ x**2 - np.einsum("ij,ij->j", x, weighted @ x)) + spread / LENGTH_SPREAD**2
    gradient = [*by_length, *(np.sum(weights * term) for term in terms), np.trace(weights) * np.exp(kernel.logs[-1])]
    value = count / 2 * np.log(misfit) + np.log(np.diagonal(factor)).sum() + spread @ spread / (2 * LENGTH_SPREAD**2)
    return float(value), np.array(gradient)


def _inverse(factor: Array) -> Array:
    lower = np.tril(dpotri(factor, lower=True)[0])
    return lower + np.tril(lower, -1).T


class Regression:
    """The posterior, given values at `points`. Variances are in units of the kernel's own."""

    def __init__(self, kernel: Kernel, points: Array) -> None:
        self.kernel, self._points = kernel, points
        self._factor, self._nugget = kernel.factor(kernel(points, points))

    def predict(self, points: Array, values: Array) -> Array:
        """(k, any), from the `values` (m, any)."""
        mean, width = values.mean(axis=0), max(1, BLOCK_VALUES // len(self._points))
        solved = self._solved(values - mean)
        blocks = np.split(points, range(width, len(points), width))
        return np.concatenate([mean + self.kernel(block, self._points) @ solved for block in blocks])

    def variances(self, points: Array) -> Array:
        explained = (self._whitened(points) ** 2).sum(axis=0)
        return np.maximum(self.kernel.diagonal(points) - explained, 0) + self._nugget

    def left_out(self, values: Array) -> tuple[Array, Array]:
        """The error at each point of the fit to all the others, and the variance that this fit expects there."""
        return self._solved(values - values.mean(axis=0)) / self._precisions[:, None], 1 / self._precisions

    def precision(self) -> Array:
        """The inverse of the kernel's matrix."""
        return _inverse(self._factor)

    def most_telling(self, points: Array, weights: Array, count: int, first: Sequence[int] = ()) -> Index:
        """`count` of `points`, which in turn take the most from their weighted variance. Those `first` are given."""
        whitened = self._whitened(points)
        covariance, chosen = self.kernel(points, points) - whitened.T @ whitened, list(first)
        updates = np.zeros((min(count, len(points)), len(points)))
        gains, variances = weights @ covariance**2, np.diagonal(covariance).copy()
        for i, update in enumerate(updates):
            if i == len(chosen):
                scores = gains / (np.maximum(variances, 0) + self._nugget)
                scores[chosen] = -np.inf
                chosen.append(int(np.argmax(scores)))
            size = max(variances[chosen[i]], 0) + self._nugget
            update[:] = (covariance[chosen[i]] - updates[:i, chosen[i]] @ updates[:i]) / np.sqrt(size)
            weighted = weights * update
            crossed = covariance @ weighted - updates[:i] @ weighted @ updates[:i]
            gains += update * (update * (weighted @ update) - 2 * crossed)
            variances -= update**2
        return np.array(chosen[:count], np.intp)

    @cached_property
    def _precisions(self) -> Array:
        return np.diagonal(dpotri(self._factor, lower=True)[0]).copy()

    def _solved(self, values: Array) -> Array:
        return scipy.linalg.cho_solve((self._factor, True), values, check_finite=False)

    def _whitened(self, points: Array) -> Array:
        return scipy.linalg.solve_triangular(
            self._factor, self.kernel(self._points, points), lower=True, check_finite=False
        )
