"""The solver that `from_equation` returns: `Traced` on the restated step, checked against FiPy's own assembly."""

import math
import pickle
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from tdbcur_adapters import Traced
from tdbcur_fipy.geometry import Untranslated
from tdbcur_fipy.model import Array, FipyModel
from tdbcur_fipy.objects import pickled
from tdbcur_fipy.step import ArrayStep, translated
from tdbcur_wrap import InputError, TdbCurWarning, hookimpl

Params = Mapping[str, Array]
PASSED_ON = "step_rows", "filled_rows", "guide_rows", "rebuilt_columns", "reduce_solves"
# The restated system equals FiPy's within this share of each row's size.
AGREEMENT = 1e-8
# The two are compared at call 1, and then each time that the count of calls has grown by this factor.
CHECK_GROWTH = 4
# The hooks are first tested within this share of y0.
NEAR = 0.02
OTHER_START = (
    "FiPy makes some weights of a convection term once, from the first state. They were made from the value that var "
    "had in from_equation, but y0 is another. Set var to y0 before from_equation, to get what FiPy's loop would."
)


class _Restated:
    """The functions that `Traced` holds. Each run gives them the equation as it then stands."""

    arrays: Any = None

    def setup(self, params: Params) -> Any:
        return self.arrays.setup(params)

    def step(self, t: float, dt: float, u: Any, made: Any) -> Any:
        if not isinstance(u, dict):
            return self.arrays.step(t, dt, u.ravel(), made).reshape(u.shape)
        new = self.arrays.step(t, dt, np.concatenate([each.ravel() for each in u.values()]), made)
        return {name: part.reshape(u[name].shape) for name, part in zip(u, np.split(new, len(u)), strict=True)}


class FipySolver:
    """While `_unserved` names something, FiPy assembles every step, and there are no rows."""

    def __init__(self, model: FipyModel) -> None:
        self._model, self._restated = model, _Restated()
        self._traced: Any = Traced(step=self._restated.step, setup=self._restated.setup)
        vars(self).update({name: getattr(self._traced, name) for name in PASSED_ON})
        self.y0 = model.start.copy() if model.coupled else model.start[0].copy()
        if not model.transient and model.time is None:
            self.t_span, self.dt, self.steady = (0.0, 1.0), 1.0, True
        self._translate()

    def __getstate__(self) -> bytes:
        return pickled(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state), _on_worker=True)

    def _translate(self) -> None:
        self._model.forget()
        self._calls, self._next_check, self._unserved, self._on_worker = 0, 1, "", False
        try:
            with np.errstate(all="ignore"):  # the inputs still hold whatever they were made with
                self._restated.arrays = translated(self._model)
        except Untranslated as error:
            self._restated.arrays, self._unserved = None, str(error)

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """The framework holds this open throughout a run."""
        self._translate()
        try:
            with self._traced._watching():
                yield
        finally:
            self._model.forget()

    def _without_rows(self, error: Exception) -> bool:
        """Whether whole steps are still right. They are not if only a worker has seen a difference."""
        return bool(self._unserved) if isinstance(error, Untranslated) else self._traced._without_rows(error)

    @hookimpl
    def examine(self, calls: list[tuple[float, float]], state: Array, params: Params, y0_shape: Any, count: int) -> str:
        self._check(*calls[0], state, params, y0_shape)
        self._compare(*calls[-1], state[:, -1], _sample(params, -1))
        self._require_served()
        return self._traced.examine(calls, state, params, y0_shape, count)

    @hookimpl
    def step_columns(self, t: float, dt: float, state: Array, params: Params, y0_shape: Any) -> Array:
        self._check(t, dt, state, params, y0_shape)
        if not self._unserved:
            return self._traced.step_columns(t, dt, state, params, y0_shape)
        return np.transpose([self._model.step(t, dt, u, _sample(params, j)) for j, u in enumerate(state.T)])

    @hookimpl
    def solve_columns(self, t: float, dt: float, state: Array, params: Params, y0_shape: Any) -> Any:
        self._check(t, dt, state, params, y0_shape)
        self._require_served()
        return self._traced.solve_columns(t, dt, state, params, y0_shape)

    def _require_served(self) -> None:
        if self._unserved:
            raise Untranslated(f"Rows cannot serve {self._unserved}, so FiPy must assemble every step of every sample.")

    def _check(self, t: float, dt: float, state: Array, params: Params, y0_shape: Any) -> None:
        """A difference at the first call hands every step to FiPy. One that shows later also ends the attempt."""
        call, first = self._calls + 1, not self._calls
        if first and not self._on_worker:
            self._check_start(state, params, y0_shape)
        if call >= self._next_check and not self._unserved:
            u, own = state[:, j := call % state.shape[1]], _sample(params, j)
            if first:  # a flat state would hide most of the terms
                u = u + 0.1 * (np.abs(u) + 0.1 * (np.abs(u).max() or 1)) * np.random.default_rng(0).random(len(u))
            self._compare(t, dt, u, own)
            self._next_check *= CHECK_GROWTH
            if not first:
                self._require_served()
        self._calls = call  # a call that raised may be tried again, and is then checked again

    def _check_start(self, state: Array, params: Params, y0_shape: Any) -> None:
        """A run's first call is a test of the hooks, near y0."""
        start, arrays = self._model.start, self._restated.arrays
        shapes = list(y0_shape.values()) if isinstance(y0_shape, dict) else [y0_shape]
        if any(math.prod(each) * len(shapes) != start.size for each in shapes):
            wanted = start.shape[len(start) == 1 :]
            raise InputError(f"y0 has shape {y0_shape}, but var has shape {wanted}. Give that, or leave y0 out.")
        self._model.require_independent_inputs(_sample(params, 0))
        if arrays and arrays.keeps_start and np.abs(state.T - start.ravel()).max() > NEAR * (np.abs(start).max() or 1):
            warnings.warn(OTHER_START, TdbCurWarning, stacklevel=2)

    def _compare(self, t: float, dt: float, u: Array, params: Params) -> None:
        if self._unserved or not np.isfinite(u).all():
            return
        arrays: ArrayStep = self._restated.arrays
        with np.errstate(all="ignore"):
            matrix, b = self._model.system(t, dt, u, params)
            entries, ours = arrays.system(t, dt, u, u, arrays.setup(params))
            sizes, gaps = abs(matrix).sum(axis=1), abs(matrix - arrays.matrix(entries)).sum(axis=1)
            loads = sizes * np.abs(u).max() + np.abs(b) + AGREEMENT * np.abs(b).max()
            wrong = ~((gaps <= AGREEMENT * sizes) & (np.abs(ours - b) <= AGREEMENT * loads)) & np.isfinite(loads)
        if wrong.any():
            cell = wrong.argmax() % self._model.start.shape[-1]
            self._unserved = f"this equation, whose restated system differs from FiPy's in cell {cell} at t = {t:g}"


def _sample(params: Params, position: int) -> Any:
    """In the same kind of dict, which has a helpful error for a missing name."""
    kind: Any = type(params)
    return kind({name: values[position] for name, values in params.items()})
