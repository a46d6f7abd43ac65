"""Reductions and contractions. Along a short axis they are written out, and along a long one they are global."""

import math
import operator
import string
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_tuple

from tdbcur_adapters.graph.dense import Extreme
from tdbcur_adapters.graph.tables import Contraction, DenseProduct
from tdbcur_adapters.traced.functions import rule
from tdbcur_adapters.traced.linear import sparse_product, whole_array
from tdbcur_adapters.traced.loops import STATE
from tdbcur_adapters.traced.matrices import Matrix, of_ufunc
from tdbcur_adapters.traced.refusal import labelled
from tdbcur_adapters.traced.stand_ins import RULES, StandIn, as_array, fresh, known, recording, refuse
from tdbcur_adapters.traced.zeros import possible

# The longest axis that is written out: a lattice's 27 velocities fit. What does not depend on the state has no
# halo to widen, so there the axis may be longer.
SHORT, SHORT_WITHOUT_STATE = 32, 256
LARGEST = 1e38  # in single precision too. Infinity would spoil the search for an extreme


def _is_short(length: int, *operands: Any) -> bool:
    return length <= SHORT or (length <= SHORT_WITHOUT_STATE and _is_stateless(*operands))


def _is_stateless(*operands: Any) -> bool:
    return not any(isinstance(each, StandIn) and each.sources & STATE for each in operands)


@rule("reduce")
def _reduce(ufunc: np.ufunc, a: Any, axis: Any = 0, dtype: Any = None, keepdims: bool = False) -> Any:
    a = as_array(a)
    axes = tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)
    rest = tuple(size for i, size in enumerate(a.shape) if i not in axes)
    if ufunc in (np.logical_or, np.logical_and):
        a = a != 0
    elif dtype or (a.dtype == bool and ufunc in (np.add, np.multiply)):
        a = a.astype(dtype or int)
    length = a.size // math.prod(rest)
    if _is_short(length, a):
        result = reduce(ufunc, np.moveaxis(a, axes, range(len(axes))).reshape(length, *rest)).copy()
    elif ufunc is np.add:
        result = whole_array(np.sum, "a sum", 0, [a], {"axis": axes})
    elif math.prod(rest) == 1 and ufunc in (np.maximum, np.minimum, np.logical_or, np.logical_and):
        greatest = ufunc in (np.maximum, np.logical_or)
        label = labelled("a maximum" if greatest else "a minimum")
        node = recording().add(Extreme(greatest, label, a.size), [a.rows()], 1, made_of=greatest)
        result = fresh(node, rest, a.dtype)
    else:
        what = f"np.{ufunc.__name__} over an axis of {length} entries, used"
        result = ufunc.reduce(known(a, what, "Take a sum, or the extreme of the whole array; or use Sealed."), axes)
    return np.expand_dims(result, axes) if keepdims else result


@rule("accumulate")
def _accumulate(ufunc: np.ufunc, a: Any, axis: int | None = 0, dtype: Any = None) -> Any:
    a, axis = (as_array(a).ravel(), 0) if axis is None else (as_array(a), axis)
    a = a.astype(dtype or (int if a.dtype == bool and ufunc is np.add else a.dtype), copy=False)
    if _is_short(a.shape[axis], a):
        return np.stack(list(accumulate(np.moveaxis(a, axis, 0), ufunc)), axis)
    if ufunc is not np.add:
        refuse(f"np.{ufunc.__name__} accumulated over a long axis", "Only a running sum is linear. Use Sealed.")
    return whole_array(np.cumsum, "a running sum", 0, [a], {"axis": axis})


