"""Run a right-hand side again, at a fraction of the cost of recording it.

Most functions do the same to the state at every time, and only what they bring from outside changes. So the calls that
the function made in one recording are kept. A later run is a *replay*: its arrays check each call against the next one
kept, and collect the values from outside. Any other call ends the replay.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from tdbcur_adapters.graph.record import QuickArithmetic, Recorded, Tape


class ReplayFailed(Exception):
    """The function must be recorded in full."""


class Replay:
    """The function is given `state`. Its first run is recorded on `tape`."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.values, self.failed = tape, tape.values, False
        self.calls: list[tuple[Any, Any, Any, Replayed]] = []  # a function, two operands or None, and the result
        self.upcoming: Iterator[Any] | None = None  # the calls to come, once they are written
        self.state = Replayed(self, tape.state())
        self._result: Any = None

    def close(self, result: Any) -> Any:
        """End the first run. This gives its result on the tape."""
        self._result, parts = result, result if type(result) is tuple else (result,)
        if self.failed or not all(type(part) is Replayed and part.replay is self for part in parts):
            raise ReplayFailed
        return tuple(part.recorded for part in parts) if parts is result else result.recorded

    def rerun(self, function: Callable[..., Any], ops: Any, params: Any, t: float) -> list[Any]:
        """The values from outside, by node."""
        self.values, self.upcoming = self.tape.values.copy(), iter(self.calls)
        result, first = function(t, self.state, ops, params), self._result
        same = result is first or (type(result) is type(first) is tuple and [*map(id, result)] == [*map(id, first)])
        if self.failed or not same or next(self.upcoming, None):
            raise ReplayFailed
        return self.values

    def call(self, function: Any, first: Any = None, second: Any = None) -> "Replayed":
        if self.upcoming is None:
            return self._write(function, first, second)
        own, a, b, result = next(self.upcoming, _END)
        if own is function and (first is a or a.takes(first, self)) and (second is b or b.takes(second, self)):
            return result
        self.abandon()

    def abandon(self) -> NoReturn:
        self.failed = True  # in case the function catches this
        raise ReplayFailed

    def _write(self, function: Any, *operands: Any) -> "Replayed":
        tape, before = self.tape, len(self.tape.nodes)
        given = [each for each in operands if each is not None]
        if any(type(each) is Replayed and each.replay is not self for each in given):
            self.abandon()
        try:
            real = function(*[each.recorded if type(each) is Replayed else each for each in given])
        except Exception:
            self.abandon()
        entered = [i for i in range(before, len(tape.nodes)) if tape.nodes[i].operation is None]
        plain = [each for each in given if type(each) is not Replayed]
        if not plain and len(entered) == (not given):  # with no operand it is a field, which never changes
            expected = given
        elif not entered and all(type(each) in (int, slice) for each in plain):
            expected = [each if type(each) is Replayed else Literal(each) for each in given]
        elif len(entered) == len(plain):
            expected = [each if type(each) is Replayed else Outside(each, entered.pop(0), self) for each in given]
        else:  # such as a wall's values
            self.abandon()
        first, second = (*expected, None, None)[:2]
        self.calls.append((function, first, second, Replayed(self, real)))
        return self.calls[-1][3]


class Literal:
    """An operand that is part of the graph, such as a slice."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def takes(self, value: Any, replay: Replay) -> bool:
        return type(value) is type(self._value) and bool(value == self._value)


class Outside:
    """An operand that may have other values each time, but no other type or shape."""

    def __init__(self, value: Any, node: int, replay: Replay) -> None:
        self._kind: Any = type(value)
        if self._kind is not np.ndarray and not issubclass(self._kind, int | float | np.number):
            replay.abandon()
        self._node, self._form, held = node, (np.shape(value), np.asarray(value).dtype), np.shape(replay.values[node])
        self._reshaped = None if held == self._form[0] else held

    def takes(self, value: Any, replay: Replay) -> bool:
        if type(value) is not self._kind:
            return False
        if self._kind is np.ndarray:
            if (value.shape, value.dtype) != self._form:
                return False
            value = value.copy()  # the function may yet reuse the array
        elif self._kind is int and np.asarray(value).dtype != self._form[1]:
            return False
        replay.values[self._node] = np.reshape(value, self._reshaped) if self._reshaped else value
        return True


def _binary(function: Any) -> tuple[Any, Any]:
    """An operator and its reflection."""
    return lambda a, b: a.replay.call(function, a, b), lambda a, b: a.replay.call(function, b, a)


class Replayed(QuickArithmetic, operators=_binary):
    __slots__ = ("recorded", "replay")
    ndim = 2

    def __init__(self, replay: Replay, real: Recorded) -> None:
        self.replay, self.recorded = replay, real

    __pow__, __getitem__ = _binary(operator.pow)[0], _binary(operator.getitem)[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.recorded.shape

    def __len__(self) -> int:
        return len(self.recorded)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> "Replayed":
        if options or method != "__call__" or len(operands) > 2:
            self.replay.abandon()
        return self.replay.call(ufunc, *operands)

    def takes(self, value: Any, replay: Replay) -> bool:
        return False

    def _abandon(self, *_: Any, **__: Any) -> NoReturn:
        self.replay.abandon()

    __array_function__ = __array__ = __bool__ = __float__ = __setitem__ = __iter__ = __getattr__ = _abandon


_END: Any = object(), None, None, None
