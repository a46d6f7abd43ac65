"""How time and memory change with n, s and tol."""

from typing import Any

import numpy as np
from paper.plots import claim, figure
from running import apart, peak_gb

import tdbcur_wrap as tw
from problems.plain import PlainBurgers
from speed.timing import compiling, per_step, plain_burgers, solve
from tdbcur_problems import burgers, burgers_nonlinear

STEPS = 50


def growth() -> list[bool]:
    """Burgers at rank 6 with witnesses, as n or s grows tenfold. Each run has a process of its own."""
    claims = []
    for size in 10**4, 10**5:
        base = _apart(size, size, 6, STEPS)
        print(f"  n = s = {size:,}: {base[0]:.2f} s, {base[1]:.2f} GB")
        for name, grown in ("n", _apart(10 * size, size, 6, STEPS)), ("s", _apart(size, 10 * size, 6, STEPS)):
            time, memory = np.divide(grown, base)
            claims.append(
                claim(max(time, memory) <= 12, f"{name} to {10 * size:,}: time {time:.1f}, memory {memory:.1f} times")
            )
    peak = _apart(10**5, 10**5, 18, 100)[1]
    return [*claims, claim(peak < 2, f"n = s = 100,000 at rank 18 peaks at {peak:.2f} GB")]


def break_even() -> list[bool]:
    """Nonlinear Burgers, tol = 1e-4, 2,000 steps: times faster than plain NumPy, and than solve_full."""
    for size, samples in (51, 50), (101, 100), (201, 200), (401, 400), (801, 800), (101, 10_000), (10_001, 100):
        with compiling("always"):
            problem = burgers_nonlinear(samples, points=size)
            solve(problem, 30)
            ours, full = per_step(problem, 2000)(), per_step(problem, 100, entry=tw.solve_full)()
        print(f"  n = {size:,}, s = {samples:,}: {plain_burgers(problem, 100)() / ours:.1f}, {full / ours:.1f}")
    return []


def error_against_time() -> list[bool]:
    """Nonlinear Burgers, n = s = 1601, 2,000 steps. The error is that of the first 64 samples."""
    problem: Any = burgers_nonlinear(1601, points=1601)
    y0, xi, xi_nu = problem.y0, problem.samples["xi"][:64], problem.samples["xi_nu"][:64]
    exact = PlainBurgers(1601).run(y0.U @ y0.Y[:64].T, xi, xi_nu, problem.dt, 2000)
    tols = 1e-2, 1e-4, 1e-6, 1e-8
    solve(problem, 1000)  # to compile
    runs = [solve(problem, 2000, tol=tol) for tol in tols]
    errors = [
        np.linalg.norm((run.final.U * run.final.S) @ run.final.Y[:64].T - exact) / np.linalg.norm(exact) for run in runs
    ]
    with figure("../error_against_time", 1, 1) as (axes,):
        axes.loglog([run.stats.seconds for run in runs], errors, "o-", label="solve")
        for run, error, tol in zip(runs, errors, tols, strict=True):
            axes.annotate(f"  tol {tol:g}", (run.stats.seconds, error), fontsize=8)
        axes.axvline(2000 * per_step(problem, 50, entry=tw.solve_full)(), color="C1", label="solve_full")
        axes.axvline(2000 * plain_burgers(problem, 200)(), color="C2", label="plain NumPy")
        axes.set(xlabel="seconds", ylabel="error")
    return [claim(all(np.less(errors, tols)), f"errors {', '.join(f'{error:.0e}' for error in errors)} at tol {tols}")]


def _apart(*arguments: int) -> tuple[float, float]:
    """The median of three."""
    return tuple(np.median([apart(_measured, *arguments) for _ in range(3)], axis=0))


def _measured(size: int, samples: int, rank: int, steps: int) -> tuple[float, float]:
    """Seconds and peak gigabytes. Loading the compiled loops is left out of the time, as it does not grow."""
    with compiling("always"):
        solve(burgers(100), 2, rank=rank)
        solution = solve(burgers(samples, points=size), steps, rank=rank)
    solution.final.std()
    peak = peak_gb()
    return solution.stats.seconds, peak
