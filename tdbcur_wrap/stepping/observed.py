"""The observations of a run in progress.

Whatever takes samples through some steps puts their observations here. A window that is run again overwrites its own,
so a rollback needs nothing, and they are held only once.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tdbcur_wrap.arguments.clock import Clock, Step
from tdbcur_wrap.arguments.error_norm import LEAST_ERROR
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.arguments.observer import Observer
from tdbcur_wrap.base.arrays import Array, Index, joined
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.linalg.factors import Factors, noise_level
from tdbcur_wrap.parallel.worker import Task
from tdbcur_wrap.sampling.samples import runs
from tdbcur_wrap.stepping.runs import STEPS_AT_ONCE, Runs
from tdbcur_wrap.stepping.stepper import Stepper

# Values in a temporary array.
BLOCK_VALUES = 2**20
# A solver that marches by itself hands over the rows that are observed, if they are no more values than this.
MOST_READ = 2**24
EVERYONE = slice(None)


class Observed:
    """`values` (times, m, s) are there once the layout of the state is known."""

    matrix: Any
    values: Array

    def __init__(self, observer: Observer, times: Array, count: int) -> None:
        self.observer, self.times, self._count = observer, times, count
        self.names: tuple[str, ...] = ()

    def begin(self, layout: Layout, dtype: np.dtype[Any]) -> None:
        if not self.names:
            self.matrix, shape = self.observer.matrix(layout), (len(self.times), self.observer.count, self._count)
            dtype = np.result_type(dtype, self.matrix.dtype)
            require_memory(
                np.prod(shape, dtype=float) * dtype.itemsize,
                "Observing {1:,} series at {0:,} times in {2:,} samples".format(*shape),
                "Observe fewer series, or solve for fewer samples at a time.",
            )
            self.values, self.names = np.zeros(shape, dtype), self.observer.names(layout)

    def of(self, states: Array) -> Array:
        """(m, k), for `states` (n, k). The rows that a scheme has added below the state are not read."""
        return np.asarray(self.matrix @ states[: self.matrix.shape[1]])

    def round_off(self, layout: Layout, states: Array) -> Array:
        """For each series: the least error that can be asked for, beside fields as large as in `states` (n, k)."""
        peaks = layout.spread(layout.peaks(states))[: self.matrix.shape[1], 0]
        return np.asarray(LEAST_ERROR * noise_level(np.abs(states[0])) * (abs(self.matrix) @ peaks))

    def of_factors(self, state: Factors, samples: Index | slice = EVERYONE) -> Array:
        return self.of(state.scale * state.U) * state.S @ state.Y[samples].T

    def see(self, step: Step, state: Factors) -> None:
        """The ensemble after a `step`."""
        self.after([step])[:] = self.of_factors(state)

    def after(self, steps: Sequence[Step]) -> Array:
        """The part of `values` that follows each of these `steps`, to write to."""
        return self.values[self.positions(steps)]

    def positions(self, steps: Sequence[Step]) -> slice:
        first = int(self.times.searchsorted(steps[0][0])) + 1
        return slice(first, first + len(steps))

    def interpolate(self, steps: Sequence[Step], marks: Sequence[int], known: Array) -> None:
        """Fill in `steps` from what is `known` (marks, m, s) after some numbers of them: none, more, and all."""
        target, count = self.after(steps), known.shape[2]
        if len(marks) > len(steps):
            target[:] = known[1:]
            return
        from scipy.interpolate import make_interp_spline  # slow to import

        ends = self.times[self.positions(steps).start - 1 :][: len(steps) + 1]
        weights = make_interp_spline(ends[list(marks)], np.eye(len(marks)), min(3, len(marks) - 1))(ends[1:])
        for block in runs(count, max(1, BLOCK_VALUES // target[..., 0].size)):
            target[..., block] = np.tensordot(weights, known[..., block], 1)

    def march(
        self,
        source: Runs,
        clock: Clock,
        samples: Index,
        state: Array,
        span: Sequence[float],
        into: Array,
        task: Task | None = None,
    ) -> Array:
        """`Runs.march` over a `span` of time. The observations go to their own places in `into` (times, m, k)."""
        into[clock.position(span[0])] = self.of(state)
        for steps in _stretches(clock, *span):
            parts = source.stepper.pool.over(_observing, samples, state, steps, task or source.task, self.matrix)
            state, into[self.positions(steps)] = (joined(each) for each in zip(*parts, strict=True))
        return state


def step_times(clock: Clock) -> Array:
    """The start of each step, and the end of the last."""
    require_memory(8.0 * clock.total, f"Observing {clock.total:,} steps", "Take longer steps.")
    stretches = zip(clock.edges, clock.sizes, np.diff(clock.marks), strict=False)
    return np.concatenate([*(t + np.arange(count) * size for t, size, count in stretches), clock.edges[-1:]])


def _stretches(clock: Clock, start: float, stop: float) -> Iterator[list[Step]]:
    while steps := clock.steps(start, STEPS_AT_ONCE, stop):
        yield steps
        start = clock.after(start, len(steps))


def _observing(
    stepper: Stepper, samples: Index, state: Array, steps: list[Step], task: Task, matrix: Any
) -> tuple[Array, Array]:
    found = np.empty((len(steps), matrix.shape[0], len(samples)), np.result_type(state, matrix.dtype))
    if (
        stepper.model.always_marches
        and len(rows := np.unique(matrix.nonzero()[1])) * len(steps) * len(samples) <= MOST_READ
    ):
        read = np.full((len(steps), len(rows), len(samples)), np.nan, state.dtype)
        last = stepper.columns_by_solver(state, steps, stepper.model.samples.batch(samples), None, (rows, read))
        if last is not None and np.isfinite(read).all():
            weights = matrix[:, rows]
            for own, values in zip(found, read, strict=True):
                own[:] = weights @ values
            return last, found
    for own, step in zip(found, steps, strict=True):
        state = task(stepper, samples, state, [step])
        own[:] = matrix @ state[: matrix.shape[1]]
    return state, found
