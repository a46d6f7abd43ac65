"""Linear maps with constant coefficients: sparse products, and functions of the whole array such as FFTs and solves."""

import copy
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.errors import AdapterError
from tdbcur_adapters.graph.dense import Dense
from tdbcur_adapters.graph.nodes import Array, Linear
from tdbcur_adapters.traced.refusal import here
from tdbcur_adapters.traced.stand_ins import (
    RULES,
    StandIn,
    as_array,
    fresh,
    has_stand_in,
    known,
    lifted,
    recording,
    refuse,
    writable,
)

CONSTANT = "Only the right-hand side may differ by sample. Move the part that differs into it, or use Sealed."


def whole_array(function: Callable[..., Any], name: str, slot: int | str, arguments: Any, options: Any) -> Any:
    """Record a call of `function`, which is linear in its argument at `slot`."""
    given: dict[Any, Any] = dict(enumerate(lifted(tuple(arguments)))) | lifted(options)
    operand = as_array(given.pop(slot))
    fixed = copy.deepcopy(known(given, f"{name} with coefficients that depend", CONSTANT))
    if not isinstance(operand, StandIn):
        return _called(function, slot, fixed, operand)
    dtype = operand.dtype if operand.dtype.kind in "fc" else np.dtype(float)
    example = np.asarray(_called(function, slot, fixed, np.ones(operand.shape, dtype)))
    place = here()
    label = f"{name} at {place.file}, line {place.line}" if place else name
    dense = Dense(partial(_on_columns, function, slot, fixed, operand.shape), label, operand.size)
    try:
        dense.over_complex(dtype)
    except AdapterError:
        refuse(f"{name}, which is not linear here", "Use a direct solve with constant coefficients, or use Sealed.")
    return fresh(recording().add(dense, [operand.rows()], example.size), example.shape, example.dtype)


def linear_in(function: Callable[..., Any], position: int, keyword: str) -> Callable[..., Any]:
    """The rule of a function that is linear in one argument."""
    name = getattr(function, "__name__", "a linear map")

    def record(*arguments: Any, **options: Any) -> Any:
        return whole_array(function, name, position if position < len(arguments) else keyword, arguments, options)

    return record


def _called(function: Callable[..., Any], slot: int | str, fixed: dict[Any, Any], operand: Array) -> Any:
    given: Any = {key: False if str(key).startswith("overwrite") else each for key, each in fixed.items()} | {
        slot: operand
    }
    positional = [given.pop(i) for i in range(sum(isinstance(key, int) for key in given))]
    return function(*positional, **given)


def _on_columns(function: Any, slot: int | str, fixed: dict[Any, Any], shape: tuple[int, ...], values: Array) -> Array:
    return np.array(
        [np.array(_called(function, slot, fixed, each.reshape(shape))).ravel() for each in values.T.copy()]
    ).T


def sparse_product(matrix: Any, operand: Any) -> Any:
    """matrix @ operand, along the operand's first axis."""
    operand = as_array(operand)
    if not isinstance(operand, StandIn):
        return matrix @ operand
    if matrix.shape[1] != len(operand):
        raise ValueError(f"a matrix of shape {matrix.shape} cannot multiply shape {operand.shape}")
    rest = math.prod(operand.shape[1:])
    csr = scipy.sparse.csr_array(
        scipy.sparse.kron(matrix, scipy.sparse.eye_array(rest)) if rest > 1 else matrix, copy=True
    )
    csr.eliminate_zeros()
    node = recording().add(Linear(csr), [operand.rows()], csr.shape[0])
    return fresh(node, (matrix.shape[0], *operand.shape[1:]), np.result_type(csr.dtype, operand.dtype))


class Matrices:
    """A sum of constant sparse matrices, each times a number that may be a stand-in, as in (I + nu * A) @ u."""

    holds_stand_in = True
    __array_ufunc__ = None

    def __init__(self, terms: list[tuple[Any, Any]]) -> None:
        self._terms, self.shape = terms, terms[0][1].shape

    @staticmethod
    def of_ufunc(ufunc: np.ufunc, a: Any, b: Any) -> Any:
        matrix, other = (a, b) if scipy.sparse.issparse(a) or isinstance(a, Matrices) else (b, a)
        if ufunc is np.multiply or (ufunc is np.divide and matrix is a):
            return Matrices.of(matrix) * (other if ufunc is np.multiply else 1 / other)
        refuse(f"np.{ufunc.__name__} with a sparse matrix", "Apply the matrix first: nu * (A @ u).")

    @staticmethod
    def of(matrix: Any) -> "Matrices":
        if not isinstance(matrix, Matrices) and not scipy.sparse.issparse(matrix):
            refuse("the sum of a sparse matrix and an array", "Apply each first: A @ u + B @ u.")
        return matrix if isinstance(matrix, Matrices) else Matrices([(1, matrix)])

    def known(self, what: str, remedy: str) -> Any:
        return reduce(operator.add, (known(factor, what, remedy) * matrix for factor, matrix in self._terms))

    def __matmul__(self, operand: Any) -> Any:
        return reduce(operator.add, (factor * sparse_product(matrix, operand) for factor, matrix in self._terms))

    dot = __matmul__

    def __mul__(self, other: Any) -> Any:
        if np.ndim(other) == 0:
            return Matrices([(factor * other, matrix) for factor, matrix in self._terms])
        if not all(scipy.sparse.isspmatrix(matrix) for _, matrix in self._terms):
            refuse("a sparse matrix whose entries depend on the state", "Apply the matrix first: c * (A @ u).")
        return self @ other

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: Any) -> Any:
        return Matrices(self._terms + Matrices.of(other)._terms)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.known("a matrix with coefficients that depend", CONSTANT), name)


def _scatter(indices: Any, size: int) -> Any:
    flat = np.ravel(indices)
    return scipy.sparse.csr_array((np.ones(len(flat)), (flat, np.arange(len(flat)))), shape=(size, len(flat)))


def _at(ufunc: np.ufunc, target: Any, indices: Any, values: Any) -> None:
    if ufunc not in (np.add, np.subtract):
        refuse(f"np.{ufunc.__name__}.at", "Only np.add.at and np.subtract.at are linear.")
    places = np.arange(target.size).reshape(target.shape)[known(indices, "an index that depends")]
    sums = sparse_product(_scatter(places, target.size), np.broadcast_to(values, places.shape).ravel())
    writable(target)[...] = ufunc(target, sums.reshape(target.shape))


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    x = known(x, "np.bincount of bins that depend")
    if not has_stand_in(weights):
        return np.bincount(x, weights, minlength)
    return sparse_product(_scatter(x, max(minlength, np.max(x) + 1)), weights)


FFTS = (
    "fft",
    "ifft",
    "rfft",
    "irfft",
    "hfft",
    "ihfft",
    "fft2",
    "ifft2",
    "rfft2",
    "irfft2",
    "fftn",
    "ifftn",
    "rfftn",
    "irfftn",
)
RULES.update({getattr(np.fft, name): linear_in(getattr(np.fft, name), 0, "a") for name in FFTS})
RULES.update({np.linalg.solve: linear_in(np.linalg.solve, 1, "b"), np.trapezoid: linear_in(np.trapezoid, 0, "y")})
RULES.update({"at": _at, np.bincount: _bincount})
