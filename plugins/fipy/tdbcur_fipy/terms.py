"""Restate FiPy's terms as formulas for the entries of the matrix L and for the vector b, where L x = b."""

from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add, itemgetter, mul, neg, sub, truediv
from types import SimpleNamespace
from typing import Any, NamedTuple

import fipy
import numpy as np
import scipy.sparse

from tdbcur_fipy.formulas import Formula, apply
from tdbcur_fipy.geometry import CellsAndFaces, Untranslated, plain
from tdbcur_fipy.objects import reads
from tdbcur_fipy.schemes import IMPLICIT, SCHEMES, van_leer_slope
from tdbcur_fipy.variables import Translator, fipy_class, only_constraints

DIFFUSION = "DiffusionTerm", "DiffusionTermNoCorrection", "DiffusionTermCorrection", "ExplicitDiffusionTerm"
# FiPy's Péclet number where there is no diffusion.
LARGE = 1e20
# The entries that show the sign of a coefficient which differs by sample. Rows must read each of them.
SIGN_ENTRIES = 16


class Stamp(NamedTuple):
    """Adds `signs * values[picks]` to the matrix at (`rows`, `columns`). `values` is a formula."""

    rows: Any
    columns: Any
    picks: Any
    signs: Any
    values: Any


@dataclass
class Contribution:
    stamps: list[Stamp] = field(default_factory=list)
    b: list[Any] = field(default_factory=list)


