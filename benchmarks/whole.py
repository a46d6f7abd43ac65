"""Whole runs fitted to the parameters, and `method="auto"`. Costs are in plain runs."""

import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from peers import gaussian_process, polynomials, standardised
from public import TOL, measure
from running import apart, run_named

import tdbcur_wrap as tw
from problems import course_solvers, whole_problems
from tdbcur_adapters import Sealed
from tdbcur_wrap.terminal.targets import load_problem

SAMPLES, WITNESSES, ROUNDS = 3000, 8, 3


def relative(found: Any, exact: Any) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def in_hindsight(points: Any, exact: Any, tol: float, fit: Callable[..., list[Any]], guess: int) -> float:
    """The fewest of the first samples, in steps of 10%, from which some form of `fit` meets tol."""

    def meets(count: int) -> bool:
        return min(relative(each, exact) for each in fit(points[:count], exact[:count], points)) <= tol

    count, down = guess, meets(guess)
    while meets(following := int(count / 1.1) if down else int(1.1 * count) + 1) == down:
        if (count := following) > 4 * guess:
            return np.inf
    return count if down else following


def fits() -> list[bool]:
    """fits: at most 1.3 times the runs of the better peer in hindsight, and the validation runs"""
    claims = []
    for make in whole_problems.SMOOTH:
        run, samples, tol = make(SAMPLES)
        solution, exact = (
            tw.solve(Sealed(fine=run), (0, 1), None, samples, tol=tol, t_eval=[1]),
            whole_problems.every_run(run, samples),
        )
        ours, error, points = (
            solution.stats.fine_runs,
            relative(solution.final.to_dense(), exact),
            standardised(samples),
        )
        theirs = [in_hindsight(points, exact.T, tol, fit, ours) for fit in (polynomials, gaussian_process)]
        ratio = (ours - WITNESSES) / min(theirs)
        print(
            f"  {make.__name__:<11} {points.shape[1]:2} inputs, tol {tol:g}: {ours:3} runs, error {error / tol:.2f} "
            f"tol; a polynomial {theirs[0]}, a Gaussian process {theirs[1]}; ratio {ratio:.2f}",
            flush=True,
        )
        claims += [ratio <= 1.3, error <= tol]
    return claims


def jump() -> list[bool]:
    """jump: a response that jumps for some of 1,000 samples, where tol must not be claimed and missed"""
    claims = []
    for share in 0.3, 0.03, 0.003:
        run, samples, tol = whole_problems.ignition(1000, share)
        with warnings.catch_warnings(action="ignore"):
            solution = tw.solve(Sealed(fine=run), (0, 1), None, samples, tol=tol, t_eval=[1])
        error = relative(solution.final.to_dense(), whole_problems.every_run(run, samples))
        print(f"  for {share:.1%}: {solution.stats.method}, {solution.stats.fine_runs} runs, error {error:.0e}")
        claims.append(error <= tol)
    return claims


def modflow() -> list[bool]:
    """modflow: examples/modflow for 5,000 samples at tol = 3e-3; at most 200. It needs mf6 on the path"""
    with tempfile.TemporaryDirectory() as folder:
        study = shutil.copytree(Path(__file__).parent.parent / "examples/modflow", Path(folder) / "study")
        problem, started = load_problem(str(study / "study.toml"), None), time.perf_counter()
        solution = tw.solve(problem.solver, problem.t_span, None, problem.samples, **problem.options)
        some = np.setdiff1d(np.arange(60), solution._course.columns[-1])
        few, ours = {name: each[some] for name, each in solution.samples.items()}, time.perf_counter() - started
        full = tw.solve_full(problem.solver, problem.t_span, None, few, t_eval=solution.t)
    error = max(relative(solution.at(t).to_dense()[:, some], full.at(t).to_dense()) for t in solution.t)
    runs, stats = ours / full.stats.seconds * len(some), solution.stats
    print(
        f"  {stats.fine_runs} fine and {stats.coarse_runs} cheap runs, {runs:.0f} plain runs in all; error {error:.1e}"
    )
    return [runs <= 200, error <= 3e-3]


def auto_courses() -> list[bool]:
    """auto_courses: the ten course solvers with 10,000 samples; the median's target is 40"""
    names = [make.__name__ for make in course_solvers.ALL]
    found = [apart(partial(measure, method="auto"), "course_solvers", name, 10_000, {}) for name in names]
    _, runs, errors = np.transpose(found)
    print(f"  median {np.median(runs):.0f} plain runs")
    return [np.median(runs) <= 40, errors.max() <= TOL]


def auto_beside_windows(file: str, name: str, count: int) -> list[bool]:
    ratios, errors = [], []
    for _ in range(ROUNDS):
        auto, windowed = (apart(partial(measure, method=each), file, name, count, {}) for each in ("auto", "windowed"))
        ratios.append(auto[1] / windowed[1])
        errors.append(auto[2])
    print(f"  ratios {np.round(ratios, 2)}, with a median of {np.median(ratios):.2f} (at most 1.2)")
    return [float(np.median(ratios)) <= 1.2, max(errors) <= TOL]


CASES: dict[str, Callable[[], list[bool]]] = {
    **{case.__name__: case for case in (fits, jump, modflow, auto_courses)},
    "auto_patterns": partial(auto_beside_windows, "explicit_cases", "patterns", 5000),
    "auto_aquifer": partial(auto_beside_windows, "implicit_cases", "aquifer", 10_000),
}

if __name__ == "__main__":
    sys.exit(run_named("whole", __doc__, CASES))
