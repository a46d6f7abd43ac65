"""The user's equation, as FiPy itself assembles it for one sample."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import fipy
import numpy as np
import scipy.sparse
from fipy.solvers.scipy import LinearLUSolver
from fipy.terms.coupledBinaryTerm import _CoupledBinaryTerm
from fipy.terms.term import Term
from numpy.typing import NDArray
from scipy.sparse.linalg import spsolve

from tdbcur_fipy.objects import is_settable, reads, terms_of, unused_copy
from tdbcur_wrap import InputError

Array = NDArray[Any]
PAIRS = "Give inputs=[(variable, function), ...], where function(params) is one sample's value of the variable."


@dataclass(frozen=True, eq=False)
class InputValue:
    """The user's `function`, with its result checked and in the shape of its variable."""

    function: Callable[[Any], Any]
    label: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, params: Mapping[str, Any]) -> Array:
        result = self.function(params)
        value, about = np.asarray(result), f"The function of {self.label}"
        if value.dtype.kind not in "biuf":
            raise InputError(f"{about} returned {result!r:.60}. Return real numbers: the variable's value.")
        if not np.can_cast(value.dtype, self.dtype, "same_kind"):
            raise InputError(
                f"{about} returned {value.dtype}, but the variable holds {self.dtype}, so FiPy would round it. Make "
                "the variable with a float, as in value=1.0."
            )
        if not np.isfinite(value).all():
            raise InputError(f"{about} returned NaN or infinity for {dict(params)!r:.200}. Return finite numbers.")
        full = np.empty(self.shape, self.dtype)
        try:
            full[...] = value
        except ValueError:
            raise InputError(
                f"{about} returned shape {value.shape}, but the variable has shape {self.shape}. Return that shape, "
                "or one that broadcasts to it."
            ) from None
        return full


