"""What SciPy's sparse classes and constructors do while a function is recorded.

Their instances stay real. One that is made from stand-ins, or has one stored in it, is *shadowed* by a `Matrix`, to
which it hands every use until the recording ends.
"""

import inspect
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.graph.nodes import Function
from tdbcur_adapters.traced import entries as algebra
from tdbcur_adapters.traced.entries import Entries, Numbering
from tdbcur_adapters.traced.matrices import PATTERN, SAME_PATTERN, WITH_DATA, Matrix
from tdbcur_adapters.traced.memory import active
from tdbcur_adapters.traced.refusal import is_library
from tdbcur_adapters.traced.stand_ins import (
    RULES,
    StandIn,
    as_array,
    has_stand_in,
    known,
    lifted,
    recording,
    refuse,
    watched,
)

FORMATS = "csr", "csc", "coo", "dia", "bsr", "lil", "dok"
KINDS = [getattr(scipy.sparse, f"{layout}_{kind}") for layout in FORMATS for kind in ("array", "matrix")]
OPERATORS = "add radd iadd sub rsub isub mul rmul imul truediv itruediv matmul rmatmul neg abs pow getitem setitem"
METHODS = [f"__{name}__" for name in OPERATORS.split()] + ["dot", "multiply", "setdiag", "toarray", "diagonal", "sum"]
IN_PLACE = "__setitem__", "setdiag", "__imul__", "__itruediv__"
_own = object.__getattribute__


def patches() -> Iterator[tuple[type, str, Any]]:
    """(class, name, replacement)."""
    for kind in KINDS:
        yield kind, "__init__", _constructor(kind.__init__)
        yield kind, "__getattribute__", _attribute
        yield kind, "__setattr__", _set_attribute
        yield from ((kind, name, _method(name, getattr(kind, name))) for name in METHODS if hasattr(kind, name))


def _lifted(matrix: Any) -> Any:
    """Its shadow, or itself. It gains a shadow when a stand-in has been stored in its `.data`."""
    if type(matrix) is Matrix:
        return matrix
    if id(matrix) not in recording().matrices:
        data = _own(matrix, "__dict__").get("data")
        if not isinstance(data, np.ndarray) or not isinstance(lifted(data), StandIn):
            return matrix
        _shadow(matrix)
    return recording().matrices[id(matrix)][1]


def _shadow(matrix: Any) -> Matrix:
    shadows, layout = recording().matrices, _own(matrix, "format")
    if id(matrix) not in shadows:
        if layout in WITH_DATA:
            own, shape = _own(matrix, "__dict__"), _own(matrix, "shape")
            places = own["coords"] if layout == "coo" else _expanded(layout, own["indices"], own["indptr"])
            row, col = (np.asarray(each, np.intp) for each in places)
            shadow = Matrix(type(matrix), entries := Entries(row, col, watched(own["data"]), shape)).stored_as(entries)
        else:
            shadow = Matrix(type(matrix), algebra.of_sparse(matrix))
        shadows[id(matrix)] = matrix, shadow
    return shadows[id(matrix)][1]


def _expanded(layout: str, indices: Any, starts: Any) -> tuple[Any, Any]:
    major = np.arange(len(starts) - 1).repeat(np.diff(starts))
    return (major, indices) if layout == "csr" else (indices, major)


def _from_users_code() -> bool:
    return not is_library(sys._getframe(2).f_globals)


def _attribute(matrix: Any, name: str) -> Any:
    if name[0] != "_" and active():
        if (shadow := _lifted(matrix)) is not matrix:
            return getattr(shadow, name)
        if name == "data" and _from_users_code() and _own(matrix, "format") in WITH_DATA:
            return watched(_own(matrix, name))
    return _own(matrix, name)


def _set_attribute(matrix: Any, name: str, value: Any) -> None:
    if name == "data" and active() and _from_users_code():
        if has_stand_in((matrix, value)):
            _shadow(matrix).data = value
            return
        value = lifted(value)
    object.__setattr__(matrix, name, value)


