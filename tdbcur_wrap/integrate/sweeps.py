"""The two halves of an advance: a few samples on all rows, and all samples on a few rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tdbcur_wrap.arrays import Array, Index
from tdbcur_wrap.hooks.agreement import Call
from tdbcur_wrap.inputs.clock import Step
from tdbcur_wrap.inputs.samples import Batch
from tdbcur_wrap.integrate.stepping import Hook, Stepper
from tdbcur_wrap.linalg.factors import Factors

# Bytes in one block of samples on `height` rows, and the fewest samples in it. Larger blocks leave the cache, and
# smaller ones pay more for Python.
BLOCK_BYTES = 2**20
LEAST_BLOCK = 128


@dataclass(frozen=True, eq=False)
class ColumnSweep:
    """The sampled columns after some steps."""

    samples: Index
    final: Array  # (n, r)
    history: Array  # (calls, n, r): what went into each call of the hook
    last_call: Call | None
    results: tuple[Array, ...] = ()  # what came out of each, if that was asked for

    def split(self, call: int) -> tuple["ColumnSweep", "ColumnSweep"]:
        """The sweeps before and from `call`, the first of a step."""
        early = ColumnSweep(self.samples, self.history[call], self.history[:call], None)
        return early, replace(self, history=self.history[call:])


def sweep_columns(
    stepper: Stepper, state: Factors, columns: Index, steps: list[Step], *, keep_results: bool = False
) -> ColumnSweep:
    """Advance the samples `columns`, keeping their state at each call, and with `keep_results` the result.

    The history is valid until the next sweep.
    """
    model = stepper.model
    batch = model.samples.batch(np.sort(columns))
    history = stepper.scratch(len(steps) * stepper.stages, model.size, len(columns))
    calls = iter(range(len(history)))
    last: list[Call] = []
    results = []

    def hook(t: float, dt: float, stage: Array) -> Array:
        call = next(calls)
        history[call] = stage
        result = model.columns(t, dt, stage, batch)
        if call == len(history) - 1:
            last.append(Call(t, dt, batch, history[call].copy(), result.copy()))
        if keep_results:
            results.append(result.copy())
        return result

    final = stepper.march(hook, state.columns(batch.columns), steps, batch)
    return ColumnSweep(batch.columns, final, history, last[0], tuple(results))


def sweep_rows(
    stepper: Stepper,
    state: Factors,
    rows: Index,
    steps: list[Step],
    hook_for: Callable[[Batch], Hook],
    height: int,
) -> Array:
    """`rows` of every sample after `steps`, (len(rows), s).

    Each block of samples goes through all the steps while it is in cache, under `hook_for(block)`.
    """
    samples = stepper.model.samples
    advanced = np.empty((len(rows), samples.count), stepper.model.dtype)
    for block in samples.blocks(max(LEAST_BLOCK, BLOCK_BYTES // (height * advanced.itemsize))):
        batch = samples.batch(block)
        advanced[:, block] = stepper.march(hook_for(batch), state.rows(rows, block), steps, batch)
    return advanced