class TermTranslator:
    """`now` translates a variable as it is during a sweep, and `start` as it was at FiPy's first assembly.

    FiPy keeps some values from then. `kept` lists the variables that they come from.
    """

    def __init__(self, grid: CellsAndFaces, now: Translator, start: Translator, dt: Formula) -> None:
        self._grid, self._now, self._start, self._dt = grid, now, start, dt
        self.kept: list[Any] = []

    def __call__(self, term: Any, equation: Any, unknown: Any) -> Contribution:
        """What `term` adds to the system of `equation` for `unknown`."""
        var, kind = unknown if term.var is None else term.var, fipy_class(term)
        if var.rank:
            raise Untranslated("an unknown that is a vector")
        if kind in DIFFUSION:
            own = self._diffusion(term, var.old if kind == "ExplicitDiffusionTerm" else var)
            own = self._explicit(own, var) if kind == "ExplicitDiffusionTerm" else own
        elif kind in SCHEMES:
            own = self._convection(term, var, equation._getDiffusionGeomCoeff(unknown), self._sign(equation, unknown))
        elif kind == "TransientTerm":
            mass = term._getGeomCoeff(var)
            old = apply(mul, self._now(getattr(mass, "old", mass)), self._now(var.old))
            own = Contribution(
                [self._diagonal(apply(truediv, self._now(mass), self._dt))], [apply(truediv, old, self._dt)]
            )
        elif kind in ("_ExplicitSourceTerm", "ImplicitSourceTerm"):
            source = self._now(term._getGeomCoeff(var))
            own = Contribution(b=[apply(neg, source)])
            own = self._implicit_source(source, var, self._sign(equation, unknown)) if kind[0] == "I" else own
        else:
            raise Untranslated(f"a term of the class {type(term).__name__}")
        return own if var is unknown else self._explicit(own, var)

    def _kept(self, variable: Any) -> Any:
        self.kept.append(variable)
        return self._start(variable)

    def _diagonal(self, values: Any) -> Stamp:
        cells = np.arange(self._grid.cells)
        return Stamp(cells, cells, cells, np.ones(len(cells)), apply(np.ravel, values))

    def _flux(self, values: Any, cells: Any, sign: float = 1.0) -> Stamp:
        """A flux of `sign * values * x[cells]` through each interior face, out of its first cell."""
        faces, grid = self._grid.interior, self._grid
        rows, signs = np.concatenate([grid.first[faces], grid.second[faces]]), np.repeat([sign, -sign], len(faces))
        return Stamp(rows, np.tile(cells[faces], 2), np.tile(faces, 2), signs, values)

    def _summed(self, stamp: Stamp, factors: Any) -> Any:
        """The sums along the rows of the stamp's entries, each times the factor of its column."""
        count = len(stamp.rows)
        sums = scipy.sparse.csr_array((stamp.signs, (stamp.rows, np.arange(count))), (self._grid.cells, count))
        return apply(partial(_row_sums, sums, stamp.picks, stamp.columns), stamp.values, factors)

    def _explicit(self, own: Contribution, var: Any) -> Contribution:
        return Contribution(b=own.b + [apply(neg, self._summed(each, self._now(var))) for each in own.stamps])

    def _sign(self, equation: Any, unknown: Any) -> Any:
        """The sign that the matrix's diagonal is meant to have."""
        mass, diffusion = equation._getTransientGeomCoeff(unknown), equation._getDiffusionGeomCoeff(unknown)
        sign: Any = 1.0
        if diffusion is not None:
            sign = apply(
                lambda c: np.where((c <= 0).all(), 1.0, -1.0), _some(apply(itemgetter(0), self._start(diffusion)))
            )
        if mass is not None:
            mass = _some(self._start(mass))
            own = apply(lambda m: np.where((m >= 0).all(), 1.0, -1.0), mass)
            sign = apply(lambda m, a, b: np.where((m == 0).all(), a, b), mass, sign, own) if _may_vanish(mass) else own
        return sign

    def _implicit_source(self, source: Any, var: Any, sign: Any) -> Contribution:
        """Where it would weaken the diagonal, FiPy takes it from the last sweep."""
        diagonal = apply(lambda c, s: np.where(s * c >= 0, c, 0.0), source, sign)
        rest = apply(sub, diagonal, source)
        return Contribution([self._diagonal(diagonal)], [apply(mul, rest, self._now(var))] * _may_be_nonzero(rest))

    def _diffusion(self, term: Any, var: Any) -> Contribution:
        if term.order != 2:
            raise Untranslated(f"a diffusion term of order {term.order}")
        term._calcCoeffDict(var)
        grid, conductance = self._grid, self._now(term.coeffDict["cell 1 offdiag"])
        own = Contribution([self._flux(conductance, grid.first, -1), self._flux(conductance, grid.second)])
        if hasattr(term, "anisotropySource"):
            own.b.append(apply(neg, self._now(term.anisotropySource)))
        values, gradients = only_constraints(var.faceValue), only_constraints(var.faceGrad)
        walls = SimpleNamespace(mesh=var.mesh, shape=var.shape, arithmeticFaceValue=values, faceGrad=gradients)
        if values.constraints:
            diagonal, b = map(self._now, term._constrainValue(walls))
            own.stamps.append(self._diagonal(diagonal))
            own.b.append(apply(np.ravel, b))
        if gradients.constraints:
            own.b.append(apply(np.ravel, self._now(term._constrainGradient(walls)[1])))
        return own

    def _convection(self, term: Any, var: Any, diffusion: Any, sign: Any) -> Contribution:
        grid, kind = self._grid, fipy_class(term)
        live, scheme = isinstance(term.coeff, fipy.FaceVariable), SCHEMES[kind]
        conductance = 0.0 if diffusion is None or not scheme else apply(itemgetter(0), self._start(diffusion))
        self.kept += [diffusion] * (kind in IMPLICIT and kind != "UpwindConvectionTerm" and bool(scheme))

        def flow_and_weight(velocity: Any) -> tuple[Any, Any]:
            flow = apply(partial(_flow, grid.area_vectors), velocity)
            return flow, apply(scheme, apply(_peclet, flow, conductance, sign)) if scheme else 0.5

        flow, weight = flow_and_weight(self._now(term.coeff) if live else self._kept(term.coeff))
        first = apply(mul, flow, weight)
        second = apply(sub, flow, first)
        if kind in IMPLICIT:
            own = Contribution([self._flux(first, grid.first), self._flux(second, grid.second)])
        else:
            own, weight = Contribution(b=[self._carried(var.old, kind, flow, first, second)]), 0.0
        values, gradients = only_constraints(var.faceValue), only_constraints(var.faceGrad)
        sloped = self._now(gradients.constraintMask)
        if (walls := (self._now(values.constraintMask) | sloped) & grid.exterior).any():
            kept = flow_and_weight(self._kept(term.coeff))[1] if kind in IMPLICIT and live else weight
            inner = apply(lambda own: np.where(sloped, 1.0, own), kept)
            rises = apply(partial(_flow, plain(var.mesh.faceNormals) * grid.distances), self._now(gradients))
            outer = apply(lambda a, b, u, du: (a - 1) * u + (b - 1) * du, inner, weight, self._now(values), rises)
            outflow = partial(_outflow, scipy.sparse.csr_array(grid.outflow * walls))
            own.stamps.append(self._diagonal(apply(outflow, flow, inner)))
            own.b.append(apply(outflow, flow, outer))
        return own

    def _carried(self, old: Any, kind: str, flow: Any, first: Any, second: Any) -> Any:
        """The explicit inflow, where `first` and `second` multiply the values on the two sides of each face."""
        grid = self._grid
        sides = [apply(itemgetter(cells), self._now(old)) for cells in (grid.first, grid.second)]
        if kind == "VanLeerConvectionTerm":
            given = self._now(old.grad), flow, self._dt
            sides = [
                apply(partial(_reconstructed, grid, grid.first, 1), *sides, *given),
                apply(partial(_reconstructed, grid, grid.second, -1), *sides[::-1], *given),
            ]
        faces, count = np.tile(grid.interior, 2), len(grid.interior)
        cells = np.concatenate([grid.first[grid.interior], grid.second[grid.interior]])
        inflow = scipy.sparse.csr_array((np.repeat([-1.0, 1.0], count), (cells, faces)), grid.outflow.shape)
        return apply(lambda a, u, b, v: inflow @ (a * u + b * v), first, sides[0], second, sides[1])

    def keeps_any(self, variables: list[Any]) -> bool:
        return reads(self.kept, variables)