class FipyModel:
    """It works on copies of the terms and on the user's own variables, whose values it always puts back.

    A convection term keeps some of its weights from its first assembly. So each sample has new copies, and their first
    assembly is at the `start`, as in a script that runs that sample alone.
    """

    def __init__(self, equation: Any, var: Any, inputs: list[tuple[Any, Any]], time: Any, sweeps: int) -> None:
        self._equation, self.time, self.sweeps = equation, time, sweeps
        self.unknowns = list(var) if isinstance(var, list | tuple) else [var]
        self.coupled = isinstance(equation, _CoupledBinaryTerm)
        self.variables = [variable for variable, _ in inputs]
        self.values = [
            InputValue(function, _label(i, variable), variable.shape, variable.dtype)
            for i, (variable, function) in enumerate(inputs)
        ]
        self.start = np.array([each.value for each in self.unknowns], float)
        self.start_time = 0.0 if time is None else float(time)
        self.changing = [*self.unknowns, *(each.old for each in self.unknowns), *[time] * (time is not None)]
        self.transient = any(isinstance(term, fipy.TransientTerm) for term in terms_of(equation))
        self._latest: tuple[list[Array], Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_equation": self.equation(), "_latest": None}

    def equation(self) -> Any:
        """A copy that has never been assembled."""
        new = unused_copy(self._equation)
        return new(self.unknowns) if self.coupled else new

    def forget(self) -> None:
        self._latest = None

    def system(self, t: float, dt: float, state: Array, params: Mapping[str, Any]) -> tuple[Any, Array]:
        """The matrix and the right-hand side of a step's first sweep."""
        with self._sample(t, dt, state, params) as equation:
            return self._assembled(equation, dt)

    def step(self, t: float, dt: float, state: Array, params: Mapping[str, Any]) -> Array:
        """FiPy's solvers stop at a tolerance, and may leave a slow change out altogether. This solves exactly."""
        with self._sample(t, dt, state, params) as equation:
            for _ in range(self.sweeps):
                self._set_unknowns(spsolve(*self._assembled(equation, dt)))
            return np.ravel([each.value for each in self.unknowns])

    def require_independent_inputs(self, params: Mapping[str, Any]) -> None:
        for value in self.values:
            if reads(value.function(params), self.variables + self.changing):
                raise InputError(
                    f"The function of {value.label} returns an expression of a variable that the run sets. Compute it "
                    "from params alone, or write that expression into the equation."
                )

    @contextmanager
    def _sample(self, t: float, dt: float, state: Array, params: Mapping[str, Any]) -> Iterator[Any]:
        values = [value(params) for value in self.values]
        olds = [getattr(each, "old", each) for each in self.variables]
        saved = [(each, each._value.copy()) for each in self.changing + self.variables + olds]
        try:
            for variable, value in zip(self.variables + olds, values + values, strict=True):
                variable.value = value
            if not (self._latest and all(map(np.array_equal, self._latest[0], values))):
                equation = self.equation()
                if reads(equation, self.changing):
                    self._begin(self.start_time + dt, self.start)
                    self._assembled(equation, dt)
                self._latest = values, equation
            self._begin(t + dt, state)
            yield self._latest[1]
        finally:
            for variable, value in saved:
                variable.value = value

    def _begin(self, time: float, state: Array) -> None:
        if self.time is not None:
            self.time.value = time
        self._set_unknowns(state)
        for each in self.unknowns:
            if each.old is not each:
                each.updateOld()

    def _set_unknowns(self, state: Array) -> None:
        for each, value in zip(self.unknowns, state.reshape(self.start.shape), strict=True):
            each.value = value

    def _assembled(self, equation: Any, dt: float) -> tuple[Any, Array]:
        held = equation._prepareLinearSystem(None if self.coupled else self.unknowns[0], LinearLUSolver(), (), dt)
        return scipy.sparse.csr_array(held.matrix.matrix, copy=True), np.array(held.RHSvector, float).ravel()


def make_model(equation: Any, var: Any, inputs: Any, time: Any, sweeps: Any) -> FipyModel:
    """From the arguments of `from_equation`, which it checks."""
    if not isinstance(equation, Term):
        raise InputError(
            f"equation is {type(equation).__name__}. Give FiPy's terms: TransientTerm() == DiffusionTerm()."
        )
    _check_unknowns(equation, list(var) if isinstance(var, list | tuple) else [var])
    if isinstance(sweeps, bool) or not isinstance(sweeps, Integral) or int(sweeps) < 1:
        raise InputError(f"sweeps is {sweeps!r}. Give a whole number, 1 or more.")
    if time is not None:
        _require_settable("time", time, floats=True)
        if time.shape:
            raise InputError(f"time has shape {time.shape}. Give a fipy.Variable that holds one number.")
    model = FipyModel(equation, var, _pairs(inputs), time, int(sweeps))
    if model.sweeps > 1 and model.transient and any(each.old is each for each in model.unknowns):
        raise InputError("Each sweep would take another step, as var has no old value. Make it with hasOld=True.")
    _check_inputs(model)
    return model


def _check_unknowns(equation: Any, unknowns: list[Any]) -> None:
    if not unknowns or not all(isinstance(each, fipy.CellVariable) for each in unknowns):
        raise InputError("var is not a CellVariable. Give the variable that the equation is solved for.")
    for each in unknowns:
        _require_settable("var", each, floats=True)
    named, given = [id(each) for each in equation._vars if each is not None], [id(each) for each in unknowns]
    if isinstance(equation, _CoupledBinaryTerm):
        if sorted(named) != sorted(given):
            raise InputError(f"The equations are coupled. Give var as a list of their {len(named)} unknowns.")
    elif len(given) > 1:
        raise InputError(f"var has {len(given)} variables, but there is one equation. Couple the equations with &.")
    elif named and given[0] not in named:
        raise InputError("Every term names another variable than var. Give the one that the equation is solved for.")


def _pairs(inputs: Any) -> list[tuple[Any, Any]]:
    given = inputs.items() if isinstance(inputs, Mapping) else inputs
    pairs: list[Any] = list(given) if hasattr(given, "__iter__") and not isinstance(given, fipy.Variable) else [given]
    for i, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2 or not isinstance(pair[0], fipy.Variable):
            raise InputError(f"inputs[{i}] is not a FiPy variable with a function. {PAIRS}")
        if not callable(pair[1]) or isinstance(pair[1], fipy.Variable):
            raise InputError(f"{_label(i, pair[0])} has {type(pair[1]).__name__} in place of a function. {PAIRS}")
        _require_settable(_label(i, pair[0]), pair[0], floats=False)
    return pairs


def _check_inputs(model: FipyModel) -> None:
    equation = model.equation()
    terms = terms_of(equation)
    owners = model.unknowns + [term.var for term in terms if term.var is not None]
    sources = [equation, *([each, each.faceValue, each.faceGrad] for each in owners)]
    foreign = any(not type(term).__module__.startswith("fipy.") for term in terms)  # it may read anything
    for i, (variable, value) in enumerate(zip(model.variables, model.values, strict=True)):
        if any(variable is each for each in model.unknowns):
            raise InputError(f"{value.label} is the unknown. For an uncertain start, pass the function to solve as y0.")
        if any(variable is each for each in model.variables[:i] + model.changing):
            raise InputError(f"{value.label} is given twice. Give each variable once.")
        if not foreign and not reads(sources, [variable]):
            raise InputError(
                f"The equation does not depend on {value.label}. Build it from the variable itself: `.value`, "
                "`numerix.where`, and a new variable made from it all take a copy. A convection term that has been "
                "solved may hold a copy too, so write it anew."
            )


def _require_settable(label: str, variable: Any, *, floats: bool) -> None:
    if not is_settable(variable):
        raise InputError(f"{label} is not a variable that can be set. Give the Variable that it is computed from.")
    if isinstance(variable.value, fipy.PhysicalField):
        raise InputError(f"{label} has units. Give it as plain numbers.")
    if floats and variable.dtype.kind != "f":
        raise InputError(f"{label} holds {variable.dtype}, so FiPy would round it. Make it with a float: value=0.0.")


def _label(position: int, variable: Any) -> str:
    return f"inputs[{position}]" + (f" ({variable._name})" if variable._name else "")
