"""Turn calls of a hook into steps: the solver's own, or Runge–Kutta steps by BLAS or by compiled code.

Each slope is spent at once, so none is stored and a hook may reuse its buffer.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from tdbcur_kernels import WIDTH
from tdbcur_kernels.schedule import START, schedule
from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.arguments.scheme import Tableau
from tdbcur_wrap.base.arrays import Array

# A hook at (t, dt, state). It may overwrite `state`, and may reuse the array that it returns.
Hook = Callable[[float, float, Array], Array]
Check = Callable[[Array, float], None]  # of the state at the end of each step


class Integrator(Protocol):
    def march(self, hook: Hook, state: Array, steps: list[Step], check: Check, pure: bool) -> Array:
        """`state` (rows, k) after `steps`. The argument is left as it was. A `pure` hook never overwrites its own."""


class OwnSteps:
    def march(self, hook: Hook, state: Array, steps: list[Step], check: Check, pure: bool) -> Array:
        for t, dt in steps:
            state = hook(t, dt, state if pure else state.copy())
            check(state, t + dt)
        return state.copy()


class RungeKutta:
    def __init__(self, tableau: Tableau, dtype: np.dtype[Any]) -> None:
        self._nodes: list[float] = tableau.c.tolist()
        # For each stage, the later stages that its slope enters. The step's result counts as the last.
        weights = np.vstack([tableau.A, tableau.b]).T.tolist()
        self._feeds = [[(j, weight) for j, weight in enumerate(row) if weight] for row in weights]
        (self._axpy,) = get_blas_funcs(("axpy",), dtype=dtype)

    def march(self, hook: Hook, state: Array, steps: list[Step], check: Check, pure: bool) -> Array:
        for t, dt in steps:
            stages: dict[int, Array] = {}
            for i, node in enumerate(self._nodes):
                slope = hook(t + node * dt, dt, stages.pop(i) if i in stages else state if pure else state.copy())
                for j, weight in self._feeds[i]:
                    if j not in stages:
                        stages[j] = state.copy()
                    self._axpy(slope.ravel(), stages[j].ravel(), a=weight * dt)
            state = stages[len(self._nodes)]
            check(state, t + dt)
        return state


class CompiledRungeKutta:
    """One pass over a slope makes two updates."""

    def __init__(self, tableau: Tableau) -> None:
        self._nodes: list[float] = tableau.c.tolist()
        self._plan = schedule(tableau.A, tableau.b)

    def march(self, hook: Hook, state: Array, steps: list[Step], check: Check, pure: bool) -> Array:
        from tdbcur_kernels.update import empty, spend

        work, current = empty(self._plan.buffers.max(), state.size + -state.size % WIDTH), empty(*state.shape)
        current[:] = state
        work[START - 1, : state.size] = current.ravel()
        for t, dt in steps:
            for i, node in enumerate(self._nodes):
                slope = hook(t + node * dt, dt, current)
                if not pure:  # the hook may have kept that array, or returned it
                    del current
                    current = empty(*state.shape)
                spend(*self._plan, i, dt, slope, current, work)
                del slope
            check(current, t + dt)
        return current
