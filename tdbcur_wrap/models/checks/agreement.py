"""Compare the row hook with the column hook on one call, and find the cause when they differ."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import HookError
from tdbcur_wrap.models.caller import Caller, Patch, make_patch
from tdbcur_wrap.sampling.samples import Batch

AGREEMENT_POWER = Caller.agreement_power
# In the middle of a run a field may be pure cancellation, so it is judged by the largest field, and this
# much more loosely.
AUDIT_SLACK = 16


@dataclass(frozen=True, eq=False)
class Call:
    """One call of the column hook: `state` (n, k) gave `result` (n, k)."""

    t: float
    dt: float
    batch: Batch
    state: Array
    result: Array
    short_cut: bool = False  # whether it came from `rebuilt_columns` instead


def allowance(model: Caller, call: Call) -> Array:
    """(n, 1): the difference from `call.result` that round-off explains, field by field."""
    per_call = call.dt if model.gives_slopes else 1.0
    sizes = np.maximum(model.layout.peaks(call.result), model.layout.peaks(call.state) / per_call)
    precision = np.finfo(model.dtype)
    return model.layout.spread(sizes * precision.eps**model.agreement_power + precision.tiny)


def differing(first: Array, second: Array, allowed: Array) -> Index:
    """The rows in which two results differ by more than `allowed`, or either is NaN."""
    return np.flatnonzero(~(np.abs(first - second) <= allowed).all(axis=1))


def audit(model: Caller, call: Call, patch: Patch, *, filled: bool = False) -> None:
    """Check, during a run, that the rows about to be used reproduce `call`. `filled` ones may use `filled_rows`."""
    allowed = AUDIT_SLACK * allowance(model, call).max()
    if filled and model.folds_fill:
        with suppress(IndexError, KeyError):  # the row hook's own test explains these
            got = model.rows_as_filled(call.t, call.dt, call.state[patch.support], call.batch, patch, -1)
            if not differing(got, call.result[patch.rows], allowed).size:
                return
    require_same_rows(model, call, patch, np.broadcast_to(allowed, (model.size, 1)))


def require_same_rows(model: Caller, call: Call, patch: Patch, allowed: Array) -> None:
    """`call` is the last that `patch` was made for."""
    expected = call.result[patch.rows]
    try:
        got = model.rows(call.t, call.dt, call.state[patch.support], call.batch, patch, -1).copy()
    except (IndexError, KeyError) as error:
        if _agrees_given_everything(model, call, patch, allowed):
            raise narrow_adjacency(model, f"{model.row_hook} raised {error!r}", call.t) from error
        raise
    bad = differing(got, expected, allowed[patch.rows])
    if not bad.size:
        return
    row = model.layout.describe(int(patch.rows[bad[0]]))
    if _agrees_given_everything(model, call, patch, allowed):
        raise narrow_adjacency(model, f"{model.row_hook} gets {row} wrong", call.t)
    column = np.argmax(np.abs(got[bad[0]] - expected[bad[0]]))
    raise HookError(
        f"{model.row_hook} and {model.column_hook} disagree at t = {call.t:.10g}: for {row} of sample "
        f"{call.batch.columns[column]} they give {got[bad[0], column]} and {expected[bad[0], column]}. "
        f"Make {model.row_hook} compute the same formula, boundaries included, and see that adjacency "
        "lists all that it reads. Its `state` holds the rows in `support`, not the whole grid."
    )


def narrow_adjacency(model: Caller, evidence: str, t: float) -> HookError:
    stages = " A step of several stages reads one stencil further for each." if model.row_hook == "step_rows" else ""
    return HookError(
        f"adjacency is too narrow: at t = {t:.10g}, {evidence} unless rows that it leaves out are supplied. "
        f"Return every row that one call of {model.row_hook} reads.{stages}"
    )


def _agrees_given_everything(model: Caller, call: Call, patch: Patch, allowed: Array) -> bool:
    whole = replace(make_patch(patch.rows, np.arange(model.size)), guidance=patch.guidance)
    try:
        got = model.rows(call.t, call.dt, call.state.copy(), call.batch, whole, -1)
    except Exception:  # a hook need not accept more support than it asked for
        return False
    return not differing(got, call.result[patch.rows], allowed[patch.rows]).size
