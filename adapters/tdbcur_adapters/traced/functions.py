"""What NumPy's pointwise functions record, and those that move entries about."""

import operator
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.graph.nodes import Function
from tdbcur_adapters.traced.entries import Numbering
from tdbcur_adapters.traced.matrices import of_ufunc
from tdbcur_adapters.traced.numbers import Number
from tdbcur_adapters.traced.stand_ins import (
    RULES,
    StandIn,
    as_array,
    fresh,
    from_ids,
    frozen,
    has_stand_in,
    ids_of,
    in_order,
    known,
    pointwise,
    refuse,
    writable,
)

COPYING_MODES = "edge", "wrap", "reflect", "symmetric"


def rule(*keys: Any) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        RULES.update(dict.fromkeys(keys, function))
        return function

    return register


@rule("__call__")
def _ufunc(ufunc: np.ufunc, *operands: Any, dtype: Any = None, order: Any = None) -> Any:
    if any(map(scipy.sparse.issparse, operands)):
        return of_ufunc(ufunc, *operands)
    if order:
        return in_order(_ufunc(ufunc, *operands, dtype=dtype), order)
    if dtype is not None and np.dtype(dtype).kind != "b":  # it computes in that type, unless that drops a part
        arrays = map(as_array, operands)
        operands = tuple(each if each.dtype.kind == "c" else each.astype(dtype, copy=False) for each in arrays)
    if ufunc is np.divmod:
        return pointwise(np.floor_divide, *operands), pointwise(np.remainder, *operands)
    if ufunc.nout != 1:
        refuse(f"np.{ufunc.__name__}, which has several results", "Compute each on its own.")
    if ufunc is np.power and type(operands[1]) in (int, float) and operands[0].dtype.kind in "fc":
        base, power = operands
        if power in (2, 3, 4):  # far quicker than the general power
            return base * base if power == 2 else np.square(base) * (base if power == 3 else np.square(base))
    result = pointwise(ufunc, *operands)
    return result if dtype is None else result.astype(dtype, copy=False)


@rule("outer")
def _ufunc_outer(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b)