def total(parts: list[Any], size: int) -> Any:
    """The constants are added up first, and only once."""
    constant = sum((each for each in parts if not isinstance(each, Formula)), np.zeros(size))
    formulas = sorted((each for each in parts if isinstance(each, Formula)), key=lambda each: each.varies)
    return reduce(partial(apply, add), formulas, constant)


def _some(values: Any) -> Any:
    if not isinstance(values, Formula):
        return values
    return apply(lambda each: each[np.linspace(0, len(each) - 1, SIGN_ENTRIES).astype(int)], values)


def _may_vanish(values: Any) -> bool:
    return isinstance(values, Formula) or not values.any()


def _may_be_nonzero(values: Any) -> bool:
    return isinstance(values, Formula) or bool(values.any())


def _row_sums(sums: Any, picks: Any, columns: Any, values: Any, factors: Any) -> Any:
    return sums @ (values[picks] * factors[columns])


def _flow(vectors: Any, velocity: Any) -> Any:
    return (velocity.reshape(len(vectors), -1) * vectors).sum(axis=0)


def _outflow(matrix: Any, flow: Any, values: Any) -> Any:
    return matrix @ (flow * values)


def _peclet(flow: Any, conductance: Any, sign: Any) -> Any:
    still = conductance == 0
    return np.where(still, np.where(flow < 0, -LARGE, LARGE) * sign, -flow / np.where(still, 1.0, conductance))


def _reconstructed(
    grid: CellsAndFaces, cells: Any, side: int, own: Any, other: Any, gradient: Any, flow: Any, dt: Any
) -> Any:
    """The value that leaves `cells` through each face, at the middle of the step."""
    slope = van_leer_slope(side * (gradient[:, cells] * grid.normals).sum(axis=0), (other - own) / grid.distances)
    return own + slope * (grid.volumes[cells] - np.abs(flow) * dt) / (2 * np.where(grid.areas == 0, 1.0, grid.areas))
