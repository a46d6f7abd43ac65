"""Linear maps with constant coefficients: sparse products, and functions of the whole array such as FFTs and solves."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from tdbcur_adapters.graph.dense import Dense
from tdbcur_adapters.graph.nodes import Array, Linear
from tdbcur_adapters.traced.refusal import here, labelled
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
from tdbcur_wrap import InputError

CONSTANT = "Only a solve may have a matrix that differs by sample: for inv(A) @ b, write solve(A, b). Or use Sealed."


def whole_array(function: Callable[..., Any], name: str, slot: int, arguments: Any, options: Any) -> Any:
    """Record a call of `function`, which is linear in its argument at `slot`."""
    given: dict[Any, Any] = dict(enumerate(lifted(tuple(arguments)))) | lifted(options)
    operand = as_array(given.pop(slot))
    fixed = copy.deepcopy(known(given, f"{name} with coefficients that depend", CONSTANT))
    if not isinstance(operand, StandIn):
        return _called(function, slot, fixed, operand)
    dtype = operand.dtype if operand.dtype.kind in "fc" else np.dtype(float)
    example = np.asarray(_called(function, slot, fixed, np.ones(operand.shape, dtype)))
    dense = Dense(partial(_on_columns, function, slot, fixed, operand.shape), labelled(name), operand.size)
    try:
        dense.over_complex(dtype)
    except InputError:
        refuse(f"{name}, which is not linear here", "Use a direct solve with constant coefficients, or use Sealed.")
    node = recording().add(dense, [operand.rows()], example.size, made_of=(function, slot, fixed, operand.shape))
    return fresh(node, example.shape, example.dtype)


def linear_in(position: int, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """The rule of a function that is linear in one argument."""
    result = whole_array(function, function.__name__, position, arguments, options)
    return overwriting(function.__name__, options, arguments[position], result)


def overwriting(name: str, options: dict[str, Any], operand: Any = None, result: Any = None) -> Any:
    """`result`, of a call that SciPy may have let overwrite its arguments.

    The result takes the place of an `operand` that LAPACK could use as it is. SciPy does not promise that, so the call
    is noted, to be blamed if the recording gives other numbers than the function.
    """
    for option in (key for key, allowed in options.items() if key.startswith("overwrite") and allowed):
        recording().overwrites.append((here(), f"{name} with {option}=True"))
        if option not in ("overwrite_b", "overwrite_x") or not isinstance(operand, StandIn | np.ndarray):
            continue
        suits = operand.flags.writeable and (operand.flags.f_contiguous or option == "overwrite_x")
        if suits and (operand.shape, operand.dtype) == (result.shape, result.dtype):
            (target := writable(operand))[...] = result
            result = target
    return result


def _called(function: Callable[..., Any], slot: int, fixed: dict[Any, Any], operand: Array) -> Any:
    given: Any = {key: False if str(key).startswith("overwrite") else each for key, each in fixed.items()} | {
        slot: operand
    }
    positional = [given.pop(i) for i in range(sum(isinstance(key, int) for key in given))]
    return function(*positional, **given)


def _on_columns(function: Any, slot: int, fixed: dict[Any, Any], shape: tuple[int, ...], values: Array) -> Array:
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
    node = recording().add(Linear(csr), [operand.rows()], csr.shape[0], made_of=csr)
    return fresh(node, (matrix.shape[0], *operand.shape[1:]), np.result_type(csr.dtype, operand.dtype))


def scatter(indices: Any, size: int) -> Any:
    flat = np.ravel(indices)
    return scipy.sparse.csr_array((np.ones(len(flat)), (flat, np.arange(len(flat)))), shape=(size, len(flat)))


def _at(ufunc: np.ufunc, target: Any, indices: Any, values: Any) -> None:
    if ufunc not in (np.add, np.subtract):
        refuse(f"np.{ufunc.__name__}.at", "Only np.add.at and np.subtract.at are linear.")
    places = np.arange(target.size).reshape(target.shape)[known(indices, "an index that depends")]
    sums = sparse_product(scatter(places, target.size), np.broadcast_to(values, places.shape).ravel())
    writable(target)[...] = ufunc(target, sums.reshape(target.shape))


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    x = known(x, "np.bincount of bins that depend")
    if not has_stand_in(weights):
        return np.bincount(x, weights, minlength)
    return sparse_product(scatter(x, max(minlength, np.max(x) + 1)), weights)


FFTS = "fft ifft rfft irfft hfft ihfft fft2 ifft2 rfft2 irfft2 fftn ifftn rfftn irfftn"
RULES.update({getattr(np.fft, name): partial(linear_in, 0, getattr(np.fft, name)) for name in FFTS.split()})
RULES.update({np.trapezoid: partial(linear_in, 0, np.trapezoid)})
RULES.update({"at": _at, np.bincount: _bincount})
