"""Single numbers and short arrays, as in one iteration of a loop. What is done to them is left pending, for `loops`."""

import sys
from typing import Any

import numpy as np

from tdbcur_adapters.graph.nodes import Function
from tdbcur_adapters.graph.record import ARITHMETIC, QuickArithmetic
from tdbcur_adapters.traced.loops import DEPTH_SHIFT, ROW_BITS, PendingOperation
from tdbcur_adapters.traced.memory import ARRAY_WORK, Memory, Recorder
from tdbcur_adapters.traced.refusal import here, users_frame
from tdbcur_adapters.traced.stand_ins import (
    RULES,
    WHOLE_NUMBERS,
    StandIn,
    from_ids,
    ids_of,
    pointwise,
    recording,
    require_shared_step,
    result_type,
)

PLAIN_NUMBERS = {*WHOLE_NUMBERS, bool, float, complex, np.bool_, np.float32, np.float64, np.complex128}
# Results of operations on single numbers that are remembered, so that a loop's invariants are recorded once.
REMEMBERED = 2000
FLOAT = np.dtype(float)


def _arithmetic(ufunc: np.ufunc) -> tuple[Any, Any]:
    """An operator and its reflection, which skip NumPy's dispatch for single numbers."""

    def forward(self: Any, other: Any) -> Any:
        if type(other) is Number or type(other) in PLAIN_NUMBERS:
            return _of_numbers(ufunc, (self, other), sys._getframe(1).f_lineno)
        return ufunc(self, other)

    def reflected(self: Any, other: Any) -> Any:
        if type(other) in PLAIN_NUMBERS:
            return _of_numbers(ufunc, (other, self), sys._getframe(1).f_lineno)
        return ufunc(other, self)

    return forward, reflected


class Number(StandIn, QuickArithmetic, operators=_arithmetic):
    """One entry, which cannot be written to. A loop over cells makes many, so it has no arrays until it needs them."""

    __slots__ = ("id",)
    shape, ndim, size = (), 0, 1

    def __init__(self, recorder: Recorder, entry: int, dtype: np.dtype[Any]) -> None:
        self.recorder, self.id, self.dtype = recorder, entry, dtype

    ids = property(lambda self: np.array(self.id, np.int64))
    memory = property(lambda self: Memory(np.array([self.id], np.int64)))

    def node(self, shape: tuple[int, ...] | None = None) -> int:
        self.require_current()
        return self.recorder.spread(self.recorder.select(self.memory.ids), (), shape or ())

    @property
    def sources(self) -> int:
        return self.recorder.pending.sources(self.id)

    def __setitem__(self, key: Any, value: Any) -> None:
        raise TypeError("a number does not support item assignment")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        simple = method == "__call__" and not options and ufunc.nout == 1 and ufunc is not np.power
        if simple and ufunc.nin <= 2 and all(type(each) is Number or type(each) in PLAIN_NUMBERS for each in operands):
            return _of_numbers(ufunc, operands, sys._getframe(1).f_lineno)
        return super().__array_ufunc__(ufunc, method, *operands, **options)

    __iadd__, __isub__, __imul__, __itruediv__ = (_arithmetic(ufunc)[0] for ufunc in ARITHMETIC.values())
    __lt__, __le__ = _arithmetic(np.less)[0], _arithmetic(np.less_equal)[0]
    __gt__, __ge__ = _arithmetic(np.greater)[0], _arithmetic(np.greater_equal)[0]

    def __getitem__(self, key: Any) -> Any:
        return self if type(key) is tuple and not key else super().__getitem__(key)

    def __abs__(self) -> Any:
        return _of_numbers(np.absolute, (self,), sys._getframe(1).f_lineno)

    def __neg__(self) -> Any:
        return _of_numbers(np.negative, (self,), sys._getframe(1).f_lineno)

    def __pow__(self, power: Any) -> Any:
        if type(power) is int and power == 2:
            return _of_numbers(np.square, (self,), sys._getframe(1).f_lineno)
        return np.power(self, power)


def _pending_kind(recorder: Recorder, function: Function, operands: Any, site: int) -> tuple[int, np.dtype[Any]]:
    key = (
        function,
        site,
        *[each.dtype.str if isinstance(each, StandIn | np.ndarray) else type(each) for each in operands],
    )
    if key not in recorder.pending.known:
        require_shared_step(operands)
        recorder.pending.kind(key, PendingOperation(function, len(operands), here()), result_type(function, operands))
    return recorder.pending.known[key]


def _id_of_number(recorder: Recorder, number: Any, operands: Any) -> int:
    """A Python number leaves single precision as it is, and must still do so when it is gathered with others."""
    if isinstance(number, StandIn):
        return int(ids_of(number, number.dtype))
    if type(number) in (int, float) and any(getattr(each, "dtype", FLOAT).char in "efF" for each in operands):
        number = np.result_type(*(getattr(each, "dtype", each) for each in operands)).type(number)
    return recorder.constant(number) << ROW_BITS


def _of_numbers(function: Function, operands: Any, site: int) -> Number:
    """`site` is the line of the user's code."""
    recorder = recording()
    ids = [
        each.id if type(each) is Number and each.recorder is recorder else _id_of_number(recorder, each, operands)
        for each in operands
    ]
    numbers, key = recorder.numbers, (function, site, *ids)
    if key not in numbers:
        if len(numbers) > REMEMBERED:
            numbers.clear()
            recorder.spend(REMEMBERED, ~min(-1, *ids) >> DEPTH_SHIFT)
            recorder.paths.prefer_rewritten()
        kind, dtype = _pending_kind(recorder, function, operands, site)
        numbers[key] = Number(recorder, recorder.pending.one(kind, ids), dtype)
    return numbers[key]


def _of_few(function: Function, operands: list[Any], shape: tuple[int, ...]) -> StandIn:
    recorder, site = recording(), getattr(users_frame(), "f_lineno", 0)
    if not shape:
        return _of_numbers(function, operands, site)
    recorder.spend(ARRAY_WORK)
    kind, dtype = _pending_kind(recorder, function, operands, site)
    ids = [ids_of(each, each.dtype) if np.ndim(each) else _id_of_number(recorder, each, operands) for each in operands]
    return from_ids(recorder.pending.many(kind, ids, shape), dtype)


def choose(condition: Any, a: Any, b: Any) -> Any:
    """`np.where` for one condition."""
    if not isinstance(condition, StandIn):
        return a if condition else b
    if all(type(each) is Number or type(each) in PLAIN_NUMBERS for each in (condition, a, b)):
        return _of_numbers(np.where, (condition, a, b), 0)
    return pointwise(np.where, condition, a, b)


def number(node: int, dtype: Any) -> Number:
    return Number(recording(), node << ROW_BITS, np.dtype(dtype))


RULES.update({"number": Number, "few entries": _of_few})
