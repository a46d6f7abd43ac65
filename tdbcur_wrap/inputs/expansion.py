"""The Karhunen–Loève modes of a unit-variance field f on n points: eigenvectors of its covariance matrix K, each times
the root of its eigenvalue. Coordinates are in correlation lengths.

Few points are decomposed exactly. Many are clustered into m nodes with weights W, and Nyström's method extends the
eigenpairs (λ, v) of W^½ K(nodes, nodes) W^½:

    z = vᵀ W^½ f(nodes) / √λ   is standard normal, and   mode(x) = Cov(f(x), z) = K(x, nodes) W^½ v / √λ.

So the expansion is the field's mean given the z, and never has more variance than the field. A last rotation makes the
modes orthogonal on the points themselves, and measures the share of the variance that they keep there.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.errors import InputError

KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda d: np.exp(-0.5 * d * d),
    "exponential": lambda d: np.exp(-d),
    "matern32": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    "matern52": lambda d: (1 + d * (5**0.5 + 5 / 3 * d)) * np.exp(-(5**0.5) * d),
}
# The rougher the kernel, the more nodes a mode needs to be near the best one. The time grows as their cube.
NODES_PER_TERM = {"gaussian": 3, "exponential": 16, "matern32": 6, "matern52": 4}
FEWEST_NODES, MOST_NODES = 1024, 4096
MOST_TERMS = MOST_NODES // 4
# On a large grid, modes are splines with this many knots for each node.
KNOTS_PER_NODE = 12
# Up to this many entries, a grid's modes are one matrix, from which single rows are quickest to take.
MOST_DENSE = 2**24
ROUND_OFF = 1e-13
# Eigenvalues this near are one eigenvalue, whose vectors LAPACK may turn as it likes.
TIE = 1e-7


@dataclass(frozen=True, eq=False)
class Modes:
    """The (n, terms) matrix (factors[0] ⊗ factors[1] ⊗ …) core, with its rows taken in `order`."""

    core: Any
    shares: Array
    factors: Sequence[Any] = ()
    order: Index | None = None

    def times(self, xi: Any) -> Any:
        """(n,) from (terms,), or (s, n) from (s, terms). `xi` may be a stand-in for an array."""
        values = self.core @ (xi if xi.ndim == 1 else xi.T)
        if self.factors:
            values = _along_axes(self.factors, values).reshape(*xi.shape[:-1], -1)
        elif xi.ndim > 1:
            values = values.T
        return values if self.order is None else values[..., self.order]


@dataclass(frozen=True)
class Truncation:
    """A number of terms, or else a share of the variance."""

    terms: int | None
    share: float = 1.0

    def count(self, shares: Array) -> int:
        """More than there are, if these fall short."""
        return self.terms or int(np.searchsorted(np.cumsum(shares), self.share - 1e3 * ROUND_OFF)) + 1


def expand(points: Array, kernel: str, wanted: Truncation) -> Modes:
    """The leading modes on (n, d) points."""
    axes, order = _lattice(points)
    if kernel == "gaussian" and len(axes) > 1:
        modes = replace(_products(axes, wanted), order=order)
    else:
        modes = _nystrom(points, axes, kernel, wanted)
        modes = replace(modes, order=order) if modes.factors else modes
    terms = len(modes.shares)
    if modes.factors and terms * max(terms, len(points)) <= MOST_DENSE:
        return Modes(np.ascontiguousarray(modes.times(np.eye(terms)).T), modes.shares)
    return modes


def _lattice(points: Array) -> tuple[list[Array], Index | None]:
    """The axes, if the points are a line or a whole grid, and each point's place in that grid if they are shuffled."""
    if points.shape[1] == 1:
        return [points[:, 0]], None
    axes = [np.unique(column) for column in points.T]
    if math.prod(map(len, axes)) != len(points):
        return [], None
    order: Any = np.ravel_multi_index(list(map(np.searchsorted, axes, points.T)), list(map(len, axes)))
    if not np.bincount(order, minlength=len(order)).all():
        return [], None
    return axes, order if (np.diff(order) < 0).any() else None


