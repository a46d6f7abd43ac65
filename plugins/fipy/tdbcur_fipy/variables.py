"""Turn FiPy's variables into formulas. An expression brings its own operator, and the rest are restated here."""

from functools import partial
from typing import Any

import fipy
import numpy as np

from tdbcur_fipy.formulas import apply
from tdbcur_fipy.geometry import CellsAndFaces, Untranslated, plain
from tdbcur_fipy.objects import is_settable, reads

FACE_VALUES = {
    "_ArithmeticCellToFaceVariable": CellsAndFaces.arithmetic,
    "_HarmonicCellToFaceVariable": CellsAndFaces.harmonic,
    "_MinmodCellToFaceVariable": CellsAndFaces.minmod,
}
MOVING = "a constraint whose `where` changes"


def fipy_class(value: Any) -> str:
    """The name of its class if that is FiPy's own, and not a user's subclass."""
    return type(value).__name__ if type(value).__module__.startswith("fipy.") else ""


class Translator:
    """`given` pairs each variable that a run sets with its formula. Whatever reads none of them is a constant."""

    def __init__(self, mesh: Any, grid: CellsAndFaces, given: list[tuple[Any, Any]]) -> None:
        self._mesh, self._grid, self._set = mesh, grid, [variable for variable, _ in given]
        self._given = {id(variable): formula for variable, formula in given}
        self._done: dict[int, tuple[Any, Any]] = {}  # the variable is kept, so that its id stays its own

    def __call__(self, variable: Any) -> Any:
        if not reads(variable, self._set):
            return plain(variable)
        if isinstance(variable, list | tuple):
            return apply(lambda *parts: np.stack(parts), *map(self, variable))
        if id(variable) not in self._done:
            self._done[id(variable)] = variable, self.constrained(variable, self._unconstrained(variable))
        return self._done[id(variable)][1]

    def constrained(self, variable: Any, formula: Any) -> Any:
        """`formula`, with the values that the constraints of `variable` fix."""
        for constraint in variable.constraints:
            if reads(constraint.where, self._set):
                raise Untranslated(MOVING)
            mask = np.ones(variable.shape[-1:], bool) if constraint.where is None else plain(constraint.where) != 0
            picks = _picks(variable.shape, mask, plain(constraint.value).shape)
            formula = apply(partial(_overwritten, mask, picks), formula, self(constraint.value))
        return formula

    def _unconstrained(self, variable: Any) -> Any:
        grid, kind = self._grid, fipy_class(variable)
        if id(variable) in self._given:
            return self._given[id(variable)]
        if is_settable(variable):
            return plain(variable._value)
        if kind in ("unOp", "binOp"):  # `Traced` would search all of FiPy from the function itself
            return apply(variable.op.__call__, *map(self, variable.var))
        if getattr(variable, "mesh", self._mesh) is not self._mesh:
            raise Untranslated("a variable on another mesh")
        if kind in FACE_VALUES:
            return apply(partial(FACE_VALUES[kind], grid), self(variable.var))
        if kind == "_AddOverFacesVariable":
            return apply(grid.divergence, self(variable.faceVariable))
        if kind == "_GaussCellGradVariable":
            areas = _vectors(plain(self._mesh._areaProjections), variable)
            return apply(lambda values: grid.divergence(areas * values), self(variable.var.faceValue))
        if kind == "_FaceGradVariable":
            directions = grid.normals, self._mesh._faceTangents1, self._mesh._faceTangents2
            gradient = partial(_face_gradient, grid, *(_vectors(plain(each), variable) for each in directions))
            return apply(gradient, self(variable.var), self(variable.var.faceValue), self(variable.var.grad))
        other = f"a variable of the class {type(variable).__name__}"
        raise Untranslated(MOVING if kind == "_ConstraintMaskVariable" else other)


def only_constraints(variable: Any) -> Any:
    """A face variable that has the constraints of `variable`, and is zero elsewhere. So it reads no cell."""
    new = fipy.FaceVariable(mesh=variable.mesh, elementshape=variable.shape[:-1], value=0.0)
    for constraint in variable.constraints:
        new.constrain(constraint)
    return new


def _picks(shape: tuple[int, ...], mask: Any, given: tuple[int, ...]) -> Any:
    """For each entry of a variable, the entry of a constraint's value that goes there, if the `mask` lets it."""
    picks, entries = np.zeros(shape, np.intp), np.arange(np.prod(given, dtype=int)).reshape(given)
    try:
        picks[..., mask] = entries
    except ValueError:  # the value is given everywhere, and not only where it holds
        picks[..., mask] = entries[..., mask]
    return picks


def _overwritten(mask: Any, picks: Any, values: Any, fixed: Any) -> Any:
    return np.where(mask, np.ravel(fixed)[picks], values)


def _vectors(vectors: Any, gradient: Any) -> Any:
    """With an axis for each of those that `gradient` has between its first and its last."""
    return vectors.reshape(len(vectors), *[1] * (len(gradient.shape) - 2), -1)


def _face_gradient(grid: CellsAndFaces, normal: Any, along: Any, across: Any, cells: Any, faces: Any, grad: Any) -> Any:
    """Its normal part is a difference between two cells, and the rest is the mean of their gradients."""
    slope = (np.where(grid.exterior, faces, cells[..., grid.second]) - cells[..., grid.first]) / grid.distances
    mean = (grad[..., grid.first] + grad[..., grid.second]) / 2
    return normal * slope + along * (along * mean).sum(axis=0) + across * (across * mean).sum(axis=0)
