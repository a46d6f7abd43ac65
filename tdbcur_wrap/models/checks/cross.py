"""Test the hooks of a solver whose samples interact."""

import numpy as np

from tdbcur_wrap.arguments.clock import Step
from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.errors import HookError
from tdbcur_wrap.models.caller import Caller
from tdbcur_wrap.models.checks.agreement import AUDIT_SLACK, Call, allowance, differing
from tdbcur_wrap.models.checks.hooks import roughened
from tdbcur_wrap.models.initial import Initial

ROUGHNESS = 1e-2
# Rows and columns tried at once by the cheap test.
SOME = 8
# The n × s arrays that the thorough test holds at its peak.
COPIES = 12


def check_cross(model: Caller, initial: Initial, steps: list[Step], *, thorough: bool) -> None:
    """`rhs_cross` agrees with itself on some rows and columns, and if `thorough` with `rhs_columns` on all."""
    size, count, rng = model.size, model.samples.count, np.random.default_rng(0)
    if thorough:
        what = f"Checking {size:,} × {count:,} values of samples that interact"
        require_memory(COPIES * size * count * model.dtype.itemsize, what, "Check a smaller problem.")
    for t, dt in steps:
        rows, columns = (np.sort(rng.choice(n, min(n, SOME), replace=False)) for n in (size, count))
        U, S, Y = rough_factors(model, initial.columns(columns[:3]), rng)
        on_rows, on_columns = model.cross(t, U, S, Y, rows, columns)
        call = Call(t, dt, model.samples.batch(columns), (U * S) @ Y[columns].T, on_columns)
        model.require_finite(on_columns, call.batch, t)
        audit_cross(model, call, rows, on_rows)
        if thorough:
            everyone, state = model.samples.batch(slice(None)), (U * S) @ Y.T
            whole = Call(t, dt, everyone, state, model.columns(t, dt, state.copy(), everyone).copy())
            allowed = AUDIT_SLACK * allowance(model, whole)
            for part in model.cross(t, U, S, Y, np.arange(size), everyone.columns):
                if (bad := differing(part, whole.result, allowed)).size:
                    raise HookError(
                        f"rhs_cross and rhs_columns disagree at t = {t:.10g}, in {model.layout.describe(int(bad[0]))}. "
                        "Make them compute the same formula, from their arguments alone."
                    )


def rough_factors(model: Caller, start: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """U, S and Y of an ensemble whose samples are random blends of `start` (n, k), roughened."""
    U = roughened(model, start, ROUGHNESS * rng.random(start.shape))
    Y = rng.dirichlet(np.ones(start.shape[1]), model.samples.count)
    return U, np.ones(start.shape[1], np.finfo(model.dtype).dtype), Y.astype(model.dtype)


def audit_cross(model: Caller, call: Call, rows: Index, on_rows: Array) -> None:
    """The slope `on_rows` must equal that on the columns of `call`, where they cross."""
    allowed = AUDIT_SLACK * allowance(model, call).max()
    if (bad := differing(on_rows[:, call.batch.columns], call.result[rows], allowed)).size:
        raise HookError(
            f"The two results of rhs_cross disagree at t = {call.t:.10g}, where row {rows[bad[0]]} "
            "crosses the columns. Make both from the same formula, each in the order of its indices."
        )
