"""The default integrator: hold the sampled rows and columns for a window of steps.

The columns go through the window first. They then show where the solution is going, which places the rows,
and how the rows relate to their halo at every call, which lets each sample's rows advance on their own.
Nothing of size n r² or s r² happens inside a window.
"""

from dataclasses import dataclass

from tdbcur_wrap.arrays import Array
from tdbcur_wrap.hooks.agreement import audit
from tdbcur_wrap.hooks.model import Patch
from tdbcur_wrap.inputs.clock import Step
from tdbcur_wrap.inputs.samples import Batch
from tdbcur_wrap.inputs.values import positive_number, whole_number
from tdbcur_wrap.integrate.stepping import Hook, Stepper
from tdbcur_wrap.integrate.sweeps import sweep_columns, sweep_rows
from tdbcur_wrap.linalg.cur import Rebuilt, fill_weights, rebuild
from tdbcur_wrap.linalg.factors import Factors, orthonormal, scaled
from tdbcur_wrap.linalg.selection import select


@dataclass(frozen=True, kw_only=True)
class Windowed:
    """The options of `method="windowed"`.

    window      The most steps between two choices of rows and columns.
    extra_rows  Rows sampled beyond the rank, to steady the fit.
    memory      Bytes for the columns' history. It shortens the window, though never below one step.
    """

    window: int = 25
    extra_rows: int = 5
    memory: float = 2**29

    def __post_init__(self) -> None:
        whole_number("window", self.window, 1)
        whole_number("extra_rows", self.extra_rows, 0)
        positive_number("memory", self.memory)


@dataclass(frozen=True)
class WindowedIntegrator:
    options: Windowed
    stepper: Stepper

    def longest_window(self, rank: int) -> int:
        model = self.stepper.model
        per_step = model.size * rank * self.stepper.stages * model.dtype.itemsize
        return max(1, min(self.options.window, int(self.options.memory // per_step)))

    def advance(self, state: Factors, steps: list[Step]) -> Rebuilt:
        model = self.stepper.model
        columns = sweep_columns(self.stepper, state, select(state.Y, state.rank), steps)
        scale = model.layout.scale(columns.final)
        basis = orthonormal(scaled(columns.final, scale))
        chosen = select(basis, state.rank + self.options.extra_rows)
        patch = model.patch(chosen, self.stepper.call_times(steps))
        audit(model, columns.last_call, patch)
        weights = fill_weights(columns.history[:, patch.support], patch.own, scale[patch.support])
        rows = self._advance_rows(state, patch, weights, steps)
        return rebuild(basis, columns.samples, patch.rows, rows, scale)

    def _advance_rows(self, state: Factors, patch: Patch, weights: Array, steps: list[Step]) -> Array:
        """The rows of every sample after `steps`, with the halo filled from them before each call."""

        def hook_for(batch: Batch) -> Hook:
            fills = iter(weights)
            return lambda t, dt, rows: self.stepper.model.rows(t, dt, next(fills) @ rows, batch, patch)

        return sweep_rows(self.stepper, state, patch.rows, steps, hook_for, len(patch.support))
