"""The pass of every sample through a projected window, which notes those that go beyond all the columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import cloudpickle
import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index, joined
from tdbcur_wrap.linalg.extremes import Beyond, beyond, both_ways, lively_cells
from tdbcur_wrap.linalg.projection import Basis
from tdbcur_wrap.methods.projected.rows import Rows
from tdbcur_wrap.methods.sweeps import row_parts
from tdbcur_wrap.parallel.pool import InProcess, WorkerPool
from tdbcur_wrap.sampling.samples import runs
from tdbcur_wrap.stepping.stepper import Stepper

# Entries of the projected matrices in a block of samples, and the limits of a block. Larger ones leave the cache.
BLOCK_ENTRIES, LEAST_BLOCK, MOST_BLOCK = 2**19, 32, 512


@dataclass(frozen=True, eq=False)
class Watch:
    """Directions in which to rank the samples: a cell's value, upwards or downwards, after one of the `steps`.

    A threshold is likeliest to be crossed where the columns come nearest to it, so that is the step of their peak.
    """

    modes: Array  # (directions, q)
    limits: Array  # the columns' greatest values
    steps: Index
    last: int

    @classmethod
    def of(cls, basis: Basis, known: list[Array], count: int, seed: int) -> Self:
        """Given some columns' coefficients (q, k) at each step that is looked at, and the `count` of samples."""
        some = (each[:, 1:4] - each[:, :1] for each in known[:: -max(1, len(known) // 4)])
        deviations = np.abs(basis.modes @ np.hstack(list(some))).max(axis=1, initial=0)
        modes = basis.modes[lively_cells(deviations, count, np.random.default_rng([seed, 1]))]
        highest = np.array([both_ways(modes @ each).max(axis=1) for each in known])
        return cls(np.concatenate([modes, -modes]), highest.max(axis=0), highest.argmax(axis=0), len(known) - 1)

    def beyond(self, states: list[Array], samples: Index) -> list[Beyond]:
        """Given the coefficients of `samples` at each step that is looked at."""
        return [beyond((modes @ states[i]).real, self.limits[own], own, samples) for i, own, modes in self._by_step]

    @cached_property
    def _by_step(self) -> list[tuple[int, Index, Array]]:
        places = ((int(step), np.flatnonzero(self.steps == step)) for step in np.unique(self.steps))
        return [(step, own, self.modes[own]) for step, own in places]


@dataclass(frozen=True, eq=False)
class Passed:
    ends: list[Array]  # the coefficients (q, s) after each leg
    row_residual: Array
    watch: Watch | None
    beyond: list[Beyond]
    observed: Array  # (times, m, s): at the start, and after each step that was taken


def take_all(
    pool: InProcess, rows: Rows, left: Array, right: Array, legs: list[list[Step]], watch: Watch | None, gauge: Array
) -> Passed:
    """The coefficients start as `left @ right.T`, and the `gauge` (m, q) turns them into observations."""
    sent, count = cloudpickle.dumps(rows) if isinstance(pool, WorkerPool) else rows, len(right)  # it has closures
    parts = pool.over(_advance, np.arange(count), right.T, left, legs, sent, watch, gauge, parts=row_parts(pool, count))
    row_residual = joined([part.row_residual for part in parts]) / (count * len(legs))
    ends = [joined([part.ends.pop(0) for part in parts]) for _ in legs]
    observed = joined([part.observed for part in parts])
    return Passed(ends, row_residual, watch, [each for part in parts for each in part.beyond], observed)


def second_differences(
    pool: InProcess, rows: Rows, left: Array, right: Array, steps: list[Step], nudge: float, sizes: Array
) -> Array:
    """For each sample, the greatest in any step, between states `nudge` apart, over the step's own of the `sizes`."""
    sent, samples = cloudpickle.dumps(rows) if isinstance(pool, WorkerPool) else rows, np.arange(len(right))
    return joined(
        pool.over(_differences, samples, right.T, left, steps, sent, nudge, sizes, parts=row_parts(pool, len(right)))
    )


def _differences(
    stepper: Stepper,
    samples: Index,
    right: Array,
    left: Array,
    steps: list[Step],
    sent: Any,
    nudge: float,
    sizes: Array,
) -> Array:
    rows: Rows = cloudpickle.loads(sent) if isinstance(sent, bytes) else sent
    found = np.empty(len(samples))
    for block in _blocks(len(samples), rows):
        own, states = samples[block], rows.march(stepper, left @ right[:, block], steps, samples[block])[0]
        both = [rows.nudged(stepper, states, steps, own, np.full((len(steps), 1), way)) for way in (nudge, -nudge)]
        found[block] = (np.linalg.norm(np.sum(both, axis=0) - 2 * np.array(states[1:]), axis=1) / sizes[:, None]).max(
            axis=0
        )
    return found


def _blocks(count: int, rows: Rows) -> list[slice]:
    return runs(count, int(np.clip(BLOCK_ENTRIES // rows.modes**2, LEAST_BLOCK, MOST_BLOCK)), 8)


def _advance(
    stepper: Stepper,
    samples: Index,
    right: Array,
    left: Array,
    legs: list[list[Step]],
    sent: Any,
    watch: Watch | None,
    gauge: Array,
) -> Passed:
    rows: Rows = cloudpickle.loads(sent) if isinstance(sent, bytes) else sent
    steps, stops = [step for leg in legs for step in leg], np.cumsum([len(leg) for leg in legs])
    ends, row_residual = [np.empty((len(left), len(samples)), left.dtype) for _ in legs], np.empty(len(samples))
    found: list[Beyond] = []
    observed = np.empty((len(steps) + 1, len(gauge), len(samples)), np.result_type(gauge, left))
    for block in _blocks(len(samples), rows):
        states, row_residual[block] = rows.march(stepper, left @ right[:, block], steps, samples[block])
        for end, stop in zip(ends, stops, strict=True):
            end[:, block] = states[stop]
        observed[..., block] = [gauge @ each for each in states] if len(gauge) else 0
        found += watch.beyond(states[1:], samples[block]) if watch else []
    huge = float(np.finfo(np.float32).max)
    return Passed(ends, np.nan_to_num(row_residual, nan=huge, posinf=huge), None, found, observed)
