"""Convolutions and SciPy's linear filters, as a padding and a sum of shifted slices."""

import inspect
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from tdbcur_adapters.traced.linear import whole_array
from tdbcur_adapters.traced.stand_ins import RULES, StandIn, as_array, known, refuse, writable

# The most weights that are written out. A larger constant kernel is global.
MOST_WEIGHTS = 128
PADDING = {
    **dict.fromkeys(["reflect", "grid-mirror", "symm", "symmetric"], "symmetric"),
    **dict.fromkeys(["wrap", "grid-wrap", "circular"], "wrap"),
    **dict.fromkeys(["constant", "grid-constant", "fill", "pad"], "constant"),
    "mirror": "reflect",
    "nearest": "edge",
}


def _correlated(array: Any, kernel: Any, widths: Any, modes: Any, value: Any) -> Any:
    """The sum of kernel[j] · array[i + j], once each axis is padded by its `widths` in its mode."""
    for axis, (pair, mode) in enumerate(zip(widths, modes, strict=True)):
        if any(pair):
            options = {"constant_values": value} if PADDING[mode] == "constant" else {}
            along = [pair if i == axis else (0, 0) for i in range(array.ndim)]
            array = np.pad(array, along, PADDING[mode], **options)  # type: ignore[call-overload]
    shape = np.subtract(array.shape, kernel.shape) + 1
    terms = [
        kernel[index] * array[tuple(map(slice, index, index + shape))]
        for index in np.ndindex(kernel.shape)
        if isinstance(kernel, StandIn) or kernel[index]
    ]
    return reduce(operator.add, terms) if terms else np.zeros(shape)


def convolution(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """`convolve`, `correlate` and their relatives, in NumPy and in scipy.signal."""
    name, numpy = function.__name__, function in (np.convolve, np.correlate)
    bound = inspect.signature(function).bind(*arguments, **options)
    bound.apply_defaults()
    given = bound.arguments
    array, kernel = map(as_array, list(given.values())[:2])
    if min(array.size, kernel.size) > MOST_WEIGHTS or given.get("axes") is not None:
        return whole_array(function, name, int(isinstance(kernel, StandIn)), bound.args, bound.kwargs)
    if "correlate" not in name:
        kernel = np.flip(kernel)
    elif kernel.dtype.kind == "c":
        kernel = np.conj(kernel)
    if kernel.size > array.size:
        if "correlate" in name or not (numpy or given["mode"] != "same"):
            refuse(f"{name} with the kernel first", "Put the longer array first.")
        array, kernel = np.flip(kernel), np.flip(array)
    widths = []
    for size in kernel.shape:
        before = (size - 1) // 2 if name == "correlate2d" else size // 2
        widths.append(
            {"full": (size - 1, size - 1), "valid": (0, 0), "same": (before, size - 1 - before)}[given["mode"]]
        )
    return _correlated(array, kernel, widths, [given.get("boundary", "fill")] * array.ndim, given.get("fillvalue", 0))


def image_filter(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A linear filter of scipy.ndimage."""
    bound = inspect.signature(function).bind(*arguments, **options)
    bound.apply_defaults()
    given = bound.arguments
    array, target = as_array(given["input"]), given["output"]
    axes = np.atleast_1d(given["axes"]) if given.get("axes") is not None else range(array.ndim)
    modes = ["reflect"] * array.ndim
    for axis, mode in zip(axes, np.broadcast_to(given["mode"], len(axes)).tolist(), strict=True):
        modes[axis] = mode
    if "weights" in given:
        passes = [
            _given_kernel(function.__name__, given, [given["axis"]] if "axis" in given else sorted(axes), array.ndim)
        ]
    else:
        passes = _measured_kernels(function, given, array.ndim)
    result = array
    for kernel, before in passes:
        widths = [(first, size - 1 - first) for first, size in zip(before, kernel.shape, strict=True)]
        result = _correlated(result, kernel, widths, modes, given["cval"])
    if hasattr(target, "shape") and not isinstance(target, type | np.dtype):
        writable(target)[...] = result
        return target
    return result.astype(target or (result.dtype if result.dtype.kind == "c" else array.dtype), copy=False)


def _given_kernel(name: str, given: dict[str, Any], axes: Any, dimensions: int) -> tuple[Any, list[int]]:
    """The kernel on every axis, and how many of its weights come before the centre on each."""
    kernel, before = as_array(given["weights"]), [0] * dimensions
    for axis, size, origin in zip(axes, kernel.shape, np.broadcast_to(given["origin"], len(axes)), strict=True):
        before[axis] = size // 2 + origin if "correlate" in name else (size - 1) // 2 - origin
    kernel = np.conj(kernel) if "correlate" in name and kernel.dtype.kind == "c" else kernel
    kernel = kernel if "correlate" in name else np.flip(kernel)
    return np.moveaxis(kernel.reshape(kernel.shape + (1,) * (dimensions - len(axes))), range(len(axes)), axes), before


def _measured_kernels(function: Callable[..., Any], given: dict[str, Any], dimensions: int) -> list[tuple[Any, Any]]:
    """The filter's response to an impulse: as one kernel, or as one for each axis if it is their product."""
    options = given | given.get("kwargs", {}) | {"input": None, "output": None, "mode": "constant", "cval": 0}
    options.pop("kwargs", None)
    options = known(options, f"{function.__name__} with a width that depends", "Give it a constant width.")
    for reach in 4, 16, 64:
        impulse = np.pad(np.ones((1,) * dimensions), reach)
        kernel = np.flip(function(**options | {"input": impulse}))
        kernel[np.abs(kernel) < 1e-15 * np.abs(kernel).max()] = 0
        places = np.argwhere(kernel)
        first, last = places.min(axis=0, initial=reach), places.max(axis=0, initial=reach)
        if first.min() > 0 and last.max() < 2 * reach:
            break
    else:
        refuse(f"{function.__name__} with a reach of 64 cells or more", "Apply it by FFT.")
    kernel, before = kernel[tuple(map(slice, first, last + 1))], reach - first
    peak = np.unravel_index(np.argmax(np.abs(kernel)), kernel.shape)
    lines = [
        kernel[tuple(slice(None) if i == axis else slice(at, at + 1) for i, at in enumerate(peak))]
        / (kernel[peak] if axis else 1)
        for axis in range(dimensions)
    ]
    if not np.allclose(reduce(operator.mul, lines), kernel, rtol=0, atol=1e-14 * np.abs(kernel).max()):
        return [(kernel, before)]
    return [(line, before * (np.arange(dimensions) == axis)) for axis, line in enumerate(lines)]


RULES.update({function: partial(convolution, function) for function in (np.convolve, np.correlate)})
