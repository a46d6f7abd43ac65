"""Test a solver's hooks against each other before trusting them.

The tests use roughened initial states, because a smooth or zero one hides most mistakes in a stencil.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import HookError, SolveError, TdbCurError
from tdbcur_wrap.models.blame import blaming
from tdbcur_wrap.models.caller import Caller, Patch
from tdbcur_wrap.models.checks.agreement import Call, allowance, differing, narrow_adjacency, require_same_rows
from tdbcur_wrap.sampling.samples import Batch

# Relative sizes of the roughness. A smaller one is tried when the solver cannot take the one before.
ROUGHNESS = (1e-2, 1e-6, 0.0)
# The thorough check deals all rows into this many groups. More groups overlap less, and cost a call each.
ROW_GROUPS = 64
THOROUGH_TIMES = THOROUGH_SAMPLES = 5
QUICK_SAMPLES = 3
# Two calls are alike within eps to this power. An iteration may start from the result of the call before.
REPEATABLE_POWER = 0.4


def check_columns(model: Caller, call: Call) -> None:
    """The column hook is repeatable, and its samples are independent."""
    allowed, watch = allowance(model, call), model.meter.watch
    before = watch.seconds
    _require_repeatable(model, call, allowed)
    together = (watch.seconds - before) / len(call.batch.columns)
    watch.compare(_require_independent(model, call, allowed), together)


def check_rows(model: Caller, call: Call, other: Array, thorough: bool, rng: np.random.Generator) -> None:
    """The row hook gives the rows of `call`, from no more than it has asked for."""
    allowed = allowance(model, call)
    for group in row_groups(model, thorough, rng):
        patch = model.patch(group, [(call.t, call.dt)], call.state[None], call.batch)
        if not patch.guidance:  # a global term reads every row
            _require_covered(model, call, other, patch, allowed)
        require_same_rows(model, call, patch, allowed)
        require_same_rows(model, _alone(model, call, -1), patch, allowed)
        _require_same_when_filled(model, call, patch, allowed)


def some_samples(model: Caller, most: int, rng: np.random.Generator) -> Batch:
    count = model.samples.count
    return model.samples.batch(np.sort(rng.choice(count, min(count, most), replace=False)))


def roughened(model: Caller, start: Array, shares: Array) -> Array:
    """Each value moved by its share towards a tenth of its field's peak. It stays positive, or in [0, 1], if it was."""
    peaks = model.layout.peaks(start)
    return (start + shares * (0.1 * model.layout.spread(np.where(peaks > 0, peaks, 1)) - start)).astype(model.dtype)


def rough_call(
    model: Caller, t: float, dt: float, batch: Batch, start: Array, rng: np.random.Generator
) -> tuple[Call, Array]:
    """A call on a roughened state, and a second state that the solver also accepts."""
    for size in ROUGHNESS:
        states = [roughened(model, start, size * rng.random(start.shape)) for _ in range(2)]
        try:
            results = [blaming(model, model.columns, t, dt, state, batch).copy() for state in states]
        except Exception as error:
            if size == 0 or (isinstance(error, TdbCurError) and not isinstance(error, SolveError)):
                raise
            continue
        if np.isfinite(results).all():
            break
    for result in results:
        model.require_finite(result, batch, t + dt)
    unchanged = size > 0 and np.array_equal(results[0], states[0])
    if (
        unchanged
        and model.call(model.column_hook, t, batch, dt=dt, state=states[0].copy(), columns=batch.columns) is None
    ):
        raise HookError("step_columns returned None and left `state` as it was. Return the new state.")
    return Call(t, dt, batch, states[0], results[0]), states[1]


