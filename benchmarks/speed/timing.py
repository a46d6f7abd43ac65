"""Time things side by side."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import tdbcur_wrap as tw
from problems.plain import PlainBurgers

BLOCKS = 1, 2, 4, 8, 16, 32, 64, 128, 256
Timer = Callable[[], float]


def seconds(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def solve(problem: Any, steps: int, entry: Any = tw.solve, **options: Any) -> Any:
    span = 0, steps * problem.dt
    return entry(problem.solver, span, problem.y0, problem.samples, dt=problem.dt, progress=False, **options)


def per_step(problem: Any, steps: int, **options: Any) -> Timer:
    """The whole call, set-up and checks included."""
    return lambda: seconds(solve, problem, steps, **options) / steps


def at_its_best(run: Callable[[slice, int], Any], samples: int, timed: int, steps: int) -> Timer:
    """Per step for all `samples`, from `run(block, steps)` on `timed` of them in the fastest size of block."""

    def timer(block: int, steps: int) -> float:
        return sum(seconds(run, slice(i, i + block), steps) for i in range(0, timed, block)) / steps * samples / timed

    best = min(
        (block for block in BLOCKS if block <= timed),
        key=lambda block: min(timer(block, 1 + steps // 20) for _ in range(2)),
    )
    return lambda: timer(best, steps)


def plain_burgers(problem: Any, steps: int, timed: int = 128) -> Timer:
    y0, xi, xi_nu = problem.y0, problem.samples["xi"], problem.samples.get("xi_nu")
    model = PlainBurgers(len(y0.U))

    def run(block: slice, steps: int) -> None:
        which = block.start if block.stop == block.start + 1 else block  # one sample is quicker as a vector
        model.run(y0.U @ y0.Y[which].T, xi[which], None if xi_nu is None else xi_nu[which], problem.dt, steps)

    return at_its_best(run, len(xi), min(timed, 1 << len(xi).bit_length() - 1), steps)


def side_by_side(timers: dict[str, Timer], rounds: int) -> dict[str, float]:
    """Each one's time over the first's, as the median of rounds in which all take a turn. Speed drifts."""
    times = np.array([[timer() for timer in timers.values()] for _ in range(rounds)])
    ratios = times / times[:, :1]
    for name, own, ratio in zip(timers, times.T, ratios.T, strict=True):
        spread = f"{np.median(ratio):8.1f} times ({ratio.min():.1f} to {ratio.max():.1f})"
        print(f"  {name:<28} {1e3 * np.median(own):10.2f} ms per step {spread}")
    return dict(zip(timers, np.median(ratios, axis=0), strict=True))


@contextmanager
def compiling(choice: str) -> Iterator[None]:
    """Holds for the programs that are made within."""
    before = os.environ.get("TDBCUR_COMPILE", "")
    os.environ["TDBCUR_COMPILE"] = choice
    try:
        yield
    finally:
        os.environ["TDBCUR_COMPILE"] = before
