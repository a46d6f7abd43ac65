"""What the command prints about a solution."""

import numpy as np

from tdbcur_wrap.base.arrays import Array, Index
from tdbcur_wrap.errors import InputError
from tdbcur_wrap.results.lowrank import ALL, BLOCK_VALUES, LowRank, fields_of
from tdbcur_wrap.results.record import Stats
from tdbcur_wrap.results.sobol import Sobol
from tdbcur_wrap.results.solution import Solution

MOST_TABLES = 20


def summary(solution: Solution) -> dict[str, str]:
    stats, tol, estimate = solution.stats, solution.settings.get("tol"), solution.error_estimates.max()
    of_spread, over_spread = (
        solution.settings.get("relative_to") == "spread",
        f"{solution.errors_over_spread.max():.2e}",
    )
    size, count = solution.final._layout.size, solution.final._count
    done = (
        f"{stats.fine_runs:,} fine and {stats.coarse_runs:,} coarse runs"
        if stats.fine_runs
        else f"{stats.steps:,} steps"
    )
    return {
        "ensemble": f"{size:,} unknowns x {count:,} samples, {done} to t = {solution.t[-1]:g}",
        "method": "every sample in full" if stats.method == "full" else stats.method,
        **({"choice": choice} if (choice := solution.settings.get("choice")) else {}),
        **({"skipped": f"{len(solution.failed):,} samples, whose runs failed"} if len(solution.failed) else {}),
        **({"design": f"Saltelli's, in blocks of {len(design.a):,}"} if (design := solution._design) else {}),
        "rank": f"{solution.ranks[-1]} at the end, {stats.max_rank} at most",
        "estimated error": ("none: no witnesses" if np.isnan(estimate) else f"{estimate:.2e}")
        + (f" (tol {tol:g})" if tol and not of_spread else ""),
        **({"over the spread": over_spread + (f" (tol {tol:g})" if of_spread else "")} if estimate > 0 else {}),
        **observed(solution),
        **sampling(solution),
        "time": f"{stats.seconds:.2f} s",
        **cost(stats),
        "work saved": f"{stats.work_saved:.1f} times fewer solver entries than running every sample",
    }


def observed(solution: Solution) -> dict[str, str]:
    if not (seen := solution._observed):
        return {}
    errors = solution.observation_errors
    worst = f"; the worst, {seen.names[errors.argmax()]}, has an estimated error of {errors.max():.2e}"
    return {"observations": f"{len(seen.names):,} series at {len(seen.times):,} times" + worst * bool(errors.max() > 0)}


def sampling(solution: Solution) -> dict[str, str]:
    """At the last time, against the solution's own error there."""
    try:
        error, own = solution.sampling_error(), solution.error_estimates[-1]
    except InputError:  # a sparse grid has none, and one sample does not show it
        return {}
    lines = {"sampling error": f"{error.mean:.2e} in the mean, {error.std:.2e} in the standard deviation"}
    if max(error) > 0 and own > 0:
        better, worse = ("more samples", "a tighter tol")[:: 1 if max(error) > own else -1]
        lines[""] = f"if the samples are random draws, {better} would help more than {worse}"
    return lines


def sensitivities(sobol: Sobol, quantity: str | None, state: LowRank) -> str:
    """A table for each value of a quantity. For the state, one for each field, of its cells' indices by variance."""
    tables = []
    for field, example in fields_of(sobol.total[sobol.groups[0][0]]).items():
        if quantity is None:
            spread = np.nan_to_num(fields_of(state.std())[field]).astype(float) * ~np.isnan(example)
            title = f"{field or 'The state'}, averaged over its cells by their variance"
            views = {title: (spread / (spread.max() or 1)) ** 2}
        elif (size := np.size(example)) > MOST_TABLES:
            raise InputError(f"{quantity} gives {size:,} values. Print up to {MOST_TABLES}, or use tdbcur plot.")
        else:
            title, picks = " ".join(filter(None, [quantity, field])), np.eye(size) * ~np.isnan(example).ravel()
            views = {title + (f"[{i}]" if np.ndim(example) else ""): each for i, each in enumerate(picks)}
        tables += [_indices(sobol, field, title, weights.ravel()) for title, weights in views.items()]
    return "\n\n".join(tables)


