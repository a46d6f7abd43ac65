"""One solution from those of several ensembles."""

from collections.abc import Iterable
from dataclasses import fields, replace

import numpy as np
import scipy.linalg

from tdbcur_wrap.arguments.layout import Layout
from tdbcur_wrap.base.arrays import NO_INDICES, Array
from tdbcur_wrap.base.memory import require_memory
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.linalg.factors import from_product
from tdbcur_wrap.results.lowrank import FullRank, LowRank, shaped
from tdbcur_wrap.results.observations import Observations
from tdbcur_wrap.results.record import Course, Stats
from tdbcur_wrap.results.solution import Solution
from tdbcur_wrap.sampling.samples import require_same_parameters


def join(solutions: Iterable[Solution]) -> Solution:
    """One `Solution` of all the samples of several, in their order. No sample's values change.

    Its error estimates are the greatest of theirs, and its `stats` add up their work. Weights are kept as they were
    given, so those of different solutions must be on one scale.

    Parameters
    ----------
    solutions : list of Solution
        Of one problem, with the same kept times and the same `observe`.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If they differ in their times, fields, parameters or observations, or only some have weights.

    Examples
    --------
    >>> import tdbcur_wrap as tw, tdbcur_adapters
    >>> solver = tdbcur_adapters.Sealed(lambda p, times: p["a"] * times[:, None] * [1, 2])
    >>> tw.join([tw.solve_full(solver, (0, 1), None, {"a": a}) for a in ([1.0, 2.0], [6.0])]).final.mean()
    array([3., 6.])
    """
    parts = list(solutions) if isinstance(solutions, Iterable) else []
    if not parts or not all(isinstance(each, Solution) for each in parts):
        raise InputError("join takes a list of solutions. Call it as tw.join([first, second]).")
    first = parts[0]
    for i, other in enumerate(parts):
        _require_alike(first, other, i)
    starts = np.cumsum([0, *(each.final._count for each in parts)])
    states = [_state(list(each)) for each in zip(*(part._states for part in parts), strict=True)]
    errors, over_spread = (
        np.max([getattr(each, name) for each in parts], axis=0) for name in ("error_estimates", "errors_over_spread")
    )
    columns = [
        np.concatenate([each._course.columns[i] + start for each, start in zip(parts, starts, strict=False)])
        for i in range(len(first.t))
    ]
    spectra = [np.empty(0) if isinstance(state, FullRank) else state.S for state in states]
    return Solution(
        first.t,
        errors,
        _stats([each.stats for each in parts], states, int(starts[-1])),
        {name: np.concatenate([each.samples[name] for each in parts]) for name in first.samples},
        _settings(parts),
        states,
        Course(first.t, spectra, errors, [NO_INDICES] * len(first.t), columns),
        None if first.weights is None else np.concatenate([np.asarray(each.weights) for each in parts]),
        np.concatenate([each.failed + start for each, start in zip(parts, starts, strict=False)]),
        over_spread,
        _observations([each._series for each in parts]) if first._observed else None,
    )


def _require_alike(first: Solution, other: Solution, i: int) -> None:
    require_same_parameters(
        other.samples, first.samples, f"The samples of solution {i}", "solution 0's", "leave it out"
    )
    ours, theirs = first._observed, other._observed
    observed = ours and theirs and ours.source == theirs.source and np.array_equal(ours.times, theirs.times)
    for what, same in {
        "kept times": np.array_equal(first.t, other.t),
        "shapes or fields of the state": [*first.final._layout.shapes.items()] == [*other.final._layout.shapes.items()],
        "observations or their times": observed or not (ours or theirs),
        "weights, which only one has": (first.weights is None) == (other.weights is None),
    }.items():
        if not same:
            raise InputError(f"Solutions 0 and {i} differ in the {what}. Join only solutions of one problem.")


def _state(parts: list[LowRank]) -> LowRank:
    """A cell has no data if it has none in any of the `parts`."""
    layout: Layout = parts[0]._layout
    for part in parts[1:]:
        ours, theirs = layout.marks_by_row[:, 0], part._layout.marks_by_row[:, 0]
        flags = (layout.unused_flags | part._layout.unused_flags)[:, 0]
        layout = layout.without(flags, np.where(ours == theirs, ours, np.nan))
    used = ~layout.unused_flags
    if len(full := [each._values for each in parts if isinstance(each, FullRank)]) == len(parts):
        require_memory(sum(each.nbytes for each in full), "Joining these solutions", "Join fewer.")
        values = np.hstack(full)
        values *= used
        return FullRank(values, layout)
    left: Array = np.hstack([each.U * each.S for each in parts]) * used
    joined = from_product(left, scipy.linalg.block_diag(*(each.Y for each in parts)), layout.scale(left))
    return shaped(*joined.truncated(max(joined.numerical_rank, 1)).unscaled(), layout)


def _observations(parts: list[Observations]) -> Observations:
    require_memory(sum(each.values.nbytes for each in parts), "Joining these observations", "Join fewer solutions.")
    values, errors = np.concatenate([each.values for each in parts], axis=2), [each.errors for each in parts]
    return replace(parts[0], values=values, errors=np.max(errors, axis=0))


def _stats(parts: list[Stats], states: list[LowRank], count: int) -> Stats:
    own = ("method", "steps", "max_rank", "speedup")
    sums = {
        each.name: sum(getattr(part, each.name) for part in parts) for each in fields(Stats) if each.name not in own
    }
    return Stats(
        method=next((each.method for each in parts if each.method != "full"), "full"),
        steps=max(each.steps for each in parts),
        max_rank=max(state.rank for state in states),
        speedup=count / sums["plain_runs"],
        **sums,
    )


def _settings(parts: list[Solution]) -> dict[str, object]:
    """Those on which all agree, but for solutions that ran every sample."""
    first, *others = [each.settings for each in parts if each.stats.method != "full"] or [parts[0].settings]
    return {name: value for name, value in first.items() if all(each.get(name) == value for each in others)}
