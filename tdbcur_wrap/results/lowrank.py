"""An ensemble at one time, held as V = U S Yᵀ, and its statistics.

No statistic forms V. Those that need every value go through it a block at a time.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import NO_INDICES, Array, Index
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.base.values import numeric_array, real_number, state_dtype, whole_number
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.linalg.factors import from_basis, scaled
from tdbcur_wrap.results.statistics import normalised, quantiles, spread

# Values of V held at a time. Larger blocks use the matrix product better; this one is 8 MB.
BLOCK_VALUES = 2**20
# The error of one entry, at most, over the estimate times the largest mean.
NOISE = 10
ALL = slice(None)


class LowRank:
    """An ensemble of s states of n unknowns, as `U * S @ Y.T`. The transpose is plain for complex factors too.

    Statistics are NaN in cells with no data, and leave out skipped samples. Their `weights` need not sum to one.

    Parameters
    ----------
    U : array of shape (n, r)
    S : array of shape (r,)
    Y : array of shape (s, r)
        The factors need not be orthonormal. Those of a solution are the ensemble's SVD.

    Raises
    ------
    InputError
        If the shapes do not match, or a factor is not finite.

    Examples
    --------
    >>> LowRank([[1], [2]], [1], [[1], [3]])
    LowRank(n=2, s=2, rank=1)
    """

    _weights: Array | None = None  # the run's, which every statistic takes by default
    _error: float = 0.0  # the estimate, relative to the norm
    _failed: Index = NO_INDICES  # samples that are NaN, and that no statistic counts

    def __init__(self, U: ArrayLike, S: ArrayLike, Y: ArrayLike) -> None:
        U, S, Y = numeric_array("U", U), numeric_array("S", S), numeric_array("Y", Y)
        if (U.ndim, S.ndim, Y.ndim) != (2, 1, 2) or not U.shape[1] == len(S) == Y.shape[1]:
            raise InputError(
                f"U, S and Y have shapes {U.shape}, {S.shape} and {Y.shape}. Give (n, r), (r,) and (s, r)."
            )
        for name, factor in zip("USY", (U, S, Y), strict=True):
            if factor.size == 0 or not np.isfinite(factor).all():
                raise InputError(f"{name} is empty or holds a NaN or an infinity. Give finite factors.")
        dtype = np.promote_types(state_dtype(U, Y), np.complex64 if S.dtype.kind == "c" else np.float32)
        S = S.astype(dtype if S.dtype.kind == "c" else np.finfo(dtype).dtype, copy=False)
        self._factors = U.astype(dtype, copy=False), S, Y.astype(dtype, copy=False)
        self._layout = Layout({None: (len(U),)})
        self._count = len(Y)
        self._dtype = dtype

    @property
    def U(self) -> Array:
        """The modes in space, (n, r). They are zero in unused rows."""
        return self._factors[0]

    @property
    def S(self) -> Array:
        """The size of each mode, (r,)."""
        return self._factors[1]

    @property
    def Y(self) -> Array:
        """Each sample's coefficients, (s, r)."""
        return self._factors[2]

    @property
    def rank(self) -> int:
        """The number of modes, r."""
        return len(self.S)

    def sample(self, j: int) -> Any:
        """The state of one sample.

        Parameters
        ----------
        j : int
            Its index. A negative one counts from the end.

        Returns
        -------
        array or dict of arrays
            In the shape or fields of `y0`. NaN for a skipped sample.

        Raises
        ------
        InputError
            If there is no such sample.

        Examples
        --------
        >>> LowRank([[1], [2]], [1], [[1], [3]]).sample(1)
        array([3., 6.])
        """
        if whole_number("The sample's index", j, -self._count) >= self._count:
            raise InputError(f"There is no sample {j}. Give an index from 0 to {self._count - 1}.")
        return self._layout.unflatten(self._shown(slice(j, j + 1 or None))[:, 0])

    def to_dense(self) -> Array:
        """Every value of every sample. This alone forms an n × s array.

        Returns
        -------
        array of shape (n, s)
            NaN in unused rows and skipped samples.

        Raises
        ------
        InputError
            If it would not fit in memory.

        Examples
        --------
        >>> LowRank([[1], [2]], [1], [[1], [3]]).to_dense()
        array([[1., 3.],
               [2., 6.]])
        """
        size = self._layout.size
        what = f"A dense {size:,} × {self._count:,} array"
        require_memory(size * self._count * self._dtype.itemsize, what, "Use the statistics, or sample(j).")
        return self._layout.blanked(self._shown(ALL).T).T

    def mean(self, *, weights: ArrayLike | None = None) -> Any:
        """The mean over the samples.

        Parameters
        ----------
        weights : array of shape (s,), optional
            By default, those of the run.

        Returns
        -------
        array or dict of arrays
            In the shape or fields of `y0`.

        Raises
        ------
        InputError
            If the weights are not s finite numbers with a positive sum.

        Examples
        --------
        >>> LowRank([[1], [2]], [1], [[1], [3]]).mean(weights=[3, 1])
        array([1.5, 3. ])
        """
        return self._layout.unflatten(self._layout.restored(self._mean(weights).astype(self._dtype)[:, None])[:, 0])

    def std(self, *, weights: ArrayLike | None = None) -> Any:
        """The standard deviation. Without weights it divides by s, as NumPy does.

        Parameters
        ----------
        weights : array of shape (s,), optional
            By default, those of the run.

        Returns
        -------
        array or dict of arrays
            In the shape or fields of `y0`, and real for a complex state too.

        Raises
        ------
        InputError
            If the weights cannot be used, or give a negative variance.

        Examples
        --------
        >>> LowRank([[1], [2]], [1], [[1], [3]]).std()
        array([1., 2.])
        """
        left, right, signs = self._deviations(self._shares(weights))
        noise = NOISE * self._error * float(np.abs(left @ (self._shares(weights) @ self.Y)).max())
        return self._layout.unflatten(spread(left @ right.T, signs, noise).astype(np.finfo(self._dtype).dtype))

    def covariance(
        self, rows: ArrayLike, other_rows: ArrayLike | None = None, *, weights: ArrayLike | None = None
    ) -> Array:
        """The covariance between rows of `y0` flattened.

        Parameters
        ----------
        rows : array of int of shape (k,)
        other_rows : array of int of shape (m,), optional
            By default, `rows`. For a complex state, these are conjugated.
        weights : array of shape (s,), optional
            By default, those of the run.

        Returns
        -------
        array of shape (k, m)

        Raises
        ------
        InputError
            If a row does not exist, or the result would not fit in memory.

        Examples
        --------
        >>> LowRank([[1], [2]], [1], [[1], [3]]).covariance([0], [0, 1])
        array([[1., 2.]])
        """
        first = self._rows(rows)
        second = first if other_rows is None else self._rows(other_rows)
        what = f"A {len(first):,} × {len(second):,} covariance"
        require_memory(len(first) * len(second) * self._dtype.itemsize, what, "Ask for fewer rows, or modes().")
        left, right, signs = self._deviations(self._shares(weights))
        left = self._layout.blanked(left.T).T
        return (left[first] @ right.T * signs) @ (left[second] @ right.T).conj().T

    def modes(self, *, weights: ArrayLike | None = None) -> tuple[Any, Array]:
        """The Karhunen–Loève modes, the largest first.

        Parameters
        ----------
        weights : array of shape (s,), optional
            By default, those of the run. None may be negative.

        Returns
        -------
        modes : array of shape (m, ...) or dict of such
            Each has unit norm, and the shape or fields of `y0`.
        variances : array of shape (m,)

        Raises
        ------
        InputError
            If a weight is negative.

        Examples
        --------
        >>> LowRank([[1], [2]], [1], [[1], [3]]).modes()[1]
        array([5.])
        """
        left, right, _ = self._deviations(self._shares(weights, signed=False))
        shapes, deviations, _ = thin_svd(left @ right.T)
        return self._layout.unflatten(shapes.T), deviations**2

    def quantile(self, q: ArrayLike, *, rows: ArrayLike | None = None, weights: ArrayLike | None = None) -> Any:
        """Quantiles over the samples: interpolated without weights, and the inverse distribution function with.

        Parameters
        ----------
        q : float or array of shape (m,)
            Levels from 0 to 1.
        rows : array of int of shape (k,), optional
            Only these rows of `y0` flattened.
        weights : array of shape (s,), optional
            By default, those of the run. None may be negative.

        Returns
        -------
        array or dict of arrays
            In the shape or fields of `y0`, or (k,) with `rows`. Several levels add a leading axis.

        Raises
        ------
        InputError
            If the state is complex, a weight is negative, or a level or a row is out of range.

        Examples
        --------
        >>> LowRank([[1], [2]], [1], [[1], [3]]).quantile(0.25)
        array([1.5, 3. ])
        """
        levels = numeric_array("q", q)
        if levels.ndim > 1 or levels.dtype.kind == "c" or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"q is {q!r}. Give a level from 0 to 1, or a list of them.")
        given = self._order_weights(weights)
        return self._by_rows(rows, lambda values: quantiles(values[:, self._good], levels.astype(float), given))

    def exceedance(self, threshold: float, *, rows: ArrayLike | None = None, weights: ArrayLike | None = None) -> Any:
        """The probability of a value above a threshold.

        Parameters
        ----------
        threshold : float
        rows : array of int of shape (k,), optional
            Only these rows of `y0` flattened.
        weights : array of shape (s,), optional
            By default, those of the run. None may be negative.

        Returns
        -------
        array or dict of arrays
            In the shape or fields of `y0`, or (k,) with `rows`.

        Raises
        ------
        InputError
            If the state is complex, a weight is negative, or a row does not exist.

        Examples
        --------
        >>> LowRank([[1], [2]], [1], [[1], [3]]).exceedance(1.5)
        array([0.5, 1. ])
        """
        level, shares = real_number("threshold", threshold), self._shares(weights, signed=False)
        return self._by_rows(rows, lambda values: np.minimum((values > level) @ shares, 1))

    def map(self, function: Callable[[Any], Any]) -> Array:
        """A function of each sample's state.

        Parameters
        ----------
        function : callable
            It takes a state in the shape or fields of `y0`, and gives a number or an array.

        Returns
        -------
        array of shape (s, ...)
            NaN for a skipped sample.

        Examples
        --------
        >>> LowRank([[1], [2]], [1], [[1], [3]]).map(np.max)
        array([2., 6.])
        """
        # Copying lets a block go when the function returns a view of it.
        found = np.array([np.array(function(self._layout.unflatten(state))) for state in self._states(self._kept)])
        if not len(self._failed):
            return found
        results = np.full((self._count, *found.shape[1:]), np.nan, np.result_type(found, np.float32))
        results[self._good] = found
        return results

    def __repr__(self) -> str:
        return f"LowRank(n={self._layout.size}, s={self._count}, rank={self.rank})"

    @property
    def _kept(self) -> Index:
        return np.delete(np.arange(self._count), self._failed)

    @property
    def _good(self) -> slice | Index:
        """`_kept`, as an index that makes no copy if it can."""
        return self._kept if len(self._failed) else ALL

    def _mean(self, weights: ArrayLike | None) -> Array:
        return np.asarray(self.U @ (self.S * (self._shares(weights) @ self.Y)))

    def _norms_and_spreads(self) -> tuple[Array, Array]:
        """Of each field, for one sample in the mean."""
        shares = np.abs(self._shares(None))
        left, right, _ = self._deviations(shares := shares / shares.sum())
        means, spreads = (self._layout.norms(each) for each in (left @ (shares @ self.Y)[:, None], left @ right.T))
        spreads = np.hypot.reduce(spreads, axis=1)
        return np.hypot(means[:, 0], spreads), spreads

    def _order_weights(self, weights: ArrayLike | None) -> Array | None:
        """Those of the kept samples, for a quantile."""
        return None if weights is None and self._weights is None else self._shares(weights, signed=False)[self._good]

    def _shares(self, weights: ArrayLike | None, *, signed: bool = True) -> Array:
        shares = normalised(self._weights if weights is None else weights, self._count, signed=signed)
        shares[self._failed] = 0
        return normalised(shares, self._count) if len(self._failed) else shares

    def _shown(self, samples: slice) -> Array:
        block = self._layout.restored(self._block(ALL, samples))
        if len(self._failed):
            block[:, np.isin(np.arange(self._count)[samples], self._failed)] = np.nan
        return block

    def _block(self, rows: slice | Index, samples: slice | Index) -> Array:
        """V[rows, samples], as a new array, with zero in the unused rows."""
        U, Y = self.U[rows], self.Y[samples]
        return (U * self.S) @ Y.T if len(U) < len(Y) else U @ (Y * self.S).T

    def _deviations(self, weights: Array) -> tuple[Array, Array, Array]:
        """left, a short right and signs, such that D = left · rightᵀ has covariance D diag(signs) Dᴴ.

        Centring the factor first, and never squaring it, keeps a spread that is tiny beside the mean.
        """
        shifted = self.Y - self.Y[np.argmax(weights)]
        centred = (shifted - weights @ shifted) * np.sqrt(np.abs(weights))[:, None]
        parts = [np.linalg.qr(centred[side], mode="r") for side in (weights > 0, weights < 0) if side.any()]
        signs = np.repeat([1.0, -1.0][: len(parts)], [len(part) for part in parts])
        return self.U * self.S, np.vstack(parts), signs

    def _by_rows(self, rows: ArrayLike | None, statistic: Callable[[Array], Array]) -> Any:
        if self._dtype.kind == "c":
            raise InputError("Complex values have no order. Use map() to take the part or the modulus first.")
        wanted = np.arange(self._layout.size) if rows is None else self._rows(rows)
        blocks = (self._layout.restored(self._block(some, ALL), some) for some in pieces(wanted, self._count))
        result = np.concatenate([statistic(block) for block in blocks], axis=-1)
        return self._layout.unflatten(result) if rows is None else self._layout.blanked(result, wanted)

    def _states(self, samples: Index) -> Iterator[Array]:
        for some in pieces(samples, self._layout.size):
            yield from np.ascontiguousarray(self._layout.restored(self._block(ALL, some)).T)

    def _rows(self, rows: ArrayLike) -> Index:
        array, size = np.atleast_1d(numeric_array("rows", rows)), self._layout.size
        if array.ndim != 1 or array.dtype.kind not in "iu" or not array.size:
            raise InputError(f"rows is {array.dtype} of shape {array.shape}. Give a list of row indices.")
        if array.min() < -size or array.max() >= size:
            raise InputError(f"rows runs from {array.min()} to {array.max()}. Give indices below {size}.")
        return array.astype(np.intp)


