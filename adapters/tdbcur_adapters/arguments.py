"""Checks on the adapters' arguments. Each returns the value in the form that is used, or raises `InputError`."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_wrap import InputError


def whole(what: str, value: Any, least: float = -math.inf) -> int:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        bound = f" of {least} or more" if math.isfinite(least) else ""
        raise InputError(f"{what} is {value!r}. Give a whole number{bound}.")
    return int(value)


def positive(what: str, value: Any) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not 0 < value < math.inf:
        raise InputError(f"{what} is {value!r}. Give a positive number.")
    return float(value)


def choice(what: str, value: Any, known: tuple[Any, ...]) -> Any:
    if getattr(value, "ndim", 0) or value not in known:
        offered = f"one of {', '.join(known)}" if len(known) > 2 else " or ".join(map(repr, known))
        raise InputError(f"{what} is {value!r}. Give {offered}.")
    return value


def function(what: str, value: Any, wanted: str) -> Callable[..., Any]:
    if not callable(value):
        raise InputError(f"{what} is {type(value).__name__}. Give {wanted}.")
    return value


def mapping(what: str, value: Any) -> dict[Any, Any]:
    try:
        return {} if value is None else dict(value)
    except (TypeError, ValueError):
        raise InputError(f"{what} is {value!r:.80}. Give named values as dicts, or in TOML as tables.") from None


def listed(value: Any) -> list[Any]:
    """None, one value or several."""
    return [] if value is None else list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def texts(what: str, value: Any) -> tuple[str, ...]:
    """One text, or several."""
    each = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(text, str) and text.strip() for text in each):
        raise InputError(f"{what} is {value!r:.80}. Give text, or a list of texts.")
    return each


def existing_file(what: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        raise InputError(f"{what} is {path!r:.80}, which is not a file. Give the path of one.")
    return Path(path).absolute()


def numbers(what: str, value: Any, remedy: str, *, finite: bool = False) -> Array:
    """A copy of `value` as an array."""
    with suppress(ValueError):  # its rows differ in length
        if (array := np.array(value)).dtype.kind in "biufc" and (not finite or np.isfinite(array).all()):
            return array
    raise InputError(f"{what} is not an array of {'finite ' * finite}numbers. {remedy}")


def number_type(dtype: Any) -> np.dtype[Any]:
    with suppress(TypeError, ValueError, SyntaxError):
        if np.dtype(dtype).kind in "iufc":
            return np.dtype(dtype)
    raise InputError(f"dtype is {dtype!r}. Give a type of number, such as 'float32' or '>f8'.")


def grid_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(whole("A size in shape", size, 1) for size in listed(shape))
    if not 1 <= len(sizes) <= 3:
        raise InputError(f"shape is {shape!r}. Give 1 to 3 sizes.")
    return sizes


def spacings(spacing: Any, dimensions: int | None = None) -> tuple[float, ...]:
    """One for each axis. If the grid's `dimensions` are known, one number may stand for them all."""
    steps = tuple(positive("A spacing", each) for each in listed(spacing) or [spacing])
    if dimensions and len(steps) not in (1, dimensions):
        raise InputError(f"spacing is {spacing!r}. Give one number, or one for each of the {dimensions} axes.")
    return steps * (dimensions // len(steps)) if dimensions else steps


def axis_of(axis: Any, dimensions: int) -> int:
    if whole("axis", axis, -dimensions) >= dimensions:
        raise InputError(f"axis is {axis}, but there are {dimensions} dimensions. Describe every axis of the grid.")
    return int(axis) % dimensions
