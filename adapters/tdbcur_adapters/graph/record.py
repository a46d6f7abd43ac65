"""Stand-ins for arrays that note what is done to them, and refuse what cannot be done on a few rows."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from tdbcur_adapters.errors import Escape
from tdbcur_adapters.graph.nodes import Concatenate, Function, Gather, Graph, Node, Operation, Pointwise
from tdbcur_wrap import InputError

_new: Any = tuple.__new__  # a named tuple's own constructor takes three times as long
ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
SCALARS = (int, float, complex, type(None))
OUTSIDE, ONE_ROW_OUTSIDE = Node(None, (), None), Node(None, (), 1)
SUPPORTED = (
    "Use arithmetic, ufuncs, np.where, np.clip, row indexing, np.concatenate and the operators in `ops`; "
    "write any other linear map of the rows as an operator."
)


class Tape:
    """The nodes recorded so far, and the values of those that come from outside."""

    def __init__(self, size: int, width: int) -> None:
        self.width = width
        self.nodes: list[Node] = [_new(Node, (None, (), size))]
        self.values: list[Any] = [None]

    def state(self) -> "Recorded":
        return Recorded(self, 0)

    def enter(self, value: Any) -> int:
        """The node that holds `value`. An array from outside has rows only if it is 2D."""
        if isinstance(value, Recorded):
            if value.tape is not self:
                raise _refusal("rhs kept an array from an earlier call. Compute it afresh in each call.")
            return value.node
        node = OUTSIDE
        if not isinstance(value, SCALARS):
            value = np.asarray(value)
            shape = value.shape
            if len(shape) > 2 or (shape and shape[-1] != 1 and shape[-1] != self.width):
                raise _refusal(
                    f"rhs combines the state with an array of shape {value.shape}, but there are "
                    f"{self.width} samples. Pass per-row data in `fields`."
                )
            if len(shape) == 2 and shape[0] > 1:
                node = _new(Node, (None, (), shape[0]))
            elif shape:
                value = value.copy()  # rhs may yet reuse the array, and it is not read until rhs returns
        self.nodes.append(node)
        self.values.append(value)
        return len(self.nodes) - 1

    def add(self, operation: Operation, arguments: tuple[int, ...], size: int | None) -> "Recorded":
        self.nodes.append(_new(Node, (operation, arguments, size)))
        self.values.append(None)
        return Recorded(self, len(self.values) - 1)

    def pointwise(self, function: Function, *operands: Any) -> "Recorded":
        operation = _new(Pointwise, (function,))
        if len(operands) == 1:
            node = self.enter(operands[0])
            return self.add(operation, (node,), self.nodes[node].size)
        if len(operands) == 2:
            return self.pair(operation, self.enter(operands[0]), self.enter(operands[1]))
        arguments = tuple(map(self.enter, operands))
        size, *others = {self.nodes[argument].size for argument in arguments} - {None} or {None}
        return self._broadcast(function, arguments) if others else self.add(operation, arguments, size)

    def pair(self, operation: Pointwise, first: int, second: int) -> "Recorded":
        """`pointwise` for two nodes. It is the commonest step, and the function is recorded at every call."""
        nodes = self.nodes
        size, other = nodes[first].size, nodes[second].size
        if size != other and size is not None and other is not None:
            return self._broadcast(operation.function, (first, second))
        nodes.append(_new(Node, (operation, (first, second), other if size is None else size)))
        self.values.append(None)
        return Recorded(self, len(nodes) - 1)

    def _broadcast(self, function: Function, arguments: tuple[int, ...]) -> "Recorded":
        sizes = {self.nodes[argument].size for argument in arguments} - {None}
        if 1 not in sizes or len(sizes) > 2:
            raise _refusal(f"rhs combines arrays of {sizes} rows. Check the operators' shapes.")
        (size,) = sizes - {1}
        return self.add(Pointwise(function), tuple(self.repeated(argument, size) for argument in arguments), size)

    def apply(self, operator: Operation, operand: Any, size: int) -> "Recorded":
        return self.add(operator, (self.with_rows(operand),), size)

    def concatenate(self, parts: Sequence[Any]) -> "Recorded":
        arguments = tuple(self.with_rows(part) for part in parts)
        bounds = (0, *accumulate(self.nodes[argument].size or 1 for argument in arguments))
        return self.add(Concatenate(bounds), arguments, bounds[-1])

    def with_rows(self, value: Any) -> int:
        """Like `enter`, for a use that indexes rows even if there is only one."""
        node = self.enter(value)
        if self.nodes[node].size is None:
            self.nodes[node] = ONE_ROW_OUTSIDE
            self.values[node] = np.asarray(self.values[node]).reshape(1, -1)
        return node

    def finish(self, result: Any) -> Graph:
        """The graph whose last node is `result`."""
        node = self.repeated(self.with_rows(result), self.nodes[0].size)
        if node != len(self.nodes) - 1 or node == 0:
            self.add(Pointwise(np.asarray), (node,), self.nodes[node].size)
        return tuple(self.nodes)

    def repeated(self, node: int, size: int | None) -> int:
        """A node of one row, broadcast to `size` rows. Any other node is returned as it is."""
        if self.nodes[node].size != 1 or size == 1:
            return node
        return self.add(Gather(None), (node,), size).node


class QuickArithmetic(NDArrayOperatorsMixin):
    """A stand-in whose +, -, * and / skip NumPy's dispatch, which costs more than recording does.

    A subclass passes `operators`, which makes an operator and its reflection from a ufunc.
    """

    __slots__ = ()

    def __init_subclass__(cls, operators: Callable[[np.ufunc], tuple[Any, Any]]) -> None:
        for name, ufunc in ARITHMETIC.items():
            for prefix, method in zip(("", "r"), operators(ufunc), strict=True):
                setattr(cls, f"__{prefix}{name}__", method)


def _arithmetic(ufunc: np.ufunc) -> tuple[Any, Any]:
    operation = Pointwise(ufunc)

    def forward(self: "Recorded", other: Any) -> "Recorded":
        return self.tape.pair(operation, self.node, self.tape.enter(other))

    def reflected(self: "Recorded", other: Any) -> "Recorded":
        return self.tape.pair(operation, self.tape.enter(other), self.node)

    return forward, reflected


class Recorded(QuickArithmetic, operators=_arithmetic):
    """Stands for a (rows, k) array while a function is recorded."""

    __slots__ = ("node", "shared", "tape")
    ndim = 2

    def __init__(self, tape: Tape, node: int) -> None:
        self.tape = tape
        self.node = node
        self.shared = False  # whether the real array would share memory with another

    @property
    def shape(self) -> tuple[int, int]:
        return self.tape.nodes[self.node].size or 1, self.tape.width

    @property
    def real(self) -> "Recorded":
        return self._view(self.tape.pointwise(np.real, self))

    @property
    def imag(self) -> "Recorded":
        return self._view(self.tape.pointwise(np.imag, self))

    def conj(self) -> "Recorded":
        return self.tape.pointwise(np.conjugate, self)

    def clip(self, min: Any = None, max: Any = None) -> "Recorded":
        return self.tape.pointwise(np.clip, self, min, max)

    def copy(self) -> "Recorded":
        return Recorded(self.tape, self.node)

    def __pow__(self, other: Any) -> "Recorded":
        if type(other) is int and other == 2:  # as NumPy does
            return self.tape.pointwise(np.square, self)
        return self.tape.pointwise(np.power, self, other)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "Recorded":
        if isinstance(key, tuple) and len(key) == 2 and isinstance(key[1], slice) and key[1] == slice(None):
            key = key[0]
        if isinstance(key, int | np.integer):
            row = range(len(self))[key]
            key = slice(row, row + 1)
        if isinstance(key, slice):
            source = range(len(self))[key]
            return self._view(self.tape.add(Gather(source), (self.node,), len(source)))
        if not isinstance(key, list | np.ndarray) or np.ndim(key) != 1:
            _refuse("indexing other than by a slice or a constant array of rows")
        rows = np.arange(len(self))[key]
        return self.tape.add(Gather(rows.tobytes()), (self.node,), len(rows))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> "Recorded":
        target = options.pop("out")[0] if "out" in options else None
        if method != "__call__" or ufunc.signature or ufunc.nout != 1 or options:
            _refuse(f"np.{ufunc.__name__}" + ("" if method == "__call__" else f".{method}") + " in this form")
        result = self.tape.pointwise(ufunc, *operands)
        if target is None:
            return result
        if not isinstance(target, Recorded) or target.shared:
            _refuse("an update in place of a plain array or a slice", "Write a = a + b for a += b.")
        target.node = result.node
        return target

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        try:
            return FUNCTIONS[function](self.tape, *arguments, **options)
        except (KeyError, TypeError):
            _refuse(f"np.{function.__name__}" + (" with these arguments" if function in FUNCTIONS else ""))

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        _refuse("assignment to part of an array", "Use np.where(ops.mask, new, old) with a boolean field.")

    def __bool__(self) -> NoReturn:
        _refuse("a Python branch on the state", "Use np.where.")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        _refuse("conversion of the state to a plain array, as by np.asarray or `matrix @ u`")

    def __float__(self) -> NoReturn:
        _refuse("conversion of the state to one number", "Use NumPy's functions in place of math's.")

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        _refuse(f"the array attribute .{name}")

    def _view(self, view: "Recorded") -> "Recorded":
        self.shared = view.shared = True
        return view


def _refusal(message: str) -> Escape:
    return Escape(InputError(message))


def _refuse(what: str, remedy: str = SUPPORTED) -> NoReturn:
    raise _refusal(f"rhs uses {what}, which cannot be restricted to a few rows. {remedy}")


def _concatenate(tape: Tape, parts: Sequence[Any], axis: int = 0) -> Recorded:
    if axis != 0:
        _refuse("np.concatenate across samples")
    return tape.concatenate(parts)


def _roll(tape: Tape, a: Recorded, shift: int, axis: int | None = None) -> Recorded:
    if axis != 0:
        _refuse("np.roll across samples", "Give it axis=0.")
    cut = -shift % len(a)
    whole = a.copy()  # so that `a` is not marked as sharing memory
    return tape.concatenate([whole[cut:], whole[:cut]]) if cut else whole


def _split(tape: Tape, a: Recorded, indices_or_sections: Any, axis: int = 0) -> list[Recorded]:
    if axis != 0:
        _refuse("np.split across samples")
    cuts = indices_or_sections
    if isinstance(cuts, int | np.integer):
        cuts = range(len(a) // cuts, len(a), len(a) // cuts)
    return [a[start:stop] for start, stop in pairwise([0, *cuts, None])]


def _full_like(tape: Tape, like: Recorded, fill_value: Any) -> Recorded:
    return tape.pointwise(np.full_like, like, fill_value)


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda tape, condition, x, y: tape.pointwise(np.where, condition, x, y),
    np.clip: lambda tape, a, a_min=None, a_max=None: tape.pointwise(np.clip, a, a_min, a_max),
    np.real: lambda tape, a: a.real,
    np.imag: lambda tape, a: a.imag,
    np.copy: lambda tape, a: a.copy(),
    np.zeros_like: lambda tape, a: _full_like(tape, a, 0),
    np.ones_like: lambda tape, a: _full_like(tape, a, 1),
    np.full_like: _full_like,
    np.concatenate: _concatenate,
    np.vstack: _concatenate,
    np.roll: _roll,
    np.split: _split,
}
