"""Are rare samples, the spread and small quantities right? The solvers of `problems/escapes.py`, against a plain loop.

Give the names of some problems, to run only those. Everything runs in one process, and times are of the CPU.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import tdbcur_wrap as tw
from problems import escapes
from tdbcur_adapters import Traced

SAMPLES, TOL = 2000, 1e-3
METHODS = "windowed", "classic", "regression", "auto"
# The seeds for each method. A fit to many inputs takes hundreds of runs, so it has few.
MANY, FEW = 40, 2
IMPLICIT = {"windowed": MANY, "auto": FEW, "regression": FEW}
# The errors that are allowed in the standard deviation and in a probability of 0.05.
OF_STD, OF_PROBABILITY = 0.05, 0.01
# What a run that gains nothing may cost, over running every sample.
MOST_COST = 1.25


@cache
def made(name: str, draw: int = 0) -> tuple[Any, Any, float]:
    """The problem, every sample's last state, and the seconds that the plain loop took."""
    problem, start = getattr(escapes, name)(SAMPLES, draw=draw), time.process_time()
    return problem, escapes.every_sample(*problem), time.process_time() - start


def solved(problem: Any, entry: Callable[..., tw.Solution] = tw.solve, **options: Any) -> tuple[tw.Solution, str]:
    """With the text of any warnings."""
    step, y0, samples, dt, steps = problem
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = entry(Traced(step=step), (0, dt * steps), y0, samples, dt=dt, progress=False, **options)
    return solution, " ".join(str(each.message) for each in caught or ())


def rare(seeds: dict[str, int], name: str, *, redrawn: bool = False) -> bool:
    """If the samples are `redrawn`, each seed has its own."""
    met = True
    for method, count in seeds.items():
        errors, saved, in_full = [], [], 0
        for seed in range(count):
            problem, exact, _ = made(name, seed * redrawn)
            solution = solved(problem, tol=TOL, method=method, seed=seed)[0]
            errors.append(np.linalg.norm(solution.final.to_dense() - exact) / np.linalg.norm(exact) / TOL)
            saved.append(solution.stats.work_saved)
            in_full += solution.stats.method == "full"
        missed = [seed for seed, error in enumerate(errors) if not error <= 1]
        print(
            f"{name}, {method}: {count - len(missed)} of {count} within tol, the worst at {max(errors):.2f}; "
            f"median work saved {np.median(saved):.1f}; {in_full} ran in full",
            *([f"MISS: seeds {missed}"] if missed else []),
            flush=True,
        )
        met &= not missed
    return met


def statistics(methods: tuple[str, ...], rows: slice, name: str) -> bool:
    """Of these `rows`: the standard deviation, and the chance of passing the 95% quantile in the most varied."""
    (problem, exact, _), met = made(name), True
    std = exact[rows].std(axis=1)
    row = int(np.arange(len(exact))[rows][np.argmax(std)])
    for method in methods:
        solution, said = solved(problem, tol=TOL, method=method)
        error = np.linalg.norm(solution.final.std()[rows] - std) / np.linalg.norm(std)
        (chance,) = solution.final.exceedance(np.quantile(exact[row], 0.95), rows=[row])
        print(f"{name}, {method}: std off by {error:.2%}; 0.05 comes out as {chance:.4f}. {said}", flush=True)
        met &= bool(error <= OF_STD and abs(chance - 0.05) <= OF_PROBABILITY) or "Split the two into fields" in said
    return met


def no_gain(name: str) -> bool:
    problem, _, plain = made(name)

    def seconds(**options: Any) -> tuple[float, str]:
        start = time.process_time()
        method = solved(problem, **options)[0].stats.method
        return time.process_time() - start, method

    full, met = seconds(entry=tw.solve_full)[0], True
    for tol in TOL, TOL / 10:
        own, method = seconds(tol=tol)
        print(
            f"{name}, tol = {tol:g}: {method} in {own:.1f} s, which is {own / full:.2f} times solve_full and "
            f"{own / plain:.2f} times the plain loop",
            flush=True,
        )
        met &= own <= MOST_COST * full
    return met


CASES: dict[str, Callable[[str], bool]] = {
    "switching_source": partial(rare, IMPLICIT),
    "drain_cell": partial(rare, IMPLICIT),
    "resonance": partial(rare, IMPLICIT, redrawn=True),
    "rare_jump": partial(rare, dict.fromkeys(METHODS, MANY)),
    "datum": partial(statistics, METHODS, slice(None)),
    "stacked_scales": partial(statistics, ("windowed",), slice(301)),  # the fluxes
    "rough_rod": no_gain,
}

if __name__ == "__main__":
    with threadpool_limits(1):
        MET = [CASES[name](name) for name in sys.argv[1:] or CASES]
    sys.exit(not all(MET))
