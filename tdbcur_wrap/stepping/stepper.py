"""Take time steps with any kind of solver."""

import math
from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from tdbcur_kernels import wanted
from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index, joined, read_only
from tdbcur_wrap.models.caller import Patch
from tdbcur_wrap.models.integrators import Hook, Integrator
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.parallel.pool import InProcess, WorkerPool
from tdbcur_wrap.sampling.samples import Batch, runs

# Bytes in a group of whole samples that the solver marches, and the fewest samples in it. More leave the cache.
GROUP_BYTES, LEAST_GROUP = 2**22, 4
# Likewise for a solver that needs a short cut for its columns, as it takes them in turn. More have to be transposed.
IN_TURN_BYTES = 2**16
# Entries in the projected systems of all the samples, from which compiled elimination saves more than it takes to load.
MANY_ENTRIES = 3e5


class Stepper:
    """A model with its time stepping: the solver's own, or a Runge–Kutta scheme on its right-hand side.

    A `long` run is worth compiling for. Compiled code rounds in its own way, so this is settled before the first step.
    """

    def __init__(self, model: Model, long: bool) -> None:
        self.model, self.long = model, long
        self._integrators: dict[np.dtype[Any], Integrator] = {}
        self._scratch = np.empty(0, model.dtype)
        self.pool = InProcess(self)

    def with_model(self, model: Model) -> "Stepper":
        """On the same workers, which go on with the model that they have."""
        stepper = Stepper(model, self.long)
        stepper.pool = self.pool if isinstance(self.pool, WorkerPool) else stepper.pool
        return stepper

    @cached_property
    def compiled(self) -> bool:
        """Asking loads Numba, which whole runs of a solver's own steps never need."""
        return self.long and self.model.dtype == np.float64 and wanted()

    @cached_property
    def keep(self) -> Callable[[Array, Array, int], None]:
        return import_module("tdbcur_kernels.update").keep if self.compiled else _keep

    @cached_property
    def multiply(self) -> Callable[[Array, Array], Array]:
        return import_module("tdbcur_kernels.product").multiply if self.compiled else np.matmul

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
        return len(self.model.nodes)

    def calls(self, steps: list[Step]) -> list[Step]:
        """The t and dt of each call of a hook in `steps`."""
        return [(t + node * dt, dt) for t, dt in steps for node in self.model.nodes]

    def march(self, hook: Hook, state: Array, steps: list[Step], batch: Batch, *, pure: bool = False) -> Array:
        """`state` (rows, k) after `steps`. The argument is left as it was. A `pure` hook never overwrites its own."""

        def require_finite(state: Array, t: float) -> None:
            self.model.require_finite(state, batch, t)

        if state.dtype not in self._integrators:
            self._integrators[state.dtype] = self.model.integrator(state.dtype, lambda: self.compiled)
        return self._integrators[state.dtype].march(hook, state, steps, require_finite, pure)

    def march_columns(self, samples: Index, state: Array, steps: list[Step]) -> Array:
        """Whole samples, `state` (n, k), after `steps`."""
        parts = []
        for group in runs(len(samples), max(LEAST_GROUP, GROUP_BYTES // state[:, 0].nbytes)):
            part = self.columns_by_solver(state[:, group], steps, self.model.samples.batch(samples[group]), None)
            if part is None:
                break
            parts.append(part)
        else:
            return joined(parts)
        model = self.model
        groups = runs(len(samples), max(1, IN_TURN_BYTES // state[:, 0].nbytes) if model.rebuilds else len(samples))
        return joined(
            [self.march_whole(model.columns, state[:, g], steps, model.samples.batch(samples[g])) for g in groups]
        )

    def march_solving(self, samples: Index, state: Array, steps: list[Step]) -> Array:
        """`march_columns` by `solve_columns`, which also reports a failed solve that the solver would pass over."""
        if not self.model.reports_solves:
            return self.march_columns(samples, state, steps)
        batch = self.model.samples.batch(samples)
        return self.march_whole(lambda *call: self.model.solve_columns(*call)[0], state, steps, batch)

    def march_whole(self, call: Callable[..., Array], state: Array, steps: list[Step], batch: Batch) -> Array:
        """`march` with `call(t, dt, state, batch)`."""
        hook, pure = self.model.whole_hook(call, batch)
        return self.march(hook, state, steps, batch, pure=pure)

    def compiles(self, modes: int) -> bool:
        """Whether every sample's projected systems, of `modes` unknowns, are worth loading compiled code for."""
        return (self.long or self.model.samples.count * modes**2 >= MANY_ENTRIES) and wanted()

    def columns_by_solver(
        self, state: Array, steps: list[Step], batch: Batch, history: Array | None, readings: Any = None
    ) -> Array | None:
        """A march by the solver itself. None means that the steps must be taken call by call."""
        if not self.model.marches:
            return None
        state = state if self.model.always_marches else np.ascontiguousarray(state)
        return self._by_solver(
            "march_columns", steps, batch, state=read_only(state), history=history, readings=readings
        )

    def rows_by_solver(
        self, values: Array, steps: list[Step], batch: Batch, patch: Patch, fills: Array
    ) -> Array | None:
        given = {"fills": read_only(fills), "values": read_only(values), "rows": patch.rows, "support": patch.support}
        return None if patch.guidance else self._by_solver("march_rows", steps, batch, **given)

    def _by_solver(self, hook: str, steps: list[Step], batch: Batch, **given: Any) -> Array | None:
        final = self.model.march(hook, steps, batch, **given) if self.long or self.model.always_marches else None
        return final if final is not None and np.isfinite(final).all() else None  # the calls will find when it failed


def _keep(state: Array, history: Array, call: int) -> None:
    history[call] = state
