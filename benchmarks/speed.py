"""Time per step of constant-diffusion Burgers at n = s = 6401, beside plain NumPy/SciPy in its best block size.

Everything runs on one thread. The plain model is timed on some of the samples, just before and just after each
low-rank run, since a machine's speed drifts. The low-rank times are of whole calls, set-up and checks included.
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
PLAIN_SAMPLES, PLAIN_STEPS, PLAIN_LONG_STEPS = 128, 10, 100
BLOCKS = (1, 2, 4, 8, 16, 32, 64, 128)
TARGET = 150
CASES: dict[str, dict[str, Any]] = {
    "rank=6, witnesses=0": {"rank": 6, "witnesses": 0},
    "rank=6": {"rank": 6},
    "tol=1e-4": {"tol": 1e-4},
}


def plain_seconds(problem: Any, block: int, steps: int = PLAIN_STEPS) -> float:
    """Per step, for all the samples."""
    model, y0, xi = PlainBurgers(SIZE), problem.y0, problem.samples["xi"]
    seconds = 0.0
    for first in range(0, PLAIN_SAMPLES, block):
        which = slice(first, first + block) if block > 1 else first  # one sample is quicker as a vector
        u = (y0.U * y0.S) @ y0.Y[which].T
        start = time.perf_counter()
        model.run(u, xi[which], None, problem.dt, steps)
        seconds += time.perf_counter() - start
    return seconds / steps * SIZE / PLAIN_SAMPLES


def low_rank_seconds(problem: Any, options: dict[str, Any]) -> float:
    start = time.perf_counter()
    tw.solve(problem.solver, (0, STEPS * problem.dt), problem.y0, problem.samples, dt=problem.dt, **options)
    return (time.perf_counter() - start) / STEPS


def main() -> int:
    problem = burgers(SIZE, points=SIZE)
    with threadpool_limits(1):
        trials = np.array([[plain_seconds(problem, block) for block in BLOCKS] for _ in range(3)]).min(axis=0)
        block = BLOCKS[int(np.argmin(trials))]
        print("plain, ms per step by block size:", dict(zip(BLOCKS, np.rint(1e3 * trials).tolist(), strict=True)))
        speed_ups = {}
        for case, options in CASES.items():
            rounds = []
            for _ in range(ROUNDS):
                before = plain_seconds(problem, block, PLAIN_LONG_STEPS)
                ours = low_rank_seconds(problem, options)
                rounds.append(((before + plain_seconds(problem, block, PLAIN_LONG_STEPS)) / 2, ours))
            (plain, ours), ratios = 1e3 * np.median(rounds, axis=0), [plain / ours for plain, ours in rounds]
            speed_ups[case] = np.median(ratios)
            print(
                f"{case:<20} {ours:5.2f} ms per step against {plain:4.0f}: {speed_ups[case]:3.0f} times faster "
                f"({min(ratios):.0f} to {max(ratios):.0f})"
            )
    return int(speed_ups["rank=6, witnesses=0"] < TARGET)


if __name__ == "__main__":
    sys.exit(main())
