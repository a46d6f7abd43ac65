"""What is asked of a solver before an implicit run: its Jacobian's pattern, and that its residual fits its step."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from tdbcur_wrap.arguments.clock import Clock
from tdbcur_wrap.base.arrays import Array
from tdbcur_wrap.errors import HookError, TdbCurError
from tdbcur_wrap.linalg.sparsity import Function, Sparsity, find_sparsity
from tdbcur_wrap.models.caller import Caller
from tdbcur_wrap.models.checks.agreement import AGREEMENT_POWER, AUDIT_SLACK, differing, narrow_adjacency
from tdbcur_wrap.models.checks.hooks import (
    THOROUGH_SAMPLES,
    THOROUGH_TIMES,
    rough_call,
    roughened,
    row_groups,
    some_samples,
)
from tdbcur_wrap.models.initial import Initial
from tdbcur_wrap.models.jacobians import WholeJacobians, of_one
from tdbcur_wrap.sampling.samples import Batch

# The root of the residual may miss the step's result by these shares of its change and of its size. That leaves room
# for a solver that stops its iteration at 1e-5.
OF_CHANGE, OF_SIZE = 1e-3, 3e-5


def sparsity_of(model: Caller, whole: Callable[..., Array], initial: Initial, clock: Clock) -> Sparsity:
    """Found at the first step and the last, for two samples, on states far from y0, where fewer terms are zero.

    `whole(t, dt, sample, state, x)` is the function of each column of x, in the step from `state` (n,).
    """
    rng = np.random.default_rng(0)

    def trials() -> Iterator[tuple[Function, Array, Array]]:
        for t, dt in (2 * (clock.spread(2) or [(clock.start, clock.sizes[0])]))[:2]:
            batch = some_samples(model, 1, rng)
            start = initial.columns(batch.columns)
            function = partial(whole, t, dt, batch.columns[0], start[:, 0])
            pair = roughened(model, start, 0.5 * rng.random((len(start), 2)))
            if not _accepts(function, pair):
                call, other = rough_call(model, t, dt, batch, start, rng)
                pair = np.hstack([call.state, other])
            yield function, pair[:, 0], pair[:, 1]

    with np.errstate(all="ignore"):
        return find_sparsity(trials())


def _accepts(function: Function, x: Array) -> bool:
    try:
        return bool(np.isfinite(function(x.copy())).all())
    except TdbCurError:
        raise
    except Exception:
        return False


def check_residual(model: Caller, initial: Initial, clock: Clock, *, thorough: bool) -> None:
    """Raise unless `residual_rows` vanishes at what `step_columns` gives, and reads only what `adjacency` lists."""
    rng = np.random.default_rng(0)
    batch = some_samples(model, THOROUGH_SAMPLES if thorough else 2, rng)
    with np.errstate(all="ignore"):
        for t, dt in clock.spread(THOROUGH_TIMES if thorough else 1):
            call, other = rough_call(model, t, dt, batch, initial.columns(batch.columns), rng)
            _require_same_on_rows(model, t, dt, call.result + (other - call.state), call.state, batch, thorough, rng)
            _require_root(model, t, dt, call.result, call.state, batch)


def _require_root(model: Caller, t: float, dt: float, new: Array, state: Array, batch: Batch) -> None:
    """Rows may have any scale, so the residual is judged by the Newton correction that it asks for."""

    def residual(x: Array, which: Array) -> Array:
        own = model.samples.batch(batch.columns[which])
        return model.residual(t, dt, x, state.take(which, axis=1), own, model.everything).copy()

    everyone, layout = np.arange(new.shape[1]), model.layout
    jacobians = WholeJacobians(layout, model.sparsity, len(everyone))
    jacobians.renew(residual, new, everyone)
    gaps = np.abs(jacobians.solve(residual(new.copy(), everyone), everyone))
    of_size = max(OF_SIZE, float(np.finfo(new.dtype).eps) ** 0.5)
    allowed = layout.spread(
        OF_CHANGE * layout.peaks(new - state) + of_size * layout.peaks(new) + np.finfo(new.dtype).tiny
    )
    if (gaps <= allowed).all():
        return
    column = int(np.argmax(np.nan_to_num(gaps / allowed, nan=np.inf).max(axis=0)))
    about = f"residual_rows and step_columns disagree at t = {t:.10g}: for sample {batch.columns[column]}"
    if np.isnan(gaps[:, column]).any():
        raise HookError(f"{about} the residual is NaN, or does not determine `new`. Give one equation for each row.")
    worst = int(np.argmax(np.abs(of_one(residual, column, new[:, [column]].copy()))))
    raise HookError(
        f"{about} the step's result is {gaps[:, column].max():.3g} from the residual's root, and the residual is "
        f"largest in {layout.describe(worst)}. Make it vanish at that result, boundaries included, and let any "
        "iteration in the step converge."
    )


def _require_same_on_rows(
    model: Caller, t: float, dt: float, new: Array, state: Array, batch: Batch, thorough: bool, rng: np.random.Generator
) -> None:
    """`new` is off the root, so that the rows have something to show."""
    whole = model.residual(t, dt, new.copy(), state.copy(), batch, model.everything).copy()
    halved = model.residual(
        t, dt, new * (1 - 0.1 * rng.random(new.shape)).astype(new.real.dtype), state.copy(), batch, model.everything
    )
    sizes = np.nan_to_num(np.abs([whole, 10 * (halved - whole)])).max(axis=(0, 2))[:, None]
    allowed = AUDIT_SLACK * np.finfo(new.dtype).eps ** AGREEMENT_POWER * sizes + np.finfo(new.dtype).tiny
    last = model.samples.batch(batch.columns[-1:])
    alone = model.residual(t, dt, new[:, -1:].copy(), state[:, -1:].copy(), last, model.everything)
    if np.isfinite(whole).all() and differing(alone, whole[:, -1:], allowed).size:
        raise HookError(
            f"Samples are not independent: residual_rows gives sample {last.columns[0]} one result alone and another "
            f"beside others, at t = {t:.10g}. Compute each column from its own state and parameters only."
        )
    for group in row_groups(model, thorough, rng) if np.isfinite(whole).all() else []:
        patch = model.patch(group, [(t, dt)], None, batch)
        try:
            got = model.residual(t, dt, new[patch.support], state[patch.support], batch, patch)
        except (IndexError, KeyError) as error:
            raise narrow_adjacency(model, f"residual_rows raised {error!r}", t) from error
        if (bad := differing(got, whole[patch.rows], allowed[patch.rows])).size:
            raise narrow_adjacency(
                model, f"residual_rows gets {model.layout.describe(int(patch.rows[bad[0]]))} wrong", t
            )
