"""Weighted statistics of samples held along the last axis."""

from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.values import checked_weights
from tdbcur_wrap.errors import InputError


def normalised(weights: Any, count: int, *, signed: bool = True) -> Array:
    """Sample weights (s,) that sum to one; equal if None. Sparse-grid rules have `signed` weights."""
    if weights is None:
        return np.full(count, 1 / count)
    array = checked_weights(weights, count)
    if not signed and array.min() < 0:
        raise InputError("This statistic has no meaning under negative weights. Use a rule that has none.")
    return array / array.sum()


def quantiles(values: Array, levels: Array, weights: Array | None) -> Array:
    """As `np.quantile`: interpolated without weights, and the inverse of the distribution function with."""
    if weights is None:
        return np.quantile(values, levels, axis=-1)
    return np.quantile(values, levels, axis=-1, weights=weights, method="inverted_cdf")


def spread(centred: Array, weights: Array, noise: float = 0.0) -> Array:
    """The root of the weighted mean square of each row of `centred`, free of overflow.

    Under negative weights, a row that is within the `noise` of the approximation may have a negative one.
    """
    peak = np.abs(centred).max(axis=-1, keepdims=True)
    unit = np.abs(centred) / np.where(peak > 0, peak, 1)
    variance = unit**2 @ weights
    negative = variance < -np.sqrt(np.finfo(unit.dtype).eps) * (unit**2 @ np.abs(weights))
    if (peak[negative, 0] * np.sqrt(-variance[negative]) > noise).any():
        raise InputError("These weights give a negative variance. Use a finer rule, or positive weights.")
    return (peak[..., 0] * np.sqrt(np.maximum(variance, 0))).astype(unit.dtype)