def series_sensitivities(solution: Solution, t: float | None) -> str:
    """A table for each observed series, at the time t or the last."""
    names, t = solution._series.names, solution.observation_times[-1] if t is None else t
    sobol = solution.sobol("observations", t)
    picks = np.diag(~np.isnan(sobol.total[sobol.groups[0][0]])) * 1.0
    return "\n\n".join(
        _indices(sobol, None, f"{name} at t = {t:g}", own) for name, own in zip(names, picks, strict=True)
    )


def _indices(sobol: Sobol, field: str | None, title: str, weights: Array) -> str:
    if not weights.any():
        return f"{title}: it varies by no more than the solution's error"
    width = max(len(", ".join(group)) for group in [*sobol.groups, ("parameter",)])
    lines = [f"{title}, with 95% intervals", f"{'parameter':<{width}}  {'first order':>14}  {'total':>14}"]
    for group in sobol.groups:
        ends = *sobol.first_interval[group[0]], *sobol.total_interval[group[0]]
        pairs = np.reshape([np.nan_to_num(fields_of(end)[field]).ravel() @ weights for end in ends], (2, 2))
        cells = (f"{(low + high) / 2:6.3f} ± {(high - low) / 2:5.3f}" for low, high in pairs / weights.sum())
        lines.append("  ".join([f"{', '.join(group):<{width}}", *cells]))
    return "\n".join(lines)


def cost(stats: Stats) -> dict[str, str]:
    if np.isnan(stats.plain_runs):
        return {}
    one = stats.seconds / stats.plain_runs
    return {
        "plain runs": f"{stats.plain_runs:,.1f}, each the solver's own {one:.3g} s for one sample",
        "speed-up": f"{stats.speedup:,.2f} times, against plain runs of the samples one at a time",
    }


def spot_check(solution: Solution, samples: Index, full: Solution) -> dict[str, str]:
    """`full` has just `samples`."""
    error = max(true_error(solution.at(t), full.at(t), samples) for t in solution.t)
    return {"true error": f"{error:.2e} on {len(samples)} samples run in full"} | series_error(solution, full, samples)


def series_error(solution: Solution, full: Solution, samples: Index | slice = ALL) -> dict[str, str]:
    """With `dt="auto"` the two have other steps, and are not compared."""
    if not solution._observed or not np.array_equal(solution.observation_times, full.observation_times):
        return {}
    exact = full.observations
    gaps = np.array([solution.observations[:, i, samples] - exact[:, i] for i in range(exact.shape[1])])
    errors, norms = np.nansum(abs(gaps) ** 2, axis=(1, 2)), np.nansum(abs(exact) ** 2, axis=(0, 2))
    return {"worst series": f"{np.sqrt(errors / np.where(norms > 0, norms, 1)).max():.2e}, relative to its norm"}


def comparison(solution: Solution, full: Solution) -> dict[str, str]:
    error = max(true_error(solution.at(t), full.at(t)) for t in solution.t)
    return {
        "true error": f"{error:.2e}",
        **series_error(solution, full),
        "full model": f"{full.stats.seconds:.2f} s, {full.stats.seconds / solution.stats.seconds:.2f} times as long",
    }


def true_error(state: LowRank, full: LowRank, samples: Index | None = None) -> float:
    """The relative Frobenius error of the worst field, over all the samples or those that `full` has."""
    layout = full._layout
    errors, norms = np.zeros((2, len(layout.slices)))
    width, shares = max(1, BLOCK_VALUES // layout.size), state._shares(None)[ALL if samples is None else samples]
    counts = np.sqrt(np.abs(shares)) * ~np.isin(np.arange(full._count), full._failed)
    for start in range(0, full._count, width):
        block = slice(start, start + width)
        exact, rebuilt = full._block(ALL, block), state._block(ALL, block if samples is None else samples[block])
        exact, rebuilt = exact * counts[block], rebuilt * counts[block]
        errors = np.hypot(errors, np.hypot.reduce(layout.norms(rebuilt - exact), axis=1))
        norms = np.hypot(norms, np.hypot.reduce(layout.norms(exact), axis=1))
    return float((errors / np.where(norms > 0, norms, 1)).max())


def show(lines: dict[str, str]) -> None:
    for label, text in lines.items():
        print(f"{label:<16} {text}", flush=True)
