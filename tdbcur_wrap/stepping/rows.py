"""The two integrators' ways to advance rows whose halo is not known. `weights[i]` extends the rows at call i."""

from dataclasses import dataclass
from itertools import count

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.models.caller import Patch
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.sampling.samples import Batch
from tdbcur_wrap.stepping.stepper import Stepper


@dataclass(frozen=True, eq=False)
class Filled:
    """March the rows alone, and fill the support from them before each call."""

    patch: Patch
    weights: Array

    def height(self, model: Model) -> int:
        return len(self.patch.rows if model.folds_fill else self.patch.support)

    def march(self, stepper: Stepper, values: Array, steps: list[Step], batch: Batch) -> Array:
        final = stepper.rows_by_solver(values, steps, batch, self.patch, self.weights)
        return self.call_by_call(stepper, values, steps, batch) if final is None else final

    def call_by_call(self, stepper: Stepper, values: Array, steps: list[Step], batch: Batch) -> Array:
        calls = count()

        def hook(t: float, dt: float, rows: Array) -> Array:
            call = next(calls)
            return stepper.model.filled_rows(t, dt, self.weights[call], rows, batch, self.patch, call, stepper.multiply)

        return stepper.march(hook, values, steps, batch, pure=True)


@dataclass(frozen=True, eq=False)
class Extended:
    """March the whole support, and extend the rows' result to it after each call."""

    patch: Patch
    weights: Array

    def height(self, model: Model) -> int:
        return len(self.patch.support)

    def march(self, stepper: Stepper, values: Array, steps: list[Step], batch: Batch) -> Array:
        calls, model = count(), stepper.model

        def hook(t: float, dt: float, support: Array) -> Array:
            call = next(calls)
            return stepper.multiply(self.weights[call], model.rows(t, dt, support, batch, self.patch, call))

        return stepper.march(hook, values, steps, batch)
