"""The price of error control: a run under tol = 1e-3, beside the best fixed rank and oversampling, or every sample.

Costs are CPU time in plain runs of the solver's own loop, which is timed before and after. The best fixed rank is
searched for beforehand, with no validation samples: for each oversampling, the least rank whose error on `CHECKED`
samples is within tol. The cheapest of those is then timed again.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import implicit
import numpy as np
from implicit import Run
from running import run_named
from traced import STEPS, plain

import tdbcur_wrap as tw
from problems import course_codes, explicit_cases, implicit_cases
from problems.outcomes import by_field
from tdbcur_adapters import Traced

TOL, SAMPLES, CHECKED, LOOPED = 1e-3, 2000, 40, 5


def timed(problem: tw.Problem, entry: Callable[..., tw.Solution] = tw.solve, **options: Any) -> tuple[float, Any]:
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=tw.TdbCurWarning):
        solution = entry(problem.solver, problem.t_span, problem.y0, problem.samples, dt=problem.dt, **options)
    return time.process_time() - started, solution


def beside_fixed(
    problem: tw.Problem, loop: Run, most: float, guess: int, oversamplings: tuple[int, ...], or_full: float = 0
) -> list[bool]:
    """It may cost `most` times the best fixed rank, or `or_full` times every sample."""
    few = {name: values[:CHECKED] for name, values in problem.samples.items()}
    exact = by_field(timed(replace(problem, samples=few), tw.solve_full)[1].final)

    def error(solution: tw.Solution) -> float:
        ours = np.split(solution.final.U * solution.final.S @ solution.final.Y[:CHECKED].T, len(exact))
        return max(float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in zip(ours, exact, strict=True))

    def fixed(rank: int, rows: int) -> tuple[float, float]:
        try:
            seconds, solution = timed(problem, rank=rank, witnesses=0, method=tw.Windowed(extra_rows=rows))
        except tw.NonFiniteError:
            return np.inf, np.inf
        return seconds, error(solution)

    found = []
    for rows in oversamplings:  # in steps of 8%, from the last rank found
        tried = {guess: fixed(guess, rows)}
        down = tried[guess][1] <= TOL
        while (tried[guess][1] <= TOL) == down and len(tried) < 6 and guess > 1:
            guess += max(1, round(0.08 * guess)) * (-1 if down else 1)
            tried[guess] = fixed(guess, rows)
        if met := [(seconds, rank, rows) for rank, (seconds, each) in tried.items() if each <= TOL]:
            found.append(min(met, key=lambda each: each[1]))
            guess = found[-1][1]
    _, rank, rows = min(found)
    before = implicit.timed(loop, few, range(LOOPED))[0]
    (ours, solution), (best, least) = timed(problem, tol=TOL), fixed(rank, rows)
    one = (before + implicit.timed(loop, few, range(LOOPED, 2 * LOOPED))[0]) / 2
    print(
        f"  {ours / one:.0f} plain runs, error {error(solution):.1e}, rank up to {solution.stats.max_rank}, "
        f"{solution.stats.redone_windows} windows redone\n  rank {rank} with {rows} more rows: {best / one:.0f} runs, "
        f"error {least:.1e}; ratio {ours / best:.2f} (at most {most})",
        flush=True,
    )
    return [ours <= max(most * best, or_full * one * SAMPLES), error(solution) <= TOL]


def random_field(name: str, guess: int, oversamplings: tuple[int, ...]) -> list[bool]:
    step, y0, samples, dt, steps = getattr(explicit_cases, name)(2 * SAMPLES)
    xi = samples["xi"]
    if name == "slab":  # a few of its samples are unstable at its dt, and would be all of the norm
        xi = xi[(implicit_cases.expansion(56, 0.25, 30, 2) @ xi.T).max(axis=(0, 1)) < 2 * np.log(9.5)]
    problem = tw.Problem(Traced(step=step), (0, dt * steps), y0, {"xi": xi[:SAMPLES]}, dt)
    return beside_fixed(problem, partial(plain, {"step": step}, y0, dt=dt, steps=steps), 1.4, guess, oversamplings)


def course_code(name: str, side: int, guess: int) -> list[bool]:
    make = getattr(course_codes, name)
    function, y0, dt, _ = make(side)
    loop = partial(plain, function, y0, dt=dt)
    return beside_fixed(course_codes.problem(make, side, SAMPLES, STEPS), loop, 2, guess, (5, 30), 1.25)


def no_low_rank() -> list[bool]:
    """no_low_rank: sound on a ring of 1,000 cells with 1,000 samples, whose speed is a rough random field"""
    cells = 1000
    modes, x = implicit_cases.expansion(cells, 0.03, 60), np.arange(cells) / cells

    def step(t: float, dt: float, w: Any, params: Any) -> Any:
        flow = w["flow"] - dt * cells * (np.roll(w["level"], -1) - w["level"])
        level = w["level"] - dt * cells * np.exp(0.3 * np.tanh(modes @ params["xi"])) * (flow - np.roll(flow, 1))
        return {"level": level, "flow": flow}

    y0 = {"level": np.exp(-(((x - 0.5) / 0.005) ** 2)), "flow": 0 * x}
    problem = tw.Problem(Traced(step=step), (0, 0.5), y0, implicit_cases.normal(0, 1000, 60), 0.5 / cells)
    (ours, solution), (full, _) = timed(problem, tol=TOL), timed(problem, tw.solve_full)
    print(f"  {ours:.1f} s by {solution.stats.method}, {ours / full:.2f} times running every sample (at most 1.25)")
    return [ours <= 1.25 * full]


CASES: dict[str, Callable[[], list[bool]]] = {
    "patterns": partial(random_field, "patterns", 80, (5, 25)),
    "basin": partial(random_field, "basin", 80, (20, 60)),
    "slab": partial(random_field, "slab", 66, (5, 25)),
    "weather": partial(random_field, "weather", 36, (5, 25)),
    "lattice_boltzmann": partial(course_code, "lattice_boltzmann", 44, 7),
    "euler": partial(course_code, "euler", 58, 3),
    "no_low_rank": no_low_rank,
}

if __name__ == "__main__":
    sys.exit(run_named("control", __doc__, CASES))
