"""Linear operations that read every row, such as an FFT, a dense matrix or a solve.

Such an operation A has no halo. But the sampled columns know its argument G and its result A G on every row, and any
other sample's argument g is close to their span. So on the wanted rows p,

    (A g)[p] ≈ (A G)[p] · G[q]⁺ · g[q],

where the *picks* q are a few rows of the argument, chosen from G. The first two factors are the *fit*.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from tdbcur_adapters.graph.nodes import Array, Function, Index
from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap import InputError

# Linearity holds within eps to this power, which leaves room for an iterative or ill-conditioned solve.
LINEARITY_POWER = 0.45
# Rows searched for an extreme, twice over. More find it in samples that are less like the columns.
CANDIDATES = 64


@dataclass(frozen=True, eq=False)
class DenseFit:
    """Maps the argument on the picks to the result on the wanted rows."""

    weights: Array
    imaginary: Array | None = None  # where the map is linear over the reals only, the weights of the imaginary part

    def __call__(self, values: Array) -> Array:
        if self.imaginary is None:
            return self.weights @ values
        return self.weights @ values.real + self.imaginary @ values.imag


class Dense:
    """A linear `function` from (size, k) to (any size, k). `name` describes it in errors."""

    def __init__(self, function: Callable[[Array], Any], name: str, size: int) -> None:
        self._function, self.name, self._size = function, name, size
        self._over_complex: dict[np.dtype[Any], bool] = {}

    def apply(self, values: Array) -> Array:
        """The function may overwrite its argument and reuse its result, so it keeps neither."""
        result = np.array(self._function(np.array(values)))
        if result.ndim != 2 or result.shape[1] != values.shape[1] or result.dtype.kind not in "biufc":
            raise InputError(
                f"{self.name} gave {result.dtype} of shape {result.shape} for shape {values.shape}. "
                "It must map (rows, k) to (rows, k), acting along axis 0."
            )
        return result

    def reads(self, rows: Index, argument: int) -> Index:
        return np.arange(self._size if len(rows) else 0)

    def kernel(self, rows: Index, held: list[Index | None]) -> Function:
        return lambda values: self.apply(values)[rows] if len(rows) else values[:0]

    def whole(self, size: int | None) -> Function:
        return self.apply

    def picks(self, first: Array, last: Array) -> Index:
        """Rows on which the columns' argument can be fitted, from the `first` call of a window to the `last`."""
        return np.sort(pivots(np.hstack([first, last]))[1])

    def picks_from_examples(self, G: Array, least: float) -> Index:
        """As many as `G` has directions above the share `least`. Any more would be scattered at random."""
        U, sizes, _ = np.linalg.svd(inexact(G), full_matrices=False)
        U = U[:, : max(1, min(np.count_nonzero(sizes > least * sizes[0]), 2 * G.shape[1] // 3))]
        return self.picks(U, U[:, :0])

    def fit(self, G: Array, AG: Array, picks: Index, rows: Index) -> Function:
        G = inexact(G)
        precision = np.finfo(G.dtype)
        round_off = max(precision.eps * (16 if precision.bits == 64 else 1) * np.abs(G).max(), precision.tiny)
        if self.over_complex(G.dtype):
            return DenseFit(_times_inverse(AG[rows], G[picks], round_off))
        both = np.hstack([G[picks], 1j * G[picks]])
        results = np.hstack([AG[rows], self.apply(1j * G)[rows]])
        return DenseFit(*np.hsplit(_times_inverse(results, np.vstack([both.real, both.imag]), round_off), 2))

    def over_complex(self, dtype: np.dtype[Any]) -> bool:
        """Whether A (i g) is i A g for arguments of `dtype`, as it is not for `irfft`. Raises if A is not linear."""
        if dtype not in self._over_complex:
            x, y, z = np.random.default_rng(0).standard_normal((3, self._size))
            x, y = (x + 1j * z, y - 1j * x) if dtype.kind == "c" else (x, y)
            trials = np.column_stack([x, y, 3 * x - 5 * y, 1j * x if dtype.kind == "c" else x]).astype(dtype)
            results = inexact(self.apply(trials))
            eps = max(np.finfo(dtype).eps, np.finfo(results.dtype).eps)
            allowed = eps**LINEARITY_POWER * np.abs(results).max()
            Ax, Ay, blend, turned = results.T
            if not np.abs(self.apply(trials[:, :1])[:, 0] - Ax).max() <= allowed:
                raise InputError(f"{self.name} mixes its columns, or gives NaN. Make it act along axis 0.")
            if not np.abs(3 * Ax - 5 * Ay - blend).max() <= allowed:
                raise InputError(
                    f"{self.name} is not linear, so it cannot be restricted to a few rows. Move its constant and "
                    "nonlinear parts out of it, and let any solve in it converge to 1e-9."
                )
            self._over_complex[dtype] = dtype.kind != "c" or bool(np.abs(turned - 1j * Ax).max() <= allowed)
        return self._over_complex[dtype]


class Extreme(Dense):
    """The greatest or the least of all rows. It is sought among those where the sampled columns come near theirs."""

    def __init__(self, greatest: bool, name: str, size: int) -> None:
        self._find = partial(np.max if greatest else np.min, axis=0, keepdims=True)
        super().__init__(self._find, name, size)
        self._sign = -1.0 if greatest else 1.0

    def picks(self, first: Array, last: Array) -> Index:
        lows = self._sign * np.hstack([first, last])
        own, shared = (min(count, self._size) for count in (max(1, CANDIDATES // lows.shape[1]), CANDIDATES))
        nearest = np.argpartition(lows, own - 1, axis=0)[:own]
        return np.union1d(nearest, np.argpartition((lows - lows.min(axis=0)).mean(axis=1), shared - 1)[:shared])

    def picks_from_examples(self, G: Array, least: float) -> Index:
        return self.picks(G, G[:, :0])

    def fit(self, G: Array, AG: Array, picks: Index, rows: Index) -> Function:
        return self._find


def pivots(columns: Array) -> tuple[Array, Index]:
    """An orthonormal basis of `columns` (n, r), and its QDEIM rows."""
    Q = scipy.linalg.qr(inexact(columns), mode="economic", check_finite=False)[0]
    order = scipy.linalg.qr(Q.conj().T, mode="r", pivoting=True, check_finite=False)[1]
    return Q, order[: Q.shape[1]].astype(np.intp)


def inexact(values: Array) -> Array:
    return values if values.dtype.kind in "fc" else values.astype(float)


def _times_inverse(left: Array, right: Array, round_off: float) -> Array:
    """left · right⁺. The inverse is never formed: its round-off would swamp the large directions."""
    L, sigma, Wh = thin_svd(right)
    kept = sigma > round_off
    return (left @ Wh[kept].conj().T / sigma[kept]) @ L[:, kept].conj().T