def _method(name: str, original: Function) -> Function:
    def method(matrix: Any, *arguments: Any, **options: Any) -> Any:
        if not active():
            return original(matrix, *arguments, **options)
        if has_stand_in((matrix, arguments, options)):
            return getattr(_shadow(matrix) if name in IN_PLACE else Matrix.of(matrix), name)(*arguments, **options)
        result = original(matrix, *lifted(arguments), **options)
        return watched(result) if _from_users_code() else result

    return method


def _constructor(original: Function) -> Function:
    def construct(matrix: Any, *arguments: Any, **options: Any) -> None:
        if not active() or not has_stand_in((arguments, options)):
            return original(matrix, *arguments, **options)
        given = inspect.signature(original).bind(matrix, *arguments, **options).arguments
        shadow = _constructed(type(matrix), lifted(given["arg1"]), known(given.get("shape"), PATTERN, SAME_PATTERN))
        original(matrix, shadow.shape)
        recording().matrices[id(matrix)] = matrix, shadow.astype(given["dtype"]) if given.get("dtype") else shadow

    return construct


def _constructed(kind: Any, source: Any, shape: Any) -> Matrix:
    layout = kind.__name__[:3]
    if not isinstance(source, tuple):
        return Matrix.of(source).as_kind(kind)
    data, places = as_array(source[0]).copy(), list(known(source[1:], PATTERN, SAME_PATTERN))
    if layout == "dia":
        numbering = Numbering()
        return Matrix(kind, numbering.found(kind((numbering.array(data), *places), shape=shape)))
    if data.ndim != 1:
        refuse("a matrix made from blocks that differ by sample", "Give its entries as (values, (rows, columns)).")
    example = kind((np.ones(len(data)), *places), shape=shape)
    row, col = (np.asarray(each, np.intp) for each in (places[0] if len(places) == 1 else _expanded(layout, *places)))
    matrix = Matrix(kind, entries := Entries(row, col, data, example.shape))
    return matrix if len(places) == 1 else matrix.stored_as(entries)


def _finished(result: Any, entries: Entries, dtype: Any) -> Matrix:
    matrix = Matrix(type(result), entries)
    return matrix.astype(dtype) if dtype else matrix


def from_diagonals(original: Function, first: Any, *others: Any, dtype: Any = None, **options: Any) -> Matrix:
    """`diags` and its relatives."""
    numbering, (others, options) = Numbering(), known((others, options), PATTERN, SAME_PATTERN)
    numbers = [*map(numbering.array, first)] if isinstance(first, list | tuple) else numbering.array(first)
    result = original(numbers, *others, **options)
    return _finished(result, numbering.found(result), dtype)


def from_blocks(original: Function, blocks: Any, *others: Any, dtype: Any = None, **options: Any) -> Matrix:
    """A function that moves the entries of one matrix, or of nested lists of them."""
    numbering = Numbering()

    def numbered(block: Any) -> Any:
        if block is None or isinstance(block, list | tuple):
            return block and [*map(numbered, block)]
        matrix = Matrix.of(block, scipy.sparse.coo_matrix)
        return numbering.matrix(matrix.entries, matrix.kind)

    result = original(numbered(blocks), *others, **options)
    return _finished(result, numbering.found(result), dtype)


def kronecker(original: Function, A: Any, B: Any, format: str | None = None) -> Matrix:
    """`kron` and `kronsum`."""
    left, right = (Matrix.of(each, scipy.sparse.coo_matrix) for each in (A, B))
    kind = type(original(left.kind((1, 1)), right.kind((1, 1)), format=format))
    if original.__name__ == "kron":
        return Matrix(kind, algebra.kron(left.entries, right.entries))
    ones = [algebra.identity(each.shape[0], each.dtype) for each in (left, right)]
    return Matrix(kind, algebra.added(algebra.kron(ones[1], left.entries), algebra.kron(right.entries, ones[0])))


RULES["sparse"] = _lifted
