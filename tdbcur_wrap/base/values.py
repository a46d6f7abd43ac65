"""Checks on single values and arrays that many arguments share."""

import json
import math
import numbers
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import InputError


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def real_number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}. Give a finite real number.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    number = real_number(name, value)
    if number <= 0:
        raise InputError(f"{name} is {value!r}. Give a number above zero.")
    return number


def plain_array(name: str, value: Any) -> Array:
    """`value` as an ndarray, unless it is ragged or has masked entries."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them or leave them out.")
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array ({error}). Give its parts one length.") from error


def numeric_array(name: str, value: Any) -> Array:
    array = plain_array(name, value)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} is a {type(value).__name__} of {array.dtype}. Give an array of numbers.")
    return array


def state_dtype(*arrays: Array) -> np.dtype[Any]:
    """The precision to compute in: single and complex are kept, and integers become float64."""
    dtype = np.result_type(*(np.float64 if array.dtype.kind in "biu" else array.dtype for array in arrays))
    dtype = np.promote_types(dtype, np.float32)
    if dtype.char not in "fdFD":
        raise InputError(f"States of type {dtype} are beyond LAPACK. Convert to float64 or complex128.")
    return dtype


def checked_weights(weights: Any, count: int) -> Array:
    """In proportion to `weights`, with the largest near one. So no sum of them overflows, or loses digits."""
    array = numeric_array("weights", weights)
    if array.shape != (count,) or array.dtype.kind == "c":
        raise InputError(f"weights is {array.dtype} of shape {array.shape}. Give {count} real numbers.")
    array = array.astype(float)
    with np.errstate(all="ignore"):
        exponent = np.frexp(np.abs(array).max())[1]
        array = np.ldexp(array, -exponent)  # a power of two changes no digit
        if not np.isfinite(array).all() or array.sum() <= 0:
            total = np.ldexp(array.sum(), exponent)
            raise InputError(f"The weights sum to {total}. Give finite weights with a positive sum.")
    return array


def to_json(value: Any) -> str:
    return json.dumps(value, default=lambda item: item.tolist())
