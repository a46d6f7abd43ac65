"""Weighted statistics of samples held along the last axis."""

from typing import Any

import numpy as np

from tdbcur_wrap.arrays import Array
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.inputs.values import numeric_array


def normalised(weights: Any, count: int, *, signed: bool = True) -> Array:
    """Sample weights (s,) that sum to one; equal if None. Sparse-grid rules have `signed` weights."""
    if weights is None:
        return np.full(count, 1 / count)
    array = numeric_array("weights", weights)
    if array.shape != (count,) or array.dtype.kind == "c":
        raise InputError(f"weights is {array.dtype} of shape {array.shape}. Give {count} real numbers.")
    array = array.astype(float)
    if not np.isfinite(array).all() or array.sum() <= 0:
        raise InputError(f"The weights sum to {array.sum()}. Give finite weights with a positive sum.")
    if not signed and array.min() < 0:
        raise InputError("This statistic has no meaning under negative weights. Use a rule that has none.")
    return array / array.sum()


def quantiles(values: Array, levels: Array, weights: Array | None) -> Array:
    """As `np.quantile`: interpolated without weights, and the inverse of the distribution function with."""
    if weights is None:
        return np.quantile(values, levels, axis=-1)
    return np.quantile(values, levels, axis=-1, weights=weights, method="inverted_cdf")


def spread(centred: Array, weights: Array) -> Array:
    """The root of the weighted mean square of each row of `centred`, free of overflow."""
    peak = np.abs(centred).max(axis=-1, keepdims=True)
    unit = np.abs(centred) / np.where(peak > 0, peak, 1)
    variance = unit**2 @ weights
    if (variance < -np.sqrt(np.finfo(unit.dtype).eps) * (unit**2 @ np.abs(weights))).any():
        raise InputError("These weights give a negative variance. Use a finer rule, or positive weights.")
    return (peak[..., 0] * np.sqrt(np.maximum(variance, 0))).astype(unit.dtype)
