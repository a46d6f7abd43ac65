"""The two halves of an advance: a few samples on all rows, and all samples on a few rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from tdbcur_kernels import WIDTH
from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index, joined
from tdbcur_wrap.linalg.factors import Factors
from tdbcur_wrap.models.checks.agreement import Call
from tdbcur_wrap.models.model import Model
from tdbcur_wrap.parallel.pool import InProcess, WorkerPool
from tdbcur_wrap.parallel.shared_memory import SharedMemory
from tdbcur_wrap.sampling.samples import Batch, runs
from tdbcur_wrap.stepping.rows import Filled
from tdbcur_wrap.stepping.stepper import Stepper

# Bytes in one block of samples, and the fewest samples in it. Larger blocks leave the cache, and smaller ones pay more
# for Python.
BLOCK_BYTES = 2**20
LEAST_BLOCK = 128
# The most row tasks for each worker, and the fewest samples in one. More tasks even out workers of unlike speed, and
# each is sent the fill weights.
MOST_PARTS, LEAST_PART = 16, 2**14


class RowRule(Protocol):
    """How an integrator takes the rows of a block of samples through some steps."""

    def height(self, model: Model) -> int:
        """The rows that it works on."""

    def march(self, stepper: Stepper, values: Array, steps: list[Step], batch: Batch) -> Array: ...


@dataclass(frozen=True, eq=False)
class ColumnSweep:
    """The sampled columns after some steps."""

    samples: Index
    final: Array  # (n, r)
    history: Any  # (calls, n, r), an array or a `RemoteHistory`: what went into each call of the hook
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
    samples, pool, calls = np.sort(columns), stepper.pool, len(steps) * stepper.stages
    start = state.columns(samples)
    if not isinstance(pool, WorkerPool):
        return pool.over(_advance_columns, samples, start, steps, keep_results, None, samples)[0]
    shared_memory = SharedMemory() if keep_results else pool.shared_memory(calls * start.nbytes)
    parts = pool.over(_advance_columns, samples, start, steps, keep_results, shared_memory, samples)
    final, last = joined([part.final for part in parts]), [part.last_call for part in parts]
    return ColumnSweep(
        samples,
        final,
        pool.history([part.history for part in parts], calls, final),
        replace(
            last[0],
            batch=stepper.model.samples.batch(samples),
            state=joined([call.state for call in last]),
            result=joined([call.result for call in last]),
        ),
        tuple(map(joined, zip(*(part.results for part in parts), strict=True))),
    )


def sweep_rows(stepper: Stepper, state: Factors, rows: Index, steps: list[Step], rule: RowRule) -> Array:
    """`rows` of every sample after `steps`, (len(rows), s). A block of samples takes them all while it is in cache."""
    pool, samples = stepper.pool, np.arange(len(state.Y))
    parts = row_parts(pool, len(samples))
    return joined(pool.over(_advance_rows, samples, state.Y.T, state.left(rows), steps, rule, parts=parts))


def sweep_rows_observing(
    stepper: Stepper, state: Factors, steps: list[Step], rule: Filled, gauges: Array, into: Array
) -> Array:
    """`sweep_rows`, which also puts each step's own of the `gauges` (steps, m, rows) times the rows `into` an array."""
    pool, samples = stepper.pool, np.arange(len(state.Y))
    given = state.left(rule.patch.rows), steps, rule, gauges
    rows, seen = zip(
        *pool.over(_observe_rows, samples, state.Y.T, *given, parts=row_parts(pool, len(samples))), strict=True
    )
    np.concatenate(seen, axis=2, out=into)
    return joined(rows)


def row_parts(pool: InProcess, samples: int) -> int:
    return pool.count * max(1, min(samples // (pool.count * LEAST_PART), MOST_PARTS))


def _advance_columns(
    stepper: Stepper,
    samples: Index,
    start: Array,
    steps: list[Step],
    keep_results: bool,
    shared_memory: SharedMemory | None,
    everyone: Index,
) -> ColumnSweep:
    model, shape = stepper.model, (len(steps) * stepper.stages, *start.shape)
    batch, slot = model.samples.batch(samples), int(np.searchsorted(everyone, samples[0]))
    history, ticket = shared_memory.allot(slot, shape, model.dtype) if shared_memory else (stepper.scratch(*shape),) * 2
    if not keep_results and (final := stepper.columns_by_solver(start, steps, batch, history)) is not None:
        (t, dt), state = stepper.calls(steps[-1:])[-1], history[-1].copy()
        result = model.columns(t, dt, state.copy(), batch).copy()
        return ColumnSweep(samples, final, ticket, Call(t, dt, batch, state, result))
    calls = iter(range(len(history)))
    last: list[Call] = []
    results = []

    def hook(t: float, dt: float, stage: Array) -> Array:
        call = next(calls)
        stepper.keep(stage, history, call)
        arguments = t, dt, stage, batch
        result, short_cut = (model.columns(*arguments), False) if keep_results else model.rebuilt_columns(*arguments)
        if call == len(history) - 1:
            last.append(Call(t, dt, batch, history[call].copy(), result.copy(), short_cut))
        if keep_results:
            results.append(result.copy())
        return result

    final = stepper.march(hook, start, steps, batch)
    return ColumnSweep(samples, final, ticket, last[0], tuple(results))


def _advance_rows(
    stepper: Stepper, samples: Index, right: Array, left: Array, steps: list[Step], rule: RowRule
) -> Array:
    """`samples` are consecutive, and their rows start as `left @ right`."""
    advanced = np.empty((len(left), len(samples)), stepper.model.dtype)
    for block, batch in _blocks(stepper.model, samples, rule):
        advanced[:, block] = rule.march(stepper, left @ right[:, block], steps, batch)
    return advanced


def _observe_rows(
    stepper: Stepper, samples: Index, right: Array, left: Array, steps: list[Step], rule: Filled, gauges: Array
) -> tuple[Array, Array]:
    advanced, stages = np.empty((len(left), len(samples)), stepper.model.dtype), stepper.stages
    seen = np.empty((*gauges.shape[:2], len(samples)), gauges.dtype)
    calls = [slice(i * stages, (i + 1) * stages) for i in range(len(steps))]
    rules = [Filled(replace(rule.patch, guidance=rule.patch.guidance[own]), rule.weights[own]) for own in calls]
    for block, batch in _blocks(stepper.model, samples, rule):
        values = left @ right[:, block]
        for i, step in enumerate(steps):
            values = rules[i].march(stepper, values, [step], batch).copy()
            seen[i, :, block] = gauges[i] @ values
        advanced[:, block] = values
    return advanced, seen


def _blocks(model: Model, samples: Index, rule: RowRule) -> Iterator[tuple[slice, Batch]]:
    first, size = int(samples[0]), max(LEAST_BLOCK, BLOCK_BYTES // (rule.height(model) * model.dtype.itemsize))
    for block in runs(len(samples), size, WIDTH):
        yield block, model.samples.batch(slice(first + block.start, first + block.stop))
