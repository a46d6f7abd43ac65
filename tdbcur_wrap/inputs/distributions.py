"""Put all that `draw` accepts into one form: a map from uniform levels to values."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.inputs.field import RandomField


@dataclass(frozen=True)
class Transform:
    """`values` maps (s, width) levels in (0, 1) to s values.

    If it is `marginal`, each level gives one component, and rises with it. If it is not `smooth`, the levels only seed
    a generator, and a design gains nothing.
    """

    width: int
    values: Callable[[Array], Array]
    marginal: bool = False
    discrete: bool = False
    smooth: bool = True


def make_transform(name: Any, given: Any) -> Transform:
    from scipy import special  # slow to import

    if isinstance(given, RandomField):
        return Transform(given.terms, special.ndtri)
    if isinstance(given, str | numbers.Number | np.generic) or (isinstance(given, np.ndarray) and not given.ndim):
        return _choices(name, [given])
    if isinstance(given, list | tuple | range | np.ndarray):
        return _choices(name, given)
    try:
        transform = _joint(given) or _marginal(given)
        if np.isfinite(transform.values(np.full((2, transform.width), 0.5))).all():
            return transform
    except (TypeError, ValueError, AttributeError):
        pass
    raise InputError(
        f"The distribution of {name!r} cannot be drawn from. Give one from scipy.stats with valid arguments, such as "
        "stats.norm(1, 0.1); or a RandomField, a constant or a list of choices."
    )


def symmetric_root(correlation: Array) -> Array:
    """Unlike Cholesky's factor it exists for a singular matrix, and unlike eigenvectors it is unique."""
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))) @ vectors.T


def _choices(name: Any, given: Any) -> Transform:
    if isinstance(given, np.ndarray):
        raise InputError(
            f"{name!r} is an array, not a distribution. Give list(array) to choose among its entries, "
            "or [array] for the same vector in every sample."
        )
    if isinstance(given, tuple) and len(given) == 2 and all(isinstance(each, numbers.Real) for each in given):
        raise InputError(
            f"{name!r} is {given}, which could be bounds or choices. Give the distribution "
            f"stats.uniform({given[0]}, {given[1] - given[0]:g}), or the list {list(given)}."
        )
    if isinstance(given, range) and given:
        count, first, step = len(given), given.start, given.step
        return Transform(1, lambda levels: first + step * (levels[:, 0] * count).astype(int), marginal=True)
    try:
        options = np.array(given)
        mixed = options.dtype.kind == "U" and not all(isinstance(each, str) for each in np.array(given, object).flat)
    except ValueError:
        options, mixed = np.zeros(0), True
    kind = options.dtype.kind
    if mixed or not options.size or kind not in "biufcU" or (kind != "U" and not np.isfinite(options).all()):
        raise InputError(
            f"{name!r} is {given!r:.60}. Give a distribution, or values that are all finite numbers, all texts or all "
            "arrays of one shape. For a vector, give one distribution with array arguments."
        )
    if len(options) == 1:
        return Transform(0, lambda levels: np.repeat(options, len(levels), axis=0))
    return Transform(1, lambda levels: options[(levels[:, 0] * len(options)).astype(int)], marginal=True)


def _marginal(given: Any) -> Transform:
    """By the inverse distribution function, under either of the names that SciPy gives it."""
    from scipy import stats  # slow to import

    inverse = getattr(given, "ppf", None) or given.icdf
    shape = np.shape(inverse(0.5))
    discrete = isinstance(getattr(given, "dist", given), stats.rv_discrete)
    return Transform(math.prod(shape), lambda levels: inverse(levels.reshape(len(levels), *shape)), True, discrete)


def _joint(given: Any) -> Transform | None:
    from scipy import special, stats  # slow to import

    kind = type(given).__name__
    if kind == "multivariate_normal_frozen":
        normal = _normal(given.cov)
        return Transform(given.dim, lambda levels: given.mean + normal(levels))
    if kind == "multivariate_t_frozen":
        normal, scale = _normal(given.shape), stats.chi(given.df, scale=given.df**-0.5)
        return Transform(given.dim + 1, lambda levels: given.loc + normal(levels[:, :-1]) / scale.ppf(levels[:, -1:]))
    if kind == "dirichlet_frozen":

        def shares(levels: Array) -> Array:
            parts = np.maximum(special.gammaincinv(given.alpha, levels), 1e-300)
            return parts / parts.sum(axis=1, keepdims=True)

        return Transform(len(given.alpha), shares)
    if hasattr(given, "computeSequentialConditionalQuantile"):  # OpenTURNS, by the inverse Rosenblatt transform
        width, inverse = given.getDimension(), given.computeSequentialConditionalQuantile
        part = slice(None) if width > 1 else 0
        return Transform(width, lambda levels: np.array([inverse(row) for row in levels.tolist()])[:, part], width == 1)
    if hasattr(given, "inv") and len(given) > 1:  # chaospy, by the same
        return Transform(len(given), lambda levels: given.inv(levels.T).T)
    if kind == "gaussian_kde":
        return _seeded(lambda count, rng: given.resample(count, rng).T[:, slice(None) if given.d > 1 else 0])
    if hasattr(given, "rvs") and not hasattr(given, "ppf"):
        return _seeded(lambda count, rng: given.rvs(size=count, random_state=rng))
    return None


def _normal(covariance: Array) -> Callable[[Array], Array]:
    """The root is that of the correlations, since the components' units may differ by many powers of ten."""
    from scipy.special import ndtri  # slow to import

    std = np.sqrt(np.diag(covariance))
    scale = np.where(std > 0, std, 1)
    root = symmetric_root(covariance / np.outer(scale, scale)) * std
    return lambda levels: ndtri(levels) @ root


def _seeded(sample: Callable[[int, np.random.Generator], Array]) -> Transform:
    def values(levels: Array) -> Array:
        rng = np.random.default_rng(int(levels[0, 0] * 2**53))
        return np.asarray(sample(max(len(levels), 2), rng))[: len(levels)]  # SciPy squeezes the axis of one draw

    return Transform(1, values, smooth=False)
