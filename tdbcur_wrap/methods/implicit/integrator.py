"""The windowed method for steps that solve a system: make the window's rows, and take every sample through them.

A window runs on through kept times. Its bases, and any matrix that does not change, then serve them all.
"""

from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index, joined
from tdbcur_wrap.history import Plan
from tdbcur_wrap.linalg.cur import Rebuilt
from tdbcur_wrap.linalg.factors import Factors, from_basis, rank_for
from tdbcur_wrap.linalg.projection import Basis
from tdbcur_wrap.methods.implicit.columns import Columns
from tdbcur_wrap.methods.implicit.rows import Rows, march
from tdbcur_wrap.methods.implicit.trial import CUT, TooLong, Trial
from tdbcur_wrap.methods.sweeps import row_parts
from tdbcur_wrap.methods.windowed import Windowed
from tdbcur_wrap.parallel.pool import WorkerPool
from tdbcur_wrap.sampling.edge import edge
from tdbcur_wrap.sampling.samples import runs
from tdbcur_wrap.stepping.stepper import Stepper
from tdbcur_wrap.stepping.study import Study

# Entries of the projected matrices in a block of samples, and the limits of a block. Larger ones leave the cache.
BLOCK_ENTRIES, LEAST_BLOCK, MOST_BLOCK = 2**19, 32, 512


class ImplicitMethod:
    def __init__(self, options: Windowed, study: Study, seed: int) -> None:
        self.options, self.study, self._seed = options, study, seed
        self._columns, self._edge = Columns(study, options.memory), edge(study.points, seed)
        self._ahead: dict[float, Rebuilt] = {}  # the latest window's further legs, by the time that each starts

    def longest_window(self, rank: int) -> int:
        return self.options.window

    def advance(self, state: Factors, steps: list[Step], plan: Plan) -> Rebuilt:
        t = steps[0][0]
        if t not in self._ahead:
            legs, self._ahead = self.study.clock.legs(t, self.options.window), {}
            self._ahead = dict(zip((leg[0][0] for leg in legs), self.advance_through(state, legs, plan), strict=True))
        return self._ahead.pop(t)

    def advance_through(self, state: Factors, legs: list[list[Step]], plan: Plan) -> list[Rebuilt]:
        """The ensemble at the end of each leg."""
        trial, accuracy = Trial(self.study, state, legs, self._columns, self.options.memory), plan.accuracy
        try:
            made = trial.validated(accuracy, plan.pinned, self._edge, self._seed) if accuracy else trial.at_fixed_rank()
        except TooLong:
            made = None
        if made is None:
            return self._in_halves(state, legs, plan)
        basis, rows, columns = made[0].basis, made[1], np.sort(made[0].batch.columns)
        del made  # with its snapshots
        pool, count = self.study.stepper.pool, len(state.Y)
        shared = (
            trial.start(basis),
            legs,
            cloudpickle.dumps(rows) if isinstance(pool, WorkerPool) else rows,
        )  # has closures
        parts = pool.over(_advance_rows, np.arange(count), state.Y.T, *shared, parts=row_parts(pool, count))
        row_residual = joined([part[1] for part in parts]) / (count * len(legs))
        ends = (joined([part[0].pop(0) for part in parts]) for _ in legs)
        return [Rebuilt(self._factors(basis, each, plan), rows.rows, columns, row_residual) for each in ends]

    def _in_halves(self, state: Factors, legs: list[list[Step]], plan: Plan) -> list[Rebuilt]:
        half, whole = replace(plan, accuracy=plan.accuracy / 2**0.5), len(legs) > 1
        units: Any = legs if whole else legs[0]
        early, late = (part if whole else [part] for part in (units[: len(units) // 2], units[len(units) // 2 :]))
        first = self.advance_through(state, early, half)
        second = self.advance_through(first[-1].state, late, half)
        return (
            first + second
            if whole
            else [replace(second[0], row_residual=first[0].row_residual + second[0].row_residual)]
        )

    def _factors(self, basis: Basis, coefficients: Array, plan: Plan) -> Factors:
        new, dtype = from_basis(basis.modes, coefficients, basis.scale), self.study.model.dtype
        rank = max(1, rank_for(new.S, CUT * plan.accuracy)) if plan.accuracy else plan.rank
        new, real = new.truncated(rank), np.finfo(dtype).dtype
        return Factors(np.array(new.U, dtype), new.S.astype(real), np.array(new.Y, dtype), new.scale.astype(real))


def _advance_rows(
    stepper: Stepper, samples: Index, right: Array, left: Array, legs: list[list[Step]], sent: Any
) -> tuple[list[Array], Array]:
    """The coefficients of `samples` start as `left @ right`."""
    rows: Rows = cloudpickle.loads(sent) if isinstance(sent, bytes) else sent
    ends, row_residual = [np.empty((len(left), len(samples)), left.dtype) for _ in legs], np.empty(len(samples))
    for block in runs(len(samples), int(np.clip(BLOCK_ENTRIES // rows.modes**2, LEAST_BLOCK, MOST_BLOCK)), 8):
        found, row_residual[block] = march(rows, stepper, left @ right[:, block], legs, samples[block])
        for end, own in zip(ends, found, strict=True):
            end[:, block] = own
    huge = float(np.finfo(np.float32).max)
    return ends, np.nan_to_num(row_residual, nan=huge, posinf=huge)
