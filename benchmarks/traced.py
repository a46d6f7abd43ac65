"""`Traced` on the local solvers of problems/course_codes.py, beside a plain loop over the samples.

Each has 10,000 unknowns or more, 10,000 samples and 1,000 steps, at tol = 1e-3. The low-rank time is that of the whole
call, with recording and witnesses. The loop is timed on a few samples, before and after, and those give the error too.
"""

import sys
import time
import timeit
import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import tdbcur_wrap as tw
from problems import course_codes as codes

SAMPLES, STEPS, TIMED, TOL = 10_000, 1000, 3, 1e-3
TARGET = 100


def flat(state: Any) -> Any:
    parts = state.values() if isinstance(state, dict) else state if isinstance(state, tuple) else [state]
    return np.concatenate([np.ravel(part) for part in parts])


def plain(function: dict[str, Any], y0: Any, params: dict[str, Any], dt: float, steps: int = STEPS) -> Any:
    start = y0(params) if callable(y0) else y0
    u: Any = {name: field.copy() for name, field in start.items()} if isinstance(start, dict) else start.copy()
    for t in (dt * np.arange(steps)).tolist():
        if "step" in function:
            result = function["step"](t, dt, u, params)
            u = u if result is None else dict(zip(u, result, strict=True)) if isinstance(result, tuple) else result
        else:
            k1 = function["rhs"](t, u, params)
            k2 = function["rhs"](t + dt / 2, u + dt / 2 * k1, params)
            k3 = function["rhs"](t + dt / 2, u + dt / 2 * k2, params)
            u = u + dt / 6 * (k1 + 2 * (k2 + k3) + function["rhs"](t + dt, u + dt * k3, params))
    return flat(u)


def measure(codes: Any, make: Any) -> tuple[float, float]:
    """The speed-up, and the error on the timed samples."""
    problem, (function, y0, dt, _) = codes.problem(make, codes.LOCAL[make], SAMPLES, STEPS), make(codes.LOCAL[make])

    def loop(samples: range) -> list[Any]:
        return [plain(function, y0, {name: each[j] for name, each in problem.samples.items()}, dt) for j in samples]

    times = [time.perf_counter()]
    exact = loop(range(TIMED))
    times.append(time.perf_counter())
    try:
        with warnings.catch_warnings(action="error", category=tw.TdbCurWarning):
            solution = tw.solve(problem.solver, problem.t_span, y0, problem.samples, dt=dt, tol=TOL, progress=False)
    except tw.TdbCurWarning as fallback:  # it would now run every sample, so count no gain
        print(f"{make.__name__:<18} {fallback}", flush=True)
        return 1.0, 0.0
    times.append(time.perf_counter())
    exact += loop(range(TIMED, 2 * TIMED))
    before, ours, after = np.diff([*times, time.perf_counter()])
    whole = (before + after) / (2 * TIMED) * SAMPLES
    error = np.linalg.norm([flat(solution.final.sample(j)) - each for j, each in enumerate(exact)]) / np.linalg.norm(
        exact
    )
    print(
        f"{make.__name__:<18} n = {len(exact[0]):,}, rank {solution.stats.max_rank:2}: {ours:5.1f} s against "
        f"{whole:5.0f}, {whole / ours:4.0f} times faster; error {error:.0e}",
        flush=True,
    )
    return whole / ours, float(error)


def recording_cost(codes: Any, make: Any) -> None:
    """At about a million unknowns: one recording, over one step of one sample."""
    problem = codes.problem(make, 10 * codes.LOCAL[make], 2, 1)
    y0 = problem.y0({name: each[0] for name, each in problem.samples.items()}) if callable(problem.y0) else problem.y0
    shape = {name: each.shape for name, each in y0.items()} if isinstance(y0, dict) else y0.shape
    solver, state, params = (
        problem.solver,
        flat(y0)[:, None],
        {name: each[:1] for name, each in problem.samples.items()},
    )
    call = min(timeit.repeat(lambda: solver._columns(0.0, problem.dt, state, params, shape), number=1, repeat=3))
    record = timeit.timeit(lambda: solver._trace(0.0, problem.dt, state.dtype, params, shape), number=1)
    steps = record / call / (1 if solver._stepping else 4)
    print(f"{make.__name__:<18} n = {len(state):,}: recording takes {steps:.1f} steps")


def main() -> int:
    with threadpool_limits(1):
        results = [measure(codes, make) for make in codes.LOCAL if make.__name__ in sys.argv[1:] or not sys.argv[1:]]
        for make in codes.LOCAL:
            recording_cost(codes, make)
    speed_up, error = np.median(results, axis=0)[0], np.max(results, axis=0)[1]
    print(f"median {speed_up:.0f} times faster")
    return int(speed_up < TARGET or error > TOL)


if __name__ == "__main__":
    sys.exit(main())
