"""py-pde's boundary conditions, as rules for the ghost cells.

A condition's class decides its rule. One with constant values is linear, and becomes rows of a matrix. One that is an
expression or a function is evaluated at every call, whatever it holds.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from pde.grids.boundaries.axes import BoundariesList
from pde.grids.boundaries.local import ConstBC1stOrderBase, ConstBC2ndOrderBase, ExpressionBC
from pde.tools.expressions import SPECIAL_FUNCTIONS

from tdbcur_pypde.expressions import TIME, RhsCall, Term, componentwise, constant, translate
from tdbcur_pypde.pointwise import call_pointwise
from tdbcur_pypde.stencils import padded_shape
from tdbcur_wrap import InputError

LINEAR = ConstBC1stOrderBase.set_ghost_cells, ConstBC2ndOrderBase.set_ghost_cells
REMEDY = (
    "Give each side a condition such as {'value': 1}, {'derivative_expression': '-value**4'} or "
    "{'virtual_point': function}, where the function takes (value, dx, *coordinates, t)."
)


class GhostRule(NamedTuple):
    """The entries `ghosts` of the padded field are `rule(t, field[reads])`."""

    ghosts: Any
    reads: Any
    rule: Callable[[float, Any], Any]


class Padding(NamedTuple):
    """A field with its ghost cells is `matrix @ field + offset`, but for those that `walls` set."""

    matrix: Any
    offset: Any
    walls: list[GhostRule]
    known: Any  # whether each entry is set at all


def padding(grid: Any, bc: Any, rank: int) -> Padding:
    shape = padded_shape(grid, rank)
    padded = np.arange(math.prod(shape)).reshape(shape)
    cells = np.arange(shape[0] * grid.num_cells).reshape(shape[0], *grid.shape)
    inner = [slice(None), *[slice(1, -1)] * grid.num_axes]
    entries = [(np.ones(cells.shape), padded[tuple(inner)], cells)]
    offset, walls = np.zeros(padded.size), []
    for side in _sides(grid, bc, rank):
        axis, components = side.axis + 1, [side.axis] if side.normal else slice(None)
        ghosts = padded[(*inner[:axis], -1 if side.upper else 0, *inner[axis + 1 :])][components]
        layer = partial(np.take, cells[components], axis=axis)
        if type(side).set_ghost_cells in LINEAR:
            const, *terms = side.get_virtual_point_data()
            offset = offset.astype(np.result_type(offset, const))
            offset[ghosts] = _on_side(const, side, ghosts.shape)
            for factor, index in zip(terms[::2], terms[1::2], strict=True):
                entries.append((_on_side(factor, side, ghosts.shape), ghosts, layer(index)))
        elif type(side).set_ghost_cells is ExpressionBC.set_ghost_cells:
            reads = layer(side._get_value_cell_index(with_ghost_cells=False))
            walls.append(GhostRule(ghosts.ravel(), reads.ravel(), _rule(side)))
        else:
            raise InputError(f"{_label(side)} is a {type(side).__name__}, which sets ghost cells its own way. {REMEDY}")
    weights, rows, columns = (np.concatenate(each, axis=None) for each in zip(*entries, strict=True))
    known = np.zeros(padded.size, bool)
    known[np.concatenate([rows, *(wall.ghosts for wall in walls)])] = True
    matrix = scipy.sparse.csr_array((weights, (rows, columns)), shape=(padded.size, cells.size))
    return Padding(matrix, offset, walls, known)


def _sides(grid: Any, bc: Any, rank: int) -> list[Any]:
    try:
        conditions = grid.get_boundary_conditions(bc, rank=rank)
    except Exception as error:
        raise InputError(
            f"py-pde rejects the boundary condition {bc!r}: {str(error).rstrip('.')}. {REMEDY} A condition cannot use "
            "the equation's constants, and one for a vector must have constant values."
        ) from error
    if type(conditions) is not BoundariesList:
        raise InputError(
            f"The boundary condition is a callable that sets all the ghost cells, so it may read any cell. {REMEDY}"
        )
    return [side for axis in conditions for side in axis]


def _on_side(value: Any, side: Any, shape: tuple[int, ...]) -> Any:
    """A number, or an array by component, or by component and place, as the latter."""
    if side.rank and not side.normal and np.ndim(value) == 1:
        value = np.reshape(value, (-1,) + (1,) * (len(shape) - 1))
    return np.broadcast_to(value, shape)


def _rule(side: Any) -> Callable[[float, Any], Any]:
    names = _WallNames(side)
    if side._is_func:
        function, label = side._make_function(), f"{_label(side)} is a function that"
        fixed = names.spacing, *names.coordinates.values()
        return lambda t, value: call_pointwise(label, function, names.shape, [value], [*fixed, t])
    term = translate(side._func_expression._sympy_expr, names)
    return lambda t, value: term.parts(RhsCall(t, {"value": value}, None, {}))[0]


class _WallNames:
    """The names in a condition's expression."""

    def __init__(self, side: Any) -> None:
        points = side.grid._boundary_coordinates(side.axis, side.upper)
        self.shape, self.spacing = points.shape[:-1], side.grid.discretization[side.axis]
        self.coordinates = dict(zip(side.grid.axes, np.moveaxis(points, -1, 0), strict=True))
        self._functions = (side._input["user_funcs"] or {}) | SPECIAL_FUNCTIONS

    def symbol(self, name: str) -> Term:
        if name == "value":
            return Term(lambda call: [call.fields[name]])
        if name in self.coordinates:
            return constant(self.coordinates[name].reshape(-1, 1) if self.shape else self.coordinates[name])
        return {"t": TIME, "dx": constant(self.spacing)}[name]

    def function(self, name: str, arguments: list[Term]) -> Term:
        function, shape = self._functions.get(name) or getattr(np, name), self.shape  # py-pde looks in NumPy too
        label = f"The function {name!r} of a boundary condition"
        return componentwise(lambda *values: call_pointwise(label, function, shape, values), arguments)


def _label(side: Any) -> str:
    return f"The boundary condition at {side.grid.axes[side.axis]}{'+' if side.upper else '-'}"
