"""Algorithm 1 of Donello et al.: choose rows and columns, advance them and rebuild, at every step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tdbcur_kernels.svd import thin_svd
from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.base.values import positive_number, real_number, whole_number
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.history import Plan
from tdbcur_wrap.linalg.cur import Rebuilt, fill_weights, rebuild
from tdbcur_wrap.linalg.factors import Factors, round_off, scaled
from tdbcur_wrap.linalg.selection import SELECTORS, select
from tdbcur_wrap.methods.sweeps import sweep_columns, sweep_rows
from tdbcur_wrap.models.caller import Patch
from tdbcur_wrap.models.checks.agreement import audit
from tdbcur_wrap.stepping.rows import Extended
from tdbcur_wrap.stepping.stepper import Stepper

# Steps between two looks at the run from outside: the audit of the hooks, the estimate, the progress bar.
STRIDE = 25
# Under `tol`, rows are added in a step whose fit would magnify errors this many times more than the step before.
UNSEEN = 10


@dataclass(frozen=True, kw_only=True)
class Classic:
    """The options of `method="classic"`, which is Algorithm 1 of Donello et al. Its steps are explicit.

    Parameters
    ----------
    thresholds : (float, float), optional
        The lower and upper bounds on `S[-1] / ‖S‖`. Above the upper the rank rises by one, and below the lower it falls
        by one. `rank=` is then the rank at the start, and `tol` cannot be given. They do not bound the error.
    grow_within_step : bool
        Redo a step with one more column until the upper threshold holds.
    selection : {"qdeim", "deim"}
        How rows and columns are chosen. Those beyond the rank come from GappyPOD+E.
    extra_rows : int
        Oversampling: rows beyond the number of columns.
    extra_columns : int
        Columns beyond the rank. The result is truncated back to the rank.
    inverse_bound : float, optional
        Sample on until `‖U[rows]⁺‖` and `‖Y[columns]⁺‖` are at most this.

    Raises
    ------
    InputError
        If an option is out of range, or `grow_within_step` has no thresholds.

    Examples
    --------
    >>> Classic(thresholds=[1e-9, 1e-8], selection="deim").thresholds  # for solve(..., rank=6, method=)
    (1e-09, 1e-08)
    """

    thresholds: tuple[float, float] | None = None
    grow_within_step: bool = False
    selection: str = "qdeim"
    extra_rows: int = 5
    extra_columns: int = 0
    inverse_bound: float | None = None

    def __post_init__(self) -> None:
        whole_number("extra_rows", self.extra_rows, 0)
        whole_number("extra_columns", self.extra_columns, 0)
        if self.selection not in list(SELECTORS):
            raise InputError(f"selection is {self.selection!r}. Give one of {', '.join(SELECTORS)}.")
        if self.inverse_bound is not None and positive_number("inverse_bound", self.inverse_bound) < 1:
            raise InputError(f"inverse_bound is {self.inverse_bound}, which nothing meets. Give 1 or more.")
        if self.thresholds is None:
            if self.grow_within_step:
                raise InputError("grow_within_step has no threshold to meet. Give thresholds=(lower, upper).")
            return
        pair = self.thresholds if np.iterable(self.thresholds) else ()
        values = [real_number("A threshold", value) for value in pair]
        if len(values) != 2 or not 0 <= values[0] < values[1] < 1:
            raise InputError(f"thresholds is {self.thresholds!r}. Give (lower, upper) with 0 ≤ lower < upper < 1.")
        object.__setattr__(self, "thresholds", tuple(values))


@dataclass(frozen=True)
class ClassicMethod:
    options: Classic
    stepper: Stepper
    see: Callable[[Step, Factors], None] = lambda step, state: None  # is shown the ensemble after each step

    def longest_window(self, rank: int, t: float | None = None) -> int:
        return STRIDE

    def advance(self, state: Factors, steps: list[Step], plan: Plan) -> Rebuilt:
        row_residual = np.zeros(len(state.Y))
        for step in steps:
            plan = replace(plan, rank=self._next_rank(state))
            state = state.truncated(plan.rank)
            advanced = self._step(state, plan, step, audited=step is steps[-1])
            while self.options.grow_within_step and self._next_rank(advanced.state) > plan.rank:
                plan = replace(plan, rank=plan.rank + 1)
                advanced = self._step(state, plan, step, audited=False)
            state, row_residual = advanced.state, row_residual + advanced.row_residual
            self.see(step, state)
        return replace(advanced, row_residual=row_residual)

    def _next_rank(self, state: Factors) -> int:
        if self.options.thresholds is None or state.S[0] == 0:
            return state.rank
        lower, upper = self.options.thresholds
        relative = state.S / state.S[0]
        indicator = relative[-1] / np.linalg.norm(relative)
        if indicator > upper:
            return min(state.rank + 1, len(state.U), len(state.Y))
        return state.rank - 1 if indicator < lower else state.rank

    def _step(self, state: Factors, plan: Plan, step: Step, *, audited: bool) -> Rebuilt:
        model, options, rank = self.stepper.model, self.options, plan.rank
        choose = partial(
            select, selector=options.selection, bound=options.inverse_bound, compiled=self.stepper.compiled
        )
        samples = choose(state.Y, rank + options.extra_columns)
        chosen = choose(state.U, len(samples) + plan.oversampling)
        samples = np.union1d(samples, plan.pinned) if plan.pinned else samples
        columns = sweep_columns(self.stepper, state, samples, [step], keep_results=True)
        scale = model.layout.scale(columns.final)
        basis, sizes, _ = thin_svd(scaled(columns.final, scale))
        if plan.pinned or (plan.guarded and _is_unseen(basis[chosen, :rank], sizes[:rank], state.U[chosen])):
            # What a column feels may begin in this step, where the rows from before it cannot see it.
            chosen = np.union1d(chosen, select(basis[:, :rank], rank))
        patch = model.patch(chosen, self.stepper.calls([step]), columns.history, model.samples.batch(columns.samples))
        if audited and columns.last_call:
            audit(model, columns.last_call, patch)
        rows = self._advance_rows(state, patch, columns.results, scale, step)
        return rebuild(basis[:, :rank], columns.samples, patch.rows, rows, scale, sizes[:rank])

    def _advance_rows(self, state: Factors, patch: Patch, slopes: tuple[Array, ...], scale: Array, step: Step) -> Array:
        """The rows of every sample after `step`.

        The whole support is marched. A stage's slope on the halo is fitted to its slope on the rows, in the
        span of that stage's `slopes` on the columns. After the last stage the halo is not needed.
        """
        weights = fill_weights(np.array([slope[patch.support] for slope in slopes]), patch.own, scale[patch.support])
        weights[:, patch.own] = np.eye(len(patch.own))
        return sweep_rows(self.stepper, state, patch.support, [step], Extended(patch, weights))[patch.own]


def _is_unseen(new: Array, sizes: Array, old: Array) -> bool:
    """Given the same rows of the `new` basis, whose modes have these `sizes`, and of the `old` one."""
    new = new[:, sizes > 100 * round_off(sizes) * sizes[0]]
    return bool(new.size and UNSEEN * np.linalg.svdvals(new)[-1] < np.linalg.svdvals(old)[-1])
