"""The low-rank run beside plain NumPy, `solve_full`, the other integrators and the work limit."""

from dataclasses import replace
from typing import Any

import numpy as np
from paper.burgers_runs import factored_slope
from paper.plots import claim

import tdbcur_wrap as tw
from problems import baselines
from problems.plain import PlainBurgers, PlainChannel, rk4
from speed.timing import Timer, at_its_best, compiling, per_step, plain_burgers, seconds, side_by_side, solve
from tdbcur_problems import adr, burgers, burgers_nonlinear
from tdbcur_problems.channel import line_operators

SIZE = 6401


def fixed_rank() -> list[bool]:
    """Burgers, n = s = 6401, rank 6, no witnesses."""
    problem: Any = burgers(SIZE, points=SIZE)
    options: dict[str, Any] = {"rank": 6, "witnesses": 0}

    def without_numba() -> float:
        with compiling("never"):
            return per_step(burgers(SIZE, points=SIZE), 500, **options)()

    solve(problem, 2000, **options)  # to compile
    slope = factored_slope(PlainBurgers(SIZE), problem.samples["xi"])
    ratios = side_by_side(
        {
            "windowed": per_step(problem, 2000, **options),
            "plain NumPy": plain_burgers(problem, 100),
            "windowed without Numba": without_numba,
            "classic": per_step(problem, 200, method="classic", **options),
            "solve_full": _own_full(problem, burgers(128, points=SIZE), 100),
            **{name.upper(): _baseline(name, slope, problem, 6, 30) for name in ("prk4", "bug")},
        },
        rounds=5,
    )
    print(f"  work limit {_work_limit(SIZE, SIZE, 6):.0f} times")
    return [_target(ratios, "plain NumPy", 400), _target(ratios, "classic", 5)]


def tolerance() -> list[bool]:
    """Burgers, n = s = 6401, tol = 1e-4, 20,000 steps."""
    problem = burgers(SIZE, points=SIZE)
    return _whole_run(
        problem, 20_000, plain_burgers(problem, 300), _own_full(problem, burgers(128, points=SIZE), 300), 100
    )


def small() -> list[bool]:
    """The paper's nonlinear Burgers, 401 × 256, rank 18, no witnesses, the whole run."""
    problem: Any = burgers_nonlinear()
    solve(problem, 2000, rank=18, witnesses=0)  # to compile
    ratios = side_by_side(
        {
            "windowed": per_step(problem, 20_000, rank=18, witnesses=0),
            "plain NumPy": plain_burgers(problem, 3000, 256),
            "solve_full": per_step(problem, 2000, entry=tw.solve_full),
        },
        rounds=5,
    )
    print(f"  work limit {_work_limit(401, 256, 18):.1f} times")
    return [_target(ratios, "plain NumPy", 4)]


def channel() -> list[bool]:
    """The 2D problem, 100,000 samples, tol = 1e-4, the whole run."""
    problem: Any = adr(100_000)
    model, xi = PlainChannel(line_operators(0, 10, 50), line_operators(-1, 1, 15)), problem.samples["xi"]

    def run(block: slice, steps: int) -> None:
        start = np.repeat(problem.y0.reshape(-1, 1), len(xi[block]), axis=1)
        rk4(lambda t, v: model.slope(t, v, xi[block]), start, problem.dt, steps)

    return _whole_run(problem, 10_000, at_its_best(run, len(xi), 32, 100), _own_full(problem, adr(32), 100), 500)


def _whole_run(problem: Any, steps: int, plain: Timer, full: Timer, target: int) -> list[bool]:
    before, solution, after = plain(), solve(problem, steps, tol=1e-4), plain()
    timers = {"windowed": lambda: solution.stats.seconds / steps, "plain NumPy": lambda: (before + after) / 2}
    ratios, rank = side_by_side(timers | {"solve_full": full}, rounds=1), solution.stats.max_rank
    limit = _work_limit(len(solution.final.U), len(solution.final.Y), rank)
    print(
        f"  rank {rank} at most, work limit {limit:.0f} times at that rank, estimate {solution.error_estimates[-1]:.0e}"
    )
    return [_target(ratios, "plain NumPy", target)]


def _own_full(problem: Any, fewer: Any, steps: int) -> Timer:
    """`solve_full` with the same compiled loops, timed on fewer samples."""
    fewer = replace(fewer, solver=problem.solver)
    scale = len(problem.samples["xi"]) / len(fewer.samples["xi"])
    return lambda: scale * per_step(fewer, steps, entry=tw.solve_full)()


def _baseline(name: str, slope: baselines.Slope, problem: Any, rank: int, steps: int) -> Timer:
    start = baselines.truncated(problem.y0.U, problem.y0.Y, rank)
    return lambda: seconds(baselines.march, name, slope, start, problem.dt, 0, steps) / steps


def _work_limit(size: int, samples: int, rank: int) -> float:
    return size * samples / (size * rank + samples * (rank + 5))


def _target(ratios: dict[str, float], name: str, target: float) -> bool:
    return claim(ratios[name] >= target, f"{ratios[name]:.3g} times {name}; the target is {target}")
