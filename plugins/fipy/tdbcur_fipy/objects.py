"""Walk, copy and pickle FiPy's terms and variables. Their `==` builds an expression, so they are known by `id`."""

import copy
import io
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import cloudpickle
from fipy import FirstOrderAdvectionTerm, Variable
from fipy.meshes.abstractMesh import AbstractMesh
from fipy.terms.abstractBinaryTerm import _AbstractBinaryTerm
from fipy.terms.term import Term

# What a term keeps from its first assembly: attributes that start as None, and those that start absent.
EMPTY_AT_FIRST = "geomCoeff", "coeffMatrix", "coeffVectors", "stencil", "_matrix", "_RHSvector"
ABSENT_AT_FIRST = "_sparsematrix", "coeffDict", "anisotropySource", "rotationTensor", "constraintL", "constraintB"
SUBSCRIBERS = "_subscribedVariables"


def terms_of(equation: Any) -> list[Any]:
    if isinstance(equation, _AbstractBinaryTerm):
        return terms_of(equation.term) + terms_of(equation.other)
    return [equation]


def unused_copy(term: Any) -> Any:
    """The term as it was before it was ever assembled. It shares the variables."""
    new = copy.copy(term)
    for name, value in vars(term).items():
        if isinstance(value, Term):
            setattr(new, name, unused_copy(value))
        elif isinstance(term, FirstOrderAdvectionTerm):  # its coefficient is its geomCoeff
            continue
        elif name in EMPTY_AT_FIRST:
            setattr(new, name, None)
        elif name.startswith("constraint") and isinstance(value, dict):
            setattr(new, name, {})
        elif name in ABSENT_AT_FIRST:
            delattr(new, name)
    return new


def is_settable(variable: Any) -> bool:
    """Whether it holds a value, and does not compute one."""
    return isinstance(variable, Variable) and type(variable)._calcValue is Variable._calcValue


def reads(source: Any, variables: Iterable[Any]) -> bool:
    """Whether `source`, which may be a term, a variable or a list, depends on any of `variables`."""
    wanted = {id(each) for each in variables}
    return any(id(each) in wanted for each in _upstream(source))


def _upstream(source: Any) -> Iterator[Any]:
    seen, waiting = set[int](), [source]
    while waiting:
        each = waiting.pop()
        if isinstance(each, list | tuple):
            waiting += each
        elif isinstance(each, Term):
            waiting += [value for name, value in vars(each).items() if name not in ("var", "_internalVars")]
        elif isinstance(each, Variable) and id(each) not in seen:
            seen.add(id(each))
            yield each
            constraints = each.constraints + getattr(each, "faceConstraints", [])
            waiting += each.requiredVariables + [[constraint.value, constraint.where] for constraint in constraints]


def pickled(value: Any) -> bytes:
    """FiPy's own pickles turn an expression into a constant, and drop the constraints. This one keeps both."""
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Variable | AbstractMesh):
            return super().reducer_override(value)
        state = {name: each for name, each in vars(value).items() if name != SUBSCRIBERS}
        return _blank, (type(value),), state, None, None, _fill


def _blank(kind: type) -> Any:
    value: Any = object.__new__(kind)
    if isinstance(value, Variable):
        setattr(value, SUBSCRIBERS, [])
    return value


def _fill(value: Any, state: dict[str, Any]) -> None:
    vars(value).update(state)
    for required in state.get("requiredVariables", ()):
        getattr(required, SUBSCRIBERS).append(weakref.ref(value))
