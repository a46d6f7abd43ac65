"""Call a user's Python function, written for one sample on its grid, for many samples on any rows.

That is right only if the function treats each cell on its own. So it is given stand-ins that allow nothing else.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from tdbcur_wrap import InputError

# NumPy's functions that are pointwise in every argument, and in the first alone. All ufuncs are too.
IN_ALL = {np.where, np.clip, np.real, np.imag, np.copy, np.zeros_like, np.ones_like, np.full_like}
IN_FIRST = {np.interp, np.round, np.sinc, np.angle, np.nan_to_num}


class NotPointwise(Exception):
    """Its text says what the function did."""


class Cells(NDArrayOperatorsMixin):
    """Stands for an array of `shape`. `value` has a row for each cell and a column for each sample, or broadcasts."""

    def __init__(self, value: Any, shape: tuple[int, ...]) -> None:
        self._value, self._shape = value, shape

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> "Cells":
        (target, *_) = options.pop("out", [None])
        if method != "__call__" or ufunc.signature or ufunc.nout != 1 or options:
            raise NotPointwise(f"uses np.{ufunc.__name__} across cells, or with options")
        result = Cells(ufunc(*[_rows(each, self._shape) for each in operands]), self._shape)
        if target is None:
            return result
        if not isinstance(target, Cells):
            raise NotPointwise("updates a plain array in place")
        target._value = result._value
        return target

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> "Cells":
        finds_indices = function is np.where and len(arguments) == 1
        if function in IN_ALL and not finds_indices and options.keys().isdisjoint({"out", "shape"}):
            named = {name: _rows(each, self._shape) for name, each in options.items()}
            return Cells(function(*[_rows(each, self._shape) for each in arguments], **named), self._shape)
        if function in IN_FIRST and arguments and arguments[0] is self:
            return Cells(function(self._value, *arguments[1:], **options), self._shape)
        raise NotPointwise(f"uses np.{function.__name__}")

    def __pow__(self, exponent: Any) -> "Cells":
        return Cells(self._value ** _rows(exponent, self._shape), self._shape)  # which is quick for a square

    @property
    def real(self) -> Any:
        return np.real(self)

    @property
    def imag(self) -> Any:
        return np.imag(self)

    def conj(self) -> Any:
        return np.conjugate(self)

    conjugate = conj

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return np.clip(self, min, max)

    def copy(self) -> "Cells":
        return Cells(self._value, self._shape)

    def __bool__(self) -> NoReturn:
        raise NotPointwise("branches on its argument, as `if`, `min` and `max` do")

    def _convert(self, *_: Any, **__: Any) -> NoReturn:
        raise NotPointwise("converts its argument to a number or a plain array, as `math` and np.asarray do")

    def _index(self, *_: Any) -> NoReturn:
        raise NotPointwise("indexes its argument, or asks for its length")

    __array__ = __float__ = __int__ = __complex__ = _convert
    __getitem__ = __setitem__ = __len__ = __iter__ = _index

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise NotPointwise(f"uses .{name}")


def call_pointwise(
    label: str, function: Callable[..., Any], shape: tuple[int, ...], values: Sequence[Any], fixed: Sequence[Any] = ()
) -> Any:
    """`function(*values, *fixed)` on the cells of `shape`.

    Each of `values`, like the result, is a number, a number for each sample, or (cells, samples). `fixed` are the same
    for all samples, and are passed as they are.
    """
    function = getattr(function, "py_func", function)  # Numba's version takes no stand-ins
    ranks = [getattr(value, "ndim", 0) for value in values]
    given = [Cells(value, shape) if rank else value for value, rank in zip(values, ranks, strict=True)]
    try:
        try:
            return _rows(function(*given, *fixed), shape)
        except NotPointwise:
            if max(ranks, default=0) != 1:
                raise
        # Only parameters vary, so any Python can be run, for one sample at a time.
        results = np.broadcast_arrays(*[function(*sample, *fixed) for sample in np.broadcast(*values)])
        return np.hstack([_rows(each, shape) for each in results])
    except NotPointwise as error:
        raise InputError(
            f"{label} {error}, so it cannot be computed cell by cell. Write it with arithmetic, NumPy's ufuncs, "
            "np.where and np.clip."
        ) from error


def _rows(value: Any, shape: tuple[int, ...]) -> Any:
    """What a stand-in holds, a number, or a plain array over the cells as a column."""
    if isinstance(value, Cells):
        return value._value
    if np.ndim(value) == 0:
        return value
    try:
        return np.broadcast_to(value, shape).reshape(-1, 1)
    except ValueError:
        raise NotPointwise(f"uses an array of shape {np.shape(value)} where the cells have shape {shape}") from None
