"""Time per step of constant-diffusion Burgers at n = s = 6401, beside plain NumPy/SciPy in its best block size.

Everything runs on one thread. The cases take turns, and each is credited with its best round. The plain model is
timed on some of the samples and scaled up. The low-rank times are of whole calls, set-up and checks included.
"""

import sys
import time
from typing import Any

import numpy as np
from plain import PlainBurgers
from threadpoolctl import threadpool_limits

import tdbcur_wrap as tw
from tdbcur_problems import burgers

SIZE = 6401
ROUNDS = 5
STEPS = 1000
PLAIN_SAMPLES, PLAIN_STEPS = 128, 10
BLOCKS = (1, 2, 4, 8, 16, 32, 64, 128)
TARGET = 150
CASES: dict[str, dict[str, Any]] = {
    "rank=6, witnesses=0": {"rank": 6, "witnesses": 0},
    "rank=6": {"rank": 6},
    "tol=1e-4": {"tol": 1e-4},
}


def plain_seconds(problem: Any, block: int) -> float:
    """Per step, for all the samples."""
    model, y0, xi = PlainBurgers(SIZE), problem.y0, problem.samples["xi"]
    seconds = 0.0
    for first in range(0, PLAIN_SAMPLES, block):
        which = slice(first, first + block) if block > 1 else first  # one sample is quicker as a vector
        u = (y0.U * y0.S) @ y0.Y[which].T
        start = time.perf_counter()
        model.run(u, xi[which], None, problem.dt, PLAIN_STEPS)
        seconds += time.perf_counter() - start
    return seconds / PLAIN_STEPS * SIZE / PLAIN_SAMPLES


def low_rank_seconds(problem: Any, options: dict[str, Any]) -> float:
    start = time.perf_counter()
    tw.solve(problem.solver, (0, STEPS * problem.dt), problem.y0, problem.samples, dt=problem.dt, **options)
    return (time.perf_counter() - start) / STEPS


def main() -> int:
    problem = burgers(SIZE, points=SIZE)
    plain, ours = dict.fromkeys(BLOCKS, np.inf), dict.fromkeys(CASES, np.inf)
    with threadpool_limits(1):
        for _ in range(ROUNDS):
            plain = {block: min(best, plain_seconds(problem, block)) for block, best in plain.items()}
            ours = {case: min(best, low_rank_seconds(problem, CASES[case])) for case, best in ours.items()}
    baseline = min(plain.values())
    print("plain, ms per step by block size:", {block: round(1e3 * seconds) for block, seconds in plain.items()})
    for case, seconds in ours.items():
        print(f"{case:<22} {1e3 * seconds:6.2f} ms per step, {baseline / seconds:4.0f} times faster")
    return int(baseline / ours["rank=6, witnesses=0"] < TARGET)


if __name__ == "__main__":
    sys.exit(main())