def _products(axes: list[Array], wanted: Truncation) -> Modes:
    """The Gaussian kernel is a product of one along each axis, and so are its modes."""
    # Beyond three modes for each correlation length, the eigenvalues are round-off.
    counts = [min(len(axis), int(3 * np.ptp(axis)) + 16) for axis in axes]
    while math.prod(counts) < (wanted.terms or 0):
        counts = [min(len(axis), 2 * count) for axis, count in zip(axes, counts, strict=True)]
    lines = [expand(axis[:, None], "gaussian", Truncation(count)) for axis, count in zip(axes, counts, strict=True)]
    shares = reduce(np.multiply.outer, [line.shares for line in lines]).ravel()
    ranking = np.argsort(-np.log(shares + 1e-300).round(6), kind="stable")
    ranking = ranking[: wanted.count(shares[ranking])]
    used = np.unravel_index(ranking, counts)
    sizes = [int(each.max()) + 1 for each in used]
    places = np.ravel_multi_index(used, sizes), np.arange(len(ranking))
    core = scipy.sparse.csr_array((np.ones(len(ranking)), places), shape=(math.prod(sizes), len(ranking)))
    factors = [line.times(np.eye(size, count)).T for line, size, count in zip(lines, sizes, counts, strict=True)]
    return Modes(core, shares[ranking], factors)


def _nystrom(points: Array, axes: list[Array], kernel: str, wanted: Truncation) -> Modes:
    nodes, roots, shares, vectors = _on_nodes(points, kernel, wanted)
    count = wanted.count(shares)
    if nodes is points:
        return Modes(_canonical(vectors * np.sqrt(len(points) * shares), shares, count), shares[:count])
    sites = _sites(axes, KNOTS_PER_NODE * len(nodes))
    count += count // 2 + 16  # the spare modes make up for the nodes' error in the others
    while True:
        usable = min(count, int(np.count_nonzero(shares)))
        extension = roots[:, None] * vectors[:, :usable] / np.sqrt(len(points) * shares[:usable])
        if sites:
            core, factors = _splines(kernel, axes, sites, nodes, extension)
            gram = _along_axes([factor.T @ factor for factor in factors], core).reshape(usable, -1) @ core
        else:
            core, factors = _covariance_times(kernel, points, nodes, extension), []
            gram = core.T @ core
        kept, rotation = _eigen(gram / len(points))
        terms = wanted.count(kept)
        if terms <= usable or usable == np.count_nonzero(shares):
            break
        if usable >= MOST_TERMS:
            raise _too_many(kernel, terms, kept)
        count = 2 * usable
    if terms > usable and not wanted.terms and kept.sum() < wanted.share - 1e-6:
        raise _too_many(kernel, terms, kept)
    core = _canonical(core, kept, terms, rotation)
    padding = (wanted.terms or 0) - core.shape[1]  # terms whose variance is round-off
    if padding > 0:
        core, kept = np.pad(core, ((0, 0), (0, padding))), np.pad(kept, (0, padding))
    return Modes(core, kept[:terms], factors)


