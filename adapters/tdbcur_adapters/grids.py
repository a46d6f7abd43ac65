"""Checks on the numbers that describe a grid."""

import math
from typing import Any

import numpy as np

from tdbcur_adapters.errors import AdapterError


def whole(what: str, value: Any, least: float = -math.inf) -> int:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        bound = f" of {least} or more" if math.isfinite(least) else ""
        raise AdapterError(f"{what} is {value!r}. Give a whole number{bound}.")
    return int(value)


def positive(what: str, value: Any) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not 0 < value < math.inf:
        raise AdapterError(f"{what} is {value!r}. Give a positive number.")
    return float(value)


def grid_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(whole("A size in shape", size, 1) for size in (shape if np.iterable(shape) else [shape]))
    if not 1 <= len(sizes) <= 3:
        raise AdapterError(f"shape is {shape!r}. Give 1 to 3 sizes.")
    return sizes


def spacings(spacing: Any) -> tuple[float, ...]:
    return tuple(positive("A spacing", each) for each in (spacing if np.iterable(spacing) else [spacing]))


def axis_of(axis: Any, dimensions: int) -> int:
    if whole("axis", axis, -dimensions) >= dimensions:
        raise AdapterError(f"axis is {axis}, but there are {dimensions} dimensions. Describe every axis of the grid.")
    return int(axis) % dimensions
