"""Test a solver's own marches against the same steps taken call by call."""

import numpy as np

from tdbcur_wrap.arguments.clock import Clock, Step
from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import HookError, NonFiniteError
from tdbcur_wrap.models.checks.agreement import AGREEMENT_POWER, AUDIT_SLACK
from tdbcur_wrap.models.checks.hooks import QUICK_SAMPLES, THOROUGH_TIMES, rough_call, row_groups, some_samples
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.sampling.samples import Batch
from tdbcur_wrap.stepping.rows import Filled
from tdbcur_wrap.stepping.stepper import Stepper


def check_marches(stepper: Stepper, initial: Initial, clock: Clock, *, thorough: bool, rows: bool) -> None:
    """A step or two from a roughened state, if the run is long enough for these hooks to be tried."""
    model, rng = stepper.model, np.random.default_rng(0)
    if not (stepper.long and model.marches and clock.total):
        return
    batch = some_samples(model, QUICK_SAMPLES, rng)
    for t, _ in clock.spread(THOROUGH_TIMES if thorough else 1):
        steps = clock.steps(t, 1 + thorough, clock.kept[-1])
        with np.errstate(all="ignore"):
            start = rough_call(model, *steps[0], batch, initial.columns(batch.columns), rng)[0].state
            try:
                history = _check_columns(stepper, start, steps, batch)
                if rows and "march_rows" in model.marches:
                    _check_rows(stepper, history, steps, batch, rng)
            except NonFiniteError:  # the roughness may be the cause, and the run reports any other
                continue


def _check_columns(stepper: Stepper, start: Array, steps: list[Step], batch: Batch) -> Array:
    seen = []

    def hook(t: float, dt: float, state: Array) -> Array:
        seen.append(state.copy())
        return stepper.model.columns(t, dt, state, batch)

    expected, history = stepper.march(hook, start, steps, batch), np.array(seen)
    kept = np.full_like(history, np.nan)
    if (final := stepper.columns_by_solver(start, steps, batch, kept)) is not None:
        allowed = _allowance(stepper.model.layout, [*history, expected])
        _require_same("march_columns", "final state", final, expected, allowed, steps)
        _require_same("march_columns", "history", kept, history, allowed, steps)
    return history


def _check_rows(stepper: Stepper, history: Array, steps: list[Step], batch: Batch, rng: np.random.Generator) -> None:
    """Each row of the support is filled with a mean of the rows, which is a state that the solver should accept."""
    model = stepper.model
    patch = model.patch(
        np.unique(np.concatenate(row_groups(model, False, rng)[:3])), stepper.calls(steps), history, batch
    )
    fields = model.layout.spread(np.arange(len(model.layout.slices)))
    fills = rng.random((len(history), len(patch.support), len(patch.rows))) * (
        fields[patch.support] == fields[patch.rows].T
    )
    fills, values = (fills / fills.sum(axis=2, keepdims=True)).astype(model.dtype), history[0][patch.rows]
    if (final := stepper.rows_by_solver(values, steps, batch, patch, fills)) is not None:
        expected, on_grid = Filled(patch, fills).call_by_call(stepper, values, steps, batch), history[0].copy()
        on_grid[patch.rows] = expected
        allowed = _allowance(model.layout, [*history, on_grid])[patch.rows]
        _require_same("march_rows", "result", final, expected, allowed, steps)


def _allowance(layout: Layout, states: list[Array]) -> Array:
    """(n, 1): the difference that round-off explains, field by field."""
    precision, sizes = np.finfo(states[0].dtype), np.max([layout.peaks(state) for state in states], axis=0)
    return layout.spread(AUDIT_SLACK * precision.eps**AGREEMENT_POWER * sizes + precision.tiny)


def _require_same(hook: str, what: str, got: Array, expected: Array, allowed: Array, steps: list[Step]) -> None:
    gaps = np.abs(got - expected)
    if (beyond := gaps[~(gaps <= allowed)]).size:
        gap, single = beyond.max(), hook.replace("march", "rhs")
        raise HookError(
            f"{hook} and {single} disagree: from t = {steps[0][0]:.10g}, the {what} differs by {gap:.3g}. "
            f"Make it take the steps of `scheme` on {single}, or return None."
        )