@rule(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.where(known(condition, "np.where with one argument, used", "Give it all three."))
    return pointwise(np.where, condition, *choices)


@rule(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = as_array(a).copy() if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


@rule(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    return reduce(
        lambda rest, pair: np.where(pair[0], pair[1], rest), [*zip(condlist, choicelist, strict=True)][::-1], default
    )


@rule(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    return reduce(lambda total, coefficient: total * x + coefficient, p, 0 * x)


def _of_first(function: Function, first: Any, *others: Any, **options: Any) -> Any:
    """A function that is pointwise in its first argument."""
    others, options = known((others, options), f"np.{function.__name__} with a table or an option that depends")
    return pointwise(Applied(function, *others, **options), first)


@rule(np.nan_to_num)
def _nan_to_num(x: Any, copy: bool = True, **options: Any) -> Any:
    result = _of_first(np.nan_to_num, x, **options)
    if copy or not np.ndim(x):
        return result
    writable(x)[...] = result
    return x


class Applied:
    """A function of its first argument. Those with the same other arguments are equal, so a loop's calls are one."""

    def __init__(self, function: Function, *others: Any, **options: Any) -> None:
        self._function, self._others, self._options = function, [np.copy(each)[()] for each in others], options
        self._key = function, pickle.dumps((self._others, options))

    def __call__(self, first: Any) -> Any:
        return self._function(first, *self._others, **self._options)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Applied) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


@rule(np.copy)
def _copy(a: StandIn, order: Any = "K") -> Any:
    if order in ("F", "f") and a.ndim > 1:
        return _copy(a.T).T
    if a.size <= max(a.recorder.small, 1):
        return frozen(a) if a.ndim or type(a) is Number else from_ids(ids_of(a, a.dtype), a.dtype)
    return fresh(a.node(), a.shape, a.dtype)


@rule(np.copyto)
def _copyto(dst: Any, src: Any, where: Any = True) -> None:
    writable(dst)[...] = src if where is True else np.where(where, src, dst)


@rule(np.full_like)
def full_like(a: Any, fill_value: Any, dtype: Any = None, order: Any = None, shape: Any = None) -> Any:
    shape, dtype = np.shape(a) if shape is None else shape, dtype or as_array(a).dtype
    if has_stand_in(fill_value):
        return in_order(np.broadcast_to(as_array(fill_value).astype(dtype), shape).copy(), order)
    return in_order(np.full(shape, fill_value, dtype), order)


def _of_one(function: Function, array: Any, *others: Any, **options: Any) -> Any:
    """A function that moves the entries of its first argument about."""
    others, options = known((others, options), f"np.{function.__name__} with an index that depends")
    if not isinstance(array := as_array(array), StandIn):
        return function(array, *others, **options)
    return array.moved(lambda ids: function(ids, *others, **options))


def among_zeros(function: Function, first: Any, *others: Any, **options: Any) -> Any:
    """A function that moves the entries of its array arguments about, and fills in zeros."""
    numbering = Numbering()
    if function.__name__ == "toeplitz" and not (others or options) and as_array(first).dtype.kind == "c":
        others = (np.conj(as_array(first)),)

    def numbers(value: Any) -> Any:
        return value if value is None or isinstance(value, int | np.integer) else numbering.array(value)

    given = [numbering.array(first), *map(numbers, others)]
    return numbering.found(function(*given, **{name: numbers(each) for name, each in options.items()}))


@rule(np.fill_diagonal)
def _fill_diagonal(a: Any, val: Any) -> None:
    places, val = np.arange(min(a.shape)), as_array(val).ravel()
    writable(a)[(places,) * a.ndim] = val[places % len(val)]


@rule(np.kron)
def _kron(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    ours, theirs = (np.arange(each.size).reshape(each.shape) for each in (a, b))
    return a.ravel()[np.kron(ours, np.ones_like(theirs))] * b.ravel()[np.kron(np.ones_like(ours), theirs)]


@rule(np.block)
def _block(arrays: Any) -> Any:
    def leaves(part: Any) -> list[Any]:
        return [leaf for each in part for leaf in leaves(each)] if isinstance(part, list) else [part]

    def rebuilt(part: Any, ids: Any) -> Any:
        return [rebuilt(each, ids) for each in part] if isinstance(part, list) else next(ids)

    return _joined(lambda ids: np.block(rebuilt(arrays, iter(ids))), leaves(arrays))


def _of_each(function: Function, *arrays: Any) -> Any:
    results = tuple(_of_one(function, each) for each in arrays)
    return results if len(results) > 1 else results[0]


def _joined(join: Callable[[list[Any]], Any], parts: Any, dtype: Any = None) -> Any:
    """A function that puts the entries of several arrays into a new one."""
    parts = [as_array(part) for part in parts]
    dtype = np.dtype(dtype or np.result_type(*(part.dtype for part in parts)))
    return from_ids(join([ids_of(part, dtype) for part in parts]), dtype)


def _of_several(function: Function, parts: Any, *others: Any, dtype: Any = None, **options: Any) -> Any:
    return _joined(lambda ids: function(ids, *others, **options), parts, dtype)


def _split(function: Function, array: StandIn, *others: Any, **options: Any) -> Any:
    count = len(function(array.ids, *others, **options))
    return [array.moved(lambda ids, i=i: function(ids, *others, **options)[i]) for i in range(count)]  # type: ignore[misc]


@rule(np.pad)
def _pad(
    array: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0, reflect_type: str = "even"
) -> Any:
    array = as_array(array)
    if mode in ("constant", "empty"):
        values = ids_of(constant_values, array.dtype)
        return from_ids(np.pad(ids_of(array, array.dtype), pad_width, constant_values=values), array.dtype)
    if mode not in COPYING_MODES:
        refuse(f"np.pad with mode={mode!r}", f"Use constant, {', '.join(COPYING_MODES)}.")
    if reflect_type == "even":
        return array.moved(lambda ids: np.pad(ids, pad_width, mode))  # type: ignore[call-overload]
    for axis, widths in enumerate(np.broadcast_to(pad_width, (array.ndim, 2))):
        along = [tuple(widths) if i == axis else (0, 0) for i in range(array.ndim)]
        if widths.max() >= array.shape[axis]:
            refuse("an odd reflection that is wider than the array", "Pad less.")
        array = 2 * _pad(array, along, "edge") - _pad(array, along, mode)
    return array


@rule(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = np.moveaxis(as_array(a), axis, 0)

    def end(value: Any) -> list[Any]:
        if value is None:
            return []
        value = as_array(value)
        return [np.moveaxis(value, axis, 0) if value.ndim else np.broadcast_to(value, (1, *a.shape[1:]))]

    if prepend is not None or append is not None:
        a = np.concatenate([*end(prepend), a, *end(append)])
    for _ in range(n):
        a = a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


@rule(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    f = as_array(f)
    axes = range(f.ndim) if axis is None else np.atleast_1d(axis).tolist()
    results = []
    for along, spacing in zip(
        axes, spacings * len(axes) if len(spacings) == 1 else spacings or [1] * len(axes), strict=True
    ):
        lines, count = np.moveaxis(f, along, -1), f.shape[along]
        if has_stand_in(spacing) and np.ndim(spacing) == 0:
            lines, spacing = lines / spacing, 1
        # Each result uses three neighbours, one of each colour, so the colours' own gradient gives the weights.
        colours = 1.0 * (np.arange(count) % 3 == np.arange(3)[:, None])
        weights = np.gradient(colours, known(spacing, "coordinates that depend"), axis=1, edge_order=edge_order)
        first = np.clip(np.arange(count) - 1, 0, max(count - 3, 0))
        reads = [first + i for i in range(min(count, 3))]
        total = reduce(operator.add, (weights[read % 3, np.arange(count)] * lines[..., read] for read in reads))
        results.append(np.moveaxis(total, -1, along))
    return results[0] if len(results) == 1 else tuple(results)


def _register(make: Function, names: str) -> None:
    for name in names.split():
        with suppress(AttributeError):  # older releases of NumPy lack a few
            function = operator.attrgetter(name)(np)
            RULES[function] = partial(make, function)


_register(_of_first, "angle around round sinc i0 fix")
_register(_of_one, "reshape ravel transpose swapaxes moveaxis rollaxis squeeze expand_dims broadcast_to diagonal take")
_register(_of_one, "flip fliplr flipud rot90 roll tile repeat delete take_along_axis fft.fftshift fft.ifftshift")
_register(_of_one, "lib.stride_tricks.sliding_window_view")
_register(among_zeros, "diag diagflat tril triu")
_register(_of_each, "atleast_1d atleast_2d atleast_3d")
_register(_of_several, "concatenate stack hstack vstack dstack column_stack")
_register(_split, "split array_split hsplit vsplit dsplit unstack")
_register(lambda function, a, *others, **options: function(a.ids, *others, **options), "shape ndim size")
_register(lambda function, a: function(np.empty(0, a.dtype)), "iscomplexobj isrealobj")
RULES.update(
    {
        np.real: lambda a: a.real,
        np.imag: lambda a: a.imag,
        np.astype: lambda a, dtype, copy=True: a.astype(dtype, copy=copy),
        np.result_type: lambda *given: np.result_type(*(getattr(each, "dtype", each) for each in given)),
        np.zeros_like: partial(full_like, fill_value=0),
        np.empty_like: partial(full_like, fill_value=0),
        np.ones_like: partial(full_like, fill_value=1),
        np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
        np.allclose: lambda a, b, rtol=1e-5, atol=1e-8: np.all(np.isclose(a, b, rtol, atol)),
        np.outer: lambda a, b: np.multiply.outer(np.ravel(a), np.ravel(b)),
        np.append: lambda arr, values, axis=None: _joined(lambda ids: np.append(ids[0], ids[1], axis), [arr, values]),
        np.insert: lambda arr, obj, values, axis=None: _joined(
            lambda ids: np.insert(ids[0], obj, ids[1], axis), [arr, values], as_array(arr).dtype
        ),
        np.broadcast_arrays: lambda *arrays: tuple(
            np.broadcast_to(each, np.broadcast_shapes(*map(np.shape, arrays))) for each in arrays
        ),
    }
)