class FullRank(LowRank):
    """Every sample, held as computed. The SVD is taken only if a factor is asked for."""

    def __init__(self, values: Array, layout: Layout) -> None:
        self._values = values
        self._layout = layout
        self._count = values.shape[1]
        self._dtype = values.dtype

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:  # type: ignore[override]
        scale = self._layout.scale(self._values)
        U, S, Y = from_basis(*np.linalg.qr(scaled(self._values, scale)), scale).unscaled()
        return np.where(self._layout.unused_flags, 0, U), S, Y

    @property
    def rank(self) -> int:
        return min(self._values.shape)

    def _mean(self, weights: ArrayLike | None) -> Array:
        return np.asarray(self._values @ self._shares(weights))

    def std(self, *, weights: ArrayLike | None = None) -> Any:
        shares, parts = self._shares(weights), []
        for rows in pieces(np.arange(self._layout.size), self._count):
            shifted = self._values[rows] - self._values[rows, np.argmax(shares), None]
            shifted -= (shifted @ shares)[:, None]
            parts.append(spread(shifted, shares))
        return self._layout.unflatten(np.concatenate(parts))

    def _block(self, rows: slice | Index, samples: slice | Index) -> Array:
        return self._values[rows, samples].copy()


def pieces(indices: Index, width: int) -> Iterator[Index]:
    """`indices`, cut along their last axis into blocks, where each stands for `width` values."""
    step = max(1, BLOCK_VALUES // width)
    return (indices[..., start : start + step] for start in range(0, indices.shape[-1], step))


def fields_of(state: Any) -> dict[str | None, Array]:
    """A state or a statistic by field. A plain array is one field, named None."""
    return state if isinstance(state, dict) else {None: state}


def shaped(U: Array, S: Array, Y: Array, layout: Layout) -> LowRank:
    """A `LowRank` whose samples and statistics come back in `layout`."""
    result = LowRank(np.where(layout.unused_flags, 0, U) if layout.unused else U, S, Y)  # but for round-off, they are
    result._layout = layout
    return result