def unrepeatable(model: Caller, t: float, dt: float, state: Array, batch: Batch, between: Callable[[], Any]) -> bool:
    """Whether two calls differ, each after a call of `between`. They are not timed, and a failure is passed over."""
    results = []
    for _ in range(2):
        between()
        try:
            result = model.call(model.column_hook, t, batch, dt=dt, state=(own := state.copy()), columns=batch.columns)
            results.append(np.nan_to_num(np.array(own if result is None else result, model.dtype).reshape(state.shape)))
        except Exception:
            return False
    allowed = allowance(model, Call(t, dt, batch, state, results[0]))
    looser = np.finfo(model.dtype).eps ** (REPEATABLE_POWER - model.agreement_power)
    return bool(differing(results[0], results[1], looser * (allowed + 1e-3 * allowed.max())).size)


def _require_repeatable(model: Caller, call: Call, allowed: Array) -> None:
    again = model.columns(call.t, call.dt, call.state.copy(), call.batch)
    if differing(again, call.result, allowed).size:
        raise HookError(
            f"{model.column_hook} is not repeatable: the same call at t = {call.t:.10g} gave two results. "
            "Put random numbers in the samples, and anything carried from call to call in the state."
        )


def _require_independent(model: Caller, call: Call, allowed: Array) -> float:
    """The result is the least time that one sample took."""
    seconds = []
    for position in reversed(range(len(call.batch.columns))):
        alone = _alone(model, call, position)
        before = model.meter.watch.seconds
        got = model.columns(call.t, call.dt, alone.state.copy(), alone.batch)
        seconds.append(model.meter.watch.seconds - before)
        if differing(got, alone.result, allowed).size:
            raise HookError(
                f"Samples are not independent: {model.column_hook} gives sample {alone.batch.columns[0]} one "
                f"result alone and another beside others, at t = {call.t:.10g}. Compute each column from "
                "its own state and parameters only; look for a sum, a maximum or a roll without axis=0."
            )
    return min(seconds)


def _require_covered(model: Caller, call: Call, other: Array, patch: Patch, allowed: Array) -> None:
    """Changing the state outside the support must leave the rows as they were."""

    def moved_by(changed: Index) -> Index:
        state = call.state.copy()
        state[changed] = other[changed]
        got = model.columns(call.t, call.dt, state, call.batch)[patch.rows]
        return patch.rows[differing(got, call.result[patch.rows], allowed[patch.rows])]

    suspects = np.delete(np.arange(model.size), patch.support)
    moved = moved_by(suspects)
    if not moved.size:
        return
    while len(suspects) > 1:
        first, second = np.array_split(suspects, 2)
        suspects = first if moved[0] in moved_by(first) else second
    reader, read = (model.layout.describe(int(row)) for row in (moved[0], suspects[0]))
    raise narrow_adjacency(model, f"{reader} depends on {read}, and cannot be computed", call.t)


def _require_same_when_filled(model: Caller, call: Call, patch: Patch, allowed: Array) -> None:
    if not model.folds_fill:
        return
    count = len(call.batch.columns)
    turn = np.eye(count, dtype=model.dtype)[::-1].copy()  # exact, and shows a hook that ignores it
    got = model.filled_rows(call.t, call.dt, call.state[patch.support] @ turn, turn, call.batch, patch, 0)
    if (bad := differing(got, call.result[patch.rows], allowed[patch.rows])).size:
        raise HookError(
            f"filled_rows and {model.column_hook} disagree at t = {call.t:.10g}, in "
            f"{model.layout.describe(int(patch.rows[bad[0]]))}. Make it {model.row_hook} of fill @ values."
        )


def _alone(model: Caller, call: Call, position: int) -> Call:
    batch = model.samples.batch(call.batch.columns[[position]])
    return replace(call, batch=batch, state=call.state[:, [position]], result=call.result[:, [position]])


def row_groups(model: Caller, thorough: bool, rng: np.random.Generator) -> list[Index]:
    """Groups sparse enough that one row's support seldom hides what another's lacks."""
    firsts = np.array([rows.start for rows in model.layout.slices])
    lasts = np.array([rows.stop - 1 for rows in model.layout.slices])
    groups = np.array_split(rng.permutation(model.size), min(model.size, ROW_GROUPS))
    if not thorough:
        groups = [group[:ROW_GROUPS] for group in groups[:3]]
    return [firsts, lasts, *groups]
