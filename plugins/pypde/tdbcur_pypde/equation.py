"""What a py-pde equation says: each field's rate, the constants, and each operator's boundary condition."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pde
import sympy
from pde.tools.expressions import SPECIAL_FUNCTIONS
from sympy.core.function import AppliedUndef

from tdbcur_pypde.walls import padding
from tdbcur_wrap import InputError, TdbCurWarning

# Each class's `evolution_rate`, in the names of its attributes. An operator's name ends with that of its condition.
# The classes' own `expression` will not do: it rounds the values, and does not say which condition goes where.
BUILT_IN: dict[type, dict[str, str]] = {
    pde.AllenCahnPDE: {"c": "mobility * (interface_width * laplace__bc(c) - c**3 + c)"},
    pde.CahnHilliardPDE: {"c": "laplace__bc_mu(c**3 - c - interface_width * laplace__bc_c(c))"},
    pde.DiffusionPDE: {"c": "diffusivity * laplace__bc(c)"},
    pde.KleinGordonPDE: {"u": "v", "v": "speed**2 * laplace__bc(u) - mass**2 * u"},
    pde.KPZInterfacePDE: {"c": "nu * laplace__bc(c) + lmbda * gradient_squared__bc(c)"},
    pde.KuramotoSivashinskyPDE: {
        "c": "-nu * laplace__bc_lap(laplace__bc(c)) - laplace__bc(c) - gradient_squared__bc(c) / 2"
    },
    pde.SwiftHohenbergPDE: {
        "c": "(rate - kc2**2) * c - 2 * kc2 * laplace__bc(c) - laplace__bc_lap(laplace__bc(c)) + delta * c**2 - c**3"
    },
    pde.WavePDE: {"u": "v", "v": "speed**2 * laplace__bc(u)"},
}
# Methods that a subclass may replace without changing the equation.
HARMLESS = {"get_initial_condition", "solve"}


class Rate(NamedTuple):
    """Each function in `expression` is among `functions`, or has an operator's name and condition in `operators`."""

    expression: Any
    functions: Mapping[str, Callable[..., Any]]
    operators: Mapping[str, tuple[str, Any]]


class Equation(NamedTuple):
    rates: dict[str, Rate]
    constants: dict[str, Any]


def read_equation(equation: Any, grid: Any) -> Equation:
    kind = _kind(equation)
    if equation.is_sde:
        raise InputError("The equation has noise. Set noise=0, and put what is random in the samples.")
    if kind is not pde.PDE:
        if kind is pde.KuramotoSivashinskyPDE:
            _warn_if_backends_differ(equation, grid)
        return _built_in(equation, BUILT_IN[kind])
    if equation.post_step_hook:
        raise InputError("The equation has a post_step_hook, but only its rate is run. Put the hook's effect there.")
    return Equation({name: _written(equation, name) for name in equation.variables}, dict(equation.consts))


def _kind(equation: Any) -> type:
    """The class of py-pde's whose equation this is."""
    name, remedy = type(equation).__name__, "Write the equation as pde.PDE({'u': '...'}, consts={...})."
    kind = next((each for each in type(equation).__mro__ if each is pde.PDE or each in BUILT_IN), None)
    if kind is None:
        raise InputError(f"The equation is a {name}, which is not a pde.PDE or one of py-pde's own. {remedy}")
    for method in dir(kind):
        if method.startswith("__") or method in HARMLESS or not callable(own := getattr(kind, method)):
            continue
        actual = getattr(equation, method)
        if getattr(actual, "__func__", actual) is not own:
            raise InputError(f"This {name} replaces {method}, so it may differ from a {kind.__name__}. {remedy}")
    return kind


def _written(equation: Any, variable: str) -> Rate:
    parsed = equation._rhs_expr[variable]  # the public text drops small numbers, and has no user_funcs
    operators = {}
    for name in _functions(parsed._sympy_expr) - parsed.user_funcs.keys():
        keys = {f"{field}:{operator}" for field in (variable, "*") for operator in (name, "*")}
        operators[name] = name, next(bc for key, bc in equation.bcs.items() if key in keys)
    return Rate(parsed._sympy_expr, parsed.user_funcs | SPECIAL_FUNCTIONS, operators)


def _built_in(equation: Any, texts: dict[str, str]) -> Equation:
    rates, constants = {}, {}
    for variable, text in texts.items():
        expression = sympy.parse_expr(text)
        parts = {name: name.split("__") for name in _functions(expression)}
        operators = {name: (operator, getattr(equation, bc)) for name, (operator, bc) in parts.items()}
        rates[variable] = Rate(expression, {}, operators)
        for name in sorted({symbol.name for symbol in expression.free_symbols} - texts.keys()):
            constants[name] = getattr(equation, name)
    return Equation(rates, constants)


def _warn_if_backends_differ(equation: Any, grid: Any) -> None:
    padded = padding(grid, equation.bc_lap, 0)
    if padded.walls or padded.offset.any():
        warnings.warn(
            "py-pde applies this equation's bc_lap to laplace(c) with backend='numpy', as documented, but to "
            "-laplace(c) when it compiles. The two differ unless the condition's values are zero. This run follows "
            "backend='numpy', so compare with that.",
            TdbCurWarning,
            stacklevel=4,
        )


def _functions(expression: Any) -> set[str]:
    return {node.name for node in expression.atoms(AppliedUndef)}
