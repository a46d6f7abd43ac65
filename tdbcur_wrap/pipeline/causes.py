"""Say why windows were given up, from some samples that are run in full. A run of every sample then reuses them."""

import numpy as np

from tdbcur_wrap.arguments.error_norm import ErrorNorm, of_columns
from tdbcur_wrap.base.arrays import TINY, Array, Index
from tdbcur_wrap.errors import NoLowRank
from tdbcur_wrap.history import History
from tdbcur_wrap.linalg.factors import rank_for
from tdbcur_wrap.stepping.setup import Setup

# The columns that are looked at: so many for each mode that the run had reached, within these limits.
PER_MODE, LEAST_COLUMNS, MOST_COLUMNS, MOST_BYTES = 1.5, 48, 128, 2**28
# Those that are held out to test the others, and the times at which that is done.
HELD_OUT, TIMES = 8, 4
# Sound rows need no more than so many times the rank of the columns, and so many modes besides.
USUAL_EXCESS, SPARE = 2.5, 10
# In machine epsilons, the round-off that a long run may gather.
NEAR_ROUND_OFF = 1000


def strictness(setup: Setup, norm: ErrorNorm, reached: History | None) -> float:
    """The least that the `norm` has had so far, or will have at a kept time."""
    layout, dtype = setup.model.layout, setup.model.dtype
    samples = _shuffled(setup)[-HELD_OUT:]  # `cause` takes the first, and would run these again for its own times
    times = setup.times[np.unique(np.linspace(0, len(setup.times) - 1, 2 * TIMES).astype(int))].tolist()
    found = [norm.strictness(*of_columns(layout, setup.runs.at(samples, t)), dtype).min() for t in times]
    return float(min(found + [point.strictness for point in (reached.points if reached else ())]))


def cause(setup: Setup, tol: float, norm: ErrorNorm, exhausted: NoLowRank, t: float) -> tuple[str, bool]:
    """The message, and whether it puts the fault in the rows."""
    model, at = setup.model, f"after t = {t:.6g}"
    if tol < NEAR_ROUND_OFF * np.finfo(model.dtype).eps:
        return (
            f"tol = {tol:g} is out of reach {at}. Round-off is the likely cause, as it is near the state's precision."
        ), False
    if (loosest := getattr(setup.solver, "_loosest_solve", None)) and loosest[1] > tol / 100:
        return (
            f"tol = {tol:g} is out of reach {at}. The likely cause is that {loosest[0]} stops at rtol = "
            f"{loosest[1]:g}, which leaves noise in every sample. Give it an rtol of {tol / 1000:.0e} or less."
        ), False
    count = int(np.clip(PER_MODE * exhausted.rank, LEAST_COLUMNS, MOST_COLUMNS))
    count = min(count, max(MOST_BYTES // (model.size * model.dtype.itemsize), 2 * HELD_OUT), model.samples.count)
    when, distance, rank = _hardest_time(setup, _shuffled(setup)[:count], t, tol, norm)
    needs = f"It needs rank {min(max(exhausted.rank, rank), setup.full_rank)} or more {at}."
    if distance > tol and count > HELD_OUT:
        return (
            f"The ensemble has no low rank: at t = {when:.6g}, {count - HELD_OUT} samples leave others {distance:.1e} "
            f"from their span, against tol = {tol:g}. {needs}"
        ), False
    if 2 * rank > setup.full_rank:  # enough samples span every unknown, and then leave no distance
        return f"The ensemble has no low rank: {count} samples have rank {rank} at tol = {tol:g}. {needs}", False
    shown = f"The samples have a rank of about {rank} at tol = {tol:g}, but "
    if exhausted.unstable or exhausted.rank > USUAL_EXCESS * rank + SPARE:
        poor = f"the rows are unstable or inaccurate {at}, even at rank {exhausted.rank}."
        return f"{shown}{poor} {model.causes_of_poor_rows}", True
    return (
        f"{shown}with {model.size:,} unknowns and {model.samples.count:,} samples, rows at rank {exhausted.rank} would "
        "take too much work or memory to gain."
    ), False


def _shuffled(setup: Setup) -> Index:
    return np.random.default_rng(0).permutation(setup.model.samples.count)


def _hardest_time(setup: Setup, samples: Index, t: float, tol: float, norm: ErrorNorm) -> tuple[float, float, int]:
    """From t on: when the held-out samples are furthest from the rest, that distance, and the highest rank.

    The first time at which they are beyond `tol` settles it, so the samples are run no further.
    """
    clock, found, held = setup.clock, [], list(setup.runs.states)
    left = clock.position(clock.kept[-1]) - clock.position(t)
    for steps in np.unique(np.linspace(0, left, TIMES).astype(int)).tolist():
        when = clock.after(t, steps) if steps else t
        values = _in_norm(setup, setup.runs.at(samples, when), norm)
        setup.runs.keep_only([*held, when])  # the validation samples and suspects go on from those held
        R = np.asarray(np.linalg.qr(values, mode="r"))
        distance = np.linalg.norm(R[len(samples) - HELD_OUT :, -HELD_OUT:]) * np.sqrt(len(samples) / HELD_OUT)
        S = np.linalg.svdvals(R)
        found.append((float(distance), when, rank_for(S, tol / (np.hypot.reduce(S) or 1))))
        if distance > tol:
            break
    distance, when, _ = max(found)
    return when, distance, max(1, *(rank for *_, rank in found))


def _in_norm(setup: Setup, columns: Array, norm: ErrorNorm) -> Array:
    """With each field over what its error is relative to."""
    norms, spreads = of_columns(layout := setup.model.layout, columns)
    return columns / layout.spread(np.maximum(norms * norm.strictness(norms, spreads, columns.dtype), TINY))
