"""A py-pde operator, without its boundary conditions, as a sparse matrix.

py-pde's own kernel is run, uncompiled, on an array of symbols that allow only sums and multiples. That gives every
weight exactly, and proves that the operator is linear.
"""

import math
from typing import Any, NoReturn

import numba
import numpy as np
import pde
import scipy.sparse
from pde.backends import get_backend

from tdbcur_wrap import InputError

SHORT = 3  # cells that stand for a uniform axis: the first, any inner one, and the last


class Combination:
    """A weighted sum of the kernel's inputs."""

    def __init__(self, weights: dict[int, complex]) -> None:
        self.weights = weights

    def __add__(self, other: Any) -> "Combination":
        weights = dict(self.weights)
        for cell, weight in _weights(other).items():
            weights[cell] = weights.get(cell, 0) + weight
        return Combination(weights)

    def __mul__(self, factor: Any) -> "Combination":
        if not isinstance(factor, int | float | complex | np.number):
            return NotImplemented
        return Combination({cell: weight * factor for cell, weight in self.weights.items()})

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Combination":
        return self * -1

    def __sub__(self, other: Any) -> "Combination":
        return self + -other

    def __rsub__(self, other: Any) -> "Combination":
        return -self + other

    def __truediv__(self, divisor: Any) -> "Combination":
        return self * (1 / divisor)

    def _branch(self, *_: Any) -> NoReturn:
        raise TypeError("it branches on the field")

    __bool__ = __eq__ = _branch


def find_operator(grid: Any, name: str) -> Any:
    """py-pde's record of an operator, which has its `factory`, `rank_in` and `rank_out`."""
    try:
        return get_backend("numba").get_operator_info(grid, name)
    except (NotImplementedError, ValueError) as error:
        raise InputError(
            f"{name!r} is not an operator on a {type(grid).__name__} with axes {grid.axes}. Correct the name, or add "
            "it to user_funcs."
        ) from error


def is_stock(operator: Any) -> bool:
    """Whether py-pde ships it, as opposed to a user having registered it."""
    factory = getattr(operator.factory, "func", operator.factory)
    return factory.__module__.startswith("pde.")


def padded_shape(grid: Any, rank: int) -> tuple[int, ...]:
    """A field's components, and then its cells with a ghost cell at each end of each axis."""
    return grid.dim**rank, *(cells + 2 for cells in grid.shape)


def stencil_matrix(grid: Any, operator: Any) -> Any:
    """The map from a field of `padded_shape` to the result on the grid, both flattened."""
    model = _shortened(grid) if is_stock(operator) else grid
    rows, columns, weights = _entries(model, operator)
    for axis, (cells, few) in enumerate(zip(grid.shape, model.shape, strict=True), 1):
        if cells > few:
            rows, columns, weights = _stretched(rows, columns, weights, axis, cells - few)
    shapes = (grid.dim**operator.rank_out, *grid.shape), padded_shape(grid, operator.rank_in)
    places = np.ravel_multi_index(tuple(rows), shapes[0]), np.ravel_multi_index(tuple(columns), shapes[1])
    return scipy.sparse.csr_array((weights, places), shape=(math.prod(shapes[0]), math.prod(shapes[1])))


def _shortened(grid: Any) -> Any:
    """A grid of the same spacing, cut short along each axis on which py-pde's weights do not vary."""
    shape = [min(cells, SHORT) for cells in grid.shape]
    bounds = [(0, cells * spacing) for cells, spacing in zip(shape, grid.discretization, strict=True)]
    if type(grid) in (pde.CartesianGrid, pde.UnitGrid):
        return pde.CartesianGrid(bounds, shape, grid.periodic)
    if type(grid) is pde.CylindricalSymGrid:
        return pde.CylindricalSymGrid(grid.axes_bounds[0], bounds[1], (grid.shape[0], shape[1]), grid.periodic[1])
    return grid


def _entries(grid: Any, operator: Any) -> tuple[Any, Any, Any]:
    """The matrix's entries. A row or a column is given as a component and a place on each axis, one above the other."""
    padded = padded_shape(grid, operator.rank_in)
    given = np.array([Combination({cell: 1.0}) for cell in range(math.prod(padded))]).reshape(padded)
    result = np.zeros((grid.dim**operator.rank_out, *grid.shape), object)
    try:
        _kernel(grid, operator)(given if operator.rank_in else given[0], result if operator.rank_out else result[0])
        entries = [(row, *entry) for row, each in enumerate(result.flat) for entry in _weights(each).items()]
    except Exception as error:
        raise InputError(
            f"The operator {operator.name!r} cannot be read as a weighted sum of cells: {error!r}. Write it with "
            "py-pde's finite-difference operators and pointwise functions."
        ) from error
    rows, columns, weights = map(np.array, zip(*entries, strict=True))
    return np.array(np.unravel_index(rows, result.shape)), np.array(np.unravel_index(columns, padded)), weights


def _kernel(grid: Any, operator: Any) -> Any:
    """The plain Python function. Numba reads its switch as it decorates, and py-pde caches nothing here."""
    before, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, True
    try:
        with pde.config({"operators.tensor_symmetry_check": False}):  # it asserts on the field's values
            kernel = operator.factory(grid, backend=get_backend("numba"))
    finally:
        numba.config.DISABLE_JIT = before
    return getattr(kernel, "py_func", kernel)


def _stretched(rows: Any, columns: Any, weights: Any, axis: int, extra: int) -> tuple[Any, Any, Any]:
    """Entries on an axis of `SHORT` cells, for one with `extra` more: the inner cell is repeated."""
    place, read = rows[axis], columns[axis] - 1
    # An end cell may also read the other end, for the corners of a periodic grid.
    last, reads_last = place == 2, np.where(place == 2, read >= 1, (place == 0) & (read >= 2))
    copies = np.where(place == 1, extra + 1, 1)
    which = np.repeat(np.arange(len(weights)), copies)
    shift = np.arange(len(which)) - (np.cumsum(copies) - copies)[which]
    rows, columns = rows[:, which], columns[:, which]
    rows[axis] += shift + extra * last[which]
    columns[axis] += shift + extra * reads_last[which]
    return rows, columns, weights[which]


def _weights(value: Any) -> dict[int, complex]:
    if isinstance(value, Combination):
        return value.weights
    if value != 0:
        raise TypeError("it adds a constant")
    return {}
