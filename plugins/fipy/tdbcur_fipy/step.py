"""A step of the equation in NumPy and SciPy alone, for `Traced`. It holds none of FiPy's variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import itemgetter, matmul
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve

from tdbcur_adapters.traced.unrecorded import Unrecorded
from tdbcur_fipy.formulas import Formula, apply, evaluate, lasting
from tdbcur_fipy.geometry import geometry_of
from tdbcur_fipy.model import FipyModel
from tdbcur_fipy.objects import terms_of
from tdbcur_fipy.terms import Stamp, TermTranslator, total
from tdbcur_fipy.variables import Translator


@dataclass(frozen=True, eq=False)
class ArrayStep:
    """The matrix has the CSR `pattern`, and formulas give its `entries`, `b`, and the `state` under its constraints.

    They read the `inputs`, and the values that `leaves` stand for: t + dt, dt, the old state and the latest one.
    """

    pattern: Any
    entries: Any
    b: Any
    state: Any
    inputs: dict[Formula, Unrecorded]
    leaves: tuple[Formula, ...]
    once: list[Formula]
    sweeps: int
    diagonal: bool
    keeps_start: bool  # whether FiPy would keep a weight that it made from the first state

    def setup(self, params: Mapping[str, Any]) -> list[Any]:
        known = {formula: value(params) for formula, value in self.inputs.items()}
        return [evaluate(each, known) for each in self.once]

    def system(self, t: float, dt: float, old: Any, latest: Any, made: list[Any]) -> tuple[Any, Any]:
        """The entries and b."""
        known = self._known(t, dt, old, latest, made)
        return evaluate(self.entries, known), evaluate(self.b, known)

    def matrix(self, entries: Any) -> Any:
        return scipy.sparse.csr_array((entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape)

    def step(self, t: float, dt: float, old: Any, made: list[Any]) -> Any:
        latest = old
        for _ in range(self.sweeps):
            entries, b = self.system(t, dt, old, latest, made)
            latest = b / entries if self.diagonal else spsolve(self.matrix(entries), b)
        return evaluate(self.state, self._known(t, dt, old, latest, made))

    def _known(self, t: float, dt: float, old: Any, latest: Any, made: list[Any]) -> dict[Formula, Any]:
        return dict(zip([*self.leaves, *self.once], [np.asarray(t + dt), dt, old, latest, *made], strict=True))


def translated(model: FipyModel) -> ArrayStep:
    """Raises `Untranslated`."""
    mesh, count = model.unknowns[0].mesh, len(model.unknowns)
    grid, (time, dt, old, latest) = geometry_of(mesh), (Formula() for _ in range(4))
    inputs = [Formula(varies=False) for _ in model.variables]

    def translator(time: Any, old: Any, latest: Any) -> Translator:
        given = [(getattr(each, "old", each), formula) for each, formula in zip(model.variables, inputs, strict=True)]
        given += [*zip(model.variables, inputs, strict=True), *[(model.time, time)] * (model.time is not None)]
        parts = [itemgetter(slice(i * grid.cells, (i + 1) * grid.cells)) for i in range(count)]
        given += [(var, apply(part, latest)) for var, part in zip(model.unknowns, parts, strict=True)]
        alone = Translator(mesh, grid, given)
        given += [
            (var.old, alone.constrained(var, apply(part, old)))
            for var, part in zip(model.unknowns, parts, strict=True)
            if var.old is not var
        ]
        return Translator(mesh, grid, given)

    now, first, began = translator(time, old, latest), model.start.ravel(), model.start_time
    terms = TermTranslator(grid, now, translator(apply(lambda dt: np.asarray(began + dt), dt), first, first), dt)
    stamps, sides = [], []
    for i, equation in enumerate(model.equation()._uncoupledTerms):
        parts = []
        for term in terms_of(equation):
            j = next((j for j, var in enumerate(model.unknowns) if var is term.var), 0)
            own = terms(term, equation, model.unknowns[j])
            stamps += [s._replace(rows=s.rows + i * grid.cells, columns=s.columns + j * grid.cells) for s in own.stamps]
            parts += own.b
        sides.append(total(parts, grid.cells))
    pattern, entries = _summed(stamps, count * grid.cells)
    b, state = (apply(_joined, *each) for each in (sides, map(now, model.unknowns)))
    functions = [Unrecorded(value, value.shape, value.dtype) for value in model.values]
    return ArrayStep(
        pattern,
        entries,
        b,
        state,
        dict(zip(inputs, functions, strict=True)),
        (time, dt, old, latest),
        lasting([entries, b, state]),
        model.sweeps,
        pattern.nnz == pattern.shape[0],
        terms.keeps_any(model.changing),
    )


def _joined(*parts: Any) -> Any:
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def _summed(stamps: list[Stamp], size: int) -> tuple[Any, Any]:
    """The pattern of the matrix, which has the whole diagonal, and a formula for its entries."""
    keys = [each.rows * size + each.columns for each in stamps]
    places = np.unique(np.concatenate([np.arange(size) * (size + 1), *keys]))
    pattern = scipy.sparse.csr_array((np.ones(len(places)), np.divmod(places, size)), (size, size))
    parts = []
    for stamp, own in zip(stamps, keys, strict=True):
        width = stamp.picks.max(initial=0) + 1
        sums = scipy.sparse.csr_array((stamp.signs, (places.searchsorted(own), stamp.picks)), (len(places), width))
        parts.append(apply(matmul, sums, apply(itemgetter(slice(width)), stamp.values)))
    return pattern, total(parts, len(places))