@rule(np.mean)
def _mean(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    total = _reduce(np.add, a, axis, dtype, keepdims=keepdims)
    return total / (np.size(a) // total.size)


@rule(np.var)
def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    total = _reduce(np.add, abs(a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (np.size(a) // total.size - ddof)


@rule(np.std)
def _std(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    return np.sqrt(_var(a, axis, ddof=ddof, keepdims=keepdims))


@rule(np.nanmean)
def _nanmean(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    return np.nansum(a, axis, dtype, keepdims=keepdims) / np.sum(~np.isnan(a), axis, dtype, keepdims=keepdims)


@rule(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = as_array(x)
    if ord not in (None, "fro") and (x.ndim if axis is None else np.size(axis)) > 1:
        refuse(f"a matrix norm with the argument ord={ord!r}", "Use the Frobenius norm.")
    if ord in (np.inf, -np.inf):
        return _reduce(np.maximum if ord > 0 else np.minimum, abs(x), axis, keepdims=keepdims)
    power = 2 if ord in (None, "fro") else ord
    return _reduce(np.add, abs(x) ** power, axis, keepdims=keepdims) ** (1 / power)


@rule(np.einsum)
def _einsum(subscripts: str, *operands: Any) -> Any:
    arrays = [as_array(each) for each in operands]
    inputs, output = _labels(subscripts, arrays)
    sizes: dict[str, int] = {}
    for labels, array in zip(inputs, arrays, strict=True):
        for label, size in zip(labels, array.shape, strict=True):
            sizes[label] = np.broadcast_shapes(size, sizes.get(label, 1))[0]
    summed = [label for label in sizes if label not in output]
    order, lengths = summed + list(output), [sizes[label] for label in summed]
    aligned = [
        array.transpose(np.argsort([order.index(label) for label in labels]).tolist()).reshape(
            [array.shape[labels.index(label)] if label in labels else 1 for label in order]
        )
        for labels, array in zip(inputs, arrays, strict=True)
    ]
    traced = [i for i, each in enumerate(arrays) if isinstance(each, StandIn)]
    for i in traced[::-1] if len(arrays) == 2 else ():
        if [*inputs[i]] == summed and [arrays[i].size] == lengths and _is_stateless(*arrays):
            return _expansion(aligned[1 - i], arrays[i])
    if _is_short(math.prod(lengths), *arrays):
        spread = [np.broadcast_to(each, (*lengths, *each.shape[len(lengths) :])) for each in aligned]
        terms = (reduce(operator.mul, [each[index] for each in spread]) for index in np.ndindex(*lengths))
        return reduce(operator.add, terms).copy()
    if len(traced) == 1:
        arguments = [f"{','.join(inputs)}->{output}", *arrays]
        return whole_array(np.einsum, "a dense product", traced[0] + 1, arguments, {"optimize": True})
    if math.prod(sizes.values()) > max(arrays[i].size for i in traced):
        refuse(
            "a product of two long arrays that both differ by sample", "Apply a constant matrix first: nu * (A @ u)."
        )
    return _reduce(np.add, reduce(operator.mul, aligned), tuple(range(len(summed))))


def _expansion(modes: Any, vector: StandIn) -> Any:
    """The sum over the first axis of `modes`, as of a random field's inputs."""
    flat = np.broadcast_to(modes, (vector.size, *modes.shape[1:])).reshape(vector.size, -1).T
    if isinstance(flat, StandIn):
        node = recording().add(Contraction(vector.size), [flat.rows(), vector.rows()], len(flat))
    else:
        node = recording().add(DenseProduct(flat.copy()), [vector.rows()], len(flat), made_of=flat)
    return fresh(node, modes.shape[1:], np.result_type(flat.dtype, vector.dtype))


def _labels(subscripts: str, arrays: list[Any]) -> tuple[list[str], str]:
    """The labels of each operand and of the result, with any ellipsis written out."""
    left, arrow, output = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    widths = [
        array.ndim - len(each) + 3 if "..." in each else 0 for each, array in zip(left.split(","), arrays, strict=True)
    ]
    dots = spare[: max(widths)]
    inputs = [
        each.replace("...", dots[len(dots) - width :]) for each, width in zip(left.split(","), widths, strict=True)
    ]
    if any(len(set(each)) < len(each) for each in inputs):
        refuse("np.einsum over a diagonal", "Take np.diagonal first.")
    if not arrow:
        output = "..." + "".join(sorted(letter for letter in set(left) if letter.isalpha() and left.count(letter) == 1))
    return inputs, output.replace("...", dots)


@rule(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = as_array(a), as_array(b)
    ours, theirs = (range(-axes, 0), range(axes)) if not np.iterable(axes) else map(np.atleast_1d, axes)
    left, right = list(string.ascii_lowercase[: a.ndim]), list(string.ascii_uppercase[: b.ndim])
    for i, j in zip(ours, theirs, strict=True):
        right[j] = left[i]
    output = [label for label in left + right if (label in left) != (label in right)]
    return _einsum(f"{''.join(left)},{''.join(right)}->{''.join(output)}", a, b)


@rule(np.matmul)
def matmul(_: Any, a: Any, b: Any) -> Any:
    if scipy.sparse.issparse(a) or scipy.sparse.issparse(b):
        return of_ufunc(np.matmul, a, b)
    if max(np.ndim(a), np.ndim(b)) == 2 and (_is_banded(a) or _is_banded(b)):
        result = Matrix.of(a) @ (Matrix.of(b) if np.ndim(b) == 2 else b) if np.ndim(a) == 2 else a @ Matrix.of(b)
        return result.toarray() if isinstance(result, Matrix) else result
    if _is_sparse(a, b):
        return sparse_product(scipy.sparse.csr_array(a), b)
    if _is_sparse(b, a):
        return sparse_product(scipy.sparse.csr_array(b).T, as_array(a).T).T
    a, b = as_array(a), as_array(b)
    left, right = "...ij" if a.ndim > 1 else "j", "...jk" if b.ndim > 1 else "j"
    return _einsum(f"{left},{right}->...{'i' * (a.ndim > 1)}{'k' * (b.ndim > 1)}", a, b)


@rule(np.dot)
def _dot(a: Any, b: Any) -> Any:
    dimensions = np.ndim(a), np.ndim(b)
    if min(dimensions) == 0:
        return np.multiply(a, b)
    return matmul(None, a, b) if max(dimensions) <= 2 else _tensordot(a, b, (-1, max(dimensions[1] - 2, 0)))


def _is_sparse(matrix: Any, other: Any) -> bool:
    """Whether it is a large constant matrix that is nearly all zeros."""
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2 and np.ndim(other) <= 2:
        return min(matrix.shape) > SHORT and np.count_nonzero(matrix) <= SHORT / 2 * min(matrix.shape)
    return False


def _is_banded(matrix: Any) -> bool:
    """Likewise for a stand-in."""
    large = isinstance(matrix, StandIn) and matrix.ndim == 2 and min(matrix.shape) > SHORT
    return large and _is_sparse(possible(matrix), None)


REDUCTIONS: dict[np.ufunc, list[Any]] = {
    np.add: [np.sum],
    np.multiply: [np.prod],
    np.maximum: [np.max, np.amax],
    np.minimum: [np.min, np.amin],
    np.logical_or: [np.any],
    np.logical_and: [np.all],
}
RULES.update({each: partial(_reduce, ufunc, axis=None) for ufunc, names in REDUCTIONS.items() for each in names})
RULES.update(
    {
        np.cumsum: partial(_accumulate, np.add, axis=None),
        np.cumprod: partial(_accumulate, np.multiply, axis=None),
        np.nansum: lambda a, **options: np.sum(np.where(np.isnan(a), 0, a), **options),
        np.nanmax: lambda a, **options: np.max(np.where(np.isnan(a), -LARGEST, a), **options),
        np.nanmin: lambda a, **options: np.min(np.where(np.isnan(a), LARGEST, a), **options),
        np.inner: lambda a, b: _tensordot(a, b, (-1, -1)),
        np.vdot: lambda a, b: _dot(np.conj(np.ravel(a)), np.ravel(b)),
    }
)
