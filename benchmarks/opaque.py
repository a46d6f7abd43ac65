"""Compiled kernels with a random field, at tol = 3e-3, in plain runs: the call's CPU time over that of one sample.

The plain loop makes its field once. It is timed on some samples before and after the call, which give the error too.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from running import apart, peak_gb, run_named
from threadpoolctl import threadpool_limits

import tdbcur_wrap as tw
from problems import compiled
from tdbcur_adapters import Opaque, Patches

TOL, SAMPLES, TIMED = 3e-3, 10_000, 16
# How far `stats.speedup` may be from the gain by the wall clock.
HONEST = 1.25


def clocks() -> Any:
    return np.array([time.process_time(), time.perf_counter()])


def measure(made: Any, adapter: Callable[..., Any], most: float, rival: float = np.inf) -> tuple[float, list[bool]]:
    """The cost, and the claims. `rival` is the CPU time for one sample by another loop, which may be the better."""
    kernel, fields, y0, samples, dt, steps = made
    compiled.plain(made, 0)  # compiles
    times = [clocks()]
    exact = [compiled.plain(made, j) for j in range(TIMED)]
    times.append(clocks())
    solution = tw.solve(adapter(kernel, fields=fields), (0, dt * steps), y0, samples, dt=dt, tol=TOL, progress=False)
    times.append(clocks())
    exact += [compiled.plain(made, j) for j in range(TIMED, 2 * TIMED)]
    before, ours, after = np.diff([*times, clocks()], axis=0)
    one, stats = (before + after) / (2 * TIMED), solution.stats
    error = np.linalg.norm([solution.final.sample(j) - u for j, u in enumerate(exact)]) / np.linalg.norm(exact)
    cost, stated = ours[0] / min(one[0], rival), ours[1] / one[1] / stats.plain_runs
    print(
        f"  {cost:,.0f} plain runs: {ours[0]:.1f} s against {min(one[0], rival):.3g} s a run; error {error:.1e}, "
        f"estimate {solution.error_estimates.max():.1e}; {stats.method}, rank {stats.max_rank}, {stats.windows} "
        f"windows; stats.speedup is {stated:.2f} times the gain over the kernel's own loop",
        flush=True,
    )
    return cost, [bool(cost <= most and error <= TOL), bool(1 / HONEST <= stated <= HONEST)]


def case(make: Callable[[int], Any], adapter: Callable[..., Any], most: float) -> list[bool]:
    return measure(make(SAMPLES), adapter, most)[1]


def in_jax() -> list[bool]:
    """The slab in JAX, against the better of its own loop and `vmap`."""
    import jax

    kernel, fields, y0, samples, dt, steps = made = compiled.slab_in_jax(SAMPLES)
    step, seconds = jax.jit(jax.vmap(lambda u, k: kernel(0, dt, u, {"k": k}, None))), []
    for count in 4, 16, 64:
        step(u := np.array([y0] * count), u)
        started = time.process_time()
        k = jax.numpy.stack([fields({"xi": xi})["k"] for xi in samples["xi"][:count]])
        for _ in range(steps):
            u = step(u, k)
        np.asarray(u)
        seconds.append((time.process_time() - started) / count)
    print(f"  vmap takes {min(seconds):.3g} s for a sample")
    return measure(made, partial(Opaque, reach=1), 1000, min(seconds))[1]


def _slab_of(count: int) -> tuple[float, float]:
    with threadpool_limits(1):
        return measure(compiled.slab(count), partial(Opaque, reach=1), np.inf)[0], peak_gb()


def million() -> list[bool]:
    """The slab with 100,000 samples and with 1,000,000."""
    (fewer, _), (cost, peak) = (apart(_slab_of, count) for count in (10**5, 10**6))
    print(f"  ten times the samples cost {cost / fewer:.1f} times as much, in {peak:.2f} GB")
    return [cost <= 10 * fewer, peak <= 4]


CASES: Any = {
    "slab": partial(case, compiled.slab, partial(Opaque, reach=1), 400),
    "slab_no_reach": partial(case, compiled.slab, Opaque, 2000),
    "plume": partial(case, compiled.plume, partial(Opaque, reach=1), 1000),
    "plume_patches": partial(case, partial(compiled.plume, fixed=False), partial(Patches, reach=1), 300),
    "jax": in_jax,
    "million": million,
}

if __name__ == "__main__":
    sys.exit(run_named("opaque", __doc__, CASES))
