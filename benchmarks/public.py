"""Solvers as they are published, through `Traced` at tol = 1e-3, beside the plain loop.

A gain is the CPU time of that loop for all the samples, over that of the whole call with its error control. The loop is
timed before and after on a few samples, which also give the error. Each case has a process of its own, so it pays for
its imports and for loading compiled code.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from running import apart, run_named
from threadpoolctl import threadpool_limits
from traced import flat, plain

import tdbcur_wrap as tw
from problems import course_solvers, implicit_cases
from tdbcur_adapters import Traced

TOL, TIMED = 1e-3, 12


def measure(file: str, name: str, count: int, sizes: dict[str, int], **options: Any) -> tuple[float, float, float]:
    """The gain, the cost in plain runs, and the error."""
    step, y0, samples, dt, steps = getattr(import_module(f"problems.{file}"), name)(count, **sizes)
    if name == "slab":  # a few of its samples are unstable at its dt
        modes = implicit_cases.expansion(sizes["n"], 0.25, 30, 2).reshape(-1, 30)
        more = np.random.default_rng(0).standard_normal((2 * count, 30))
        samples = {"xi": more[[(modes @ xi).max() < 2 * np.log(9.5) for xi in more]][:count]}

    def loop(some: range) -> list[Any]:
        return [plain({"step": step}, y0, {key: each[j] for key, each in samples.items()}, dt, steps) for j in some]

    with threadpool_limits(1), warnings.catch_warnings(action="always"):
        times = [time.process_time()]
        exact = loop(range(TIMED // 2))
        times.append(time.process_time())
        solution = tw.solve(Traced(step=step), (0, dt * steps), y0, samples, dt=dt, tol=TOL, progress=False, **options)
        times.append(time.process_time())
        exact += loop(range(TIMED // 2, TIMED))
        before, ours, after = np.diff([*times, time.process_time()])
    found, runs = [flat(solution.final.sample(j)) for j in range(TIMED)], ours * TIMED / (before + after)
    error = float(np.sqrt(np.nansum(np.subtract(found, exact) ** 2) / np.nansum(np.square(exact))))
    stats = solution.stats
    print(
        f"  {name:<18} {count:>6,} samples, {stats.method} at rank {stats.max_rank:3}: {ours:5.1f} s, {runs:4.0f} "
        f"plain runs, {count / runs:4.0f} times faster; error {error:.0e}",
        flush=True,
    )
    return count / runs, runs, error


def one(file: str, name: str, count: int, target: float = 0, **sizes: int) -> list[bool]:
    gain, _, error = apart(measure, file, name, count, sizes)
    return [gain >= target, error <= TOL]


def courses() -> list[bool]:
    """courses: the median gain of ten, at their usual sizes; the target is 20"""
    results = [apart(measure, "course_solvers", make.__name__, 1000, {}) for make in course_solvers.ALL]
    gains, _, errors = np.transpose(results)
    print(f"  median {np.median(gains):.0f} times faster")
    return [np.median(gains) >= 20, errors.max() <= TOL]


CASES: dict[str, Callable[[], list[bool]]] = {
    "courses": courses,
    "line_loop": partial(one, "idioms", "line_loop", 3000, 20),
    "cell_loop": partial(one, "idioms", "cell_loop", 3000, 6),
    "guard": partial(one, "idioms", "guard", 3000),
    "nan_ghosts": partial(one, "idioms", "nan_ghosts", 3000),
    "alternating": partial(one, "idioms", "alternating", 2000, 1 / 1.25),
    "weather": partial(one, "explicit_cases", "weather", 3000),
    "slab": partial(one, "explicit_cases", "slab", 10_000, 30, n=96),
}

if __name__ == "__main__":
    sys.exit(run_named("public", __doc__, CASES))
