"""What Python's built-in functions are in the user's modules during a recording. They let stand-ins through."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from tdbcur_adapters.traced.memory import active
from tdbcur_adapters.traced.numbers import Number, choose
from tdbcur_adapters.traced.stand_ins import StandIn, as_array, has_stand_in, lifted
from tdbcur_adapters.traced.sums import SHORT


class _Like(type):
    def __instancecheck__(cls, value: Any) -> bool:
        own: Any = cls
        return isinstance(value, cls.__base__) or (type(value) is Number and value.dtype == own.dtype)  # type: ignore[arg-type]

    def __subclasscheck__(cls, kind: type) -> bool:
        return issubclass(kind, cls.__base__)  # type: ignore[arg-type]


class Float(float, metaclass=_Like):
    dtype = np.dtype(float)

    def __new__(cls, value: Any = 0.0) -> Any:
        return value.astype(float).item() if isinstance(value, StandIn) else float(value)


class Int(int, metaclass=_Like):
    dtype = np.dtype(int)

    def __new__(cls, value: Any = 0, *base: Any, **options: Any) -> Any:
        return value.astype(int).item() if isinstance(value, StandIn) else int(value, *base, **options)


def _over(original: Callable[..., Any], of_array: Callable[..., Any], pair: Callable[[Any, Any], Any] | None) -> Any:
    """A function of many numbers. `pair` gives it for two, with no Python branch."""

    def replacement(*arguments: Any, **options: Any) -> Any:
        if not active() or options or not arguments or (len(arguments) > 1 and original not in (min, max)):
            return original(*arguments, **options)
        values = lifted(arguments[0]) if len(arguments) == 1 else arguments
        if isinstance(values, StandIn) and values.ndim == 1:
            return of_array(values)[()]
        if original in (any, all) and not isinstance(values, list | tuple):
            return _lazily(original, values)
        values = list(values if len(arguments) > 1 else arguments[0])
        if not has_stand_in(values) or any(np.ndim(each) or isinstance(each, str | tuple) for each in values):
            return original(values)
        return reduce(pair, values) if pair and len(values) <= SHORT else of_array(as_array(values))[()]

    return replacement


def _lazily(original: Callable[..., Any], values: Any) -> Any:
    """`any` or `all`, which stops at the first plain value that settles it."""
    open_ones = []
    for value in values:
        if type(value) is Number:
            open_ones.append(value)
        elif bool(value) == (original is any):
            return original is any
    return getattr(np, original.__name__)(as_array(open_ones))[()] if open_ones else original is all


def _is_instance(value: Any, kinds: Any) -> bool:
    """A stand-in is an instance of whatever the array or the number that it stands for is."""
    if not isinstance(value, StandIn):
        return isinstance(value, kinds)
    examples = [np.empty(0)] if value.ndim else [value.dtype.type(), value.dtype.type().item()]
    return any(isinstance(each, kinds) for each in examples)


FOR_LIBRARIES = {"isinstance": _is_instance}  # for their own checks of arguments
LITERAL = {"float": Float}
BUILT_IN = LITERAL | {
    "int": Int,
    "isinstance": _is_instance,
    "min": _over(min, np.min, lambda a, b: choose(b < a, b, a)),
    "max": _over(max, np.max, lambda a, b: choose(b > a, b, a)),
    "sum": _over(sum, np.sum, lambda a, b: a + (1 * b if np.result_type(b).kind == "b" else b)),
    "any": _over(any, np.any, None),
    "all": _over(all, np.all, None),
}
