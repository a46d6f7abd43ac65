"""Turn the expressions of a `pde.PDE` into a right-hand side for the adapters."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pde
import sympy
from pde.fields.base import FieldBase
from sympy.core.function import AppliedUndef

from tdbcur_adapters import Sparse, Spectral
from tdbcur_pypde.matrices import Affine
from tdbcur_wrap import TdbCurError


class Call(NamedTuple):
    t: float
    fields: dict[str, Any]
    ops: Any
    params: Mapping[str, Any]


Scalar = Callable[[Call], Any]
FOLDS: dict[Any, Any] = {
    sympy.Add: operator.add,
    sympy.Mul: operator.mul,
    sympy.Max: np.maximum,
    sympy.Min: np.minimum,
    sympy.And: np.logical_and,
    sympy.Or: np.logical_or,
}


class Term(NamedTuple):
    """A scalar has one part, and a vector one for each component."""

    parts: Callable[[Call], list[Any]]
    vector: bool = False


class Equation:
    def __init__(self, equation: Any, grid: Any) -> None:
        if not isinstance(equation, pde.PDE):
            raise TdbCurError(f"The equation is a {type(equation).__name__}. Write it as pde.PDE({{'u': '...'}}).")
        if equation.is_sde or equation.post_step_hook:
            raise TdbCurError("The equation has noise or a post_step_hook. Put what is random in the samples.")
        self._equation, self._grid = equation, grid
        self._dtype = complex if equation.complex_valued else float
        self._operators: dict[str, Any] = {}
        self._affine: dict[tuple[str, str], tuple[str, Affine]] = {}
        self._fields: dict[str, Any] = {}
        symbols = {name: sympy.Symbol(name) for name in (*equation.variables, *equation.consts, *grid.axes, "t")}
        functions = {name: sympy.Function(name) for name in self._user_functions(equation.variables[0])}
        self._rates = [
            self._scalar(sympy.parse_expr(text, symbols | functions), variable)
            for variable, text in equation.expressions.items()
        ]

    def solver(self) -> Any:
        solver = (Spectral if "integral" in self._operators else Sparse)(self._rhs, self._operators, self._fields)
        rng = np.random.default_rng(0)
        fields = [
            pde.ScalarField(self._grid, rng.uniform(0.4, 0.6, self._grid.shape), dtype=self._dtype) for _ in self._rates
        ]
        state = pde.FieldCollection(fields) if len(fields) > 1 else fields[0]
        for t in 0.0, 0.7:
            theirs = self._equation.evolution_rate(state, t).data.reshape(-1, 1)
            ours = solver.rhs_columns(t, state.data.reshape(-1, 1), {})
            if not np.allclose(ours, theirs, rtol=1e-9, atol=1e-9 * np.nanmax(np.abs(theirs)), equal_nan=True):
                raise TdbCurError(
                    "The equation's rate differs from py-pde's own. Use operators that reach one cell, and boundary "
                    "conditions that are linear, with coefficients that do not depend on t."
                )
        return solver

    def _rhs(self, t: float, u: Any, ops: Any, params: Mapping[str, Any]) -> Any:
        names, consts = self._equation.variables, self._equation.consts
        if len(u) != len(names) * self._grid.num_cells:
            raise TdbCurError(f"y0 has {len(u)} values. Give the fields {names}, each of shape {self._grid.shape}.")
        for name in params:
            if name not in consts and name.lower() in map(str.lower, consts.keys() - params.keys()):
                raise TdbCurError(f"The samples have {name!r}, but the constants are {list(consts)}. Match the case.")
        call = Call(t, dict(zip(names, np.split(u, len(names)), strict=True)), ops, params)
        return tuple(self._on_grid(rate(call), call) for rate in self._rates)

    def _on_grid(self, value: Any, call: Call) -> Any:
        if len(getattr(value, "shape", ())) == 2 and len(value) == self._grid.num_cells:
            return value
        return value + np.zeros_like(next(iter(call.fields.values())))

    def _user_functions(self, variable: str) -> dict[str, Any]:
        return self._equation._rhs_expr[variable].user_funcs  # py-pde keeps them nowhere else

    def _scalar(self, node: Any, variable: str) -> Scalar:
        term = self._term(node, variable)
        if term.vector:
            raise TdbCurError(f"{node} is a vector where a scalar is needed. Only scalar fields can be unknowns.")
        return lambda call: term.parts(call)[0]

    def _term(self, node: Any, variable: str) -> Term:
        if isinstance(node, sympy.Symbol):
            return self._symbol(node.name)
        if node.is_number or node in (sympy.true, sympy.false):
            number = bool(node) if node.is_Boolean else float(node) if node.is_real else complex(node)
            return Term(lambda call: [number])
        if isinstance(node, sympy.Piecewise):
            pairs = [[self._scalar(part, variable) for part in pair] for pair in reversed(node.args)]
            otherwise: Any = np.nan
            return Term(lambda call: [reduce(lambda rest, p: np.where(p[1](call), p[0](call), rest), pairs, otherwise)])
        terms = [self._term(argument, variable) for argument in node.args]
        if node.func in FOLDS:
            return _pointwise(lambda *values: reduce(FOLDS[node.func], values), terms)
        if isinstance(node, sympy.Pow):
            power = int(node.exp) if node.exp.is_Integer and node.exp > 0 else None
            return _pointwise(lambda base, exponent: base ** (power or exponent), terms)
        if isinstance(node, sympy.Heaviside):
            return _pointwise(np.heaviside, terms)
        if not isinstance(node, AppliedUndef):
            dummies = [sympy.Dummy() for _ in terms]
            return _pointwise(sympy.lambdify(dummies, node.func(*dummies), ["scipy", "numpy"]), terms)
        if node.name in self._user_functions(variable):
            return _pointwise(self._user_functions(variable)[node.name], terms)
        return self._operator(node.name, terms, variable)

    def _symbol(self, name: str) -> Term:
        if name in self._equation.variables:
            return Term(lambda call: [call.fields[name]])
        if name == "t":
            return Term(lambda call: [call.t])
        if name in self._grid.axes:
            value = self._grid.cell_coords[..., self._grid.axes.index(name)]
        elif name in self._equation.consts:
            value = self._equation.consts[name]
        else:
            raise TdbCurError(f"The equation uses {name!r}, which it does not define. Add it to consts.")
        if not isinstance(value, FieldBase) and np.ndim(value) == 0:
            return Term(lambda call: [call.params.get(name, value)])
        vector, data = isinstance(value, pde.VectorField), value.data if isinstance(value, FieldBase) else value
        keys = []
        for component in data if vector else [data]:
            keys.append(f"field{len(self._fields)}")
            self._fields[keys[-1]] = np.broadcast_to(component, self._grid.shape)

        def parts(call: Call) -> list[Any]:
            if name in call.params:
                raise TdbCurError(f"{name!r} varies over the grid, so a sample cannot replace it. Rename one.")
            return [getattr(call.ops, key) for key in keys]

        return Term(parts, vector)

    def _operator(self, name: str, terms: list[Term], variable: str) -> Term:
        if name in ("dot", "inner"):
            products = _pointwise(lambda a, b: a * np.conjugate(b), terms)
            return Term(lambda call: [reduce(operator.add, products.parts(call))])
        if name == "gradient_squared":
            squares = _pointwise(np.square, [self._affine_term("gradient", name, terms[0], variable)])
            return Term(lambda call: [reduce(operator.add, squares.parts(call))])
        if name == "integral":
            self._operators[name] = np.broadcast_to(self._grid.cell_volumes, self._grid.shape).reshape(1, -1)
            return Term(lambda call: [call.ops.integral(self._on_grid(terms[0].parts(call)[0], call))])
        return self._affine_term(name, name, terms[0], variable)

    def _affine_term(self, name: str, written: str, term: Term, variable: str) -> Term:
        key = next(
            key
            for key in self._equation.bcs
            if key.split(":")[0] in (variable, "*") and key.split(":")[1] in (written, "*")
        )
        if (name, key) not in self._affine:
            made = Affine(self._grid, name, self._equation.bcs[key], term.vector, self._dtype)
            self._affine[name, key] = f"operator{len(self._operators)}", made
            self._operators[self._affine[name, key][0]] = made.matrix
        label, affine = self._affine[name, key]

        def parts(call: Call) -> list[Any]:
            given = [self._on_grid(part, call) for part in term.parts(call)]
            result = getattr(call.ops, label)(np.concatenate(given) if len(given) > 1 else given[0])
            if (offset := affine.offset(call.t)) is not None:
                result = result + offset
            return np.split(result, affine.components) if affine.components > 1 else [result]

        return Term(parts, affine.vector)


def _pointwise(function: Callable[..., Any], terms: list[Term]) -> Term:
    """`function` on each component. A scalar goes with every component."""

    def parts(call: Call) -> list[Any]:
        given = [term.parts(call) for term in terms]
        return [function(*(each[i % len(each)] for each in given)) for i in range(max(map(len, given)))]

    return Term(parts, any(term.vector for term in terms))
