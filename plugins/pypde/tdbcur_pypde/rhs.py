"""An equation's rates, as a right-hand side for the adapters."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pde
import scipy.sparse
from pde.fields.base import FieldBase

from tdbcur_adapters import Sparse, Spectral
from tdbcur_pypde.equation import Equation, Rate
from tdbcur_pypde.expressions import TIME, RhsCall, Term, componentwise, translate
from tdbcur_pypde.operators import Operators, on_grid
from tdbcur_pypde.pointwise import call_pointwise
from tdbcur_wrap import InputError


def make_adapter(equation: Equation, grid: Any) -> Sparse | Spectral:
    operators, terms = Operators(grid), {}
    for variable, rate in equation.rates.items():
        terms[variable] = translate(rate.expression, _RateNames(equation, rate, operators))
        if terms[variable].vector:
            raise InputError(
                f"{rate.expression} is a vector where a scalar is needed. Only scalar fields can be unknowns, so give "
                "each component an equation of its own."
            )

    def rhs(t: float, u: Any, ops: Any, params: Mapping[str, Any]) -> Any:
        fields = np.split(u, len(terms)) if len(terms) > 1 else [u]
        call = RhsCall(t, dict(zip(terms, fields, strict=True)), ops, params)
        return tuple(on_grid(term, call)[0] for term in terms.values())

    local = all(map(scipy.sparse.issparse, operators.matrices.values()))
    return (Sparse if local else Spectral)(rhs, operators.matrices, operators.fields)


def is_uniform(constant: Any) -> bool:
    """Whether it is one number, which a sample may replace."""
    return not isinstance(constant, FieldBase) and np.ndim(constant) == 0


class _RateNames:
    """The names in one field's rate."""

    def __init__(self, equation: Equation, rate: Rate, operators: Operators) -> None:
        self._equation, self._rate, self._operators, self._grid = equation, rate, operators, operators.grid

    def symbol(self, name: str) -> Term:
        if name in self._equation.rates:
            return Term(lambda call: [call.fields[name]])
        if name == "t":
            return TIME
        if name in self._equation.constants:  # it hides an axis of the same name, as in py-pde
            return self._constant(name, self._equation.constants[name])
        if name in self._grid.axes:
            return self._operators.field([self._grid.cell_coords[..., self._grid.axes.index(name)]])
        raise InputError(f"The equation uses {name!r}, which it does not define. Add it to consts.")

    def function(self, name: str, arguments: list[Term]) -> Term:
        if name not in self._rate.functions:
            return self._operators.apply(*self._rate.operators[name], arguments)
        label, function, shape = f"The function {name!r}", self._rate.functions[name], self._grid.shape
        return componentwise(lambda *values: call_pointwise(label, function, shape, values), arguments)

    def _constant(self, name: str, value: Any) -> Term:
        if is_uniform(value):
            if np.asarray(value).dtype.kind not in "biufc":
                raise InputError(f"The constant {name!r} is {value!r}. Give a number or a field.")
            return Term(lambda call: [_inexact(call.params.get(name, value))])
        if isinstance(value, pde.ScalarField | pde.VectorField) and value.grid.compatible_with(self._grid):
            return self._operators.field(value.data if value.rank else [value.data], vector=value.rank == 1)
        if not isinstance(value, FieldBase):
            with suppress(ValueError):
                return self._operators.field([np.broadcast_to(value, self._grid.shape)])
        raise InputError(
            f"The constant {name!r} does not fit the grid. Give a number, or a ScalarField or VectorField on that grid."
        )


def _inexact(value: Any) -> Any:
    """NumPy's integers overflow, and refuse negative powers."""
    return np.multiply(value, 1.0)