def _on_nodes(points: Array, kernel: str, wanted: Truncation) -> tuple[Array, Array, Array, Array]:
    """Enough nodes for the wanted modes, the roots of their weights, and the eigenpairs on them."""
    count, most, shares, found = wanted.terms or 1, 0, np.zeros(0), None
    while True:
        needed = NODES_PER_TERM[kernel] * count
        if len(points) > MOST_NODES and (count > MOST_TERMS or (not wanted.terms and needed > 2 * MOST_NODES)):
            raise _too_many(kernel, count, shares)
        if found and (found[0] is points or most >= min(needed, MOST_NODES)):
            return found
        # The count grows with the nodes, so they at most double: a hopeless field then shows itself cheaply.
        most = min(max(FEWEST_NODES, needed if wanted.terms else min(2 * most, needed + needed // 8)), MOST_NODES)
        if len(points) <= min(2 * most, MOST_NODES):
            nodes, roots = points, np.ones(len(points))
        else:
            nodes, roots = _clustered(points, most)
        require_memory(32 * len(nodes) ** 2, "This random field", "Use fewer points or terms.")
        shares, vectors = _eigen(covariance(kernel, nodes, nodes) * np.outer(roots, roots / len(points)))
        count, found = wanted.count(shares), (nodes, roots, shares, vectors)


def _too_many(kernel: str, count: int, shares: Array) -> InputError:
    # Nodes overstate what their later modes keep, so the advice counts on the first ones only.
    reachable = math.floor(100 * shares[: MOST_TERMS // 8].sum()) / 100
    lower = f"variance={reachable:g}, " if reachable else ""
    smoother = "" if kernel == "gaussian" else "a smoother kernel, "
    return InputError(
        f"This field needs {count:,} terms or more, which is too many on over {MOST_NODES:,} points. "
        f"Give {lower}a longer length, {smoother}or terms= of at most {MOST_TERMS:,} in place of variance."
    )


def _clustered(points: Array, most: int) -> tuple[Array, Array]:
    """The centroids of the points in at most `most` equal cubes, and the roots of the numbers in them."""
    shifted = (points - points.min(axis=0)).T.copy()
    extent = shifted.max() * (1 + 1e-9) or 1.0

    def cubes(across: int) -> Array:
        return reduce(lambda keys, more: keys * across + more, (shifted * (across / extent)).astype(np.int64))

    low, high = 1, 2**20
    while high > max(low + 1, 1.02 * low):
        middle = max(low + 1, math.isqrt(low * high))
        fits = np.count_nonzero(np.diff(np.sort(cubes(middle)))) < most
        low, high = (middle, high) if fits else (low, middle)
    _, cube, numbers = np.unique(cubes(low), return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(cube, x) / numbers for x in points.T]), np.sqrt(numbers)


def _sites(axes: list[Array], most: int) -> list[Array]:
    """A coarser grid of about `most` points, or nothing if there is no grid that is much finer."""
    if math.prod(map(len, axes)) <= 2 * most:
        return []
    distinct = [np.unique(axis) for axis in axes]
    extents = np.array([np.ptp(axis) for axis in distinct])
    for across in np.geomspace(most, 1, 200):
        counts = np.minimum(np.maximum(across * extents // (extents.max() or 1), 16), list(map(len, distinct)))
        if counts.prod() <= most:
            break
    return [
        axis if count == len(axis) else np.linspace(axis[0], axis[-1], int(count))
        for axis, count in zip(distinct, counts, strict=True)
    ]


def _splines(
    kernel: str, axes: list[Array], sites: list[Array], nodes: Array, extension: Array
) -> tuple[Array, list[Any]]:
    """The modes as cubic splines through the sites: their coefficients, and each axis's B-splines at its points."""
    from scipy.interpolate import BSpline, make_interp_spline  # slow to import

    grid = np.stack(np.meshgrid(*sites, indexing="ij"), axis=-1)
    core = _covariance_times(kernel, grid.reshape(-1, len(axes)), nodes, extension).reshape(*grid.shape[:-1], -1)
    factors = []
    for number, (axis, site) in enumerate(zip(axes, sites, strict=True)):
        distinct, place = np.unique(axis, return_inverse=True)
        if len(site) == len(distinct):
            factors.append(scipy.sparse.eye_array(len(site), format="csr")[place])
        else:
            spline = make_interp_spline(site, core, axis=number)
            core = np.moveaxis(spline.c, 0, number)
            factors.append(BSpline.design_matrix(distinct, spline.t, 3)[place])
    return core.reshape(-1, core.shape[-1]), factors


def covariance(kernel: str, points: Array, others: Array) -> Array:
    from scipy.spatial.distance import cdist  # slow to import

    return KERNELS[kernel](np.minimum(cdist(points, others), 25 if kernel == "gaussian" else 150))  # no denormals


def _covariance_times(kernel: str, points: Array, nodes: Array, matrix: Array) -> Array:
    what = f"A random field of about {matrix.shape[1]:,} terms on {len(points):,} points"
    require_memory(16 * len(points) * matrix.shape[1], what, "Give a lower variance, fewer terms or fewer points.")
    result = np.empty((len(points), matrix.shape[1]))
    for start in range(0, len(points), 128):
        result[start : start + 128] = covariance(kernel, points[start : start + 128], nodes) @ matrix
    return result


def _along_axes(factors: Sequence[Any], values: Any) -> Any:
    """Each factor times its axis of `values`, which then moves to the end. So a last axis of columns ends up first."""
    for factor in factors:
        values = (factor @ values.reshape(factor.shape[1], -1)).T
    return values


def _eigen(matrix: Array) -> tuple[Array, Array]:
    values, vectors = scipy.linalg.eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
    return np.where(values > ROUND_OFF * values[-1], values, 0.0)[::-1], vectors[:, ::-1]


def _canonical(core: Array, shares: Array, count: int, rotation: Array | None = None) -> Array:
    """The first `count` columns of `core @ rotation`, with signs and ties settled whatever LAPACK chose."""
    ends = np.append(np.flatnonzero(shares[1:] <= (1 - TIE) * shares[:-1]) + 1, len(shares))
    ends = ends[: np.searchsorted(ends, count) + 1]
    modes = core[:, : ends[-1]].copy() if rotation is None else core @ rotation[:, : ends[-1]]
    for start, end in zip([0, *ends[:-1]], ends, strict=True):
        if end > start + 1 and shares[start]:
            probes = np.random.RandomState(0).standard_normal((end - start, len(modes)))  # a stream that never changes
            modes[:, start:end] = modes[:, start:end] @ np.linalg.qr((probes @ modes[:, start:end]).T)[0]
    for start in range(0, modes.shape[1], 32):
        block = modes[:, start : start + 32]
        sizes = np.abs(block)
        first = np.argmax(sizes >= 0.0037 * sizes.max(axis=0), axis=0)  # not the largest, which symmetry may repeat
        block *= np.sign(block[first, np.arange(len(first))])
    return np.ascontiguousarray(modes[:, :count])
