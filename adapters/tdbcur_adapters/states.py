"""One sample's state as the user's code sees it: an array in the shape of y0, or a dict of fields."""

import math
import time
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Array
from tdbcur_wrap import InputError

BLOCK_ENTRIES = 2**14


class Fields:
    def __init__(self, y0_shape: Any) -> None:
        self.shapes: dict[str | None, tuple[int, ...]] = y0_shape if isinstance(y0_shape, dict) else {None: y0_shape}
        self.bounds = [0, *accumulate(map(math.prod, self.shapes.values()))]
        self.size, self.y0_shape = self.bounds[-1], y0_shape
        self.spans = list(zip(self.shapes, self.shapes.values(), self.bounds, self.bounds[1:], strict=False))

    def split(self, flat: Any, change: Callable[[Any], Any] = lambda field: field) -> Any:
        parts = {name: change(flat[start:stop].reshape(shape)) for name, shape, start, stop in self.spans}
        return parts.get(None, parts)

    def parts(self, state: Any, what: str) -> list[Any]:
        """The fields of a result in order. For a dict y0 it may be a dict or a tuple."""
        parts: list[Any] | None = [state]
        if None not in self.shapes:
            parts = list(state) if isinstance(state, tuple | list) else None
            if isinstance(state, Mapping) and state.keys() == self.shapes.keys():
                parts = [state[name] for name in self.shapes]
        if state is None or parts is None or [*map(_shape, parts)] != [*self.shapes.values()]:
            got = {name: _shape(part) for name, part in state.items()} if isinstance(state, Mapping) else _shape(state)
            raise InputError(
                f"{what} returned {'None' if state is None else f'shape {got}'}, but y0 has shape "
                f"{self.y0_shape}. Return the same shape, or the same fields."
            )
        return parts


def flattened(parts: list[Any]) -> Array:
    """The fields, one after the other, as rows."""
    return np.concatenate([np.ravel(part) for part in parts]) if len(parts) > 1 else np.ravel(parts[0])


def like(params: Any, values: Any) -> Any:
    """`values` in the same type of dict as `params`, which has a helpful error for a missing name."""
    result = type(params)(values)
    if hasattr(params, "ensemble"):
        result.ensemble = params.ensemble
    return result


def some_samples(params: Mapping[str, Array], which: int | slice | Array) -> Any:
    return like(params, {name: values[which] for name, values in params.items()})


def timed(params: Any, function: Any, *arguments: Any) -> Any:
    """Call the user's function, and count its time towards a plain run. `params` is the hook's argument."""
    started = time.perf_counter()
    result = function(*arguments)
    seconds = time.perf_counter() - started
    getattr(params, "_own_seconds", []).append(seconds)
    return result


def timed_once(params: Any, function: Any, *arguments: Any) -> Any:
    """`timed` for what a plain run makes only once, however often we make it."""
    started = time.perf_counter()
    result = function(*arguments)
    getattr(params, "_timed_once", float)(time.perf_counter() - started)
    return result


def transposed(matrix: Array) -> Array:
    """A C-ordered copy of the transpose, made in blocks that fit in cache."""
    if matrix.size <= BLOCK_ENTRIES or matrix.flags.f_contiguous:
        return matrix.T.copy()
    result = np.empty(matrix.shape[::-1], matrix.dtype)
    source, target = (matrix, result.T) if len(matrix) > len(result) else (matrix.T, result)
    height = max(64, BLOCK_ENTRIES // max(source.shape[1], 1))
    for start in range(0, len(source), height):
        target[start : start + height] = source[start : start + height]
    return result


def _shape(value: Any) -> Any:
    if isinstance(value, tuple | list):
        shapes = [*map(_shape, value)]
        return (len(value), *shapes[0]) if len({*map(str, shapes)}) == 1 else shapes
    return value.shape if type(value) is np.ndarray else np.shape(value)
