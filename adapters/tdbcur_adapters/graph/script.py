"""Run a right-hand side again, at a fraction of the cost of recording it.

Most functions do the same to the state at every time, and only what they bring from outside changes. So one recording
is kept as a *script* of the calls that the function made. A later run is given *echoes* for arrays, which check each
call against the script's next line and collect the values from outside. Any other call ends the script's use.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from tdbcur_adapters.graph.record import Recorded, Tape


class OffScript(Exception):
    """The function must be recorded in full."""


class Script:
    """The function is given `state`. Its first run is recorded on `tape`."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.values, self.off = tape, tape.values, False
        self.lines: list[tuple[Any, Any, Any, Echo]] = []  # a function, two operands or None, and the result
        self.cue: Iterator[Any] | None = None  # the lines to come, once they are written
        self.state = Echo(self, tape.state())
        self._result: Any = None

    def close(self, result: Any) -> Any:
        """End the first run. This gives its result on the tape."""
        self._result, parts = result, result if type(result) is tuple else (result,)
        if self.off or not all(type(part) is Echo and part.script is self for part in parts):
            raise OffScript
        return tuple(part.real_one for part in parts) if parts is result else result.real_one

    def rerun(self, function: Callable[..., Any], ops: Any, params: Any, t: float) -> list[Any]:
        """The values from outside, by node."""
        self.values, self.cue = self.tape.values.copy(), iter(self.lines)
        result, first = function(t, self.state, ops, params), self._result
        same = result is first or (type(result) is type(first) is tuple and [*map(id, result)] == [*map(id, first)])
        if self.off or not same or next(self.cue, None):
            raise OffScript
        return self.values

    def play(self, function: Any, first: Any = None, second: Any = None) -> "Echo":
        if self.cue is None:
            return self._write(function, first, second)
        own, a, b, result = next(self.cue, _END)
        if own is function and (first is a or a.takes(first, self)) and (second is b or b.takes(second, self)):
            return result
        self.leave()

    def leave(self) -> NoReturn:
        self.off = True  # in case the function catches this
        raise OffScript

    def _write(self, function: Any, *operands: Any) -> "Echo":
        tape, before = self.tape, len(self.tape.nodes)
        given = [each for each in operands if each is not None]
        if any(type(each) is Echo and each.script is not self for each in given):
            self.leave()
        try:
            real = function(*[each.real_one if type(each) is Echo else each for each in given])
        except Exception:
            self.leave()
        entered = [i for i in range(before, len(tape.nodes)) if tape.nodes[i].operation is None]
        plain = [each for each in given if type(each) is not Echo]
        if not plain and len(entered) == (not given):  # with no operand it is a field, which never changes
            cues = given
        elif not entered and all(type(each) in (int, slice) for each in plain):
            cues = [each if type(each) is Echo else Literal(each) for each in given]
        elif len(entered) == len(plain):
            cues = [each if type(each) is Echo else Outside(each, entered.pop(0), self) for each in given]
        else:  # such as a wall's values
            self.leave()
        first, second = (*cues, None, None)[:2]
        self.lines.append((function, first, second, Echo(self, real)))
        return self.lines[-1][3]


class Literal:
    """An operand that is part of the graph, such as a slice."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def takes(self, value: Any, script: Script) -> bool:
        return type(value) is type(self._value) and bool(value == self._value)


class Outside:
    """An operand that may have other values each time, but no other type or shape."""

    def __init__(self, value: Any, node: int, script: Script) -> None:
        self._kind: Any = type(value)
        if self._kind is not np.ndarray and not issubclass(self._kind, int | float | np.number):
            script.leave()
        self._node, self._form, held = node, (np.shape(value), np.asarray(value).dtype), np.shape(script.values[node])
        self._reshaped = None if held == self._form[0] else held

    def takes(self, value: Any, script: Script) -> bool:
        if type(value) is not self._kind:
            return False
        if self._kind is np.ndarray:
            if (value.shape, value.dtype) != self._form:
                return False
            value = value.copy()  # the function may yet reuse the array
        elif self._kind is int and np.asarray(value).dtype != self._form[1]:
            return False
        script.values[self._node] = np.reshape(value, self._reshaped) if self._reshaped else value
        return True


def _binary(function: Any) -> tuple[Any, Any]:
    """An operator and its reflection."""
    return lambda a, b: a.script.play(function, a, b), lambda a, b: a.script.play(function, b, a)


class Echo(NDArrayOperatorsMixin):
    __slots__ = ("real_one", "script")
    ndim = 2

    def __init__(self, script: Script, real: Recorded) -> None:
        self.script, self.real_one = script, real

    __add__, __radd__ = _binary(np.add)
    __sub__, __rsub__ = _binary(np.subtract)
    __mul__, __rmul__ = _binary(np.multiply)
    __truediv__, __rtruediv__ = _binary(np.divide)
    __pow__, __getitem__ = _binary(operator.pow)[0], _binary(operator.getitem)[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.real_one.shape

    def __len__(self) -> int:
        return len(self.real_one)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> "Echo":
        if options or method != "__call__" or len(operands) > 2:
            self.script.leave()
        return self.script.play(ufunc, *operands)

    def takes(self, value: Any, script: Script) -> bool:
        return False

    def _leave(self, *_: Any, **__: Any) -> NoReturn:
        self.script.leave()

    __array_function__ = __array__ = __bool__ = __float__ = __setitem__ = __iter__ = __getattr__ = _leave


_END: Any = object(), None, None, None
