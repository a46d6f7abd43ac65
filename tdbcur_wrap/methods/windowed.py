"""The default method: hold the sampled rows and columns for a window of steps.

The columns go through the window first. They then show where the solution is going, which places the rows,
and how the rows relate to their halo at every call, which lets each sample's rows advance on their own.
Nothing of size n r² or s r² happens inside a window.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.values import positive_number, whole_number
from tdbcur_wrap.errors import WorkerError
from tdbcur_wrap.history import Plan
from tdbcur_wrap.linalg.cur import Rebuilt, compiled_fill_weights, fill_weights, rebuild
from tdbcur_wrap.linalg.factors import Factors, orthonormal, rank_for, scaled
from tdbcur_wrap.linalg.selection import inverse_norm, select
from tdbcur_wrap.methods.jumps import jumps_stay_small
from tdbcur_wrap.methods.own_code import OwnCode
from tdbcur_wrap.methods.sweeps import ColumnSweep, sweep_columns, sweep_rows, sweep_rows_observing
from tdbcur_wrap.models.checks.agreement import audit
from tdbcur_wrap.parallel.backends import Crash
from tdbcur_wrap.stepping.observed import Observed
from tdbcur_wrap.stepping.rows import Filled
from tdbcur_wrap.stepping.stepper import Stepper

# How much worse the rows may determine the start of a window than its end. Less means more rebuilds.
OUTRUN = 10
# Tries at a window whose history is lost with a worker.
ATTEMPTS = 3


@dataclass(frozen=True, kw_only=True)
class Windowed:
    """The options of `method="windowed"`.

    Parameters
    ----------
    window : int
        The most steps between two choices of rows and columns. Giving this or `extra_rows` keeps an explicit solver on
        interpolated rows, where by default it may take projected ones.
    extra_rows : int
        Oversampling: rows beyond the rank, to steady the fit. Under `tol` it is the least, and more are added as
        needed. It has no effect on an implicit step.
    memory : float
        Bytes for the columns' history, which takes n·r numbers for each call of the solver. It shortens the window,
        though never below one step.

    Raises
    ------
    InputError
        If an option is out of range.

    Examples
    --------
    >>> Windowed(window=10, memory=1e8)  # for solve(..., method=)
    Windowed(window=10, extra_rows=5, memory=100000000.0)
    """

    window: int = 25
    extra_rows: int = 5
    memory: float = 2**29

    def __post_init__(self) -> None:
        whole_number("window", self.window, 1)
        whole_number("extra_rows", self.extra_rows, 0)
        positive_number("memory", self.memory)


@dataclass(frozen=True)
class WindowedMethod:
    options: Windowed
    stepper: Stepper
    own_code: OwnCode
    observed: Observed | None = None

    def longest_window(self, rank: int, t: float | None = None) -> int:
        model = self.stepper.model
        per_step = model.size * rank * self.stepper.stages * model.dtype.itemsize
        return max(1, min(self.options.window, int(self.options.memory // per_step)))

    def advance(self, state: Factors, steps: list[Step], plan: Plan) -> Rebuilt:
        chosen = select(state.Y, state.rank, compiled=self.stepper.compiled)
        for _ in range(ATTEMPTS):
            with suppress(Crash):
                columns = sweep_columns(self.stepper, state, chosen, steps)
                if columns.last_call and columns.last_call.short_cut:
                    columns = replace(
                        columns, last_call=self.own_code.repeated(columns.last_call, steps[0][0], len(steps))
                    )
                return self._follow(state, columns, steps, plan.oversampling)
            self.stepper.pool.drop_later()
        raise WorkerError("Workers keep dying while they hold the columns' history. Give Windowed(memory=...) less.")

    def _follow(self, state: Factors, columns: ColumnSweep, steps: list[Step], oversampling: int) -> Rebuilt:
        """Take every sample through `steps`, after the columns."""
        model = self.stepper.model
        scale = model.layout.scale(columns.final)
        basis = orthonormal(scaled(columns.final, scale))
        chosen = select(basis, state.rank + oversampling, compiled=self.stepper.compiled)
        if len(steps) > 1 and self._outrun(state, columns, basis, chosen):
            return self._follow_in_halves(state, columns, steps, oversampling)
        patch = model.patch(chosen, self.stepper.calls(steps), columns.history, model.samples.batch(columns.samples))
        if columns.last_call:
            audit(model, columns.last_call, patch, filled=True)
        fit = compiled_fill_weights if self.stepper.compiled else fill_weights
        weights = fit(columns.history.take(patch.support, axis=1), patch.own, scale[patch.support])
        if jumps_stay_small(model, patch, columns.samples[0], columns.final[:, :1], scale, steps):
            weights[:, patch.own] = np.eye(len(patch.own))
        if self.observed:
            rows = self._observing(self.observed, state, columns, steps, Filled(patch, weights), scale)
        else:
            rows = sweep_rows(self.stepper, state, patch.rows, steps, Filled(patch, weights))
        return rebuild(basis, columns.samples, patch.rows, rows, scale)

    def _observing(
        self, observed: Observed, state: Factors, columns: ColumnSweep, steps: list[Step], rule: Filled, scale: Array
    ) -> Array:
        """`sweep_rows`. After each step the observations are filled in from the rows, as their halo is."""
        rows, stages, cells = rule.patch.rows, self.stepper.stages, np.unique(observed.matrix.indices)
        both = np.concatenate([rows, cells])
        ends = np.concatenate([columns.history.take(both, axis=1)[stages::stages], columns.final[None, both]])
        read = observed.matrix[:, cells]
        known = np.array([np.vstack([each[: len(rows)], read @ each[len(rows) :]]) for each in ends])
        units = np.vstack([scale[rows], np.zeros((read.shape[0], 1))])  # the series have no say in what is round-off
        gauges = fill_weights(known, np.arange(len(rows)), units)[:, len(rows) :]
        return sweep_rows_observing(self.stepper, state, steps, rule, gauges, observed.after(steps))

    def _outrun(self, start: Factors, columns: ColumnSweep, basis: Array, rows: Index) -> bool:
        """Whether the solution moves so far that `rows`, chosen for the end, cannot see how it sets off."""
        early = start.U[:, : start.numerical_rank]
        if early.shape[1] < start.rank:  # some modes have yet to appear, so look a quarter of the way in
            state = columns.history[max(self.stepper.stages, len(columns.history) // 4)]
            U, S, _ = thin_svd(scaled(state, self.stepper.model.layout.scale(state)))
            early = U[:, : rank_for(S, float(np.finfo(S.dtype).eps) ** 0.75)]
        return early.size > 0 and inverse_norm(early[rows]) > OUTRUN * inverse_norm(basis[rows])

    def _follow_in_halves(self, state: Factors, columns: ColumnSweep, steps: list[Step], oversampling: int) -> Rebuilt:
        half = len(steps) // 2
        early, late = columns.split(half * self.stepper.stages)
        first = self._follow(state, early, steps[:half], oversampling)
        second = self._follow(first.state, late, steps[half:], oversampling)
        return replace(second, row_residual=first.row_residual + second.row_residual)
