"""How far the mean and the standard deviation are from those of infinitely many samples.

With shares w, deviations d from the mean, and variance σ², each error is a sum over independent draws: of w d for the
mean, and of w (|d|² − σ²) / 2σ for the standard deviation. Its variance is estimated by the sum of their squares.
A field's norm is taken on some of its rows, chosen in proportion to their variance.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.results.lowrank import ALL, LowRank, pieces
from tdbcur_wrap.sampling.saltelli import Saltelli

# Rows drawn from each field, at s·r each. The error of the mean hardly depends on them; the other by a few per cent.
ROWS = 128


class SamplingError(NamedTuple):
    """The standard errors of `mean()` and `std()`, in the measure of `tol`."""

    mean: float
    std: float


def clusters(design: Saltelli | None, count: int) -> Index:
    """A label for each sample. Those in one row of Saltelli's design share their values, and so their label."""
    if design is None:
        return np.arange(count)
    step = design.a[1] - design.a[0]
    return np.arange(count) // step if step > 1 else np.arange(count) % len(design.a)


def sampling_error(state: LowRank, design: Saltelli | None) -> SamplingError:
    shares, labels = state._shares(None), clusters(design, state._count)
    if shares.min() < 0:
        raise InputError(
            "Negative weights are a quadrature rule's, which has no sampling error. Compare with a finer rule."
        )
    summed = scipy.sparse.csr_array((shares, (labels, np.arange(state._count))))
    if (overlap := (summed.sum(axis=1) ** 2).sum()) > 1 - 1e-9:
        raise InputError("One sample has all the weight, so its scatter cannot be measured. Use more samples.")
    layout, worst = state._layout, np.zeros(2)
    moments = np.nan_to_num(np.abs([layout.flatten("A moment", each) for each in (state.mean(), state.std())]))
    moments *= ~layout.unused_flags[:, 0]
    for rows, (mean, spread) in zip(layout.slices, layout.norms(moments.T.astype(float)), strict=True):
        if spread > 0:
            ends = np.cumsum((moments[1, rows] / spread).astype(float) ** 2)
            drawn = rows.start + np.searchsorted(ends, (np.arange(ROWS) + 0.5) / ROWS * ends[-1])
            drawn, repeats = np.unique(drawn, return_counts=True)
            blocks = pieces(drawn, state._count)
            squares = np.hstack([_squares(state._block(block, ALL), shares, summed) for block in blocks])
            worst = np.maximum(
                worst, np.sqrt(squares @ repeats / ROWS / (1 - overlap)) * spread / np.hypot(mean, spread)
            )
    return SamplingError(*worst.tolist())


def _squares(values: Array, shares: Array, summed: scipy.sparse.csr_array) -> Array:
    """The squared errors of the mean and the standard deviation of each row, over its variance: (2, rows)."""
    deviations = values.astype(np.promote_types(values.dtype, float)) - values[:, [np.argmax(shares)]]
    deviations = (deviations - (deviations @ shares)[:, None]).T
    deviations[shares == 0] = 0
    peaks = np.abs(deviations).max(axis=0)
    deviations /= np.where(peaks > 0, peaks, 1)
    variances = shares @ np.abs(deviations) ** 2
    terms = deviations, (np.abs(deviations) ** 2 - variances) / 2
    variances = np.where(variances > 0, variances, 1)
    return np.array([(np.abs(summed @ term) ** 2).sum(axis=0) / variances ** (i + 1) for i, term in enumerate(terms)])
