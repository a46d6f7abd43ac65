"""Turn a SymPy expression into a function that the adapters can run or record."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
import sympy
from sympy.core.function import Application, AppliedUndef

from tdbcur_wrap import InputError

FOLDS: dict[Any, Any] = {
    sympy.Add: operator.add,
    sympy.Mul: operator.mul,
    sympy.Max: np.maximum,
    sympy.Min: np.minimum,
    sympy.And: np.logical_and,
    sympy.Or: np.logical_or,
}
# SymPy's own code for these cannot be recorded.
FUNCTIONS: dict[Any, Any] = {sympy.Heaviside: np.heaviside, sympy.ITE: np.where}


class RhsCall(NamedTuple):
    """One call of the right-hand side. `fields` are (cells, samples)."""

    t: float
    fields: dict[str, Any]
    ops: Any
    params: Mapping[str, Any]


class Term(NamedTuple):
    """A scalar has one part, and a vector one for each component."""

    parts: Callable[[RhsCall], list[Any]]
    vector: bool = False


class Names(Protocol):
    """What the names mean that SymPy does not know."""

    def symbol(self, name: str) -> Term: ...

    def function(self, name: str, arguments: list[Term]) -> Term: ...


TIME = Term(lambda call: [np.float64(call.t)])  # a Python float would raise in the unused branch of a Piecewise


def translate(node: Any, names: Names) -> Term:
    if isinstance(node, sympy.Symbol):
        return names.symbol(node.name)
    if node in (sympy.true, sympy.false):
        return constant(bool(node))
    if node.is_number:
        number = complex(node)
        return constant(number if number.imag else number.real)
    if isinstance(node, sympy.Piecewise):
        return componentwise(_first_true, [translate(part, names) for pair in node.args for part in pair])
    if node.func not in FOLDS and not isinstance(node, (sympy.Pow, sympy.Rel, Application)):
        raise InputError(
            f"{node} is a {type(node).__name__}, which has no value on a grid. Use py-pde's operators, such as d_dx "
            "and integral, and pointwise functions."
        )
    terms = [translate(argument, names) for argument in node.args]
    if isinstance(node, AppliedUndef):
        return names.function(node.name, terms)
    return componentwise(_numerical(node), terms)


def constant(value: Any) -> Term:
    return Term(lambda call: [value])


def componentwise(function: Callable[..., Any], terms: list[Term]) -> Term:
    """`function` on each component. A scalar goes with every component."""

    def parts(call: RhsCall) -> list[Any]:
        given = [term.parts(call) for term in terms]
        return [function(*(each[i % len(each)] for each in given)) for i in range(max(map(len, given), default=1))]

    return Term(parts, any(term.vector for term in terms))


def summed(term: Term) -> Term:
    """The sum of a vector's components."""
    return Term(lambda call: [reduce(operator.add, term.parts(call))])


def spread(value: Any, like: Any) -> Any:
    """`value`, broadcast to the shape of `like`."""
    return value if getattr(value, "shape", ()) == like.shape else value + np.zeros_like(like)


def _numerical(node: Any) -> Callable[..., Any]:
    if fold := FOLDS.get(node.func):
        return lambda *values: reduce(fold, values)
    if isinstance(node, sympy.Pow):
        power = int(node.exp) if node.exp.is_Integer and node.exp > 0 else None
        return lambda base, exponent: base ** (power or exponent)
    if node.func in FUNCTIONS:
        return FUNCTIONS[node.func]
    dummies = [sympy.Dummy() for _ in node.args]
    return sympy.lambdify(dummies, node.func(*dummies), ["scipy", "numpy"])


def _first_true(*pairs: Any) -> Any:
    """The arguments are a value, its condition, the next value, and so on."""
    result: Any = np.nan
    for value, condition in reversed(list(zip(pairs[::2], pairs[1::2], strict=True))):
        result = np.where(condition, value, result)
    return result
