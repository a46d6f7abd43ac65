"""How far `stats.speedup` is from the gain over a bare loop, where a step is so cheap that anything beside it shows."""

import statistics
import sys
import timeit
from functools import partial
from typing import Any

import numba
import numpy as np
from running import run_named
from traced import plain

import tdbcur_wrap as tw
from tdbcur_adapters import Patches, Traced

SAMPLES, LOOPED, ROUNDS, STEPS, DT = 2000, 15, 3, 200, 2e-3


def advance(u: Any, nu: Any, growth: Any) -> Any:
    new = u + growth * (u - u * u * u)
    new[1:-1] += nu * (u[2:] - 2 * u[1:-1] + u[:-2])
    return new


def overstated(compiled: bool, size: int) -> tuple[float, float]:
    """The factor, and the seconds of a step. A kernel is compiled afresh, within the call."""
    kernel, rng = numba.njit(advance) if compiled else advance, np.random.default_rng(0)

    def step(t: float, dt: float, u: Any, params: Any) -> Any:
        return kernel(u, params["nu"], dt * params["rate"])

    solver = Patches(lambda t, dt, u, fields, params: step(t, dt, u, params), 1) if compiled else Traced(step=step)
    samples = {"nu": rng.uniform(0.1, 0.2, SAMPLES), "rate": rng.normal(2, 0.2, SAMPLES)}
    y0 = 0.5 * np.sin(3 * np.pi * np.linspace(0, 1, size))
    stats = tw.solve(solver, (0, STEPS * DT), y0, samples, dt=DT, tol=1e-3).stats
    loop = partial(plain, {"step": step}, y0, {name: values[0] for name, values in samples.items()}, DT, STEPS)
    bare = statistics.median(timeit.repeat(loop, number=1, repeat=LOOPED))
    return stats.seconds / stats.plain_runs / bare, bare / STEPS


def measure(compiled: bool) -> list[bool]:
    for size in 500, 4000, 20_000, 100_000:
        factor, seconds = np.median([overstated(compiled, size) for _ in range(ROUNDS)], axis=0)
        print(f"  {size:,} unknowns, {1e6 * seconds:.0f} µs a step: {factor:.2f} times the true gain", flush=True)
    return []


if __name__ == "__main__":
    sys.exit(run_named("reported", __doc__, {"numpy": partial(measure, False), "numba": partial(measure, True)}))
