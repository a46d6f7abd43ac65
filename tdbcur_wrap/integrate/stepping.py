"""Take time steps with either kind of solver."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from tdbcur_wrap.arrays import Array, Index
from tdbcur_wrap.hooks.model import Model
from tdbcur_wrap.inputs.clock import Step
from tdbcur_wrap.inputs.samples import Batch
from tdbcur_wrap.inputs.scheme import Tableau
from tdbcur_wrap.parallel.crew import Solo

# A hook at (t, dt, state). It may overwrite `state`, and may reuse the array that it returns.
Hook = Callable[[float, float, Array], Array]


class Stepper:
    """A model with its time stepping: the solver's own, or a Runge–Kutta scheme on its right-hand side."""

    def __init__(self, model: Model, tableau: Tableau) -> None:
        self.model = model
        self.tableau = tableau
        self._nodes: list[float] = tableau.c.tolist() if model.kind == "rhs" else [0.0]
        # For each stage, the later stages that its slope enters. The step's result counts as the last.
        weights = np.vstack([tableau.A, tableau.b]).T.tolist()
        self._feeds = [[(j, weight) for j, weight in enumerate(row) if weight] for row in weights]
        (self._axpy,) = get_blas_funcs(("axpy",), dtype=model.dtype)
        self._scratch = np.empty(0, model.dtype)
        self.crew = Solo(self)

    def scratch(self, *shape: int) -> Array:
        """The same memory at every call. Fresh pages would cost as much as a cheap solver does."""
        size = math.prod(shape)
        if not size <= len(self._scratch) <= 4 * size:
            self._scratch = np.empty(0)  # free it first
            self._scratch = np.empty(size, self.model.dtype)
        return self._scratch[:size].reshape(shape)

    @property
    def stages(self) -> int:
        """Calls of a hook in one step."""
        return len(self._nodes)

    def calls(self, steps: list[Step]) -> list[Step]:
        """The t and dt of each call of a hook in `steps`."""
        return [(t + node * dt, dt) for t, dt in steps for node in self._nodes]

    def march(self, hook: Hook, state: Array, steps: list[Step], batch: Batch, *, pure: bool = False) -> Array:
        """`state` (rows, k) after `steps`. The argument is left as it was. A `pure` hook never overwrites its own."""
        own_steps = self.model.kind == "step"
        for t, dt in steps:
            state = hook(t, dt, state.copy()) if own_steps else self._runge_kutta(hook, t, dt, state, pure)
            self.model.require_finite(state, batch, t + dt)
        return state.copy() if own_steps else state

    def march_columns(self, samples: Index, state: Array, steps: list[Step]) -> Array:
        """Whole samples, `state` (n, k), after `steps`."""
        batch = self.model.samples.batch(samples)
        return self.march(lambda t, dt, stage: self.model.columns(t, dt, stage, batch), state, steps, batch)

    def _runge_kutta(self, hook: Hook, t: float, dt: float, state: Array, pure: bool) -> Array:
        """One step. Each slope is spent at once, so none is stored and the hook may reuse its buffer."""
        stages: dict[int, Array] = {}
        for i, node in enumerate(self._nodes):
            slope = hook(t + node * dt, dt, stages.pop(i) if i in stages else state if pure else state.copy()).ravel()
            for j, weight in self._feeds[i]:
                if j not in stages:
                    stages[j] = state.copy()
                self._axpy(slope, stages[j].ravel(), a=weight * dt)
        return stages[self.stages]
