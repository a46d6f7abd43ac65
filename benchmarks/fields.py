"""Explicit solvers with a random field, at tol = 1e-3, in plain runs: the call's CPU time over that of one sample.

The plain loop makes its field once. It is timed on some samples before and after the call, which give the error too.
"""

import sys
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
from running import apart, peak_gb, run_named
from threadpoolctl import threadpool_limits

import tdbcur_wrap as tw
from problems import random_fields
from tdbcur_adapters import Traced

TOL, TIMED = 1e-3, 16


def by_field(state: Any) -> list[Any]:
    return [state[name] for name in sorted(state)] if isinstance(state, dict) else [state]


def measure(name: str, count: int, most: float, timed: int = TIMED, **size: Any) -> list[bool]:
    step, y0, samples, dt, steps = problem = getattr(random_fields, name)(count, **size)
    clock = [time.process_time()]
    exact = [random_fields.plain_run(problem, j) for j in range(timed)]
    clock.append(time.process_time())
    with warnings.catch_warnings(action="always", record=True) as said:
        solution = tw.solve(Traced(step=step), (0, dt * steps), y0, samples, dt=dt, tol=TOL, progress=False)
    clock.append(time.process_time())
    exact += [random_fields.plain_run(problem, j) for j in range(timed, 2 * timed)]
    before, ours, after = np.diff([*clock, time.process_time()])
    pairs = zip(
        *(zip(by_field(solution.final.sample(j)), by_field(u), strict=True) for j, u in enumerate(exact)), strict=True
    )
    error = max(np.linalg.norm([a - b for a, b in each]) / np.linalg.norm([b for _, b in each]) for each in pairs)
    one, stats = (before + after) / (2 * timed), solution.stats
    print(
        f"  {ours / one:,.0f} plain runs (at most {most:,g}): {ours:.1f} s against {one:.3g} s a run; error "
        f"{error:.1e} on {len(exact)} samples, estimate {solution.error_estimates.max():.1e}; {stats.method}, rank "
        f"{stats.max_rank}, {stats.windows} windows, {stats.redone_windows} redone",
        *(f"\n  {each.message}" for each in said),
        flush=True,
    )
    return [bool(ours / one <= most and error <= TOL)]


def _large() -> list[bool]:
    with threadpool_limits(1):
        met = measure("staggered_wave", 100_000, 1000, 2, n=50_000, width=0.004)
    print(f"  peak memory {peak_gb():.2f} GB (at most 2)")
    return [*met, peak_gb() <= 2]


def large() -> list[bool]:
    """The staggered wave with 100,000 unknowns and 100,000 samples."""
    return apart(_large)


MOST = {"staggered_wave": 200, "wave_in_random_medium": 2000, "slab": 300, "carried_tendencies": 1000, "spectral": 1000}
MOST |= dict.fromkeys(["shock", "moving_margin", "driven_string"], 10_000)
CASES: Any = {name: partial(measure, name, 10_000, most) for name, most in MOST.items()}
CASES |= {"scattered_wave": partial(measure, "scattered_wave", 1000, 1250), "large": large}

if __name__ == "__main__":
    sys.exit(run_named("fields", __doc__, CASES))
